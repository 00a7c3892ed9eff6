"""From one policy's episodes, and any fit to them, to its scores and its result."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from gtd_lpd._arrays import Vector, flat
from gtd_lpd._notes import Finding, note
from gtd_lpd._text import counted, quoted
from gtd_lpd.data.frames import shrink
from gtd_lpd.inference.bounds import own_bounds, sign_bounds
from gtd_lpd.inference.luck import Luck
from gtd_lpd.inference.means import Range
from gtd_lpd.inference.score import Pairing, Score
from gtd_lpd.results import Evaluation
from gtd_lpd.rollout.scoring import SUCCESS, SUCCESS_KEY
from gtd_lpd.rollout.series import Played
from gtd_lpd.rollout.tally import Ending, Tally
from gtd_lpd.running.goal import START_VALUE, Goal

if TYPE_CHECKING:
    from gtd_lpd.estimators.outcome import Outcome
    from gtd_lpd.mspbe.fit import Fitted


class Judged(NamedTuple):
    """A result, and by name all that is known of its scores and of its start value."""

    result: Evaluation
    scores: dict[str, Score]


@dataclass(frozen=True)
class Correction:
    """The luck in each score, and what a result is to say of it. By default there is none."""

    luck: dict[str, Luck] = field(default_factory=dict)
    settings: dict[str, Any] = field(default_factory=lambda: {"extra_resets": 0})
    notes: Sequence[str] = ()


@dataclass(frozen=True)
class Judging:
    """How to score a run.

    Attributes
    ----------
    level
        At which the intervals are made. It is above the goal's if the run stopped itself.
    by_returns
        Whether the start value is the mean of the returns, whatever the features.
    first
        The episodes before this one chose the policy, so they have no part in its scores.
    """

    goal: Goal
    level: float
    correction: Correction = field(default_factory=Correction)
    by_returns: bool = False
    first: int = 0

    def judge(self, run: Played, outcome: Outcome | None, notes: list[str]) -> Judged:
        """Return the result. `notes` is the list of the `keeping_notes` block that this is in."""
        goal, tally = self.goal, run.tally[self.first :]
        _note_gaps(run.tally, goal.score)
        for text in self.correction.notes:
            note(text, None)
        episodes = outcomes_of(run.tally)
        outcomes = episodes if len(tally) else {}
        scores = {
            name: self._score(name, each[self.first :], run) for name, each in outcomes.items()
        }
        if outcome is not None:
            outcome = self._with_start_value(outcome, run)
            scores[START_VALUE] = outcome.score
        elif scores and not tally.cut_off.any():
            scores[START_VALUE] = scores["discounted_return"]
        if goal.score not in scores:
            raise ValueError(_why_no_score(goal.score, run))
        settings = run.settings | self.correction.settings | {"score": goal.score}
        settings |= {"lower_is_better": True} if goal.lower_is_better else {}
        settings |= {"scored_episodes": len(tally)} if self.first else {}
        if outcome is None:
            ended = bool((run.tally.endings == Ending.TERMINATED).any())
            settings |= {"horizon": goal.scoring.horizon} | ({} if ended else {"endless": True})
            result = Evaluation._of_scores(run.n_steps, goal.scoring.gamma, settings, notes)
        else:
            from gtd_lpd.results.assess import assess

            result = assess(outcome, settings, notes)
        episodes |= {name: each for name, each in run.tally.columns.items() if name == "seed"}
        return Judged(with_scores(result, scores, episodes, goal.level), scores)

    def _score(self, name: str, outcomes: Vector, run: Played) -> Score:
        plain = Score.of_outcomes(1.0 * outcomes, self.level, self._bounds(name, outcomes, run))
        return self._corrected(name, plain, 1.0 * outcomes)

    def _corrected(self, name: str, plain: Score, outcomes: Vector) -> Score:
        luck = self.correction.luck.get(name)
        return plain if luck is None else luck.after(self.first).removed_from(plain, outcomes)

    def _bounds(self, name: str, outcomes: Vector, run: Played) -> Range:
        longest = run.tally.longest(run.time_limit)
        if name == "length":
            return 1.0, longest
        if name not in ("return", "discounted_return"):
            return sign_bounds(outcomes)
        gamma = 1.0 if name == "return" else self.goal.scoring.gamma
        return own_bounds(run.tally.rewards, gamma, None if math.isinf(longest) else int(longest))

    def _with_start_value(self, outcome: Outcome, run: Played) -> Outcome:
        """Take the start value from the episodes' returns, which the fit completes."""
        tally, fit = run.tally[self.first :], outcome.fitted.fit
        if not len(tally) or not (self.by_returns or "discounted_return" in self.correction.luck):
            return outcome
        paid = tally.columns["discounted_return"]
        returns = paid + _unpaid(tally, outcome.fitted)
        plain = Score.of_outcomes(returns, self.level, outcome.score.bounds)
        plain = replace(plain, pairing=Pairing(outcomes=paid))
        score = self._corrected("discounted_return", plain, returns)
        if not (self.by_returns or score.plain):
            return outcome
        if tally.cut_off.any():
            score = score.widened(outcome.inherited, outcome.inherited)
        settings = {"fitted_start_value": float(fit.starts @ fit.start_weights)}
        return replace(outcome, score=score, settings=outcome.settings | settings)


def _unpaid(tally: Tally, fitted: Fitted) -> Vector:
    """Return what each episode would have gone on to earn, if it was cut off."""
    from gtd_lpd.mspbe.function import ValueFunction

    found, cut, plan = np.zeros(len(tally)), tally.cut_off, fitted.fit.plan
    if cut.any():
        lengths, lasts = tally.columns["length"][cut], tally.lasts[cut]
        if frames := fitted.episodes.shrunken:
            lasts = shrink(frames.shapes, flat(lasts))
        steps = np.minimum(lengths, plan.horizon or lengths)
        found[cut] = plan.gamma**lengths * ValueFunction.of(fitted).predict(lasts, steps)
    return found


def outcomes_of(tally: Tally) -> dict[str, Vector]:
    """Return each score of every episode. One that reported no success, as others did, had none."""
    found = {name: each for name, each in tally.columns.items() if name != "seed"}
    if np.isnan(found[SUCCESS]).all():
        del found[SUCCESS]
    else:
        found[SUCCESS] = np.nan_to_num(found[SUCCESS])
    return found


def with_scores(
    result: Evaluation, scores: dict[str, Score], episodes: dict[str, Vector], level: float
) -> Evaluation:
    """Return the result with these scores, and with the plain means of its episodes."""
    name, count = result.settings["score"], len(episodes["return"])
    leading, estimates, settings = scores[name], dict(result.estimates), dict(result.settings)
    if start := scores.get(START_VALUE):
        estimates["fit"] = start.estimate
        result = replace(
            result,
            start_value=start.estimate.value,
            start_interval=start.estimate.interval,
            noise=start.noise,
            allowance=start.allowance,
        )
    if leading.plain:
        estimates["plain"] = leading.plain.estimate
        settings["plain_steps"] = round(
            result.n_transitions * (leading.plain.noise / leading.noise) ** 2
        )
    if count:
        means = {key: float(episodes[key].mean()) for key in ("discounted_return", "return")}
        result = replace(
            result,
            monte_carlo_return=means["discounted_return"],
            mean_episode_return=means["return"],
        )
    ranked = scores.get("return" if name == START_VALUE else name)
    return replace(
        result,
        scores={key: each.estimate for key, each in scores.items() if key != START_VALUE},
        episodes=episodes,
        estimates=estimates,
        settings=settings,
        level=level,
        n_episodes=count,
        _bounds=ranked.bounds if ranked else result._bounds,
    )


def pooled(runs: Sequence[Judged]) -> Judged:
    """Return the result of an algorithm, given those of its training runs."""
    results, first = [each.result for each in runs], runs[0].result
    shared = [name for name in runs[0].scores if all(name in each.scores for each in runs)]
    scores = {name: Score.of_runs([each.scores[name] for each in runs]) for name in shared}
    episodes = {
        name: np.concatenate([each.episodes[name] for each in results])
        for name in first.episodes
        if all(name in each.episodes for each in results)
    }
    episodes["run"] = np.repeat(np.arange(len(runs)), [each.n_episodes for each in results])
    kept = ("env", "seed", "deterministic", "stepping", "score", "lower_is_better", "horizon")
    settings = {
        name: first.settings[name] for name in (*kept, "scored_episodes") if name in first.settings
    }
    settings["extra_resets"] = max(each.settings["extra_resets"] for each in results)
    settings["runs"] = scores[settings["score"]].runs.tolist()
    notes = list(dict.fromkeys(text for each in results for text in each.diagnostics))
    result = Evaluation._of_scores(
        sum(r.n_transitions for r in results), first.gamma, settings, notes
    )
    return Judged(with_scores(result, scores, episodes, first.level), scores)


def _note_gaps(tally: Tally, score: str) -> None:
    if unfinished := int(np.sum(tally.endings == Ending.INTERRUPTED)):
        Finding(
            f"{counted(unfinished, 'episode')} had not ended after "
            f"{tally.columns['length'].max():,} steps, and the scores count only so many. Pass a "
            "horizon, or n_episodes to let every episode end.",
            serious=score != START_VALUE,
        ).note()
    if 0 < (silent := int(np.isnan(tally.columns[SUCCESS]).sum())) < len(tally):
        Finding(
            f"{silent:,} of {len(tally):,} episodes ended with no {SUCCESS_KEY} in their info, and "
            "count as failures."
        ).note()


def _why_no_score(score: str, run: Played) -> str:
    if len(run.tally):
        return (
            f"score={quoted(score)} needs info[{SUCCESS_KEY!r}] at the end of an episode, and no "
            "episode had it: define your own, as in metrics={'success': lambda episode: "
            "episode.terminated[-1]}"
        )
    return (
        f"no episode ended within {run.n_steps:,} steps, so there is nothing to score: pass more "
        "n_steps, or n_episodes, or a horizon if episodes never end"
    )
