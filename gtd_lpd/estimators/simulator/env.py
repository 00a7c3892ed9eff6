"""A simulator as a Gymnasium vector env, and a target's episodes in it."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from gymnasium.spaces import Box
from gymnasium.vector import VectorEnv
from numpy.typing import NDArray

from gtd_lpd.data import Transitions
from gtd_lpd.estimators.simulator.model import Simulator
from gtd_lpd.policies.action_space import ActionSpace
from gtd_lpd.policies.adapt import as_actor
from gtd_lpd.policies.target import Target
from gtd_lpd.rollout.vector import collect_packed

_MAX_LANES = 512  # more gain little, and are wasted if episodes last longer than expected


class TargetFailed(ValueError):
    """The target raised an error, or gave no valid action, in a state that the log lacks."""


class SimulatedEnv(VectorEnv):
    """Its observations are packed, and episode k of lane i begins at start k * num_envs + i."""

    def __init__(
        self, simulator: Simulator, starts: NDArray[Any], target: Target, lanes: int, limit: int
    ) -> None:
        self.simulator, self.starts, self.space = simulator, starts, target.space
        self.actions = actions = target.space.check.layout
        self.num_envs, self.max_episode_steps = lanes, limit
        self.metadata = {"autoreset_mode": "Disabled"}
        self.single_observation_space = Box(-np.inf, np.inf, starts.shape[1:], np.float64)
        self.single_action_space = Box(-np.inf, np.inf, actions.shape, np.float64)

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        super().reset(seed=seed)
        if options is None:
            self._episodes = np.arange(self.num_envs)
            self._obs = self.starts[self._episodes % len(self.starts)]
            self._ages = np.zeros(self.num_envs, int)
        else:
            lanes = options["reset_mask"]
            self._episodes[lanes] += self.num_envs
            self._obs, self._ages[lanes] = self._obs.copy(), 0
            self._obs[lanes] = self.starts[self._episodes[lanes] % len(self.starts)]
        return self._obs, {}

    def step(self, actions: Any) -> tuple[Any, Any, Any, Any, dict[str, Any]]:
        taken = _as_logged(self.actions.pack(actions), self.space)
        step = self.simulator.step(self._obs, taken, self.np_random)
        ended = self.np_random.random(self.num_envs) < step.ending
        self._obs, self._ages = step.next_obs, self._ages + 1
        cut = ~ended & (self._ages >= self.max_episode_steps)
        return self._obs, np.where(ended, step.final_reward, step.reward), ended, cut, {}


def simulate(
    simulator: Simulator,
    target: Target,
    starts: NDArray[Any],
    n_steps: int,
    limit: int,
    usual: float,
) -> Transitions:
    """Collect episodes that take the `starts` in turn. They should last about `usual` steps."""
    actions = target.space
    lanes = int(np.clip(np.ceil(n_steps / min(usual, limit)), 1, _MAX_LANES))
    env = SimulatedEnv(simulator, starts, target, lanes, limit)
    actor = as_actor(target.policy, target.layout, actions, deterministic=target.deterministic)
    try:
        run = collect_packed(env, actor, actions.check, n_steps)
    except Exception as error:
        raise TargetFailed(
            f"policy failed in a simulated state ({type(error).__name__}: {error}): make it answer "
            "for any state within the log's range, or use off_policy='direct'"
        ) from error
    if target.space.ids:
        return replace(
            run, actions=_as_logged(run.actions, target.space), action_layout=target.space.layout
        )
    return run


def _as_logged(actions: NDArray[Any], space: ActionSpace) -> NDArray[Any]:
    """The collector numbers actions from 0, where the log may have ids."""
    return space.numbers[actions] if space.ids else actions
