"""Where a run's env comes from: an object, a factory or an id."""

from __future__ import annotations

import inspect
import reprlib
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from typing import Any

import gymnasium as gym
from gymnasium.envs.registration import EnvSpec
from gymnasium.vector import VectorEnv

import gtd_lpd_envs
from gtd_lpd.policies.seeding import Streams
from gtd_lpd.rollout.shards import BATCHED_SHARD, lane_count, shard_size
from gtd_lpd.rollout.stepping.sb3_env import SB3Env, is_sb3_env
from gtd_lpd.rollout.stepping.wrappers import env_name, time_limit

# A batched step costs about as much as this many single ones.
_MIN_LANES = 4


class EnvSource:
    """An env and its facts. A pickled source makes its own env, unless it was given an object.

    Attributes
    ----------
    name : str
    time_limit : int or None
    shard_size : int
    """

    def __init__(self, env: Any, n_steps: int, seed: int) -> None:
        self._seed = seed
        self._make: Callable[[], Any] | None = None
        self._env: Any = None
        batched = False
        if isinstance(env, str):
            self._make, self._env = _open_id(env, n_steps)
            batched = isinstance(self._env, VectorEnv)
        elif (given := _as_env(env)) is not None:
            self._env = given
        else:
            self._make = _check_factory(env)
        with ExitStack() as on_failure:
            on_failure.callback(self.close)
            opened = self.open()
            self.name = env if isinstance(env, str) else env_name(opened)
            self.time_limit = time_limit(opened)
            lanes = opened.num_envs if isinstance(opened, VectorEnv) else 1
            self.shard_size = BATCHED_SHARD if batched else shard_size(self.time_limit, lanes)
            on_failure.pop_all()

    def open(self) -> Any:
        """Return the env, making it if need be."""
        if self._env is None and self._make is not None:
            # Seeded, so that a factory that draws its env at random makes one env everywhere.
            with Streams(self._seed).seeding():
                made = self._make()
            self._env = _as_env(made)
            if self._env is None:
                raise TypeError(
                    f"env is a function, so it must return a Gymnasium env or vector env, got "
                    f"{reprlib.repr(made)}"
                )
        return self._env

    def close(self) -> None:
        """Close the env if it was made here."""
        if self._make is not None and self._env is not None:
            env, self._env = self._env, None
            env.close()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | ({} if self._make is None else {"_env": None})


def spaces_of(env: Any) -> tuple[Any, Any]:
    """Return the observation and action spaces of one sub-environment."""
    if isinstance(env, VectorEnv):
        return env.single_observation_space, env.single_action_space
    return env.observation_space, env.action_space


def _as_env(env: Any) -> Any:
    if isinstance(env, gym.Env | VectorEnv):
        return env
    return SB3Env(env) if is_sb3_env(env) else None


def _check_factory(env: Any) -> Callable[[], Any]:
    message = (
        "env must be a Gymnasium env or vector env, a registered id, or a function of no "
        f"arguments that makes an env, got {reprlib.repr(env)}"
    )
    if not callable(env):
        raise TypeError(message)
    try:
        inspect.signature(env).bind()
    except TypeError:
        raise TypeError(f"{message}, which needs arguments; the order is (env, policy)") from None
    except ValueError:
        pass  # a compiled function has no signature
    return env


def _open_id(env_id: str, n_steps: int) -> tuple[Callable[[], Any], Any]:
    """Return the quickest faithful way to make a registered env, and an env made that way."""
    try:
        single = gym.make(env_id)
    except (gym.error.UnregisteredEnv, gym.error.DeprecatedEnv) as error:
        raise ValueError(f"env must be a registered id, got {env_id!r}: {error}") from None
    except (gym.error.Error, ModuleNotFoundError) as error:
        raise ValueError(f"env {env_id!r} could not be made: {error}") from error
    # Workers get the spec, because they may never have registered the id.
    spec = gym.spec(env_name(single))
    lanes = lane_count(n_steps, spec.max_episode_steps)
    batched = _make_batched(spec, lanes) if lanes >= _MIN_LANES else None
    if batched is not None:
        # A vector entry point may add preprocessing, and so be another env.
        if spaces_of(batched) == spaces_of(single):
            single.close()
            return partial(_make_batched, spec, lanes), batched
        batched.close()
    return partial(gym.make, spec), single


def _make_batched(spec: EnvSpec, lanes: int) -> VectorEnv | None:
    env = gtd_lpd_envs.make_batched(spec.id, lanes)
    if env is None and spec.vector_entry_point is not None and not spec.additional_wrappers:
        try:
            env = gym.make_vec(spec, lanes, vectorization_mode="vector_entry_point")
        except TypeError:  # it does not take the single env's arguments
            return None
    if env is not None and env.spec is None:
        env.unwrapped.spec = spec
    return env
