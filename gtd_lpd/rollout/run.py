"""A run of a policy in an env: whole, or a head followed by a stream."""

from __future__ import annotations

import secrets
import sys
import warnings
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import ExitStack, closing
from typing import Any, Self, TypeVar

from tqdm import tqdm

from gtd_lpd._checks import check_flag, check_int
from gtd_lpd._types import EnvLike, Policy
from gtd_lpd.data import Layout, Transitions
from gtd_lpd.policies.actions import ActionCheck
from gtd_lpd.policies.adapt import as_actor, is_model
from gtd_lpd.policies.kinds import check_order, check_policy
from gtd_lpd.rollout.job import Job
from gtd_lpd.rollout.parallel.copying import dump_job, dumps
from gtd_lpd.rollout.parallel.tasks import Notice, run_task
from gtd_lpd.rollout.parallel.workers import Workers, check_n_jobs
from gtd_lpd.rollout.shards import Shard, check_fits, count_steps, group, split
from gtd_lpd.rollout.stepping.sources import EnvSource, spaces_of
from gtd_lpd.rollout.stepping.wrappers import updating_normalisers

T = TypeVar("T")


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
        A function `obs -> action`, a `BatchPolicy`, a `StochasticPolicy`, a table of shape
        (states,) or (states, actions), a model with a Stable-Baselines3 `predict`, an object with
        `batch_probabilities` or `batch_actions`, or "random". Ids and vector envs interleave
        episodes, so give a function that remembers earlier steps a single env object.
    n_steps : int
        Exactly this many transitions are returned.
    seed : int, optional
        Fixes the run, whatever `n_jobs` is. It also seeds the global generators of `random`,
        NumPy and torch and those that the policy and env hold, which are put back afterwards.
    n_jobs : int, optional
        Worker processes; -1 is one a core. None follows `joblib.parallel_config`, and without
        one stays in this process, as 1 always does.
    progress : bool
        Show a bar on stderr, if that is a terminal.
    deterministic : bool
        Passed to a model's `predict`.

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
        "env", a name; "seed", the one used; and "deterministic" if the policy is a model.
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
    ) -> None:
        check_order(env)
        check_policy(policy)
        self._n_steps = check_int("n_steps", n_steps, minimum=1)
        seed = secrets.randbits(32) if seed is None else check_int("seed", seed, minimum=0)
        deterministic = check_flag("deterministic", deterministic)
        self._progress = check_flag("progress", progress)
        self._workers = Workers(check_n_jobs(n_jobs))

        with ExitStack() as stack:
            source = stack.enter_context(closing(EnvSource(env, self._n_steps, seed)))
            self.layout, self.action_layout = map(Layout.from_space, spaces_of(source.open()))
            actor = as_actor(policy, self.layout, self.action_layout, deterministic=deterministic)
            if names := updating_normalisers(source.open()):
                warnings.warn(
                    f"env has a normalising wrapper that is still updating, so what is being "
                    f"evaluated drifts during the run: {', '.join(names)}",
                    stacklevel=3,
                )
            self._job = Job(source, actor, ActionCheck(self.action_layout), seed)
            self._payload = dump_job(self._job) if self._workers.remote else None
            self._cleanup = stack.pop_all()

        self.settings: dict[str, Any] = {"env": source.name, "seed": seed}
        if is_model(policy):
            self.settings["deterministic"] = deterministic
        self._shards = split(self._n_steps, source.shard_size)
        self._done = 0
        self._closed = False
        self._bar: Any = None
        self._shown: set[Notice] = set()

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
        stop = pending[0].start + limit
        shards = [shard for shard in pending if shard.start + shard.size <= stop] or pending[:1]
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
        check_fits(max(map(count_steps, tasks), default=0), self.layout)
        return self._start(tasks, reduce)

    def _pending(self) -> list[Shard]:
        if self._closed:
            raise ValueError("the Rollout is closed: use it inside its with block")
        return self._shards[self._done :]

    def _start(self, tasks: Sequence[Sequence[Shard]], reduce: Any) -> Iterator[Any]:
        if self._progress and self._bar is None and sys.stderr and sys.stderr.isatty():
            bar = tqdm(total=self._n_steps, desc="collecting", unit="step", unit_scale=True)
            self._bar = self._cleanup.enter_context(bar)
        # Closed on exit, so that an error or Ctrl-C in the consumer stops the workers too.
        return self._cleanup.enter_context(closing(self._results(tasks, reduce)))

    def _results(self, tasks: Sequence[Sequence[Shard]], reduce: Any) -> Generator[Any, None, None]:
        if self._payload is None:
            for task in tasks:
                result = self._job.run(task, self._advance)
                result = result if reduce is None else reduce(result)
                self._mark_done(task)
                yield result
        elif tasks:
            payloads = (self._payload, _dump_reduce(reduce))
            with closing(self._workers.map(run_task, payloads, tasks)) as outcomes:
                for outcome, task in zip(outcomes, tasks, strict=True):
                    result = outcome.unwrap(self._shown)
                    self._mark_done(task)
                    self._advance(count_steps(task))
                    yield result

    def _mark_done(self, task: Sequence[Shard]) -> None:
        if task[0].index != self._done:
            raise ValueError("these steps were already run: use one map_rest, after any head")
        self._done += len(task)

    def _advance(self, steps: int) -> None:
        if self._bar is not None:
            self._bar.update(steps)
            if self._bar.n >= self._n_steps:
                self._bar.close()


def _dump_reduce(reduce: Any) -> bytes:
    try:
        return dumps(reduce)
    except Exception as error:
        raise TypeError(
            f"the features, or whatever else reduce holds, cannot be copied to workers ({error}): "
            "make them picklable, or pass n_jobs=1"
        ) from error
