"""Running policies on the same whole episodes: a fixed number, or until the goal is reached."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from gtd_lpd._notes import EvaluationWarning, note
from gtd_lpd._progress import counting, showing_progress
from gtd_lpd._text import number, quoted
from gtd_lpd._types import EnvLike
from gtd_lpd.inference.ranking import Ranking, gaps_between, in_order
from gtd_lpd.inference.score import Estimate, Score
from gtd_lpd.inference.stopping import (
    FIRST_HEAT,
    FIRST_LOOK,
    GROWTH,
    SLOW_GROWTH,
    Precision,
    Race,
    next_look,
    reach,
    stopping_level,
)
from gtd_lpd.policies.kinds import TrainingRuns
from gtd_lpd.rollout.run import RunOptions
from gtd_lpd.rollout.series import Series
from gtd_lpd.rollout.workers import Attempt
from gtd_lpd.running.goal import Goal
from gtd_lpd.running.referee import Referee

if TYPE_CHECKING:
    from gtd_lpd.estimators.outcome import Outcome

# A race's leader is scored on further episodes: this share of those that chose it, or this many.
_FRESH_SHARE, _FEWEST_FRESH = 0.15, 20


@dataclass(frozen=True)
class Verdict:
    """What came of each policy, and their ranking unless that follows from their scores."""

    attempts: dict[str, Attempt]
    ranking: Ranking | None = None


def contest(
    env: EnvLike,
    policies: Mapping[str, Any],
    goal: Goal,
    run: RunOptions,
    fit: Callable[..., Outcome],
) -> Verdict:
    """Run and judge the policies. `fit(episodes, plan)` is the pipeline."""
    runs = {n: p.policies if isinstance(p, TrainingRuns) else (p,) for n, p in policies.items()}
    keys = {name: [(name, i) for i in range(len(each))] for name, each in runs.items()}
    members = {key: runs[name][key[1]] for name in runs for key in keys[name]}
    with ExitStack() as stack:
        series = Series(
            env, members, run, goal.scoring, stack, n_episodes=goal.n_episodes, shrink=goal.shrinks
        )
        total = None if goal.n_episodes else run.n_steps * len(members)
        bar = stack.enter_context(counting("collecting", total, wanted=run.progress))
        stack.enter_context(showing_progress(run.progress))
        caps = (goal.n_episodes, math.inf) if goal.n_episodes else (math.inf, run.n_steps)
        return _Contest(Referee(series, keys, goal, fit, run.workers), goal, bar, *caps).held()


@dataclass(frozen=True)
class _Contest:
    referee: Referee
    goal: Goal
    bar: Any
    most_episodes: float
    most_steps: float

    def held(self) -> Verdict:
        goal, names = self.goal, list(self.referee.keys)
        if goal.race:
            return self._race(names)
        if goal.precision:
            return self._to_precision(names, goal.precision)
        self._play(names, math.inf)
        return Verdict(self._conclude(goal.level, {}, ""))

    def _to_precision(self, names: list[str], precision: Precision) -> Verdict:
        """Play on until the interval is narrow enough, or the cap is reached."""
        count = FIRST_LOOK
        while True:
            can_go_on = self._play(names, count)
            count, steps = self._size(names)
            level = stopping_level(self.goal.level, count)
            if not (scores := self._scores(self.referee.judge(names, level))):
                return Verdict(self._conclude(level, {}, ""))
            widest, value = _widest(scores, self.goal.lower_is_better)
            shortfall = precision.shortfall(widest, value)
            if shortfall <= 1 or not can_go_on:
                missed = self._missed(widest, shortfall, count, steps) if shortfall > 1 else ""
                return Verdict(self._conclude(level, {}, missed))
            growth = min(shortfall, self.most_episodes / count, self.most_steps / steps)
            self.bar.total = round(self.bar.n * growth) if self.bar.n else None
            self.bar.set_postfix_str(f"±{reach(widest):.3g}, aiming at ±{precision.at(value):.3g}")
            count = next_look(count, shortfall)

    def _race(self, left: list[str]) -> Verdict:
        """Play on, dropping the beaten, until the race is decided or the cap is reached."""
        goal, count, race, ending = self.goal, FIRST_HEAT, None, ""
        while not ending:
            can_go_on = self._play(left, count, share=1 / (1 + _FRESH_SHARE))
            count, steps = self._size(left)
            most = min(self.most_episodes, self.most_steps * count / steps)
            race = race or Race(most, SLOW_GROWTH if goal.plan else GROWTH, goal.lower_is_better)
            race.look(scores := self._scores(self.referee.judge(left, goal.level)), count)
            if len(left := race.left) < 2:
                ending = "winner"
            elif goal.precision and race.is_within(goal.precision.at(scores[left[0]].value)):
                ending = "precision"
            elif not can_go_on:
                ending = "cap"
            else:
                self.bar.set_postfix_str(f"{len(left)} left")
                count = math.ceil(count * race.growth)
        assert race is not None
        # The leader's own score comes from episodes that had no part in its being picked.
        fresh = min(max(_FRESH_SHARE * count, _FEWEST_FRESH), max(self.most_episodes - count, 2))
        leader = self.referee.members(left[:1])
        self.referee.series.play(leader, count + int(fresh), math.inf, self.bar.update)
        missed = (
            f"The race reached its cap before the {len(left)} policies that are left were known to "
            f"be within {goal.precision} of each other: raise n_{self._unit}."
        ) * bool(goal.precision and ending == "cap")
        attempts = self._conclude(goal.level, dict.fromkeys(left[:1], count), missed)
        judged = list(self._scores(attempts))
        return Verdict(attempts, race.ranking(ending, judged) if judged else None)

    def _play(self, names: list[str], count: float, share: float = 1.0) -> bool:
        """Play up to `count` episodes, within this share of the cap. False if that is used up."""
        episodes, steps = max(np.floor(share * self.most_episodes), 1), share * self.most_steps
        keys = self.referee.members(names)
        reached = self.referee.series.play(keys, min(count, episodes), steps, self.bar.update)
        return reached and count < episodes

    def _size(self, names: list[str]) -> tuple[int, int]:
        """Return the episodes that these have played, and their mean steps; each at least 1."""
        sizes = [(len(run.tally), run.n_steps) for run in self.referee.runs(names).values()]
        count, steps = np.maximum(np.mean(sizes or [(1, 1)], axis=0), 1).astype(int).tolist()
        return count, steps

    def _scores(self, attempts: Mapping[str, Attempt]) -> dict[str, Score]:
        judged = {name: each.value for name, each in attempts.items() if each.error is None}
        return {name: each.scores[self.goal.score] for name, each in judged.items()}

    def _conclude(self, level: float, firsts: dict[str, int], missed: str) -> dict[str, Attempt]:
        """Warn of each remark on the runs once, and of a goal that was `missed`; and judge."""
        self.bar.close()
        self.referee.series.check_starts()
        names = list(self.referee.keys)
        runs = self.referee.runs(names)
        for text in dict.fromkeys(text for run in runs.values() for text in run.notes):
            about = dict.fromkeys(quoted(key[0]) for key, run in runs.items() if text in run.notes)
            note(text if len(names) == 1 else f"{', '.join(about)}: {text}")
        attempts = self.referee.judge(names, level, firsts)
        if missed:
            note(missed, EvaluationWarning)
            for attempt in (each for each in attempts.values() if each.error is None):
                result = attempt.value.result
                told = replace(result, diagnostics=(*result.diagnostics, missed))
                attempt.value = attempt.value._replace(result=told)
        return attempts

    @property
    def _unit(self) -> str:
        return "episodes" if self.goal.n_episodes else "steps"

    def _missed(self, widest: Estimate, shortfall: float, count: int, steps: int) -> str:
        text = (
            f"A precision of {self.goal.precision} was not reached within {count:,} episodes of "
            f"{steps:,} steps in all: the interval reaches {number(reach(widest), 3)}."
        )
        if not math.isfinite(shortfall):
            return f"{text} These episodes do not show how many steps it would take."
        count, steps = (int(float(f"{size * shortfall:.2g}")) for size in (count, steps))
        needed = f"about {steps:,} steps, or {count:,} episodes"
        return f"{text} It would take {needed}: raise n_{self._unit}."


def _widest(scores: dict[str, Score], lower_is_better: bool) -> tuple[Estimate, float]:
    """Return the estimate that must be precise, and the value that a percentage is of.

    Among several policies, that is the widest of their differences, and the leader's value.
    """
    gaps = gaps_between(scores)
    leader = scores[in_order(scores, gaps, lower_is_better)[0]]
    found = (gap.at(leader.level) for gap in gaps.values())
    return max(found, key=reach, default=leader.estimate), leader.value
