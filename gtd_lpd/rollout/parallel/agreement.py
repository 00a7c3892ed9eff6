"""Checking that a worker's copy of a job gives what one process would.

One process carries the env and the policy from shard to shard, while every task in a worker starts
from a fresh copy. The two agree if the copy behaves like the original, and a shard leaves nothing
behind that matters. A short trial run before and after the work shows both.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from gtd_lpd.data import Transitions
from gtd_lpd.policies.generators import LIBRARIES, holds, package
from gtd_lpd.policies.seeding import fingerprint
from gtd_lpd.policies.snapshot import Snapshot
from gtd_lpd.rollout.job import Job
from gtd_lpd.rollout.shards import Shard
from gtd_lpd.rollout.stepping.own_generators import own_generators
from gtd_lpd.rollout.stepping.wrappers import all_layers

T = TypeVar("T")

# Long enough for repeated draws to show, and 1 % of the smallest shard.
_TRIAL_STEPS = 100
# A network's rounding depends on the number of threads, which is smaller in a worker.
_TOLERANCE = 1e-3


class NeedsOneProcess(Exception):
    """Workers would not give what one process gives. The message is the reason."""


def reads_env(job: Job) -> bool:
    """Whether the policy holds the env that is stepped."""
    return holds(job.actor, all_layers(job.source.open()))


def check_copyable(job: Job) -> None:
    """Refuse a policy whose state cannot be followed."""
    if not job.snapshot().restorable:
        raise NeedsOneProcess("the policy may have memory")


def run_checked(job: Job, work: Callable[[], T], *, held_env: bool) -> tuple[T, Transitions]:
    """In a worker, return `work()` and the trial for `check_trial`."""
    if held_env and not reads_env(job):
        raise NeedsOneProcess("the policy reads the env")
    stepping, trial = job.stepping, _trial(job)
    policy, env = _policy_state(job), _env_state(job)
    result = work()
    if job.stepping != stepping or not policy.equals(_policy_state(job)):
        raise NeedsOneProcess("the policy changes as it runs")
    if not _same(trial, _trial(job)) or env != _env_state(job):
        raise NeedsOneProcess("the env or the policy carries state between episodes")
    return result, trial


class Original:
    """Compares the workers' trials with the same trial in this process."""

    def __init__(self, job: Job) -> None:
        self._job = job
        self._trial: Transitions | None = None

    def check_trial(self, trial: Transitions) -> None:
        """Refuse a worker whose copy behaves differently."""
        if self._trial is None:
            before = self._job.snapshot()
            try:
                self._trial = _trial(self._job)
            except Exception:  # it needs something that only the workers have
                self._trial = trial
            before.restore()
        if not _same(self._trial, trial):
            raise NeedsOneProcess("copies of the env or the policy behave differently")


def _trial(job: Job) -> Transitions:
    # With the first shard's seeds, so that whatever is drawn on first use is drawn as it is there.
    shard = Shard(0, 0, min(_TRIAL_STEPS, job.source.n_steps), last=True)
    with warnings.catch_warnings(action="ignore"):
        return job.run([shard], lambda steps: None)


def _policy_state(job: Job) -> Snapshot:
    if job.actor.reset is not None:
        with job.seeding(job.streams(0)):
            job.actor.reset()
    return job.snapshot()


def _env_state(job: Job) -> tuple[list[Any], list[bytes]]:
    """Return the counters in the user's own layers of the env, and its generators' states."""
    env = job.source.open()
    own = [layer for layer in all_layers(env) if package(type(layer)) not in LIBRARIES]
    counters = [value for layer in own for value in vars(layer).values() if type(value) is int]
    return counters, fingerprint(own_generators(env, job.actor).values())


def _same(first: Transitions, second: Transitions) -> bool:
    pairs = ((getattr(first, n), getattr(second, n)) for n in ("obs", "actions", "rewards"))
    return all(np.allclose(a, b, rtol=0, atol=_TOLERANCE * np.std(a)) for a, b in pairs)
