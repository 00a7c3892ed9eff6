"""Running a job's tasks in workers while they agree with one process, and else here."""

from __future__ import annotations

from collections.abc import Callable, Generator, Sequence
from contextlib import closing
from typing import Any

from gtd_lpd.rollout.job import Advance, Job
from gtd_lpd.rollout.parallel.agreement import (
    NeedsOneProcess,
    Original,
    check_copyable,
    reads_env,
)
from gtd_lpd.rollout.parallel.copying import dump_job, dump_work
from gtd_lpd.rollout.parallel.tasks import Notice, run_task
from gtd_lpd.rollout.parallel.workers import Workers

Work = Callable[[Job, Any, Advance], Any]


class Dispatcher:
    """Decides where the tasks of one job run."""

    def __init__(self, job: Job, workers: Workers) -> None:
        self._job, self._workers, self._original = job, workers, Original(job)
        self._shown: set[Notice] = set()
        self._payload: bytes | None = None
        self._why_here = ""
        if workers.remote:
            try:
                check_copyable(job)
                self._payload = dump_job(job)
            except NeedsOneProcess as reason:
                self._why_here = str(reason)

    @property
    def stepping(self) -> str:
        """How the job is being run, in words."""
        return self._job.stepping + (self._why_here and f"; no workers, as {self._why_here}")

    def map(self, work: Work, tasks: Sequence[Any], advance: Advance) -> Generator[Any, None, None]:
        """Yield `work(job, task, advance)` for each task, in order."""
        done = 0
        if self._payload is not None and tasks:
            shared = (self._payload, dump_work(work), reads_env(self._job))
            try:
                with closing(self._workers.map(run_task, shared, tasks)) as outcomes:
                    for outcome in outcomes:
                        result, trial, notes, steps = outcome.unwrap(self._shown)
                        self._original.check_trial(trial)
                        for note in notes:
                            self._job.source.note(note)
                        advance(steps)
                        done += 1
                        yield result
            except NeedsOneProcess as reason:
                self._payload, self._why_here = None, str(reason)
        for task in tasks[done:]:
            yield work(self._job, task, advance)
