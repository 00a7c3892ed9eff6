"""What an env's wrappers say about it."""

from __future__ import annotations

import re
from collections.abc import Iterator
from numbers import Integral
from typing import Any

from gymnasium import Env, Wrapper
from gymnasium.vector import AsyncVectorEnv, SyncVectorEnv, VectorWrapper

from gtd_lpd.rollout.stepping.sb3_env import SB3Env


def time_limit(env: Any) -> int | None:
    """Return the most steps that an episode can last, if the env says."""
    layers = list(_layers(env))
    base = layers[-1]
    limits = [
        vars(layer).get(name)
        for layer in layers
        for name in ("_max_episode_steps", "max_episode_steps")
    ]
    if inner := _sub_envs(base):
        limits.append(_longest([time_limit(sub) for sub in inner]))
    elif isinstance(base, AsyncVectorEnv):
        limits.append(_longest(_remote(base, "_max_episode_steps")))
    elif not isinstance(base, Env):
        limits.append(getattr(base.spec, "max_episode_steps", None))
    return min((int(n) for n in limits if isinstance(n, Integral) and int(n) > 0), default=None)


def updating_normalisers(env: Any) -> list[str]:
    """Name each normalising wrapper whose statistics still move, with the way to stop it."""
    stop = "(set its update_running_mean to False)"
    layers = list(_layers(env))
    base = layers[-1]
    found = [
        f"{type(layer).__name__} {stop}"
        for layer in layers
        if getattr(layer, "update_running_mean", False)
    ]
    for sub in _sub_envs(base):
        found += updating_normalisers(sub)
    if isinstance(base, AsyncVectorEnv) and any(_remote(base, "update_running_mean")):
        stack = base.call("__str__")[0]
        found.append(f"{' or '.join(re.findall(r'Normalize[A-Za-z]*', stack)) or stack} {stop}")
    if isinstance(base, SB3Env) and base.is_normalising():
        found.append("VecNormalize (set its training to False)")
    return list(dict.fromkeys(found))


def env_name(env: Any) -> str:
    """Return the registered id, or else the name of the class."""
    base = env.unwrapped
    if base.spec is not None:
        return str(base.spec.id)
    inner = _sub_envs(base)
    return env_name(inner[0]) if inner else type(base).__name__


def _layers(env: Any) -> Iterator[Any]:
    yield env
    if isinstance(env, Wrapper | VectorWrapper):
        yield from _layers(env.env)


def _sub_envs(base: Any) -> list[Any]:
    return base.envs if isinstance(base, SyncVectorEnv | SB3Env) else []


def _remote(env: AsyncVectorEnv, name: str) -> list[Any]:
    # Asking for an attribute that a sub-environment lacks would end its process.
    if hasattr(Env, "has_wrapper_attr") and all(env.call("has_wrapper_attr", name)):
        return list(env.get_attr(name))
    return [None]


def _longest(limits: list[Any]) -> int | None:
    return None if None in limits else max(limits)
