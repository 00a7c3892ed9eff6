"""Running one policy for a fixed number of steps, which are streamed through its fit."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from gtd_lpd._notes import Finding
from gtd_lpd.estimators.luck.measure import Critics
from gtd_lpd.estimators.outcome import Outcome
from gtd_lpd.results import Evaluation
from gtd_lpd.rollout.again import Asker, Resets
from gtd_lpd.rollout.run import Rollout
from gtd_lpd.rollout.series import Played
from gtd_lpd.rollout.tally import Ending
from gtd_lpd.running.correction import Corrector, critics_of_draws, draws_matter, measure
from gtd_lpd.running.goal import START_VALUE, Goal
from gtd_lpd.running.judge import Correction, Judging


def judge_rollout(
    rollout: Rollout, goal: Goal, fit: Callable[..., Outcome], notes: list[str]
) -> Evaluation:
    """Return the result of a run. `fit(episodes, plan)` is the pipeline."""
    episodes, job = rollout._episodes(), rollout._job
    # Later steps pass only once, so the critics that judge their draws must be ready before.
    critics = critics_of_draws(goal, episodes, job) if goal.corrects else Critics()
    if critics.draws:
        sums = critics.draws(episodes.held, Asker(job))
        if not episodes.more or draws_matter(rollout._tally(), sums):
            rollout._measure_draws(critics.draws, sums)
    outcome, correction = fit(episodes, goal.plan), Correction()
    run = _whole_episodes(rollout, goal)
    if goal.corrects and len(run.tally):
        corrector = Corrector(goal, Resets(job, seeded=False))
        correction = corrector.correct({0: run}, {0: measure(goal, run, episodes, critics)})[0]
    return Judging(goal, goal.level, correction).judge(run, outcome, notes).result


def _whole_episodes(rollout: Rollout, goal: Goal) -> Played:
    """Leave out the run's last episode if that was cut short, which biases no mean of the rest."""
    tally, source = rollout._tally(), rollout._job.source
    whole = tally.endings != Ending.INTERRUPTED
    if whole.any() and not whole[:-1].all():
        Finding(
            f"{np.sum(~whole[:-1]):,} of {len(tally):,} episodes were too long to finish, so the "
            "scores leave them out. Pass n_episodes to let every episode end.",
            serious=goal.score != START_VALUE,
        ).note()
    facts = rollout._n_steps, source.time_limit, rollout.settings, rollout.notes
    return Played(tally[whole], [], source.frames, *facts, np.flatnonzero(whole))
