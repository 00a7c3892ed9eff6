"""The generators that an env keeps for itself, from which it may draw its task."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from gtd_lpd.policies.generators import find_generators
from gtd_lpd.policies.seeding import Streams, global_generators, preserving
from gtd_lpd.rollout.stepping.wrappers import all_layers

# NumPy gives an unseeded generator 128 bits from the system. People choose far smaller seeds.
_LARGEST_CHOSEN_SEED = 2**96
_GYMNASIUM_STATE = ("_np_random", "_np_random_seed")


def own_generators(env: Any, policy: Any) -> dict[str, Any]:
    """Return the env's generators by path, but for its action space's and the policy's."""
    others = [*global_generators(), *find_generators({"policy": policy}, stop=all_layers(env))]
    shared = {id(generator) for _, generator in others}
    return {
        path: generator
        for path, generator in find_generators({"env": env})
        if id(generator) not in shared and "action_space" not in path
    }


@contextmanager
def borrowing(env: Any, policy: Any, seed: int) -> Iterator[None]:
    """Seed, once for a whole run, the env's generators that have no seed; put all back after."""
    own = own_generators(env, policy)
    # reset(seed=...) replaces Gymnasium's generator with a new one.
    saved = [(vars(layer), dict(vars(layer))) for layer in all_layers(env)]
    with preserving(list(own.values())):
        for path, generator in own.items():
            if _is_unseeded(generator):
                Streams(seed).reseed(path, generator)
        try:
            yield
        finally:
            for attributes, before in saved:
                for name in _GYMNASIUM_STATE:
                    attributes.pop(name, None)
                    if name in before:
                        attributes[name] = before[name]


def _is_unseeded(generator: Any) -> bool:
    bits = getattr(generator, "_bit_generator", generator)  # inside a RandomState
    entropy = getattr(getattr(bits, "seed_seq", None), "entropy", None)
    return isinstance(entropy, int) and entropy > _LARGEST_CHOSEN_SEED
