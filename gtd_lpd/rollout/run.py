"""A run of a policy in an env: whole, or a head followed by a stream."""

from __future__ import annotations

import secrets
import sys
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self, TypeVar

from gtd_lpd._arrays import Vector
from gtd_lpd._checks import check_flag, check_int
from gtd_lpd._notes import keeping_notes
from gtd_lpd._progress import counting
from gtd_lpd._types import EnvLike, Policy
from gtd_lpd.data import Transitions
from gtd_lpd.data.episodes import Episodes, sample_size
from gtd_lpd.policies.kinds import check_order, check_policy
from gtd_lpd.rollout.again import Asker
from gtd_lpd.rollout.dispatch import Dispatcher
from gtd_lpd.rollout.job import Job
from gtd_lpd.rollout.scoring import Scoring
from gtd_lpd.rollout.shards import Advance, Shard, check_fits, count_steps, group, split
from gtd_lpd.rollout.sources import EnvSource
from gtd_lpd.rollout.tally import Tally
from gtd_lpd.rollout.workers import Workers, check_n_jobs

T = TypeVar("T")
Measure = Callable[[Transitions, Asker], Vector]  # gives the luck of each episode's draws


def collect(
    env: EnvLike,
    policy: Policy,
    *,
    n_steps: int = 100_000,
    seed: int | None = None,
    n_jobs: int | None = None,
    progress: bool = True,
    deterministic: bool = True,
) -> Transitions:
    """Run a policy in an env and record its steps.

    Parameters
    ----------
    env : env, vector env, str or callable
        An object is stepped as given and left open. An id, or a function that makes an env, is
        made and closed here. Only an id may be served by a batched implementation.
    policy : object
        A function `obs -> action`, a `BatchPolicy`, a `StochasticPolicy`, a dict, a table of shape
        (states,) or (states, actions), a Stable-Baselines3, d3rlpy or scikit-learn model, a torch
        module, an ONNX Runtime session, the path of an .onnx file or of a Stable-Baselines3 .zip
        (opening one can run code), an object with `batch_probabilities` or `batch_actions`, or
        "random". Its `reset()`, if it has one, is called before each episode. A policy that
        is not known to have no memory runs one episode at a time.
    n_steps : int
        Exactly this many transitions are returned.
    seed : int, optional
        Fixes the run, whatever `n_jobs` is. It also seeds the global generators of `random`,
        NumPy and torch and those that the policy holds, which are put back afterwards.
    n_jobs : int, optional
        Worker processes; -1 is one a core. None follows `joblib.parallel_config`, and without
        one stays in this process, as 1 always does.
    progress : bool
        Show a bar on stderr, if that is a terminal.
    deterministic : bool
        For a model or a network: take its most likely action, or else draw from its distribution.

    Returns
    -------
    Transitions
        Episode by episode. One that the recording cut short is `truncated` and `interrupted`,
        except on the last row. `behavior_prob` is there if the policy's probabilities are known.

    Raises
    ------
    ValueError
        For an action outside the action space, a reward or observation that is not finite, or
        more than 4 GB of observations.

    Examples
    --------
    >>> import gtd_lpd as gl
    >>> data = gl.collect("CartPole-v1", "random", n_steps=100, seed=0)
    >>> data.obs.shape
    (100, 4)
    """
    with Rollout(
        env,
        policy,
        n_steps=n_steps,
        seed=seed,
        n_jobs=n_jobs,
        progress=progress,
        deterministic=deterministic,
    ) as rollout:
        return rollout.head(n_steps)


class Rollout:
    """The run that `collect` makes, taken a part at a time. Use it in a `with` block.

    The run is cut into shards whose sizes and seeds depend only on `n_steps`, `seed` and the env.

    Parameters
    ----------
    env, policy, n_steps, seed, n_jobs, progress, deterministic
        As for `collect`.

    Attributes
    ----------
    layout, action_layout : Layout
    settings : dict
        "env", a name; "seed", the one used; "stepping", how the env was stepped; and
        "deterministic" if the policy is a model. The stepping is final once the run has ended.
    notes : list of str
        The warnings so far that bear on the values.
    """

    def __init__(
        self,
        env: EnvLike,
        policy: Policy,
        *,
        n_steps: int = 100_000,
        seed: int | None = None,
        n_jobs: int | None = None,
        progress: bool = True,
        deterministic: bool = True,
        _shrink: bool = False,
        _scoring: Scoring | None = None,
    ) -> None:
        check_order(env)
        check_policy(policy)
        options = RunOptions.checked(n_steps, seed, n_jobs, progress, deterministic)
        self._n_steps, self._progress = options.n_steps, options.progress
        self._bar: Any = None
        self.notes: list[str] = []

        with ExitStack() as stack, keeping_notes(into=self.notes):
            horizon = _scoring.horizon if _scoring else None
            source = EnvSource(env, options.n_steps, options.seed, shrink=_shrink, horizon=horizon)
            stack.callback(source.close)
            self._job = job = Job(
                source, policy, options.seed, deterministic=options.deterministic, scoring=_scoring
            )
            stack.enter_context(job.borrowing())
            self._dispatcher = Dispatcher(job, options.workers)
            self._frames, self.action_layout = source.frames, source.action_layout
            self.layout = source.frames.kept
            self.settings = job.settings | {"stepping": self._dispatcher.stepping}
            self._cleanup = stack.pop_all()

        self._shards = split(self._n_steps, source.shard_size)
        self._done = 0
        self._closed = False
        self._tallies: dict[int, Tally] = {}  # by the first shard of their task
        self._measure: Measure | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._closed = True
        self._cleanup.close()

    @property
    def remaining(self) -> int:
        """The number of steps not yet run."""
        return count_steps(self._shards[self._done :])

    def head(self, limit: int) -> Transitions:
        """Run the next shards and return their transitions.

        Parameters
        ----------
        limit : int
            As many whole shards are run as fit in this many steps, and at least one.
        """
        limit = check_int("limit", limit, minimum=1)
        pending = self._pending()
        if not pending:
            raise ValueError("the run has no steps left: check remaining before calling head")
        shards = pending if limit >= self.remaining else pending[: max(1, limit // pending[0].size)]
        check_fits(count_steps(shards), self.layout)
        return Transitions.concatenate(list(self._start([[shard] for shard in shards], None)))

    def map_rest(self, reduce: Callable[[Transitions], T]) -> Iterator[T]:
        """Run the remaining shards, keeping only what `reduce` makes of them.

        Parameters
        ----------
        reduce : callable
            Applied in the worker to consecutive shards, up to 100,000 steps or one shard at a
            time. How they are grouped does not depend on `n_jobs`.

        Returns
        -------
        iterator
            The results in order. Workers run only a few tasks ahead of it.
        """
        if not callable(reduce):
            raise TypeError(f"reduce must be a function of Transitions, got {reduce!r}")
        tasks = group(self._pending(), self.layout)
        check_fits(count_steps(tasks[0]) if tasks else 0, self.layout)
        return self._start(tasks, reduce)

    def stream(self) -> Callable[[Callable[[Transitions], T]], Iterator[T]]:
        """Return a `map_rest` that runs the same shards again each time that it is called."""
        first = self._done

        def again(reduce: Callable[[Transitions], T]) -> Iterator[T]:
            self._done = first
            return self.map_rest(reduce)

        return again

    def _episodes(self) -> Episodes:
        """Run the steps that a fit holds in memory, and leave the others as a stream."""
        held = self.head(sample_size(self.layout))
        return Episodes(held, self.stream() if self.remaining else None, self._frames)

    def _tally(self) -> Tally:
        """Return the episodes so far, with the one that the end of the run cut short."""
        return Tally.joined(list(self._tallies.values()))

    def _measure_draws(self, measure: Measure, of_held: Vector) -> None:
        """Have the tally hold the luck of the draws, given that of the episodes so far."""
        self._tallies, self._measure = {0: replace(self._tally(), draws=of_held)}, measure

    def _pending(self) -> Sequence[Shard]:
        if self._closed:
            raise ValueError("the Rollout is closed: use it inside its with block")
        return self._shards[self._done :]

    def _start(self, tasks: Sequence[Sequence[Shard]], reduce: Any) -> Iterator[Any]:
        if self._bar is None:
            bar = counting("collecting", self._n_steps, wanted=self._progress)
            self._bar = self._cleanup.enter_context(bar)
        # Closed on exit, so that an error or Ctrl-C in the consumer stops the workers too.
        return self._cleanup.enter_context(closing(self._results(tasks, reduce)))

    def _results(self, tasks: Sequence[Sequence[Shard]], reduce: Any) -> Generator[Any, None, None]:
        again = bool(tasks) and tasks[0][0].index in self._tallies
        work = partial(_collect, reduce, None if again else self._measure)
        with closing(self._dispatcher.map(work, tasks, self._bar.update)) as results:
            for task in tasks:
                # Not around the yield, or the consumer's notes would be taken for the run's.
                with keeping_notes(into=self.notes):
                    result, tally = next(results)
                self._mark_done(task)
                if tally is not None:
                    self._tallies.setdefault(task[0].index, tally)
                self.settings["stepping"] = self._dispatcher.stepping
                if not self.remaining:
                    self._bar.close()
                yield result
            next(results, None)  # lets the workers finish, where closing would cancel them

    def _mark_done(self, task: Sequence[Shard]) -> None:
        if task[0].index != self._done:
            raise ValueError("these steps were already run: use one map_rest, after any head")
        self._done += len(task)


def _collect(
    reduce: Any, measure: Measure | None, job: Job, shards: Sequence[Shard], advance: Advance
) -> tuple[Any, Tally | None]:
    data, tally = job.run_shards(shards, advance)
    if measure and data and tally:
        tally = replace(tally, draws=measure(data, Asker(job, shards[0].index)))
    return data if reduce is None else reduce(data), tally


@dataclass(frozen=True)
class RunOptions:
    """As for `collect`, with the seed drawn if none was given."""

    n_steps: int
    seed: int
    workers: Workers
    progress: bool
    deterministic: bool
    n_jobs: int | None

    @property
    def given(self) -> dict[str, Any]:
        """The arguments of a `Rollout`."""
        return {name: value for name, value in vars(self).items() if name != "workers"}

    @classmethod
    def checked(
        cls, n_steps: Any, seed: Any, n_jobs: Any, progress: Any, deterministic: Any
    ) -> RunOptions:
        """Check what the user gave."""
        if (n_steps := check_int("n_steps", n_steps, minimum=1)) > sys.maxsize:
            raise ValueError(f"n_steps must be at most {sys.maxsize:,}, got {n_steps:,}")
        return cls(
            n_steps,
            secrets.randbits(32) if seed is None else check_int("seed", seed, minimum=0),
            Workers(check_n_jobs(n_jobs)),
            check_flag("progress", progress),
            check_flag("deterministic", deterministic),
            n_jobs,
        )
