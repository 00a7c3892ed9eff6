"""A Stable-Baselines3 VecEnv behind Gymnasium's vector interface."""

from __future__ import annotations

import sys
from typing import Any, NoReturn

import numpy as np
from gymnasium.vector import VectorEnv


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
        final = [info.get("terminal_observation") for info in infos]
        return obs, rewards, done & ~truncated, truncated, {"final_obs": final}

    def close(self, **kwargs: Any) -> None:
        self.venv.close()

    def __del__(self) -> None:
        """Leave the VecEnv open: some Gymnasium releases close a vector env that is collected."""

    def __reduce__(self) -> NoReturn:
        raise TypeError("a VecEnv's wrappers drop the envs inside them when pickled")
