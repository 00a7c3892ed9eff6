"""An env's action masks, for a model that takes them."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import gymnasium as gym
from gymnasium.vector import AsyncVectorEnv, VectorEnv

from gtd_lpd.rollout.stepping.wrappers import layers, remote_has, sub_envs

_NAME = "action_masks"


def find_masks(env: Any) -> Callable[[], Any] | None:
    """Return a function that gives the current mask of each sub-environment, if there are any."""
    if not isinstance(env, VectorEnv):
        with suppress(AttributeError):
            env.get_wrapper_attr(_NAME)
            return lambda: [_value(env.get_wrapper_attr(_NAME))]
        return None
    for layer in layers(env):
        if isinstance(layer, VectorEnv) and hasattr(layer, _NAME):
            return lambda: _value(getattr(layer, _NAME))
    base: Any = env.unwrapped
    if (inner := [find_masks(sub) for sub in sub_envs(base)]) and all(inner):
        return lambda: [masks()[0] for masks in inner if masks]
    if isinstance(base, AsyncVectorEnv) and remote_has(base, _NAME):
        return lambda: base.call(_NAME)
    venv = getattr(base, "venv", None)
    if venv is not None and not inner and hasattr(venv, "has_attr") and venv.has_attr(_NAME):
        return lambda: venv.env_method(_NAME)
    return None


class InfoMasks(gym.Wrapper):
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
