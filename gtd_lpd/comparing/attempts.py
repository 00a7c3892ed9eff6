"""Judging each policy apart, here or in a worker, so that one's failure costs only its result."""

from __future__ import annotations

import pickle
import traceback
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing, suppress
from dataclasses import dataclass, replace
from inspect import isfunction
from typing import Any

from gtd_lpd._progress import stage
from gtd_lpd._text import quoted
from gtd_lpd.inference.ranking import Ranking
from gtd_lpd.inference.score import Score
from gtd_lpd.policies.seeding import PROCESS_LOCK
from gtd_lpd.results import Comparison, Evaluation, EvaluationWarning
from gtd_lpd.results.standings import failure
from gtd_lpd.rollout.parallel.copying import dumps, portable
from gtd_lpd.rollout.parallel.tasks import WorkerTraceback
from gtd_lpd.rollout.parallel.workers import Workers

Judged = tuple[Evaluation, Score]
Judge = Callable[[str, Any], Judged]
_CALLER = 3  # the stack level of whoever called compare_policies


@dataclass(frozen=True)
class Attempt:
    """A policy's result or error, and its warnings."""

    outcome: Judged | Exception
    warned: dict[str, type[Warning]]


def attempt_all(judge: Judge, entries: Mapping[str, Any], workers: Workers) -> dict[str, Attempt]:
    """Call `judge(name, entry)` for each. Whatever cannot be sent to a worker is done here."""
    found = dict(_in_workers(judge, entries, workers)) if workers.remote else {}
    with stage("policies") as report:
        for name in [name for name in entries if name not in found]:
            found[name] = _attempt(judge, name, entries[name])
            report(len(found) / len(entries))
    return {name: found[name] for name in entries}


def conclude(attempts: Mapping[str, Attempt], call: str, lower_is_better: bool) -> Comparison:
    """Give each policy's warnings under its name, and rank those that have a result."""
    results, scores, failures = {}, {}, {}
    for name, attempt in attempts.items():
        for text, category in attempt.warned.items():
            warnings.warn(f"{quoted(name)}: {text}", category, stacklevel=_CALLER)
        if isinstance(attempt.outcome, Exception):
            failures[name] = attempt.outcome
        else:
            results[name], scores[name] = attempt.outcome
    reasons = [failure(name, error) for name, error in failures.items()]
    if not results:
        cause = next(iter(failures.values()))
        raise ValueError(f"no policy could be evaluated: {'; '.join(reasons)}") from cause
    for reason in reasons:
        warnings.warn(reason, EvaluationWarning, stacklevel=_CALLER)
    return Comparison(results, failures, Ranking.of(scores, lower_is_better), call)


def _attempt(judge: Judge, name: str, entry: Any) -> Attempt:
    outcome: Judged | Exception
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            outcome = judge(name, entry)
        except Exception as error:
            outcome = error
    # A category with a constructor of its own may not take a new text.
    plain = [w for w in caught if not isfunction(w.category.__init__)]
    warned = {str(w.message): w.category if w in plain else UserWarning for w in caught}
    return Attempt(outcome, warned)


def _in_workers(
    judge: Judge, entries: Mapping[str, Any], workers: Workers
) -> Iterator[tuple[str, Attempt]]:
    tasks, shared = {}, b""
    with suppress(Exception):
        shared = dumps(judge)
    for name, entry in entries.items() if shared else ():
        with suppress(Exception):
            tasks[name] = dumps((name, entry))
    # When workers die, any task may be the cause, so those that are left then go one at a time.
    for names in [list(tasks), *([name] for name in tasks)]:
        names = [name for name in names if name in tasks]
        try:
            with closing(workers.map(_in_worker, shared, [tasks[n] for n in names])) as replies:
                for name, reply in zip(names, replies, strict=True):
                    del tasks[name]
                    if reply is not None:
                        yield name, _received(*reply)
        except RuntimeError as error:
            if len(names) == 1:
                del tasks[names[0]]
                yield names[0], Attempt(error, {})


def _in_worker(shared: bytes, task: bytes) -> tuple[bytes, str] | None:
    """Return a pickled attempt and its error's traceback; None if either cannot be copied."""
    # Warning filters are shared by a worker's threads.
    with PROCESS_LOCK, suppress(Exception):
        attempt, trace = _attempt(pickle.loads(shared), *pickle.loads(task)), ""
        if isinstance(error := attempt.outcome, Exception):
            trace = "".join(traceback.format_exception(error))
            attempt = replace(attempt, outcome=pickle.loads(portable(error)))
        return dumps(attempt), trace
    return None


def _received(payload: bytes, trace: str) -> Attempt:
    attempt: Attempt = pickle.loads(payload)
    if isinstance(attempt.outcome, Exception):
        attempt.outcome.__cause__ = WorkerTraceback(f"\n{trace}")
    return attempt
