"""Judging the episodes that a series has played so far, and doing none of that work twice."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

from gtd_lpd._notes import keeping_notes
from gtd_lpd.rollout.again import Resets
from gtd_lpd.rollout.series import Played, Series
from gtd_lpd.rollout.workers import Attempt, Workers
from gtd_lpd.running.attempts import attempt_all
from gtd_lpd.running.goal import START_VALUE, Goal
from gtd_lpd.running.judge import Correction, Judged, Judging, pooled

if TYPE_CHECKING:
    from gtd_lpd.estimators.outcome import Outcome
    from gtd_lpd.running.correction import Corrector

Key = tuple[str, int]  # a name, and the number of one of its training runs


class _Case(NamedTuple):
    """All that one policy's result depends on."""

    key: Key
    n_episodes: int
    level: float
    first: int
    fits: bool


@dataclass
class Referee:
    """Judges by name. A name has one of the series' `keys`, or one for each of its training runs.

    `fit(episodes, plan)` is the pipeline.
    """

    series: Series
    keys: dict[str, list[Key]]
    goal: Goal
    fit: Callable[..., Outcome]
    workers: Workers
    _corrector: Corrector | None = None
    _corrections: dict[tuple[Key, int], Correction] = field(default_factory=dict)
    _judged: dict[_Case, Attempt] = field(default_factory=dict)

    def members(self, names: Iterable[str]) -> list[Key]:
        return [key for name in names for key in self.keys[name]]

    def runs(self, names: Iterable[str]) -> dict[Key, Played]:
        """Return what has been played by those that have not failed."""
        found = {key: self.series.played(key) for key in self.members(names)}
        return {key: run for key, run in found.items() if isinstance(run, Played)}

    def judge(
        self, names: list[str], level: float, firsts: Mapping[str, int] | None = None
    ) -> dict[str, Attempt]:
        """Return what came of each name.

        The last judgement is given the `firsts`: where a name's scores begin, if not at episode 0.
        Before that, values are fitted only if the leading score needs them.
        """
        goal, due = self.goal, {}
        if goal.corrects:
            self._correct(self.runs(names))
        by_returns = len(self.members(self.keys)) > 1 or goal.precision is not None
        for key, run in self.runs(names).items():
            count, first = len(run.tally), (firsts or {}).get(key[0], 0)
            completes = goal.score == START_VALUE and bool(run.tally.cut_off.any())
            shown = firsts is not None and len(self.keys[key[0]]) == 1
            case = _Case(
                key, count, level, first, bool(goal.plan and count and (completes or shown))
            )
            correction = self._corrections.get((key, count), Correction())
            due[case] = Judging(goal, level, correction, by_returns, first), run
        new = {case: entry for case, entry in due.items() if case not in self._judged}
        # Workers on other machines could not read the files, and scores alone are quick.
        remote = not self.series.shelf.has_files and sum(case.fits for case in new) > 1
        self._judged = {case: each for case, each in self._judged.items() if case in due}
        self._judged |= attempt_all(
            partial(_judge, self.fit), new, self.workers if remote else Workers(1)
        )
        found = {key: Attempt(error=self.series.error(key)) for key in self.members(names)}
        found |= {case.key: self._judged[case] for case in due}
        return {name: _of_runs([found[key] for key in self.keys[name]]) for name in names}

    def _correct(self, runs: dict[Key, Played]) -> None:
        """Measure the luck of the runs that have grown since it was last measured."""
        from gtd_lpd.running.correction import Corrector, measure_played

        measured, told = {}, {}
        for key, run in runs.items():
            if len(run.tally) and (key, len(run.tally)) not in self._corrections:
                with self.series.working(key), keeping_notes(warn=False) as told[key]:
                    measured[key] = measure_played(self.goal, run, self.series.job(key))
        if not measured:
            return
        job = self.series.job(next(iter(measured)))
        self._corrector = self._corrector or Corrector(self.goal, Resets(job, seeded=True))
        for key, each in self._corrector.correct(runs, measured).items():
            self._corrections[key, len(runs[key].tally)] = replace(
                each, notes=[*told[key], *each.notes]
            )


def _judge(fit: Callable[..., Outcome], case: _Case, entry: tuple[Judging, Played]) -> Judged:
    judging, run = entry
    with keeping_notes(into=list(run.notes)) as notes:
        return judging.judge(
            run, fit(run.episodes, judging.goal.plan) if case.fits else None, notes
        )


def _of_runs(attempts: list[Attempt]) -> Attempt:
    """Return the attempt of a policy, or that of an algorithm given those of its runs."""
    if len(attempts) == 1:
        return replace(attempts[0])
    notices = [notice for each in attempts for notice in each.notices]
    error = next((each.error for each in attempts if each.error is not None), None)
    return Attempt(None if error else pooled([each.value for each in attempts]), error, notices)
