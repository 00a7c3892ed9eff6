"""Reading a policy's bytecode for writes that outlast a call.

Memory that is seldom in use, such as a short cool-down, may be back at its first value whenever it
is looked at. The code that sets it is always there.
"""

from __future__ import annotations

import dis
from collections.abc import Sequence
from functools import lru_cache
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

from gtd_lpd.policies.generators import LIBRARIES, names_in, package

_ENTRY_METHODS = {"__call__", "forward", "predict"}
_STORES = {"STORE_ATTR", "STORE_SUBSCR", "STORE_SLICE", "DELETE_ATTR", "DELETE_SUBSCR"}
_MUTATORS = {"append", "appendleft", "clear", "discard", "extend", "pop", "popleft", "remove"}
_MUTATORS |= {"rotate", "setdefault", "update"}


def may_write(things: Sequence[Any]) -> bool:
    """Whether a function among a policy's objects, if it can be reached, keeps something."""
    waiting = [f for f in things if type(f) is FunctionType and package(f) not in LIBRARIES]
    names = _ENTRY_METHODS | {getattr(m, "__name__", "") for m in things if type(m) is MethodType}
    while reached := [f for f in waiting if f.__name__ in names or not _is_method(f)]:
        if any(_writes(f.__code__, _modules(f)) for f in reached):
            return True
        names = names.union(*map(names_in, reached))
        waiting = [function for function in waiting if function not in reached]
    return False


def _is_method(function: FunctionType) -> bool:
    owner = function.__qualname__.rpartition(".")[0]
    return bool(owner) and not owner.endswith("<locals>")


def _modules(function: FunctionType) -> frozenset[str]:
    """Return the names that stand for libraries, since `np.append` changes nothing."""
    found = ((name, function.__globals__.get(name)) for name in names_in(function))
    return frozenset(
        name
        for name, value in found
        if type(value) is ModuleType and value.__name__.partition(".")[0] in LIBRARIES
    )


@lru_cache(maxsize=256)
def _writes(code: CodeType, modules: frozenset[str]) -> bool:
    """Whether code assigns to, or into, anything but its own local variables."""
    arguments = code.co_varnames[: code.co_argcount + code.co_kwonlyargcount]
    # An expression such as `state.count[0]` starts at the same place as its first name.
    shared, written = set(), set()
    for step in dis.get_instructions(code):
        place = step.positions and (step.positions.lineno, step.positions.col_offset)
        outer = step.argval in code.co_freevars
        if step.opname == "STORE_GLOBAL" or (step.opname == "STORE_DEREF" and outer):
            return True
        if step.opname in ("LOAD_ATTR", "LOAD_METHOD"):
            if step.argval in _MUTATORS:
                written.add(place)
        elif step.opname in _STORES:
            written.add(place)
        elif (step.opname == "LOAD_GLOBAL" and step.argval not in modules) or (
            step.opname.startswith(("LOAD_FAST", "LOAD_DEREF"))
            and (outer or step.argval in arguments)
        ):
            shared.add(place)
    return bool(shared & written)
