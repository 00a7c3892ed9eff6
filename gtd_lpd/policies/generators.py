"""Finding the random generators, and whatever else, that a policy or an env holds.

Copied to workers as they are, such generators would repeat their draws in every shard.
"""

from __future__ import annotations

import random
import sys
import zlib
from collections import deque
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from functools import partial
from itertools import islice
from types import (
    CodeType,
    FunctionType,
    MemberDescriptorType,
    ModuleType,
    SimpleNamespace,
)
from typing import Any

import numpy as np

from gtd_lpd.policies.tensors import without_tensors

# Bounds on the search, which goes nearest first: a policy may hold a large cache or data set.
_MAX_OBJECTS = 20_000
_MAX_ITEMS = 1_000
_PLAIN = (str, bytes, int, float, type(None), np.ndarray, np.generic, np.dtype, ModuleType)
# Packages whose code draws only from the global generators or from its objects' attributes.
LIBRARIES = sys.stdlib_module_names | {
    "d3rlpy",
    "gtd_lpd",
    "gtd_lpd_envs",
    "gymnasium",
    "jax",
    "numpy",
    "onnxruntime",
    "pandas",
    "sb3_contrib",
    "scipy",
    "sklearn",
    "stable_baselines3",
    "torch",
}


def find_generators(
    holders: Mapping[str, Any], stop: Iterable[Any] = ()
) -> Iterator[tuple[str, Any]]:
    """Yield each generator once, with a path to it that is the same in a copy of its holder.

    The objects in `stop` are not searched.
    """
    kinds = _generator_types()
    for path, thing in _walk(holders, stop):
        if issubclass(type(thing), kinds) and not isinstance(thing, random.SystemRandom):
            yield path, thing


def held_by(holder: Any, stop: Iterable[Any] = ()) -> Iterator[Any]:
    """Yield the objects that can be reached from `holder`, without passing those in `stop`."""
    return (thing for _, thing in _walk({"": holder}, stop))


def checksum(holder: Any, stop: Iterable[Any] = ()) -> int:
    """Return a number that changes if the numbers, text or arrays that `holder` holds do."""
    total = 0
    for thing in held_by(holder, stop):
        if issubclass(type(thing), _generator_types()):
            continue
        sized = issubclass(type(thing), dict | list | deque | set)
        values: list[Any] = [len(thing)] if sized else []
        values += [part for _, part in islice(_parts(thing), _MAX_ITEMS)]
        if issubclass(type(thing), getattr(sys.modules.get("torch"), "Tensor", ())):
            values.append(without_tensors(thing))
        for value in values:
            if issubclass(type(value), np.ndarray):
                total = zlib.crc32(value.tobytes(), total)
            elif issubclass(type(value), _PLAIN):
                total = zlib.crc32(ascii(value).encode(), total)
    return total


def _generator_types() -> tuple[type, ...]:
    kinds = (np.random.BitGenerator, np.random.RandomState, random.Random)
    torch = sys.modules.get("torch")
    return kinds if torch is None else (*kinds, torch.Generator)


def _walk(holders: Mapping[str, Any], stop: Iterable[Any]) -> Iterator[tuple[str, Any]]:
    kinds = _generator_types()
    seen = {id(thing): thing for thing in stop}  # keeps them alive, or their ids could be reused
    for root in holders.items():
        queue, budget = deque([root]), _MAX_OBJECTS
        while queue and budget:
            path, thing = queue.popleft()
            if id(thing) in seen:
                continue
            seen[id(thing)] = thing
            budget -= 1
            yield path, thing
            if not issubclass(type(thing), kinds):
                queue.extend(
                    (f"{path}.{name}", part)
                    for name, part in islice(_parts(thing), _MAX_ITEMS)
                    if not issubclass(type(part), _PLAIN)
                )


def _parts(thing: Any) -> Iterator[tuple[Any, Any]]:
    kind = type(thing)
    if issubclass(kind, np.random.Generator):
        yield "bits", thing.bit_generator
    elif issubclass(kind, dict):
        for position, (key, value) in enumerate(dict.items(thing)):
            yield key if isinstance(key, str) else position, value
    elif issubclass(kind, list | tuple | deque):
        yield from enumerate(thing)
    elif issubclass(kind, partial):
        yield from {"func": thing.func, "args": thing.args, "keywords": thing.keywords}.items()
    elif kind is FunctionType:
        yield from _captured(thing)
    elif issubclass(kind, type):
        for base in thing.__mro__:
            if package(base) not in LIBRARIES:
                yield from vars(base).items()
    elif hasattr(kind, "__self__"):
        yield "self", thing.__self__
        yield "func", getattr(thing, "__func__", None)
    elif kind is SimpleNamespace or package(kind) not in sys.stdlib_module_names:
        yield from _attributes(thing)


def _attributes(thing: Any) -> Iterator[tuple[str, Any]]:
    from gymnasium import Env, Space, spaces

    kind = type(thing)
    if issubclass(kind, Space) and not issubclass(kind, spaces.Tuple | spaces.Dict):
        # A space makes its generator on first use, which would be too late.
        yield "np_random", thing.np_random
        return
    if issubclass(kind, Env):
        yield "action_space", getattr(thing, "action_space", None)
    with suppress(AttributeError):
        yield from list(object.__getattribute__(thing, "__dict__").items())
    if package(kind) not in LIBRARIES:
        yield "class", kind
        for base in kind.__mro__:
            for name, slot in vars(base).items():
                if isinstance(slot, MemberDescriptorType):
                    yield name, getattr(thing, name, None)


def _captured(function: FunctionType) -> Iterator[tuple[str, Any]]:
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # a cell not yet assigned
            yield name, cell.cell_contents
    yield "defaults", function.__defaults__
    yield "kwdefaults", function.__kwdefaults__
    yield "attributes", vars(function)
    if package(function) in LIBRARIES:
        return
    names, modules = _names_in(function), dict(_named_modules(function))
    for name in names:
        yield name, function.__globals__.get(name)
        if name in modules:
            yield from ((f"{name}.{inner}", vars(modules[name]).get(inner)) for inner in names)


def _names_in(function: FunctionType) -> list[str]:
    """Return the names of the globals and attributes that a function uses."""
    # Other names were put there by tools that rewrite code, and lead into those tools.
    return sorted(filter(str.isidentifier, _names(function.__code__)))


def _named_modules(function: FunctionType) -> Iterator[tuple[str, ModuleType]]:
    """Yield the user's own modules that a function names or imports."""
    for name in _names_in(function):
        value = function.__globals__.get(name, sys.modules.get(name))
        if type(value) is ModuleType and value.__name__.partition(".")[0] not in LIBRARIES:
            yield name, value


def _names(code: CodeType) -> set[str]:
    inner = (_names(constant) for constant in code.co_consts if isinstance(constant, CodeType))
    return set(code.co_names).union(*inner)


def package(thing: Any) -> str:
    """Return the name of the package that defines a class or function."""
    return str(getattr(thing, "__module__", "")).partition(".")[0]
