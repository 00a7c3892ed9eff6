"""Looking through an env's wrappers, for its time limit, its action masks and its generators."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from numbers import Integral
from typing import Any

from gymnasium import Env, Wrapper
from gymnasium.vector import AsyncVectorEnv, SyncVectorEnv, VectorEnv, VectorWrapper

from gtd_lpd.policies.generators import find_generators
from gtd_lpd.policies.seeding import Streams, global_generators, preserving
from gtd_lpd.rollout.lanes import SB3Env

_MASKS = "action_masks"
# NumPy gives an unseeded generator 128 bits from the system. People choose far smaller seeds.
_LARGEST_CHOSEN_SEED = 2**96
_GYMNASIUM_STATE = ("_np_random", "_np_random_seed")


def time_limit(env: Any) -> int | None:
    """Return the most steps that an episode can last, if the env says."""
    stack = list(layers(env))
    base = stack[-1]
    limits = [
        vars(layer).get(name)
        for layer in stack
        for name in ("_max_episode_steps", "max_episode_steps")
    ]
    if inner := sub_envs(base):
        limits.append(_longest([time_limit(sub) for sub in inner]))
    elif isinstance(base, AsyncVectorEnv):
        limits.append(_longest(remote(base, "_max_episode_steps")))
    elif not isinstance(base, Env):
        limits.append(getattr(base.spec, "max_episode_steps", None))
    return min((int(n) for n in limits if isinstance(n, Integral) and int(n) > 0), default=None)


def env_name(env: Any) -> str:
    """Return the registered id, or else the name of the class."""
    base = env.unwrapped
    if base.spec is not None:
        return str(base.spec.id)
    inner = sub_envs(base)
    return env_name(inner[0]) if inner else type(base).__name__


def layers(env: Any) -> Iterator[Any]:
    """Yield the wrappers, outermost first, and then the env inside them."""
    yield env
    if isinstance(env, Wrapper | VectorWrapper):
        yield from layers(env.env)


def all_layers(env: Any) -> list[Any]:
    """Return the layers of an env, and of its sub-environments in this process."""
    found = list(layers(env))
    inner = sub_envs(found[-1])
    while "venv" in vars(found[-1]):  # Stable-Baselines3's wrappers
        found.append(found[-1].venv)
    return found + [layer for sub in inner for layer in all_layers(sub)]


def sub_envs(base: Any) -> list[Any]:
    """Return the sub-environments that live in this process."""
    return base.envs if isinstance(base, SyncVectorEnv | SB3Env) else []


def remote(env: AsyncVectorEnv, name: str) -> list[Any]:
    """Return an attribute of each sub-environment, or [None] if any lacks it."""
    # Asking for an attribute that a sub-environment lacks would end its process.
    return list(env.get_attr(name)) if remote_has(env, name) else [None]


def remote_has(env: AsyncVectorEnv, name: str) -> bool:
    """Whether every sub-environment is known to have an attribute."""
    return hasattr(Env, "has_wrapper_attr") and all(env.call("has_wrapper_attr", name))


def _longest(limits: list[Any]) -> int | None:
    return None if None in limits else max(limits)


def find_masks(env: Any) -> Callable[[], Any] | None:
    """Return a function that gives the current mask of each sub-environment, if there are any."""
    if not isinstance(env, VectorEnv):
        with suppress(AttributeError):
            env.get_wrapper_attr(_MASKS)
            return lambda: [_value(env.get_wrapper_attr(_MASKS))]
        return None
    for layer in layers(env):
        if isinstance(layer, VectorEnv) and hasattr(layer, _MASKS):
            return lambda: _value(getattr(layer, _MASKS))
    base: Any = env.unwrapped
    if (inner := [find_masks(sub) for sub in sub_envs(base)]) and all(inner):
        return lambda: [masks()[0] for masks in inner if masks]
    if isinstance(base, AsyncVectorEnv) and remote_has(base, _MASKS):
        return lambda: base.call(_MASKS)
    venv = getattr(base, "venv", None)
    if venv is not None and not inner and hasattr(venv, "has_attr") and venv.has_attr(_MASKS):
        return lambda: venv.env_method(_MASKS)
    return None


class InfoMasks(Wrapper):
    """Keeps the mask that an env such as Taxi puts in its info."""

    mask: Any = None

    def reset(self, *, seed: int | None = None, options: Any = None) -> Any:
        obs, info = self.env.reset(seed=seed)
        self.mask = info.get("action_mask")
        return obs, info

    def step(self, action: Any) -> Any:
        *outcome, info = self.env.step(action)
        self.mask = info.get("action_mask")
        return *outcome, info


def _value(attribute: Any) -> Any:
    return attribute() if callable(attribute) else attribute


def own_generators(env: Any, policy: Any) -> dict[str, Any]:
    """Return the env's generators by path, but for its action space's and the policy's.

    The env may draw its task from these.
    """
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
