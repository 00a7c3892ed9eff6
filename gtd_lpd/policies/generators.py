"""Finding the random generators that a policy or an env holds.

Copied to workers as they are, such generators would repeat their draws in every shard.
"""

from __future__ import annotations

import random
import sys
from collections import deque
from collections.abc import Iterator, Mapping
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

# Bounds on the search, which goes nearest first: a policy may hold a large cache or data set.
_MAX_OBJECTS = 20_000
_MAX_ITEMS = 1_000
_PLAIN = (str, bytes, int, float, type(None), np.ndarray, np.generic, np.dtype, ModuleType)
# Packages whose code draws only from the global generators or from its objects' attributes.
_LIBRARIES = sys.stdlib_module_names | {
    "gtd_lpd",
    "gymnasium",
    "jax",
    "numpy",
    "pandas",
    "scipy",
    "sklearn",
    "stable_baselines3",
    "torch",
}


def find_generators(holders: Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
    """Yield each generator once, with a path to it that is the same in a copy of its holder."""
    kinds: tuple[type, ...] = (np.random.BitGenerator, np.random.RandomState, random.Random)
    if (torch := sys.modules.get("torch")) is not None:
        kinds += (torch.Generator,)
    seen: dict[int, Any] = {}  # keeps the objects alive, or their ids could be reused
    for root in holders.items():
        queue, budget = deque([root]), _MAX_OBJECTS
        while queue and budget:
            path, thing = queue.popleft()
            if id(thing) in seen:
                continue
            seen[id(thing)] = thing
            budget -= 1
            if not issubclass(type(thing), kinds):
                queue.extend(
                    (f"{path}.{name}", part)
                    for name, part in islice(_parts(thing), _MAX_ITEMS)
                    if not issubclass(type(part), _PLAIN)
                )
            elif not isinstance(thing, random.SystemRandom):
                yield path, thing


def _parts(thing: Any) -> Iterator[tuple[Any, Any]]:
    kind = type(thing)
    if issubclass(kind, np.random.Generator):
        yield "bits", thing.bit_generator
    elif issubclass(kind, dict):
        for position, (key, value) in enumerate(dict.items(thing)):
            yield key if isinstance(key, str) else position, value
    elif issubclass(kind, list | tuple):
        yield from enumerate(thing)
    elif issubclass(kind, partial):
        yield from {"func": thing.func, "args": thing.args, "keywords": thing.keywords}.items()
    elif kind is FunctionType:
        yield from _captured(thing)
    elif issubclass(kind, type):
        for base in thing.__mro__:
            if _package(base) not in _LIBRARIES:
                yield from vars(base).items()
    elif hasattr(kind, "__self__"):
        yield "self", thing.__self__
        yield "func", getattr(thing, "__func__", None)
    elif kind is SimpleNamespace or _package(kind) not in sys.stdlib_module_names:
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
    if _package(kind) not in _LIBRARIES:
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
    if _package(function) in _LIBRARIES:
        return
    names = sorted(_names(function.__code__))
    for name in names:
        value = function.__globals__.get(name)
        yield name, value
        if type(value) is ModuleType and value.__name__.partition(".")[0] not in _LIBRARIES:
            yield from ((f"{name}.{inner}", vars(value).get(inner)) for inner in names)


def _names(code: CodeType) -> set[str]:
    inner = (_names(constant) for constant in code.co_consts if isinstance(constant, CodeType))
    return set(code.co_names).union(*inner)


def _package(thing: Any) -> str:
    return str(getattr(thing, "__module__", "")).partition(".")[0]
