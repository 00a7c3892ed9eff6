"""Reading and writing what each kind of Python object holds."""

from __future__ import annotations

import io
import sys
from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from types import CellType, FunctionType, MemberDescriptorType
from typing import Any

import numpy as np

from gtd_lpd.policies.generators import LIBRARIES, named_modules, names_in, package

# Libraries whose objects may hold a user's state. Other libraries' objects are not opened.
_OPENED = {"argparse", "collections", "functools", "gtd_lpd", "torch", "types"}
# Their objects stand for something outside, which cannot be put back.
_OUTSIDE = {"array", "asyncio", "ctypes", "http", "mmap", "multiprocessing", "queue", "_queue"}
_OUTSIDE |= {"socket", "sqlite3", "ssl", "subprocess"}
_MISSING = object()


@dataclass
class _Globals:
    """The part of a module that a function names."""

    namespace: dict[str, Any]
    names: list[str]


def read(thing: Any) -> dict[Any, Any] | list[Any] | None:
    """Return a shallow copy of what can be assigned in an object."""
    kind = type(thing)
    if issubclass(kind, dict):
        return dict(thing.items())
    if issubclass(kind, list | deque | set | bytearray):
        return list(thing)
    if kind is _Globals:
        return {name: thing.namespace[name] for name in thing.names if name in thing.namespace}
    if kind is CellType:
        with suppress(ValueError):  # not yet assigned
            return {"cell_contents": thing.cell_contents}
        return {}
    if issubclass(kind, type):
        if package(thing) in LIBRARIES:
            return None
        # Python itself adds some of the special names, as when a class is pickled.
        return {k: v for k, v in vars(thing).items() if k[:2] != "__" or callable(v)}
    if package(kind) in LIBRARIES:
        return None
    slots = [
        name
        for base in kind.__mro__
        for name, slot in vars(base).items()
        if isinstance(slot, MemberDescriptorType) and "__slots__" in vars(base)
    ]
    return {name: getattr(thing, name) for name in slots if hasattr(thing, name)} or None


def write(thing: Any, saved: Any) -> None:
    """Undo `read`, in place."""
    if isinstance(thing, list | deque | bytearray):
        thing.clear()
        thing.extend(saved)
    elif isinstance(thing, dict | set):
        thing.clear()
        thing.update(saved)
    elif isinstance(thing, _Globals):
        for name in set(thing.names) - set(saved):
            thing.namespace.pop(name, None)
        thing.namespace.update(saved)
    else:
        now = dict(read(thing) or {})
        for name in now.keys() - saved.keys():
            delattr(thing, name)
        for name, value in saved.items():
            if now.get(name, _MISSING) is not value:
                setattr(thing, name, value)


def references(thing: Any) -> Iterator[Any]:
    """Yield the objects that belong to `thing` for good."""
    kind = type(thing)
    if kind is _Globals:
        return
    if issubclass(kind, tuple):
        yield from thing
    elif issubclass(kind, partial):
        yield from (thing.func, thing.args, thing.keywords)
    elif kind is FunctionType:
        yield from (*(thing.__closure__ or ()), thing.__defaults__, thing.__kwdefaults__)
        yield vars(thing)
        if package(thing) not in LIBRARIES:
            names = names_in(thing)
            yield _Globals(thing.__globals__, names)
            yield from (_Globals(vars(module), names) for _, module in named_modules(thing))
    elif issubclass(kind, type):
        yield from (base for base in thing.__bases__ if package(base) not in LIBRARIES)
    elif issubclass(kind, property):
        yield from (thing.fget, thing.fset)
    elif issubclass(kind, staticmethod | classmethod):
        yield thing.__func__
    elif hasattr(kind, "__self__"):
        yield from (thing.__self__, getattr(thing, "__func__", None))
    elif package(kind) not in LIBRARIES - _OPENED:
        with suppress(AttributeError):
            yield object.__getattribute__(thing, "__dict__")
            yield kind


def package_of(thing: Any) -> str:
    """Name the package that defines a class or function, or whose globals these are."""
    if type(thing) is _Globals:
        return str(thing.namespace.get("__name__", "")).partition(".")[0]
    return package(thing) if issubclass(type(thing), type | FunctionType) else ""


def is_installed(name: str) -> bool:
    """Whether a package came from an installer, and so is unlikely to be the user's own."""
    path = getattr(sys.modules.get(name), "__file__", None) or ""
    return "site-packages" in path or "dist-packages" in path


def as_array(thing: Any) -> Any:
    """Return an array, or an array that shares a torch tensor's memory; else None."""
    torch = sys.modules.get("torch")
    if torch is not None and issubclass(type(thing), torch.Tensor):
        with suppress(TypeError, RuntimeError):  # on a GPU, or of a type that NumPy lacks
            return thing.detach().numpy()
        return np.array(thing._version)  # counts writes in place
    return np.asarray(thing) if issubclass(type(thing), np.ndarray) else None


def is_outside(thing: Any) -> bool:
    """Whether an object has state that can be neither read nor put back."""
    kind = type(thing)
    if issubclass(kind, io.IOBase):  # output is no memory
        return not (thing.closed or thing.writable())
    hidden = hasattr(kind, "__next__") or kind.__name__ == "_local"  # or a threading.local
    return hidden or package(kind) in _OUTSIDE
