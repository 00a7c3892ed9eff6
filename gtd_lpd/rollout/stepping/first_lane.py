"""One episode at a time from a vector env."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from gtd_lpd.data import Layout
from gtd_lpd.rollout.stepping.autoreset import Lanes


class FirstLane:
    """A vector env's first sub-environment as a single env. The others copy its actions."""

    def __init__(self, start: Callable[[int], Lanes], actions: Layout) -> None:
        self._start, self._actions = start, actions

    def reset(self, *, seed: int | None = None) -> tuple[Any, dict[str, Any]]:
        """Begin an episode. Without a seed, the one before must have ended."""
        if seed is not None:
            self._lanes = self._start(seed)
        elif self._lanes.resetting[0]:
            self._lanes.step(self._actions.unpack(self._last.copy()))
        return self._first(self._lanes.obs), {}

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        """Take a step."""
        packed = self._actions.pack([action]).astype(self._actions.dtype)
        self._last = packed.repeat(len(self._lanes.obs), axis=0)
        rewards, obs, terminated, truncated, _ = self._lanes.step(
            self._actions.unpack(self._last.copy())
        )
        return self._first(obs), float(rewards[0]), bool(terminated[0]), bool(truncated[0]), {}

    def _first(self, obs: Any) -> Any:
        return next(self._lanes.layout.points(np.array(obs[:1])))
