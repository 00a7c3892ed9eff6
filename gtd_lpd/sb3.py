"""A callback that takes the place of Stable-Baselines3's `EvalCallback`."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager
from copy import deepcopy
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from gtd_lpd._checks import check_int, import_extra
from gtd_lpd._files import atomic_write
from gtd_lpd._options import LEVEL
from gtd_lpd.inference.bounds import sign_bounds
from gtd_lpd.inference.differences import Difference
from gtd_lpd.inference.means import mean_interval
from gtd_lpd.inference.score import Score
from gtd_lpd.policies.seeding import Streams

if not TYPE_CHECKING:
    import_extra("stable_baselines3", extra="sb3", purpose="gtd_lpd.sb3")

from stable_baselines3.common import callbacks, evaluation, vec_env

__all__ = ["EvalCallback"]

_STATISTICS = "best_model_vecnormalize.pkl"


class _Episode(NamedTuple):
    reward: float
    length: int
    success: Any


@dataclass
class _Checkpoint:
    """A model's weights and statistics, and the numbered episodes that it has played."""

    weights: dict[str, Any]
    statistics: dict[str, Any]
    episodes: list[_Episode] = field(default_factory=list)

    @property
    def rewards(self) -> Any:
        return np.array([episode.reward for episode in self.episodes], float)


class EvalCallback(callbacks.EvalCallback):
    """Evaluates a model during training, and keeps the checkpoint that is truly the best.

    It takes the arguments of Stable-Baselines3's callback, calls the same child callbacks, and
    writes the same logs and files. But every checkpoint meets the same seeds, so it is set against
    the best one episode by episode. Where that is close, both play more episodes, which in all take
    no more steps than the regular evaluations have. Training's random numbers are left alone.

    It also logs the ends of 95% intervals, as `eval/mean_reward_low` and `eval/mean_reward_high`,
    and likewise for `eval/success_rate`. Any `VecNormalize` statistics of the best model are saved
    beside it, in `best_model_vecnormalize.pkl`.

    Parameters
    ----------
    eval_env, callback_on_new_best, callback_after_eval, n_eval_episodes, eval_freq
        As for `stable_baselines3.common.callbacks.EvalCallback`.
    log_path, best_model_save_path, deterministic, render, verbose, warn
        Likewise.
    seed : int, optional
        Fixes the episodes. By default it follows from the model's seed.

    Attributes
    ----------
    best_mean_reward : float
        The highest mean that a checkpoint had when it became the best. It rises whenever one does.
    evaluation_steps : int
        All the steps that evaluating has taken.
    """

    best_mean_reward: float

    def __init__(
        self,
        eval_env: Any,
        callback_on_new_best: Any = None,
        callback_after_eval: Any = None,
        n_eval_episodes: int = 5,
        eval_freq: int = 10000,
        log_path: str | None = None,
        best_model_save_path: str | None = None,
        deterministic: bool = True,
        render: bool = False,
        verbose: int = 1,
        warn: bool = True,
        *,
        seed: int | None = None,
    ) -> None:
        children, paths = (
            (callback_on_new_best, callback_after_eval),
            (log_path, best_model_save_path),
        )
        how = deterministic, render, verbose, warn
        super().__init__(eval_env, *children, n_eval_episodes, eval_freq, *paths, *how)
        check_int("n_eval_episodes", self.n_eval_episodes, minimum=1)
        self.seed = None if seed is None else check_int("seed", seed, minimum=0)
        self.evaluation_steps = self._regular_steps = 0
        self._best: _Checkpoint | None = None

    def _on_step(self) -> bool:
        if self.eval_freq <= 0 or self.n_calls % self.eval_freq:
            return True
        if self.model.get_vec_normalize_env() is not None:
            try:
                vec_env.sync_envs_normalization(self.training_env, self.eval_env)
            except AttributeError as error:
                raise AssertionError(
                    "the training env has VecNormalize, so eval_env must be wrapped in the same way"
                ) from error
        now, before = self._checkpoint(), self.evaluation_steps
        self._play(now, self.n_eval_episodes)
        self._regular_steps += self.evaluation_steps - before
        self._log(list(now.episodes))
        is_best = self._best is None or self._beats(now, self._best)
        self.logger.record("eval/steps", self.evaluation_steps)
        self.logger.record("time/total_timesteps", self.num_timesteps, exclude="tensorboard")
        self.logger.dump(self.num_timesteps)
        go_on = self._crown(now) if is_best else True
        return go_on and self._on_event()

    def _beats(self, now: _Checkpoint, best: _Checkpoint) -> bool:
        """Play more episodes, of both if need be, while the call is close and steps are left."""
        while True:
            count = len(now.episodes)
            scores = (Score.of_outcomes(each.rewards[:count], LEVEL) for each in (now, best))
            gap = Difference.of(*scores).at(LEVEL)
            more = count + self.n_eval_episodes
            cost = sum(
                max(more - len(each.episodes), 0) * np.mean([e.length for e in each.episodes])
                for each in (now, best)
            )
            clear = not gap.interval[0] <= 0 <= gap.interval[1]
            # Twice the likely cost, since these episodes may be longer.
            if clear or self.evaluation_steps + 2 * cost > 2 * self._regular_steps:
                return gap.value > 0
            self._play(now, more)
            self._play(best, more)

    def _crown(self, now: _Checkpoint) -> bool:
        if self.verbose >= 1:
            print("New best mean reward!")
        # StopTrainingOnNoModelImprovement knows a new best only by a rise in this.
        least = math.nextafter(self.best_mean_reward, math.inf)
        self._best, self.best_mean_reward = now, max(float(now.rewards.mean()), least)
        if self.best_model_save_path is not None:
            folder = Path(self.best_model_save_path)
            self.model.save(folder / "best_model.zip")
            if (normaliser := self.model.get_vec_normalize_env()) is not None:
                normaliser.save(str(folder / _STATISTICS))
        return self.callback_on_new_best is None or self.callback_on_new_best.on_step()

    def _log(self, episodes: list[_Episode]) -> None:
        """Record the regular episodes, which are the same for every checkpoint."""
        rewards, lengths, flags = map(list, zip(*episodes, strict=True))
        self._is_success_buffer = successes = [flag for flag in flags if flag is not None]
        if self.log_path is not None:
            self.evaluations_timesteps.append(self.num_timesteps)
            self.evaluations_results.append(rewards)
            self.evaluations_length.append(lengths)
            self.evaluations_successes += [successes] * bool(successes)
            arrays: dict[str, Any] = {"successes": self.evaluations_successes} if successes else {}
            arrays |= {"timesteps": self.evaluations_timesteps, "results": self.evaluations_results}
            with atomic_write(f"{self.log_path}.npz") as file:
                np.savez(file, ep_lengths=self.evaluations_length, **arrays)
        self.last_mean_reward = float(np.mean(rewards))
        self.logger.record("eval/mean_ep_length", np.mean(lengths))
        lines = [f"Eval num_timesteps={self.num_timesteps}"]
        for key, outcomes in ("mean_reward", rewards), ("success_rate", successes):
            if len(values := np.array(outcomes, float)):
                low, high = mean_interval(values, LEVEL, sign_bounds(values))
                for suffix, value in ("", float(values.mean())), ("_low", low), ("_high", high):
                    self.logger.record(f"eval/{key}{suffix}", value)
                lines.append(f"{key}={values.mean():.2f} ({low:.2f} to {high:.2f})")
        if self.verbose >= 1:
            print(*lines, f"mean_ep_length={np.mean(lengths):.2f}", sep=", ")

    def _checkpoint(self) -> _Checkpoint:
        normaliser = vec_env.unwrap_vec_normalize(self.eval_env)
        state = {} if normaliser is None else vars(normaliser)
        statistics = {name: state[name] for name in ("obs_rms", "ret_rms") if name in state}
        return _Checkpoint(deepcopy(self.model.policy.state_dict()), deepcopy(statistics))

    @contextmanager
    def _as_of(self, checkpoint: _Checkpoint) -> Iterator[None]:
        """Lend the model a checkpoint's weights, and the env its statistics, which stay fixed."""
        present, policy = self._checkpoint(), self.model.policy
        normaliser = vec_env.unwrap_vec_normalize(self.eval_env)
        state = {} if normaliser is None else vars(normaliser)
        before = {name: state[name] for name in (*present.statistics, "training") if name in state}
        training = policy.training
        try:
            policy.load_state_dict(checkpoint.weights)
            state |= checkpoint.statistics | {"training": False}
            yield
        finally:
            policy.load_state_dict(present.weights)
            policy.set_training_mode(training)
            state |= before

    def _play(self, checkpoint: _Checkpoint, count: int) -> None:
        """Add episodes up to this count, by Stable-Baselines3's own loop, one in each sub-env."""
        env, done = self.eval_env, checkpoint.episodes
        seed = (self.model.seed or 0) if self.seed is None else self.seed
        with self._as_of(checkpoint):
            while (wanted := min(count - len(done), env.num_envs)) > 0:
                streams, ended = Streams(seed, len(done)), dict[int, Any]()
                with streams.seeding(policy=self.model.action_space):
                    env.seed(streams.integer("evaluation"))
                    rewards, lengths = evaluation.evaluate_policy(
                        self.model,
                        env,
                        n_eval_episodes=wanted,
                        deterministic=self.deterministic,
                        render=self.render,
                        callback=partial(_note_ending, ended),
                        return_episode_rewards=True,
                        warn=self.warn and not self.evaluation_steps,
                    )
                found = zip(ended, np.asarray(rewards), np.asarray(lengths), strict=True)
                done += [_Episode(float(r), int(n), ended[lane]) for lane, r, n in sorted(found)]
                self.evaluation_steps += int(np.sum(lengths))


def _note_ending(ended: dict[int, Any], loop: dict[str, Any], _: Any) -> None:
    """Keep the sub-envs in the order of their last endings, which is that of the returns."""
    if loop["done"]:
        ended.pop(loop["i"], None)  # an Atari life is an ending, but not the episode's
        ended[loop["i"]] = loop["info"].get("is_success")
