"""The steps that take luck out of runs: critics, asking the policy again, and further resets."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from gtd_lpd._arrays import Vector
from gtd_lpd._notes import keeping_notes
from gtd_lpd.data.episodes import Episodes
from gtd_lpd.estimators.luck.measure import Critics, Measured
from gtd_lpd.inference.luck import FOLDS, Luck
from gtd_lpd.inference.score import ENOUGH_EPISODES
from gtd_lpd.mspbe.prepared import Prepared
from gtd_lpd.rollout.again import Asker, Resets
from gtd_lpd.rollout.job import Job
from gtd_lpd.rollout.series import Played
from gtd_lpd.rollout.tally import Ending, Tally
from gtd_lpd.running.goal import Goal
from gtd_lpd.running.judge import Correction, outcomes_of


def critics_for(goal: Goal, episodes: Episodes, *, random: bool) -> Critics:
    """Return critics in the features that the fit will try first."""
    assert goal.plan is not None
    encoder = Prepared.as_they_are(goal.plan, episodes, off_policy=[False]).encoders[False][0]
    return Critics.of(episodes.held, encoder, goal.scoring.gamma, random=random)


def critics_of_draws(goal: Goal, episodes: Episodes, job: Job) -> Critics:
    """Return critics if the policy draws its actions. Otherwise they may never be needed."""
    held = episodes.held
    if not episodes.more and held.first.sum() < ENOUGH_EPISODES:
        return Critics()
    return critics_for(goal, episodes, random=True) if Asker(job).is_random(held) else Critics()


def draws_matter(tally: Tally, draws: Vector) -> bool:
    """Whether the luck of the draws in these episodes explains enough of any score."""
    whole = tally.endings != Ending.INTERRUPTED
    luck = Luck(np.flatnonzero(whole) % FOLDS, draws[whole], draws[whole, :0])
    return any(luck.draws_pay(each) for each in outcomes_of(tally[whole]).values())


def measure(goal: Goal, run: Played, episodes: Episodes, critics: Critics) -> Measured:
    """Return the luck of a run whose tally has that of its draws, if the critics judge those."""
    tally = run.tally
    found = Measured.of(outcomes_of(tally), run.numbers, tally.starts, run.frames.kept)
    if not critics.members and found.needs_critics(run.n_steps):
        critics = critics_for(goal, episodes, random=False)
    return found.with_critics(critics, tally.draws)


def measure_played(goal: Goal, run: Played, job: Job) -> Measured:
    """Return the luck of a run whose steps are all kept."""
    episodes = run.episodes
    critics = critics_of_draws(goal, episodes, job)
    if draws := critics.draws:
        parts = iter(range(len(run.parts)))
        sums = episodes.parts(lambda data: draws(data, Asker(job, next(parts))))
        run = run.with_draws(np.concatenate(sums))
    return measure(goal, run, episodes, critics)


@dataclass
class Corrector:
    """Makes further resets where they pay. Policies share them, so that their noise cancels."""

    goal: Goal
    resets: Resets
    _users: set[Any] = field(default_factory=set)

    def correct(
        self, runs: Mapping[Any, Played], measured: Mapping[Any, Measured]
    ) -> dict[Any, Correction]:
        """Return the correction of each run that has been measured."""
        wishes = {key: each.resets_wanted(runs[key].n_steps) for key, each in measured.items()}
        wanting = [key for key, (count, _) in wishes.items() if count]
        allowed = bool(wanting) and (self.goal.resets_any_env or self.resets.are_harmless)
        further = np.zeros(0)
        if allowed:
            most = min(Luck.most_resets(runs[key].n_steps) for key in wanting)
            further = self.resets.up_to(min(max(wishes[key][0] for key in wanting), most))
            self._users.update(wanting)
        found = {}
        for key, each in measured.items():
            with keeping_notes(warn=False) as notes:
                luck = (each.with_resets(further) if key in wanting else each).luck
            if key in wanting and self.resets.trouble:
                notes.append(
                    f"Further resets stopped after {len(further):,}, as {self.resets.trouble}."
                )
            settings: dict[str, Any] = {"extra_resets": len(self.resets) * (key in self._users)}
            if key in wanting and not allowed:
                settings["gain_from_resets"] = wishes[key][1]
            found[key] = Correction(luck, settings, notes)
        return found
