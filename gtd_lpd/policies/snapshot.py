"""A record of everything that a policy holds, to see whether it changes and to put it back."""

from __future__ import annotations

from collections.abc import Iterable
from types import FunctionType
from typing import Any

import numpy as np

from gtd_lpd.policies.contents import (
    as_array,
    is_installed,
    is_outside,
    package_of,
    read,
    references,
    write,
)
from gtd_lpd.policies.generators import LIBRARIES

# Bounds on the time and memory of a snapshot. Larger arrays are taken to be fixed weights.
_MAX_OBJECTS = 200_000
_MAX_ARRAY_BYTES = 2**26
_BYTES_A_VALUE = 4_096  # copying this much of an array takes about as long as recording a value
_SCALARS = (str, bytes, int, float, complex, type(None), np.generic)


class Snapshot:
    """The attributes, closures, named globals, containers and arrays that can be reached.

    Random generators are left out, and so are the objects in `skip`, and the globals and classes
    of installed packages other than the policy's own.

    Attributes
    ----------
    objects : list
        Everything that was reached.
    size : int
        A measure of the work that it took, in values.
    restorable : bool
        False if there is state that cannot be put back, such as an iterator or a connection.
    """

    def __init__(self, root: Any, skip: Iterable[Any] = ()) -> None:
        self._root, self._skip = root, tuple(skip)
        self._saved: list[tuple[Any, Any]] = []
        self._values: list[Any] = []
        self.restorable = True
        things, numbers = [root], {id(thing): -1 for thing in (root, *self._skip)}
        self.objects = things
        room, home = _MAX_ARRAY_BYTES, None
        for thing in things:
            owner = package_of(thing)
            if owner and owner not in LIBRARIES:
                home = home or owner
                if owner != home and type(thing) is not FunctionType and is_installed(owner):
                    continue
            if len(things) > _MAX_OBJECTS or is_outside(thing):
                self.restorable = False
            elif (array := as_array(thing)) is not None:
                small = array.nbytes <= room and array.flags.writeable
                self._values.append(array.tobytes() if small else thing)
                if small:
                    room -= array.nbytes
                    self._saved.append((array, array.copy()))
            else:
                saved, fixed = read(thing), list(references(thing))
                if saved is not None:
                    self._saved.append((thing, saved))
                parts = [*_flatten(saved), *fixed]
                self._values.append(thing if saved is None and not fixed else len(parts))
                for part in parts:
                    if not issubclass(type(part), _SCALARS):
                        if id(part) not in numbers:
                            numbers[id(part)] = len(things)
                            things.append(part)
                        part = numbers[id(part)]
                    self._values.append(part)
        self.size = len(self._values) + (_MAX_ARRAY_BYTES - room) // _BYTES_A_VALUE

    def again(self) -> Snapshot:
        """Return a snapshot of the same objects as they are now."""
        return Snapshot(self._root, self._skip)

    def equals(self, other: Snapshot) -> bool:
        """Whether two snapshots hold the same values, if not in the same objects."""
        return _same(self._values, other._values)

    def changed(self) -> bool:
        """Whether anything has changed since, or may have changed unseen."""
        return not (self.restorable and self.equals(self.again()))

    def restore(self) -> None:
        """Put back what has changed, in place, so that every reference follows."""
        for thing, saved in self._saved:
            if isinstance(thing, np.ndarray):
                if thing.shape == saved.shape and thing.tobytes() != saved.tobytes():
                    thing[...] = saved
            elif not _same(_flatten(read(thing)), _flatten(saved)):
                write(thing, saved)


def _flatten(saved: dict[Any, Any] | list[Any] | None) -> list[Any]:
    return [*saved, *saved.values()] if isinstance(saved, dict) else saved or []


def _same(first: list[Any], second: list[Any]) -> bool:
    return len(first) == len(second) and all(
        a is b or (type(a) is type(b) and issubclass(type(a), _SCALARS) and a == b)
        for a, b in zip(first, second, strict=True)
    )
