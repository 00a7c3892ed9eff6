"""Running a job's tasks in workers while they give what one process would, and else here.

One process carries the env and the policy from shard to shard, while every task in a worker starts
from a fresh copy. The two agree if the copy behaves like the original, and a shard leaves nothing
behind that matters. A short trial run before and after the work shows both.
"""

from __future__ import annotations

import io
import pickle
import warnings
from collections.abc import Callable, Generator, Sequence
from contextlib import closing
from typing import Any

import numpy as np
from gymnasium.utils import EzPickle
from gymnasium.vector import AsyncVectorEnv

from gtd_lpd._notes import keeping_notes, note
from gtd_lpd.data import Transitions
from gtd_lpd.policies.generators import LIBRARIES, checksum, held_by, package
from gtd_lpd.policies.seeding import Streams, fingerprint
from gtd_lpd.rollout.job import Job
from gtd_lpd.rollout.shards import Advance, Shard
from gtd_lpd.rollout.workers import Pickler, Workers, dumps
from gtd_lpd.rollout.wrappers import all_layers, own_generators

Work = Callable[[Job, Any, Advance], Any]

# Long enough for repeated draws to show, and 1 % of the smallest shard.
_TRIAL_STEPS = 100
# A network's rounding depends on the number of threads, which is smaller in a worker.
_TOLERANCE = 1e-3
# Packages whose objects hold state that a copy would not have, or that a checksum would not see.
_OPAQUE = {"array", "asyncio", "ctypes", "http", "mmap", "multiprocessing", "queue", "_queue"}
_OPAQUE |= {"socket", "sqlite3", "ssl", "subprocess"}


class NeedsOneProcess(Exception):
    """Workers would not give what one process gives. The message is the reason."""


class Dispatcher:
    """Decides where the tasks of one job run."""

    def __init__(self, job: Job, workers: Workers) -> None:
        self._job, self._workers = job, workers
        self._payload: bytes | None = None
        self._own_trial: Transitions | None = None
        self._why_here = ""
        if workers.remote:
            if any(map(is_opaque, held_by(job.actor.code, all_layers(job.source.open())))):
                self._why_here = "the policy may have memory"
            else:
                self._payload = _dump_job(job)

    @property
    def stepping(self) -> str:
        """How the job is being run, in words."""
        return self._job.stepping + (self._why_here and f"; no workers, as {self._why_here}")

    def map(self, work: Work, tasks: Sequence[Any], advance: Advance) -> Generator[Any, None, None]:
        """Yield `work(job, task, advance)` for each task, in order."""
        done = 0
        with closing(self.in_workers(work, tasks, advance)) as results:
            for result in results:
                done += 1
                yield result
        for task in tasks[done:]:
            yield work(self._job, task, advance)

    def in_workers(
        self, work: Work, tasks: Sequence[Any], advance: Advance
    ) -> Generator[Any, None, None]:
        """Do as `map` does, but stop at the first task that must be done in this process."""
        if self._payload is None or not tasks:
            return
        shared = (self._payload, _dump_work(work), self._job.reads_env)
        try:
            with closing(self._workers.map(_run_copy, shared, tasks)) as replies:
                for result, trial, steps in replies:
                    self._check_trial(trial)
                    advance(steps)
                    yield result
        except NeedsOneProcess as reason:
            self._payload, self._why_here = None, str(reason)

    def _check_trial(self, trial: Transitions) -> None:
        """Refuse a copy that behaves differently. It has shown that running changes no policy."""
        if self._own_trial is None:
            try:
                self._own_trial = _trial(self._job)
            except Exception:  # it needs something that only the workers have
                self._own_trial = trial
        if not _same(self._own_trial, trial):
            raise NeedsOneProcess("copies of the env or the policy behave differently")


def _run_copy(shared: tuple[bytes, bytes, bool], task: Any) -> tuple[Any, Transitions, int]:
    """In a worker, return a task's result, the trial that came before it, and its steps.

    `shared` is the pickled job, the pickled work, and whether the original policy holds the env.
    """
    job, work = map(_load, shared[:2])
    with closing(job.source), job.borrowing():
        if shared[2] and not job.reads_env:
            raise NeedsOneProcess("the policy reads the env")
        trial, steps = _trial(job), list[int]()
        policy, env = _policy_state(job), _env_state(job)
        result = work(job, task, steps.append)
        if policy != _policy_state(job):
            raise NeedsOneProcess("the policy changes as it runs")
        if not _same(trial, _trial(job)) or env != _env_state(job):
            raise NeedsOneProcess("the env or the policy carries state between episodes")
    return result, trial, sum(steps)


def _trial(job: Job) -> Transitions:
    # With the first shard's seeds, so that whatever is drawn on first use is drawn as it is there.
    shard = Shard(0, 0, min(_TRIAL_STEPS, job.source.n_steps), last=True)
    with warnings.catch_warnings(action="ignore"), keeping_notes(warn=False):
        data = job.run_shards([shard], lambda steps: None).data
    assert data is not None
    return data


def _same(first: Transitions, second: Transitions) -> bool:
    pairs = ((getattr(first, n), getattr(second, n)) for n in ("obs", "actions", "rewards"))
    return all(np.allclose(a, b, rtol=0, atol=_TOLERANCE * np.std(a)) for a, b in pairs)


def _policy_state(job: Job) -> int:
    """Return a checksum of the policy as an episode would find it. The env is no part of it."""
    if job.actor.reset is not None:
        with job.seeding(Streams(job.seed)):
            job.actor.reset()
    return checksum(job.actor.code, all_layers(job.source.open()))


def _env_state(job: Job) -> tuple[list[Any], list[bytes]]:
    """Return the counters in the user's own layers of the env, and its generators' states."""
    env = job.source.open()
    own = [layer for layer in all_layers(env) if package(type(layer)) not in LIBRARIES]
    counters = [value for layer in own for value in vars(layer).values() if type(value) is int]
    return counters, fingerprint(own_generators(env, job.actor).values())


def is_opaque(thing: Any) -> bool:
    """Whether this is an iterator, a connection or the like."""
    kind = type(thing)
    if issubclass(kind, io.IOBase):  # output is no memory
        return not (thing.closed or thing.writable())
    is_thread_local = kind.__name__ == "_local"
    return hasattr(kind, "__next__") or is_thread_local or package(kind) in _OPAQUE


def _dump_job(job: Job) -> bytes:
    """Pickle a job, or say which part of it cannot be."""
    if isinstance(job.source.open().unwrapped, AsyncVectorEnv):
        raise TypeError(
            "env cannot be copied to workers, since an AsyncVectorEnv runs processes of its own: "
            "pass a function that makes one sub-environment, or n_jobs=1"
        )
    pickler = _StatePickler(buffer := io.BytesIO())
    try:
        pickler.dump(job)
        return buffer.getvalue()
    except Exception:
        pass
    try:
        payload = dumps(job)
    except Exception as error:
        raise TypeError(_blame(job, error)) from error
    note(
        f"{' and '.join(sorted(pickler.rebuilt))} cannot be copied as it stands, so workers "
        "rebuild it from its constructor's arguments and lose any later change to it: to keep "
        "those, pass a function that makes the env, or n_jobs=1"
    )
    return payload


def _dump_work(work: Any) -> bytes:
    """Pickle what a worker is to do with a job."""
    try:
        return dumps(work)
    except Exception as error:
        raise TypeError(
            f"the features, or whatever else reduce holds, cannot be copied to workers ({error}): "
            "make them picklable, or pass n_jobs=1"
        ) from error


def _blame(job: Job, error: Exception) -> str:
    try:
        dumps(job.source)
    except Exception:
        return (
            f"env cannot be copied to workers ({error}): pass its id, a function that makes it, "
            "or n_jobs=1"
        )
    return (
        f"policy cannot be copied to workers ({error}): have it open what it needs on first "
        "use, or pass n_jobs=1"
    )


class _StatePickler(Pickler):
    """Copies MuJoCo-style envs by their attributes; their own pickling keeps only arguments."""

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.rebuilt: set[str] = set()

    def reducer_override(self, thing: Any) -> Any:
        kind = type(thing)
        if issubclass(kind, EzPickle) and kind.__getstate__ is EzPickle.__getstate__:
            self.rebuilt.add(kind.__name__)
            return object.__new__, (kind,), vars(thing), None, None, _set_attributes
        return super().reducer_override(thing)


def _set_attributes(thing: Any, attributes: dict[str, Any]) -> None:
    vars(thing).update(attributes)


def _load(payload: bytes) -> Any:
    try:
        return pickle.loads(payload)
    except Exception as error:
        raise TypeError(
            f"a worker could not rebuild its copy of the env, policy or features ({error!r}): "
            "make their modules importable on the workers, or pass n_jobs=1"
        ) from error
