"""One task in a worker, and the way its result, warnings and error come back."""

from __future__ import annotations

import pickle
import traceback
import warnings
from contextlib import closing
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from gtd_lpd.policies.seeding import PROCESS_LOCK
from gtd_lpd.rollout.parallel.agreement import run_checked
from gtd_lpd.rollout.parallel.copying import portable

Notice = tuple[str, type[Warning], str, int]


class WorkerTraceback(Exception):
    """Shows where, in a worker, the exception that follows it was raised."""


@dataclass
class Outcome:
    """What a task sends back."""

    value: Any = None
    notices: list[Notice] = field(default_factory=list)
    error: bytes | None = None
    trace: str = ""

    def unwrap(self, shown: set[Notice]) -> Any:
        """Repeat the warnings not yet `shown`, then raise the error or return the value."""
        for notice in self.notices:
            if notice not in shown:
                shown.add(notice)
                warnings.warn_explicit(*notice)
        if self.error is not None:
            raise pickle.loads(self.error) from WorkerTraceback(f"\n{self.trace}")
        return self.value


def run_task(shared: tuple[bytes, bytes, bool], task: Any) -> Outcome:
    """Do one task, given a pickled job, the pickled work, and whether the policy held the env."""
    outcome = Outcome()
    # Warning filters are shared by a worker's threads, as the global generators are.
    with PROCESS_LOCK, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("default")
        try:
            job, work = map(_load, shared[:2])
            with closing(job.source), job.borrowing():
                steps: list[int] = []
                do = partial(work, job, task, steps.append)
                result, trial = run_checked(job, do, held_env=shared[2])
                outcome.value = result, trial, job.source.notes, sum(steps)
        except Exception as error:
            outcome.error, outcome.trace = portable(error), traceback.format_exc()
    outcome.notices = [(str(w.message), w.category, w.filename, w.lineno) for w in caught]
    return outcome


def _load(payload: bytes) -> Any:
    try:
        return pickle.loads(payload)
    except Exception as error:
        raise TypeError(
            f"a worker could not rebuild its copy of the env, policy or features ({error!r}): "
            "make their modules importable on the workers, or pass n_jobs=1"
        ) from error
