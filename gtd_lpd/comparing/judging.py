"""One policy's result, with the score to pair it with others. Workers run these."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gtd_lpd._arrays import Vector
from gtd_lpd._notes import keeping_notes
from gtd_lpd.data import Transitions
from gtd_lpd.data.episodes import Stream, sample_size
from gtd_lpd.data.provenance import as_read
from gtd_lpd.data.transitions import check_has_actions
from gtd_lpd.mspbe.fitting.fixed_length import by_the_clock
from gtd_lpd.mspbe.fitting.plan import Plan
from gtd_lpd.mspbe.function import ValueFunction
from gtd_lpd.offpolicy.choice import evaluate_on, learn_ahead
from gtd_lpd.offpolicy.log import Log
from gtd_lpd.policies.adapt import model_settings
from gtd_lpd.policies.recorded import target_of
from gtd_lpd.results import Evaluation
from gtd_lpd.results.assess import assess
from gtd_lpd.results.standings import LOGGED
from gtd_lpd.rollout.paired import PairedRun
from gtd_lpd.rollout.shelf import Filed, fetched
from gtd_lpd.trust.own_steps import judge_own_steps
from gtd_lpd.trust.score import Score

Judged = tuple[Evaluation, Score]


@dataclass(frozen=True, eq=False)
class LogJudge:
    """Fits any policy to one log, having done once what does not depend on the policy."""

    data: Transitions
    description: str
    log: Log
    deterministic: bool
    off_policy: str

    @classmethod
    def of(
        cls,
        plan: Plan,
        data: Transitions,
        more: Stream | None,
        deterministic: bool,
        off_policy: str,
        runnable: bool,
    ) -> LogJudge:
        """A simulator is of use only if some policy is `runnable` in it."""
        check_has_actions(data)
        log = Log.of(*by_the_clock(plan, data, more), off_policy=[False, True])
        log.prepared.share_rows()
        if runnable:
            learn_ahead(log, off_policy)
        return cls(data, as_read(data), log, deterministic, off_policy)

    def __call__(self, name: str, policy: Any) -> Judged:
        data = self.data
        with keeping_notes() as notes:
            target = None if name == LOGGED else target_of(policy, data, self.deterministic)
            outcome = evaluate_on(self.log, target, self.off_policy)
            settings = model_settings(policy, self.deterministic)
            return assess(outcome, settings, [*data.notes, *notes], self.description), outcome.score


def judge_run(plan: Plan, name: str, run: PairedRun | Exception) -> Judged:
    """Fit a policy to its own episodes. Its start value is their mean return, as that pairs."""
    if isinstance(run, Exception):
        raise run
    outcome = judge_own_steps(plan, *_sample_and_rest(run), run.frames, by_returns=True)
    result = assess(outcome, run.settings, run.notes)
    function = ValueFunction.of(outcome.fit)  # which takes the observations as they were kept
    returns = np.hstack([_returns(fetched(part), function, plan.gamma) for part in run.parts])
    return result, outcome.score.by_episode(*returns)


def _sample_and_rest(run: PairedRun) -> tuple[Transitions, Stream | None]:
    """Return a run whole, or if it did not fit in memory, its first steps and the others."""
    if not any(isinstance(part, Filed) for part in run.parts):
        return run.data, None
    ends = np.cumsum([len(part) for part in run.parts])
    count = max(int(np.sum(ends <= sample_size(run.frames.kept))), 1)
    head, rest = replace(run, parts=run.parts[:count]), run.parts[count:]
    return head.data, (lambda reduce: map(reduce, map(fetched, rest))) if rest else None


def _returns(data: Transitions, function: ValueFunction, gamma: float) -> tuple[Vector, Vector]:
    """Return each episode's discounted rewards, and the fit's value of what was cut off.

    The fit cannot say, since of a long run it keeps only some episodes, and not the same for all.
    """
    starts, horizon = np.flatnonzero(data.first), function.horizon or np.inf
    lengths = np.diff(starts, append=len(data))
    time, ends = np.arange(len(data)) - np.repeat(starts, lengths), starts + lengths - 1
    paid = np.add.reduceat(gamma**time * (time < horizon) * data.rewards, starts)
    cut, unpaid = ~data.terminated[ends] & (lengths < horizon), np.zeros(len(starts))
    if cut.any():
        rest = replace(function, t=lengths[cut]).values(data.next_obs[ends[cut]])[0]
        unpaid[cut] = gamma ** lengths[cut] * rest
    return paid, unpaid
