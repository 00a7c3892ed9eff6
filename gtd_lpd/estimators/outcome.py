"""What an estimator is, and the last steps to its score, which are the same for all."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

import numpy as np

from gtd_lpd._notes import Finding
from gtd_lpd.data.chain import Chain
from gtd_lpd.inference.bounds import own_bounds, return_bounds
from gtd_lpd.inference.coverage import Coverage
from gtd_lpd.inference.score import FEWEST_EPISODES, Estimate, Score
from gtd_lpd.mspbe.fit import Fitted
from gtd_lpd.mspbe.function import ValueFunction
from gtd_lpd.mspbe.prepared import Prepared
from gtd_lpd.mspbe.returns import cut_weights
from gtd_lpd.mspbe.select import Candidate

_SOLVER_ERROR = 1e-7  # relative; all that is left where nothing is random


@dataclass(frozen=True, eq=False)
class Outcome:
    """All that a result is made from.

    Attributes
    ----------
    fitted
        Its episodes and its returns are the real ones, even if the fit was to simulated steps.
    estimates, findings, settings
        What this estimator adds to those that every result has.
    inherited
        On-policy, how wrong the mean return may be, either way, since the fit completes it.
    """

    fitted: Fitted
    function: ValueFunction
    score: Score
    estimates: dict[str, Estimate] = field(default_factory=dict)
    findings: tuple[Finding, ...] = ()
    settings: dict[str, Any] = field(default_factory=dict)
    inherited: float = 0.0


class Estimator(Protocol):
    """A way to a policy's values."""

    @property
    def prepared(self) -> Prepared:
        """The episodes to fit."""

    def candidates(self) -> list[Candidate]:
        """Return the features to try, each with the policy's view of the steps."""

    def judge(self, fitted: Fitted) -> Outcome:
        """Turn the fit into `Terms`, and those into a `Score`."""


def with_coverage(fitted: Fitted, score: Score, coverage: Coverage, effective_size: float) -> Score:
    """Return the score with this coverage, and with how wrong an uncovered value could be."""
    values, rewards = fitted.sample.steps, fitted.episodes.sample.data.rewards
    reach = float(max(np.ptp(np.append(values, 0.0)), np.abs(rewards).max()))
    coverage = replace(coverage, value_range=reach, effective_size=effective_size)
    return replace(score, coverage=coverage)


def finished(fitted: Fitted, score: Score, *, own: bool = False) -> Score:
    """Add what any log leaves in doubt, and the bounds that its rewards set.

    It is the policy's `own` if that made it.
    """
    plan, returns = fitted.fit.plan, fitted.fit.returns
    pairing = replace(score.pairing, length=returns.n_steps / returns.n_episodes)
    score = replace(score, pairing=pairing)
    if not fitted.episodes.sample.in_order:
        return score.widened(math.inf, math.inf)
    unlogged = math.isinf(score.interval[1])
    margin = unseen_ending(fitted, own) + _SOLVER_ERROR * abs(score.value)
    bounds = return_bounds(returns.rewards, plan.gamma, unlogged=unlogged, horizon=plan.horizon)
    if own and not unlogged:
        bounds = own_bounds(returns.rewards, plan.gamma, plan.horizon)
    return replace(score.widened(margin, margin), bounds=bounds)


def unseen_ending(fitted: Fitted, own: bool) -> float:
    """If no episode terminated, allow for an ending too rare to have been seen in n steps.

    Not so for the mean of a policy's own whole episodes, where any rare event could be missing.
    """
    plan, returns, chain = fitted.fit.plan, fitted.fit.returns, fitted.episodes.sample
    if own and returns.n_finished >= FEWEST_EPISODES:
        return 0.0
    # The bound on the expected count of what never happened, which at 95 % is the rule of three.
    unseen = -math.log1p(-plan.level)
    hazard = unseen / returns.n_steps
    if returns.n_terminated:
        watched = returns.n_episodes * (plan.horizon or 1)
        if not (hazard := min(_later_endings(chain, plan.horizon), unseen / watched)):
            return 0.0
    cut = 1.0 if plan.horizon else cut_weights(chain, plan.gamma)[chain.heads].mean()
    stopping = 1 - plan.gamma + 1 / (plan.horizon or math.inf)
    return float(cut * np.abs(fitted.sample.steps).mean() * hazard / (stopping + hazard))


def _later_endings(chain: Chain, horizon: int | None) -> float:
    """Return the rate of termination, if every one came after the horizon; otherwise 0.

    They could have come sooner, which the returns do not show.
    """
    tails = chain.tails[chain.is_episode]
    early = chain.data.terminated[tails] & (tails - chain.starts < (horizon or math.inf))
    return 0.0 if early.any() or not horizon else float(chain.data.terminated.mean())
