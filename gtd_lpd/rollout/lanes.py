"""Every vector env behind one interface, whatever its autoreset mode or its library."""

from __future__ import annotations

import sys
from collections.abc import Callable, Mapping
from copy import deepcopy
from typing import Any, NoReturn

import numpy as np
from gymnasium.vector import AsyncVectorEnv, VectorEnv
from numpy.typing import NDArray

from gtd_lpd._notes import note
from gtd_lpd.data import Layout
from gtd_lpd.policies.generators import package
from gtd_lpd.rollout.record import lane_rewards, pack_observations, storage_dtype

_FINAL_KEYS = ("final_obs", "final_observation", "terminal_observation")
_CLEARING_STEPS = 100  # tries at a step on which no episode ends
_UNDECLARED = (
    "env is a vector env that declares no autoreset mode, so it was taken to reset {}. If that is "
    'wrong, so are the values: set its metadata["autoreset_mode"]'
)


class SameStepReset(Exception):
    """A step that was taken for a reset paid a reward or ended an episode, so it was none."""


class Lanes:
    """A freshly reset vector env. A lane is one of its sub-environments.

    With `same_step`, the env declares no autoreset mode, but was seen to reset in the same step.

    Attributes
    ----------
    obs : (width, ...) array
        Packed observations to act on. They may be overwritten by the next step.
    resetting : (width,) bool array
        The lanes whose next step only resets them, and is no transition.
    info
        What the last step gave.
    """

    def __init__(self, env: Any, layout: Layout, seed: int, *, same_step: bool = False) -> None:
        self.env, self.layout = env, layout
        self.mode = "SameStep" if same_step else _declared_mode(env)
        if same_step:
            note(_UNDECLARED.format("in the same step"))
        self.guessed = False
        if self.mode in (None, "NextStep"):
            _clear_pending_resets(env.unwrapped, seed)
        first = pack_observations(layout, env.reset(seed=seed)[0])
        self.dtype = storage_dtype(layout, first)
        self.obs = first.astype(self.dtype)
        self.resetting = np.zeros(env.num_envs, bool)
        self.info: Any = {}

    def step(self, actions: Any) -> tuple[NDArray[Any], ...]:
        """Return rewards, next observations, terminated, truncated, and the lanes that ended."""
        previous = self.obs.copy() if self.mode == "SameStep" else None
        batch, rewards, terminated, truncated, info = self.env.step(actions)
        rewards, self.info = lane_rewards(rewards, len(self.obs)), info or {}
        terminated, truncated = np.array(terminated, dtype=bool), np.array(truncated, dtype=bool)
        self.obs = next_obs = self._pack(batch)
        if self.guessed and ((rewards != 0) | terminated | truncated)[self.resetting].any():
            raise SameStepReset
        done = (terminated | truncated) & ~self.resetting
        ended = done.nonzero()[0]
        if self.mode is None and len(ended):
            self.mode = "NextStep" if _final(info, ended) is None else "SameStep"
            # Gymnasium 1.0 declares no mode, and always resets on the next step.
            if self.mode == "NextStep" and package(type(self.env.unwrapped)) != "gymnasium":
                self.guessed = True
                note(_UNDECLARED.format("on the next step"))
        if self.mode == "NextStep":
            self.resetting = done
        elif len(ended) and self.mode == "SameStep":
            next_obs = next_obs.copy()
            # A terminal state is worth 0, so its observation can be done without.
            if _final(info, ended) is not None or not terminated[ended].all():
                next_obs[ended] = self._final_observations(info, ended)
            if previous is not None:
                moved = (next_obs != previous).reshape(len(done), -1).any(axis=1)
                self._warn_if_overwritten(info, (done & ~terminated & moved).nonzero()[0])
        elif len(ended):
            next_obs, self.obs = next_obs.copy(), next_obs.copy()
            fresh, _ = self.env.reset(options={"reset_mask": done})
            self.obs[ended] = self._pack(fresh)[ended]
        return rewards, next_obs, terminated, truncated, ended

    def info_of(self, lane: int) -> Any:
        """Return one lane's info of the last step, and not that of a reset which came with it."""
        own = _of_lane(self.info, lane) if isinstance(self.info, Mapping) else self.info[lane]
        return own["final_info"] if own.get("final_info") is not None else own

    def _pack(self, batch: Any) -> NDArray[Any]:
        return pack_observations(self.layout, batch).astype(self.dtype, copy=False)

    def _final_observations(self, info: Any, ended: NDArray[np.intp]) -> NDArray[Any]:
        final = _final(info, ended)
        if final is None:
            raise ValueError(
                "env resets in the same step, but its info has no 'final_obs', so each episode's "
                "last observation is lost: provide it, or use next-step autoreset"
            )
        if isinstance(final, Mapping | tuple):
            return self._pack(final)[ended]
        return self._pack([final[lane] for lane in ended.tolist()])

    def _warn_if_overwritten(self, info: Any, lanes: NDArray[np.intp]) -> None:
        """SyncVectorEnv does not copy a last observation before the reset that may reuse it."""
        fresh = getattr(self.env.unwrapped, "_env_obs", None)
        if fresh is None or not len(lanes):
            return
        final = _final(info, lanes)
        if final is None or isinstance(final, Mapping | tuple):
            return
        if any(isinstance(fresh[i], np.ndarray | dict) and final[i] is fresh[i] for i in lanes):
            note(
                "env's sub-environments reuse their observation buffer, so same-step autoreset "
                "overwrites each episode's last observation: return a copy from step, or use "
                "next-step autoreset"
            )


def _of_lane(info: Mapping[str, Any], lane: int) -> dict[str, Any]:
    """Take a lane out of arrays. The array under "_key" says which lanes have "key"."""
    own = {}
    for key, value in info.items():
        is_mask = isinstance(key, str) and key.startswith("_") and key[1:] in info
        if is_mask or (f"_{key}" in info and not info[f"_{key}"][lane]):
            continue
        if isinstance(value, Mapping):
            own[key] = _of_lane(value, lane)
        else:
            by_lane = isinstance(value, list | tuple) or getattr(value, "ndim", 0) > 0
            own[key] = value[lane] if by_lane and len(value) > lane else value
    return own


def _clear_pending_resets(base: Any, seed: int) -> None:
    """Step past the autoresets that an AsyncVectorEnv without shared memory keeps over a reset."""
    if not isinstance(base, AsyncVectorEnv) or base.shared_memory:
        return
    space = deepcopy(base.action_space)
    space.seed(seed)
    base.reset(seed=seed)
    # Each step clears what was pending, but may itself end an episode.
    for _ in range(_CLEARING_STEPS):
        _, _, terminated, truncated, _ = base.step(space.sample())
        if not (terminated | truncated).any():
            return
    raise ValueError(
        "env is an AsyncVectorEnv that cannot be reset cleanly, since some episode ends on every "
        "step: make it with shared_memory=True"
    )


def _final(info: Any, ended: NDArray[np.intp]) -> Any:
    """Return the last observations, by lane or as a batch; None if the info has none."""
    for key in _FINAL_KEYS:
        if isinstance(info, Mapping):
            if key in info:
                return info[key]
        elif key in info[ended[0]]:  # the list that DictInfoToList makes
            return [entry.get(key) for entry in info]
    return None


def _declared_mode(env: Any) -> str | None:
    """Return the mode by value, since Gymnasium 1.0 has no AutoresetMode; None if undeclared."""
    mode = env.metadata.get("autoreset_mode")
    if env.metadata is env.unwrapped.metadata:
        # Some releases share one metadata dict among vector envs, so the attribute is safer.
        mode = getattr(env.unwrapped, "autoreset_mode", mode)
    mode = getattr(mode, "value", mode)
    if mode not in (None, "NextStep", "SameStep", "Disabled"):
        raise ValueError(
            f"env has the autoreset mode {mode!r}: use a gymnasium.vector.AutoresetMode"
        )
    return mode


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
        flags = bool(terminated[0]), bool(truncated[0])
        return self._first(obs), float(rewards[0]), *flags, self._lanes.info_of(0)

    def _first(self, obs: Any) -> Any:
        return next(self._lanes.layout.points(np.array(obs[:1])))


def is_sb3_env(env: Any) -> bool:
    """Whether `env` is a VecEnv, found without importing torch."""
    module = sys.modules.get("stable_baselines3.common.vec_env")
    return module is not None and isinstance(env, module.VecEnv)


class SB3Env(VectorEnv):
    """A VecEnv as a vector env that resets in the same step, and pays unnormalised rewards."""

    def __init__(self, venv: Any) -> None:
        from stable_baselines3.common.vec_env import unwrap_vec_normalize

        self.venv = venv
        self.normaliser = unwrap_vec_normalize(venv)
        self.metadata = {"autoreset_mode": "SameStep"}
        self.num_envs = venv.num_envs
        self.single_observation_space = venv.observation_space
        self.single_action_space = venv.action_space
        self.envs = getattr(venv.unwrapped, "envs", [])

    def reset(self, *, seed: int | None = None, options: Any = None) -> Any:
        self.venv.seed(seed)
        return self.venv.reset(), {}

    def step(self, actions: Any) -> Any:
        obs, rewards, done, infos = self.venv.step(actions)
        if self.normaliser is not None and self.normaliser.norm_reward:
            rewards = self.normaliser.get_original_reward()
        truncated = done & np.array([info.get("TimeLimit.truncated", False) for info in infos])
        return obs, rewards, done & ~truncated, truncated, infos

    def close(self, **kwargs: Any) -> None:
        self.venv.close()

    def __del__(self) -> None:
        """Leave the VecEnv open: some Gymnasium releases close a vector env that is collected."""

    def __reduce__(self) -> NoReturn:
        raise TypeError("a VecEnv's wrappers drop the envs inside them when pickled")
