"""Judging each policy apart, here or in a worker, so that one's failure costs only its result."""

from __future__ import annotations

import pickle
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing, suppress
from dataclasses import replace
from typing import Any

from gtd_lpd._notes import warn
from gtd_lpd._progress import stage
from gtd_lpd._text import quoted
from gtd_lpd.inference.ranking import Ranking
from gtd_lpd.results import Comparison, Evaluation, EvaluationWarning
from gtd_lpd.results.standings import failure
from gtd_lpd.rollout.workers import Attempt, Workers, dumps
from gtd_lpd.running.judge import Judged

Judge = Callable[[Any, Any], Judged]


def attempt_all(judge: Judge, entries: Mapping[Any, Any], workers: Workers) -> dict[Any, Attempt]:
    """Call `judge(name, entry)` for each. Whatever cannot be sent to a worker is done here."""
    found = dict(_in_workers(judge, entries, workers)) if workers.remote else {}
    with stage("policies") as report:
        for name in [name for name in entries if name not in found]:
            found[name] = Attempt.of(judge, name, entries[name])
            report(len(found) / len(entries))
    return {name: found[name] for name in entries}


def only_result(attempt: Attempt) -> Evaluation:
    """Give a lone policy's warnings, and return its result or raise its error."""
    for text, category in dict(notice[:2] for notice in attempt.notices).items():
        warn(text, category)
    if attempt.error is not None:
        raise attempt.error
    return attempt.value.result


def conclude(
    attempts: Mapping[str, Attempt],
    call: str,
    lower_is_better: bool,
    ranking: Ranking | None = None,
) -> Comparison:
    """Give each policy's warnings under its name, and rank those that have a result."""
    results, scores, failures = {}, {}, {}
    for name, attempt in attempts.items():
        for text, category in dict(notice[:2] for notice in attempt.notices).items():
            warn(f"{quoted(name)}: {text}", category)
        if attempt.error is not None:
            failures[name] = attempt.error
        else:
            results[name] = result = attempt.value.result
            scores[name] = attempt.value.scores[result._score]
    reasons = [failure(name, error) for name, error in failures.items()]
    if not results:
        cause = next(iter(failures.values()))
        raise ValueError(f"no policy could be evaluated: {'; '.join(reasons)}") from cause
    for reason, error in zip(reasons, failures.values(), strict=True):
        warn(reason, EvaluationWarning, error)
    return Comparison(results, failures, ranking or Ranking.of(scores, lower_is_better), call)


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
            with closing(workers.attempts(_judged, shared, [tasks[n] for n in names])) as attempts:
                for name, attempt in zip(names, attempts, strict=True):
                    del tasks[name]
                    if attempt.error is not None:
                        yield name, attempt
                    elif attempt.value is not None:
                        yield name, replace(attempt, value=pickle.loads(attempt.value))
        except RuntimeError as error:
            if len(names) == 1:
                del tasks[names[0]]
                yield names[0], Attempt(error=error)


def _judged(shared: bytes, task: bytes) -> bytes | None:
    """In a worker, return the pickled result; None if the task or the result cannot be copied."""
    try:
        judge, (name, entry) = pickle.loads(shared), pickle.loads(task)
    except Exception:
        return None
    judged = judge(name, entry)
    with suppress(Exception):
        return dumps(judged)
    return None
