"""Where a run's env comes from: an object, a factory or an id."""

from __future__ import annotations

import inspect
import reprlib
from collections.abc import Callable
from contextlib import ExitStack, closing, suppress
from copy import deepcopy
from dataclasses import replace
from functools import partial
from typing import Any

import gymnasium as gym
from gymnasium.envs.registration import EnvSpec
from gymnasium.vector import AsyncVectorEnv, SyncVectorEnv, VectorEnv
from numpy.typing import NDArray

import gtd_lpd_envs
from gtd_lpd._notes import note
from gtd_lpd.data import Layout
from gtd_lpd.data.frames import Frames
from gtd_lpd.policies.generators import held_by
from gtd_lpd.policies.seeding import Streams
from gtd_lpd.rollout.lanes import FirstLane, Lanes, SB3Env, is_sb3_env
from gtd_lpd.rollout.record import check_takes_seed, refuse_other_library
from gtd_lpd.rollout.scaling import note_scaling, reward_scale
from gtd_lpd.rollout.shards import (
    BATCHED_SHARD,
    lane_count,
    longest_episode,
    shard_size,
    within_memory,
)
from gtd_lpd.rollout.wrappers import all_layers, env_name, time_limit

# A batched step costs about as much as this many single ones.
_MIN_LANES = 4
# Gymnasium's own vector entry points are used only where they have been checked against the single
# env. Others differ from it, as that of phys2d/CartPole does.
_CARTPOLE = "gymnasium.envs.classic_control.cartpole:CartPole"
_PACKAGES = {"ALE/": "ale_py", "MiniGrid-": "minigrid", "BabyAI-": "minigrid"}


class EnvSource:
    """An env and its facts. A pickled source makes its own env, unless it was given an object.

    Attributes
    ----------
    name : str
    layout, action_layout : Layout
    spec : EnvSpec or None
        Of an env given by id.
    width : int
        The number of episodes that run side by side.
    one_at_a_time : bool
        Whether to step `single()`, and not `lanes()`.
    time_limit : int or None
        Or the horizon, if that is shorter.
    frames : Frames
        How observations are recorded. The policy always gets them whole.
    longest_episode : int
        An episode that outlasts this many steps is taken to be endless.
    reward_scale : float
        The factor that undoes any reward normaliser.
    shard_size, single_shard_size : int
        For the run, and for stepping one episode at a time. The second divides the first.
    """

    def __init__(
        self,
        env: Any,
        n_steps: int,
        seed: int,
        *,
        shrink: bool = False,
        horizon: int | None = None,
        lanes_for: Callable[[int, int | None], int] = lane_count,
    ) -> None:
        self.n_steps, self._seed = n_steps, seed
        self.spec: EnvSpec | None = None
        self._make: Callable[[], Any] | None = None
        self._env: Any = None
        self._same_step = False
        if isinstance(env, str):
            self.spec = find_spec(env)
            if horizon and horizon < (self.spec.max_episode_steps or 0):
                self.spec = replace(self.spec, max_episode_steps=horizon)
            lanes = lanes_for(n_steps, self.spec.max_episode_steps)
            self._make = partial(_make_registered, self.spec, lanes)
        elif (given := _as_env(env)) is not None:
            self._env = given
        else:
            self._make = _check_factory(env)
        with ExitStack() as on_failure:
            on_failure.callback(self.close)
            opened = self.open()
            self.name = env if isinstance(env, str) else env_name(opened)
            observations, actions = _spaces(opened)
            self.layout = Layout.from_space(observations, text=True)
            self.action_layout = Layout.from_space(actions)
            self.frames = Frames(self.layout, shrink)
            self.width = opened.num_envs if self.is_vector else 1
            self.one_at_a_time = not self.is_vector
            limit = min(filter(None, [time_limit(opened), horizon]), default=None)
            self.time_limit = limit
            self.longest_episode = longest_episode(limit)
            batched = self.is_vector and self.spec is not None
            usual = BATCHED_SHARD if batched else shard_size(limit, self.width)
            self.shard_size = within_memory(usual, n_steps, self.frames.kept)
            self.single_shard_size = shard_size(limit, 1) if batched else self.shard_size
            note_scaling(opened)
            self.reward_scale = reward_scale(opened) or 1.0
            on_failure.pop_all()

    @property
    def is_vector(self) -> bool:
        """Whether `open()` gives a vector env."""
        return isinstance(self.open(), VectorEnv)

    def open(self) -> Any:
        """Return the env, making it if need be."""
        if self._env is None and self._make is not None:
            # Seeded, so that an env that draws its task when made is one env everywhere.
            with Streams(self._seed).seeding():
                made = self._make()
            self._env = _as_env(made)
            if self._env is None:
                raise TypeError(
                    f"env is a function, so it must return a Gymnasium env or vector env, got "
                    f"{reprlib.repr(made)}"
                )
        return self._env

    def made_up_observations(self, count: int) -> NDArray[Any]:
        """Return packed observations drawn from the env's space, which is left as it is."""
        space = deepcopy(_spaces(self.open())[0])
        space.seed(0)
        return self.layout.pack([space.sample() for _ in range(count)]).astype(self.layout.dtype)

    def lanes(self, seed: int) -> Lanes:
        """Reset the vector env, and return it ready to step."""
        return Lanes(self.open(), self.layout, seed, same_step=self._same_step)

    @property
    def seeds_each_lane(self) -> bool:
        """Whether lane i of `numbered_lanes(seed)` is a single env after a reset with seed + i."""
        known = SyncVectorEnv | AsyncVectorEnv | SB3Env
        return self.spec is not None or isinstance(self.open().unwrapped, known)

    def numbered_lanes(self, seed: int, count: int) -> Lanes:
        """Reset the vector env, so that its first `count` episodes have seeds of their own."""
        if self.spec is None:
            return self.lanes(seed)
        # A batched env is cheap to make, so none is stepped with lanes to spare.
        batched: Any = make_batched(self.spec, count)
        lanes = Lanes(batched, self.layout, seed)
        # It has one generator, so each start is taken from the env that it imitates.
        states = batched.unwrapped.state.T if self.spec.vector_entry_point else batched.state
        with closing(gym.make(self.spec).unwrapped) as single:
            for lane in range(count):
                lanes.obs[lane] = single.reset(seed=seed + lane)[0]
                states[lane] = vars(single)["state"]
        return lanes

    @property
    def is_own(self) -> bool:
        """Whether the env was made for this run, and is not one that the user holds."""
        if self.spec is not None or self._make is None:
            return self.spec is not None
        made = set(map(id, all_layers(self.open())))
        return made.isdisjoint(map(id, held_by(self._make)))

    def single(self) -> Any:
        """Return the env as one that runs an episode at a time."""
        return FirstLane(self.lanes, self.action_layout) if self.is_vector else self.open()

    def narrow(self, reason: str, remedy: str) -> None:
        """Run one episode at a time from now on: in an id's single env, or else in one lane."""
        if self.spec is not None and self.is_vector:
            self.close()
            self._make = partial(_make_registered, self.spec, 1)
        elif self.width > 1:
            note(
                f"{reason}, so only the first of env's {self.width} sub-environments is recorded, "
                "one episode at a time: pass a single env, which is quicker" + remedy
            )
        self.width, self.one_at_a_time = 1, True

    def assume_same_step(self) -> None:
        """Correct the guess at an undeclared autoreset mode."""
        self._same_step = True

    def close(self) -> None:
        """Close the env if it was made here."""
        if self._make is not None and self._env is not None:
            env, self._env = self._env, None
            env.close()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | ({} if self._make is None else {"_env": None})


def is_vector_object(env: Any) -> bool:
    """Whether the user gave a vector env itself."""
    return isinstance(env, VectorEnv) or is_sb3_env(env)


def _spaces(env: Any) -> tuple[Any, Any]:
    """Return the observation and action spaces of one sub-environment."""
    if isinstance(env, VectorEnv):
        return env.single_observation_space, env.single_action_space
    return env.observation_space, env.action_space


def _as_env(env: Any) -> Any:
    if isinstance(env, gym.Env | VectorEnv):
        check_takes_seed(env)
        return env
    if is_sb3_env(env):
        return SB3Env(env)
    if not callable(env):
        refuse_other_library(env)
    return None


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


def _make_registered(spec: EnvSpec, lanes: int) -> Any:
    try:
        return (lanes >= _MIN_LANES and make_batched(spec, lanes)) or gym.make(spec)
    except (gym.error.Error, ModuleNotFoundError) as error:
        raise ValueError(f"env {spec.id!r} could not be made: {error}") from error


def find_spec(env_id: str) -> EnvSpec:
    """Look an id up as `gym.make` does. Workers get the spec, since they may not know the id."""
    with suppress(gym.error.Error):
        return gym.spec(env_id)
    try:
        # Only `make` imports the module that an id names, and finds its latest version.
        with Streams(0).seeding(), closing(gym.make(env_id)) as env:
            return gym.spec(env_name(env))
    except (gym.error.UnregisteredEnv, gym.error.DeprecatedEnv) as error:
        unknown = isinstance(error, gym.error.NameNotFound | gym.error.NamespaceNotFound)
        advice = _import_advice(env_id) if unknown and ":" not in env_id else ""
        raise ValueError(f"env must be a registered id, got {env_id!r}: {error}{advice}") from None
    except (gym.error.Error, ModuleNotFoundError) as error:
        raise ValueError(f"env {env_id!r} could not be made: {error}") from error


def _import_advice(env_id: str) -> str:
    module = next((name for start, name in _PACKAGES.items() if env_id.startswith(start)), None)
    return (
        f" Another package's ids are registered when it is imported: import {module or 'it'} "
        f"first, or write the id as '{module or 'module'}:{env_id}'"
    )


def make_batched(spec: EnvSpec, lanes: int) -> VectorEnv | None:
    """Return a vector env that can stand in for a registered one. It is random only at resets."""
    points = spec.entry_point, spec.vector_entry_point
    changed = spec.kwargs or spec.additional_wrappers or spec.max_episode_steps is None
    if points == (f"{_CARTPOLE}Env", f"{_CARTPOLE}VectorEnv") and not changed:
        return gym.make_vec(spec, lanes, vectorization_mode="vector_entry_point")
    return gtd_lpd_envs.make_batched(spec.id, lanes, max_episode_steps=spec.max_episode_steps)
