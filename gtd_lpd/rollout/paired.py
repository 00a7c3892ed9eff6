"""Running several policies on the same episodes, so that their noise cancels in a comparison."""

from __future__ import annotations

import math
import sys
import warnings
from collections.abc import Mapping
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
from tqdm import tqdm

from gtd_lpd._notes import keeping_notes
from gtd_lpd._text import quoted
from gtd_lpd._types import EnvLike, Policy
from gtd_lpd.data import Transitions
from gtd_lpd.data.episodes import Episodes, sample_size
from gtd_lpd.data.frames import Frames
from gtd_lpd.policies.kinds import check_order, check_policy
from gtd_lpd.rollout.episodes import NotBatchable, run_episodes
from gtd_lpd.rollout.job import Advance, Job
from gtd_lpd.rollout.options import RunOptions
from gtd_lpd.rollout.parallel.dispatch import Dispatcher
from gtd_lpd.rollout.shards import LONG_EPISODE, TASK_BYTES, check_fits, step_bytes
from gtd_lpd.rollout.shelf import Filed, Shelf, fetched
from gtd_lpd.rollout.stepping.sources import EnvSource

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
    def episodes(self) -> Episodes:
        run = self
        if not any(isinstance(part, Filed) for part in run.parts):
            return Episodes(run.data, None, self.frames)
        ends = np.cumsum([len(part) for part in run.parts])
        count = max(int(np.sum(ends <= sample_size(run.frames.kept))), 1)
        head, rest = replace(run, parts=run.parts[:count]), run.parts[count:]
        return Episodes(
            head.data,
            (lambda reduce: map(reduce, map(fetched, rest))) if rest else None,
            self.frames,
        )

    @property
    def data(self) -> Transitions:
        """All the steps at once."""
        return Transitions.concatenate(list(map(fetched, self.parts)))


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
    failed: dict[str, Exception] = {}
    with ExitStack() as stack:
        jobs = {}
        for name, policy in policies.items():
            source = EnvSource(env, options.n_steps, options.seed, shrink=shrink)
            stack.callback(source.close)
            if shelf is None:
                check_fits(options.n_steps, source.frames.kept)
            try:
                check_policy(policy)
                with keeping_notes(warn=False) as notes:  # given below, with the policy's name
                    jobs[name] = Job(source, policy, options.seed, deterministic=deterministic)
                source.notes += notes
            except Exception as error:
                failed[name] = error
            else:
                stack.enter_context(jobs[name].borrowing())
        hidden = not (options.progress and sys.stderr and sys.stderr.isatty())
        total = options.n_steps * len(jobs)
        bar = stack.enter_context(tqdm(total=total, desc="collecting", unit="step", disable=hidden))
        snapshots = [job.snapshot() for job in jobs.values() if job.source.width > 1]
        if len(snapshots) < len(jobs) or source.spec is None:
            _stop_batching(jobs)
        while (found := _run(jobs, options, shelf, bar.update)) is None:
            for snapshot in snapshots:
                snapshot.restore()
            _stop_batching(jobs)
            bar.reset()
    runs = {name: run for name, run in found.items() if isinstance(run, PairedRun)}
    _check_starts(list(runs.values()))
    for note in dict.fromkeys(note for run in runs.values() for note in run.notes):
        names = [quoted(name) for name, run in runs.items() if note in run.notes]
        warnings.warn(f"{', '.join(names)}: {note}", stacklevel=2)
    return {name: failed.get(name) or found[name] for name in policies}


def _stop_batching(jobs: dict[str, Job]) -> None:
    for job in jobs.values():
        if job.source.width > 1:
            job.stop_batching("is paired with others")


def _run(
    jobs: dict[str, Job], options: RunOptions, shelf: Shelf | None, advance: Advance
) -> dict[str, PairedRun | Exception] | None:
    """Add rounds of episodes until there are enough steps. None if batching must be given up."""
    found: dict[str, PairedRun | Exception] = {}
    dispatchers: dict[str, Dispatcher] = {}
    for name, job in jobs.items():
        try:
            _let_env_draw_task(job)
            dispatchers[name] = Dispatcher(job, options.workers)
        except Exception as error:
            found[name] = error
    if not dispatchers:
        return found
    source, n_steps = jobs[next(iter(dispatchers))].source, options.n_steps
    longest = max(min(source.longest_episode, n_steps), LONG_EPISODE, n_steps // _ENDLESS_EPISODES)
    length = float(min(source.time_limit or longest, longest))
    parts: dict[str, list[Transitions | Filed]] = {name: [] for name in dispatchers}
    done, more = 0, max(2, int(n_steps / length))
    while more:
        tasks = _tasks(done, done + more, source, length)
        for name in list(parts):
            try:
                work = partial(run_episodes, longest)
                results = dispatchers[name].map(work, tasks, advance)
                parts[name] += map(shelf.put, results) if shelf else results
            except NotBatchable as reason:
                jobs[name].stop_batching(str(reason))
                return None
            except Exception as error:
                found[name] = error
                del parts[name]
        if not parts:
            break
        done += more
        length = sum(len(part) for each in parts.values() for part in each) / len(parts) / done
        enough = done * length >= _ENOUGH * n_steps
        more = 0 if enough else min(math.ceil(n_steps / length) - done, _GROWTH * done)
    for name, each in parts.items():
        settings = jobs[name].settings | {"stepping": dispatchers[name].stepping}
        found[name] = PairedRun(each, source.frames, settings, jobs[name].source.notes)
    return found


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
    layout, streams, env = job.check.layout, job.streams(0), job.source.single()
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
