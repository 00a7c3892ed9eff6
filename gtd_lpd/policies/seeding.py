"""One seed, split into a stream for every source of chance in a shard."""

from __future__ import annotations

import random
import sys
import threading
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from gtd_lpd.policies.generators import find_generators

# The global generators belong to the process, so its threads must take turns with them.
PROCESS_LOCK = threading.RLock()


@dataclass(frozen=True)
class Streams:
    """The random streams of one shard, told apart by name."""

    seed: int
    shard: int = 0

    def integer(self, name: str) -> int:
        """Return a seed that fits an int32 even after a vector env adds its lane numbers."""
        return int(self._sequence(name).generate_state(1)[0]) % (2**31 - 2**24)

    def generator(self, name: str) -> np.random.Generator:
        """Return a new generator."""
        return np.random.default_rng(self._sequence(name))

    def _sequence(self, name: str) -> np.random.SeedSequence:
        key = zlib.crc32(name.encode(errors="replace"))
        return np.random.SeedSequence(self.seed, spawn_key=(self.shard, key))

    @contextmanager
    def seeding(self, **holders: Any) -> Iterator[None]:
        """Seed the global generators and those inside `holders`; put them back on leaving."""
        with PROCESS_LOCK, ExitStack() as stack:
            for name, generator in [*_global_generators(), *find_generators(holders)]:
                stack.callback(self._reseed(generator, name))
            yield

    def _reseed(self, generator: Any, name: str) -> Callable[[], Any]:
        """Seed in place, so that every reference follows; return the function that undoes it."""
        undo: Callable[[], Any]
        if isinstance(generator, np.random.BitGenerator):
            undo = partial(setattr, generator, "state", generator.state)
            generator.state = type(generator)(self._sequence(name)).state
        elif generator is np.random or isinstance(generator, np.random.RandomState):
            state = generator.get_state(legacy=False)
            undo = partial(generator.set_state, state)
            bits = getattr(np.random, state["bit_generator"])(self._sequence(name))
            generator.set_state({**bits.state, "has_gauss": 0, "gauss": 0.0})
        elif generator is random or isinstance(generator, random.Random):
            undo = partial(generator.setstate, generator.getstate())
            generator.seed(self.integer(name))
        else:
            undo = partial(generator.set_state, generator.get_state())
            generator.manual_seed(self.integer(name))
        return undo


def _global_generators() -> Iterator[tuple[str, Any]]:
    yield "random", random
    yield "numpy", np.random
    if (torch := sys.modules.get("torch")) is not None:
        yield "torch", torch.default_generator
        for device, generator in enumerate(torch.cuda.default_generators):
            yield f"cuda{device}", generator
