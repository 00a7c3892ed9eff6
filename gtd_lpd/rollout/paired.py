"""Running several policies on the same episodes, so that their noise cancels in a comparison."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from gtd_lpd._notes import keeping_notes, note
from gtd_lpd._progress import counting
from gtd_lpd._text import quoted
from gtd_lpd._types import EnvLike, Policy
from gtd_lpd.data import Transitions
from gtd_lpd.data.episodes import Episodes, sample_size
from gtd_lpd.data.frames import Frames
from gtd_lpd.policies.kinds import check_order, check_policy
from gtd_lpd.policies.seeding import Streams
from gtd_lpd.rollout.dispatch import Dispatcher
from gtd_lpd.rollout.job import Job, OwnDraws
from gtd_lpd.rollout.run import RunOptions
from gtd_lpd.rollout.shards import LONG_EPISODE, TASK_BYTES, Advance, check_fits, step_bytes
from gtd_lpd.rollout.shelf import Filed, Shelf, fetched
from gtd_lpd.rollout.sources import EnvSource

_ENOUGH = 0.95  # of n_steps; one more round for the rest would not be worth its cost
_ENDLESS_EPISODES = 20  # a long run of an endless env is cut into this many, to show their spread
_GROWTH = 8  # a round is at most this many times those before, whose episodes may have been short
_TASK_STEPS = 10_000  # enough to hide the cost of sending a task to a worker


@dataclass(frozen=True)
class PairedRun:
    """One policy's episodes, in order, with `settings` and `notes` as a `Rollout` has them."""

    parts: list[Transitions | Filed]
    frames: Frames
    settings: dict[str, Any]
    notes: list[str]

    @property
    def data(self) -> Transitions:
        """All the steps at once."""
        return Transitions.concatenate(list(map(fetched, self.parts)))

    @property
    def episodes(self) -> Episodes:
        """The run whole, or if it did not fit in memory, its first parts and then the others."""
        if not any(isinstance(part, Filed) for part in self.parts):
            return Episodes(self.data, None, self.frames)
        ends = np.cumsum([len(part) for part in self.parts])
        count = max(int(np.sum(ends <= sample_size(self.frames.kept))), 1)
        held, rest = replace(self, parts=self.parts[:count]).data, self.parts[count:]
        more = (lambda reduce: map(reduce, map(fetched, rest))) if rest else None
        return Episodes(held, more, self.frames)


def collect_paired(
    env: EnvLike,
    policies: Mapping[str, Policy],
    *,
    n_steps: int = 100_000,
    seed: int | None = None,
    n_jobs: int | None = None,
    progress: bool = True,
    deterministic: bool = True,
    shrink: bool = False,
    shelf: Shelf | None = None,
) -> dict[str, PairedRun | Exception]:
    """Run each policy for the same number of whole episodes, on common random numbers.

    Episode k has the same start state, and the same random numbers in the env and in the policy,
    for every policy. There are at least two episodes.

    Parameters
    ----------
    env, seed, n_jobs, progress, deterministic
        As for `collect`.
    policies : mapping from names to policies
    n_steps : int
        About the mean number of steps of a policy; those with longer episodes take more. An
        endless episode is interrupted after 2,500 steps, or a twentieth of `n_steps` if more.
    shrink : bool
        Record images shrunken.
    shelf : Shelf, optional
        Keeps the steps. Without one, they all stay in memory.

    Returns
    -------
    dict
        For each name its run, or the exception that stopped it.
    """
    check_order(env)
    if not isinstance(policies, Mapping) or not policies:
        raise TypeError(f"policies must be a dict from names to policies, got {policies!r}")
    options = RunOptions.checked(n_steps, seed, n_jobs, progress, deterministic)
    found: dict[str, PairedRun | Exception] = {}
    with ExitStack() as stack:
        runners = {}
        for name, policy in policies.items():
            with keeping_notes(warn=False) as notes:  # given below, with the policy's name
                source = EnvSource(env, options.n_steps, options.seed, shrink=shrink)
                stack.callback(source.close)
                if shelf is None:
                    check_fits(options.n_steps, source.frames.kept)
                try:
                    check_policy(policy)
                    job = Job(source, policy, options.seed, deterministic=deterministic)
                except Exception as error:
                    found[name] = error
                else:
                    stack.enter_context(job.borrowing())
                    runners[name] = _Runner(job, notes)
        total = options.n_steps * len(runners)
        bar = stack.enter_context(counting("collecting", total, wanted=options.progress))
        if source.spec is None or any(each.job.source.width == 1 for each in runners.values()):
            _stop_batching(runners)
        while not _run(list(runners.values()), options, shelf, bar.update):
            _stop_batching(runners)
            bar.reset()
    found |= {name: runner.result() for name, runner in runners.items()}
    runs = {name: run for name, run in found.items() if isinstance(run, PairedRun)}
    _check_starts(list(runs.values()))
    for text in dict.fromkeys(text for run in runs.values() for text in run.notes):
        names = [quoted(name) for name, run in runs.items() if text in run.notes]
        note(f"{', '.join(names)}: {text}")
    return {name: found[name] for name in policies}


@dataclass
class _Runner:
    """One policy's job, and what it has given so far."""

    job: Job
    notes: list[str]
    parts: list[Transitions | Filed] = field(default_factory=list)
    error: Exception | None = None
    dispatcher: Dispatcher = field(init=False)

    @contextmanager
    def working(self) -> Iterator[None]:
        """Keep the notes of a block, and its error, so that no other policy suffers by it."""
        try:
            with keeping_notes(warn=False, into=self.notes):
                yield
        except OwnDraws:
            self.job.stop_batching("draws random numbers")
            raise
        except Exception as error:
            self.error = error

    def result(self) -> PairedRun | Exception:
        if self.error is not None:
            return self.error
        settings = self.job.settings | {"stepping": self.dispatcher.stepping}
        return PairedRun(self.parts, self.job.source.frames, settings, self.notes)


def _stop_batching(runners: dict[str, _Runner]) -> None:
    for runner in runners.values():
        if runner.job.source.width > 1:
            with keeping_notes(warn=False, into=runner.notes):
                runner.job.stop_batching("is paired with others")


def _run(
    runners: list[_Runner], options: RunOptions, shelf: Shelf | None, advance: Advance
) -> bool:
    """Add rounds of episodes until there are enough steps. False if batching must be given up."""
    for runner in runners:
        runner.parts, runner.error = [], None
        with runner.working():
            _let_env_draw_task(runner.job)
            runner.dispatcher = Dispatcher(runner.job, options.workers)
    if not (runners := [runner for runner in runners if runner.error is None]):
        return True
    source, n_steps = runners[0].job.source, options.n_steps
    longest = max(min(source.longest_episode, n_steps), LONG_EPISODE, n_steps // _ENDLESS_EPISODES)
    length = float(min(source.time_limit or longest, longest))
    work = partial(Job.run_episodes, longest=longest)
    done, more = 0, max(2, int(n_steps / length))
    while more:
        tasks = _tasks(done, done + more, source, length)
        try:
            for runner in runners:
                with runner.working():
                    results = runner.dispatcher.map(work, tasks, advance)
                    runner.parts += map(shelf.put, results) if shelf else results
        except OwnDraws:
            return False
        if not (runners := [runner for runner in runners if runner.error is None]):
            break
        done += more
        length = sum(len(part) for each in runners for part in each.parts) / len(runners) / done
        enough = done * length >= _ENOUGH * n_steps
        more = 0 if enough else min(math.ceil(n_steps / length) - done, _GROWTH * done)
    return True


def _tasks(start: int, stop: int, source: EnvSource, length: float) -> list[range]:
    """Cut a round where a batch ends, or else every so many steps."""
    steps = min(_TASK_STEPS, TASK_BYTES / step_bytes(source.frames.kept))
    size = source.width if source.width > 1 else math.ceil(steps / length)
    edges = [start, *range(start - start % size + size, stop, size), stop]
    return [range(*pair) for pair in pairwise(edges)]


def _let_env_draw_task(job: Job) -> None:
    """Take one step, for an env that draws its task on first use, before episodes reseed it."""
    if job.source.width > 1:
        return
    layout, streams, env = job.check.layout, Streams(job.seed), job.source.single()
    action = np.clip(0, layout.low, layout.high).reshape(1, *layout.shape)
    with job.seeding(streams), suppress(Exception):  # the env may forbid this action
        env.reset(seed=streams.integer("reset"))
        env.step(next(layout.points(action)))


def _check_starts(runs: list[PairedRun]) -> None:
    def alike(parts: tuple[Transitions | Filed, ...]) -> bool:
        starts = [data.obs[data.first] for data in map(fetched, parts)]
        return all(np.array_equal(each, starts[0]) for each in starts)

    if not all(map(alike, zip(*(run.parts for run in runs), strict=True))):
        for run in runs:
            run.notes.append(
                "env did not give every policy the same start states, so pairing removes less "
                "noise: pass a function that makes the env, or have reset(seed=...) fix the start"
            )
