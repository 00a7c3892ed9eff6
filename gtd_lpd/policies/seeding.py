"""One seed, split into a stream for every source of chance in a shard.

A run seeds the global generators of `random` and NumPy. Meanwhile, other threads that call those
modules' functions are served by copies, which the globals catch up with afterwards.
"""

from __future__ import annotations

import os
import pickle
import random
import secrets
import sys
import threading
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from copy import deepcopy
from dataclasses import dataclass
from functools import partial
from importlib import import_module
from types import ModuleType
from typing import Any

import numpy as np

from gtd_lpd.policies.generators import find_generators

# The global generators belong to the process, so its threads must take turns with them.
PROCESS_LOCK = threading.RLock()
# A seed must fit an int32 even after a vector env adds the number of a sub-environment to it.
_MAX_SEED = 2**31 - 2**24
# Stands in for the system's entropy during a run, and is seeded like a global generator.
_ENTROPY = random.Random()

_DRAWS = {*random.__all__, *np.random.__all__} & {*dir(random.Random), *dir(np.random.RandomState)}
_LOCK = threading.RLock()
_copies: dict[str, Any] = {}
_runner = (0, 0)  # the process and the thread that have the globals


@dataclass(frozen=True)
class Streams:
    """The random streams of one shard, told apart by name."""

    seed: int
    shard: int = 0

    def integer(self, name: str) -> int:
        """Return a seed for an env or another library."""
        return int(self._sequence(name).generate_state(1)[0]) % _MAX_SEED

    def generator(self, name: str) -> np.random.Generator:
        """Return a new generator."""
        return np.random.default_rng(self._sequence(name))

    def _sequence(self, name: str) -> np.random.SeedSequence:
        key = zlib.crc32(name.encode(errors="replace"))
        return np.random.SeedSequence(self.seed, spawn_key=(self.shard, key))

    @contextmanager
    def seeding(self, keep: Iterable[Any] = (), **holders: Any) -> Iterator[list[Any]]:
        """Seed and yield the global generators and those in `holders`, except those to `keep`.

        They are put back on leaving.
        """
        kept = set(map(id, keep))
        with PROCESS_LOCK, _sparing_other_threads():
            named = [*global_generators(), *find_generators(holders)]
            named = [(name, generator) for name, generator in named if id(generator) not in kept]
            generators = [generator for _, generator in named]
            with preserving(generators), _seeded_entropy():
                for name, generator in named:
                    self.reseed(name, generator)
                yield generators

    def reseed(self, name: str, generator: Any) -> None:
        """Seed in place, so that every reference follows."""
        if isinstance(generator, np.random.BitGenerator):
            generator.state = type(generator)(self._sequence(name)).state
        elif generator is np.random or isinstance(generator, np.random.RandomState):
            bits = getattr(np.random, get_state(generator)["bit_generator"])(self._sequence(name))
            generator.set_state({**bits.state, "has_gauss": 0, "gauss": 0.0})
        else:
            seed_quickly(generator, self.integer(name))


@contextmanager
def _seeded_entropy() -> Iterator[None]:
    """Seed, from `_ENTROPY`, the NumPy generators that this thread creates without a seed."""
    module: Any = np.random.bit_generator
    system = getattr(module, "randbits", None)
    # A vector env may fork meanwhile, and its processes must not share their numbers.
    owner = os.getpid(), threading.get_ident()

    def randbits(count: int) -> int:
        here = os.getpid(), threading.get_ident()
        return _ENTROPY.getrandbits(count) if here == owner else secrets.randbits(count)

    module.randbits = randbits
    try:
        yield
    finally:
        module.randbits = system


@contextmanager
def preserving(generators: list[Any]) -> Iterator[None]:
    """Put generators back on leaving."""
    states = [get_state(generator) for generator in generators]
    try:
        yield
    finally:
        for generator, state in zip(generators, states, strict=True):
            set_state(generator, state)


def get_state(generator: Any) -> Any:
    """Return the state of any library's generator."""
    if isinstance(generator, np.random.BitGenerator):
        return generator.state
    if generator is np.random or isinstance(generator, np.random.RandomState):
        return generator.get_state(legacy=False)
    if generator is random or isinstance(generator, random.Random):
        return generator.getstate()
    return generator.get_state()


def set_state(generator: Any, state: Any) -> None:
    """Undo `get_state`."""
    if isinstance(generator, np.random.BitGenerator):
        generator.state = state
    elif generator is random or isinstance(generator, random.Random):
        generator.setstate(state)
    else:
        generator.set_state(state)


def fingerprint(generators: Iterable[Any]) -> list[bytes]:
    """Return the states of generators in a form that == can compare."""
    states = map(get_state, generators)
    return [pickle.dumps(state.numpy() if hasattr(state, "numpy") else state) for state in states]


def seed_quickly(generator: Any, seed: int) -> None:
    """Seed in place from an integer, cheaply enough to do before every episode."""
    if isinstance(generator, np.random.BitGenerator):
        generator.state = type(generator)(seed).state
    elif hasattr(generator, "manual_seed"):
        generator.manual_seed(seed)
    else:
        generator.seed(seed % _MAX_SEED)


def global_generators() -> Iterator[tuple[str, Any]]:
    """Yield the process's own generators, with names."""
    yield "random", random
    yield "numpy", np.random
    yield "entropy", _ENTROPY
    if (torch := sys.modules.get("torch")) is not None:
        yield "torch", torch.default_generator
        for device, generator in enumerate(torch.cuda.default_generators):
            yield f"cuda{device}", generator


def _is_other_thread() -> bool:
    return threading.get_ident() != _runner[1] and os.getpid() == _runner[0]


def _draw(module: str, name: str, /, *args: Any, **kwargs: Any) -> Any:
    """Choose the generator at each call, since a thread may keep this function after the run."""
    with _LOCK:
        if hasattr(_copies.get(module), name) and _is_other_thread():
            return getattr(_copies[module], name)(*args, **kwargs)
        return vars(import_module(module))[name](*args, **kwargs)


class _Shared(ModuleType):
    """Gives the running thread the module's very own functions, which compilers look for."""

    def __getattribute__(self, name: str) -> Any:
        found = super().__getattribute__(name)
        if name in _DRAWS and _is_other_thread():
            return partial(_draw, self.__name__, name)
        return found

    def __reduce__(self) -> Any:
        return import_module, (self.__name__,)


@contextmanager
def _sparing_other_threads() -> Iterator[None]:
    """Let other threads carry on with their own numbers. One thread may be in here at a time."""
    global _runner
    if _copies or threading.active_count() == 1:
        yield
        return
    kinds = {module: type(module) for module in (random, np.random)}
    with _LOCK:
        _runner = os.getpid(), threading.get_ident()
        for module in kinds:
            module.__class__ = _Shared
        _copies.update(
            {"random": random.Random(), "numpy.random": deepcopy(np.random.mtrand._rand)}
        )
        _copies["random"].setstate(random.getstate())
    try:
        yield
    finally:
        with _LOCK:
            random.setstate(_copies["random"].getstate())
            np.random.mtrand._rand.set_state(_copies["numpy.random"].get_state(legacy=False))
            _copies.clear()
            for module, kind in kinds.items():
                module.__class__ = kind
