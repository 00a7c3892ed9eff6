"""What an env's wrappers say about it."""

from __future__ import annotations

from collections.abc import Iterator
from numbers import Integral
from typing import Any

from gymnasium import Env, Wrapper
from gymnasium.vector import AsyncVectorEnv, SyncVectorEnv, VectorWrapper

from gtd_lpd.rollout.stepping.sb3_env import SB3Env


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
