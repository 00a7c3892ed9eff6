"""A 95 % interval for the start value, allowing for the features' bias as well as noise.

Observed returns are noisy but unbiased, whatever the features. So the interval is the returns'
confidence interval, stretched to hold the fitted value. Where the returns say little (few
episodes, or another policy's), it also holds the interval of the fit's own sampling noise.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import stdtrit

from gtd_lpd.features.base import Kind
from gtd_lpd.mspbe.fitting.fit import ValueFit
from gtd_lpd.mspbe.fitting.prior import Prior, known_zeros
from gtd_lpd.mspbe.fitting.selection import ROUGH
from gtd_lpd.mspbe.moments.build import moments_of
from gtd_lpd.mspbe.moments.design import Design
from gtd_lpd.mspbe.moments.totals import Totals
from gtd_lpd.mspbe.solver.scan import Scan
from gtd_lpd.mspbe.solver.solve import minimise
from gtd_lpd.saddle.linalg import Vector
from gtd_lpd.trust.influence import Influence

ENOUGH_EPISODES = 30
Span = tuple[float, float]


@dataclass(frozen=True)
class StartEstimate:
    """The start value and the evidence on it.

    Attributes
    ----------
    observed
        The interval from the returns alone; None where they are no guide.
    influence
        None where the returns are enough.
    scale
        The deviation of the fitted values over the data.
    """

    value: float
    interval: Span
    observed: Span | None
    influence: Influence | None
    scale: float

    @classmethod
    def of(cls, fit: ValueFit) -> StartEstimate:
        design, totals, weights = fit.design, fit.totals, fit.solve.weights
        value = float(totals.starts @ weights / totals.n_episodes)
        values = design.rows @ weights
        off_policy, few = design.policy is not None, totals.n_episodes < ENOUGH_EPISODES
        influence = Influence.of(fit) if off_policy or few else None
        # A table has no bias to look for, and its own noise is far below that of such returns.
        usable = not design.is_q and not (design.kind is Kind.TABLE and influence is not None)
        observed = _from_returns(fit, values) if usable else None

        spans = [(value, value)]
        if observed is not None:
            spans.append(observed)
        if influence is not None:
            spans.append(_from_fit(fit, values, value, influence))
        margin = _unseen_ending(fit, values) + 1e-7 * abs(value)
        low, high = min(s[0] for s in spans) - margin, max(s[1] for s in spans) + margin
        if not design.chain.in_order or (off_policy and influence and influence.uncovered > 0.5):
            low, high = -math.inf, math.inf
        return cls(value, (low, high), observed, influence, float(values[design.now].std()))


def _quantile(count: int) -> float:
    return float(stdtrit(max(count - 1, 1), 0.975))


def _start_values(design: Design, values: Vector) -> Vector:
    return design.value_of[design.chain.starts] @ values


def _cut_weight(design: Design) -> Vector:
    """Return the weight of the fit in each step's return, where it completes a cut-off one."""
    chain, ends = design.chain, np.zeros(len(design.now))
    ends[chain.tails] = design.discount[chain.tails]
    return Scan(design.gamma * chain.linked).backward(ends)


def _from_returns(fit: ValueFit, values: Vector) -> Span | None:
    """Return the confidence interval of the mean return; off-policy, the doubly robust one."""
    design, chain, totals = fit.design, fit.design.chain, fit.totals
    errors = design.return_errors(values)
    with np.errstate(over="ignore", invalid="ignore"):  # long products of ratios
        mean = (totals.seen_return + totals.unseen_return @ fit.solve.weights) / totals.n_episodes
        corrections = np.add.reduceat(design.return_weights * design.td_errors(values), chain.heads)
        returns = _start_values(design, values) + corrections[chain.is_episode]
        # One episode has no variance of its own; the scatter of all steps' returns stands in.
        spread = returns.std(ddof=1) if len(returns) > 1 else math.sqrt(np.mean(errors**2))
    quantile = _quantile(len(returns)) if len(returns) > 1 else 2.0
    half = quantile * spread / math.sqrt(totals.n_episodes)

    # A cut-off return inherits the fit's error e. The steps' returns show (1 - cut) e of it.
    cut = _cut_weight(design)
    by_block = np.bincount(chain.blocks, errors - errors.mean())
    noise = _quantile(len(by_block)) * math.sqrt(by_block @ by_block / len(errors) / fit.n)
    inherited = cut[chain.starts].mean() / max(1 - cut.mean(), 1e-3)
    half += inherited * (abs(errors.mean()) + noise)
    return (float(mean - half), float(mean + half)) if math.isfinite(mean + half) else None


def _from_fit(fit: ValueFit, values: Vector, value: float, influence: Influence) -> Span:
    design, n_episodes = fit.design, fit.totals.n_episodes
    starts, visited = _start_values(design, values), values[design.now]
    # One episode cannot show how start states vary, so assume as much as all states do.
    spread = _quantile(len(starts)) * starts.std(ddof=1) if len(starts) > 1 else 2 * visited.std()
    noise = _quantile(influence.n_groups) * math.sqrt(influence.variance)
    half = math.hypot(spread / math.sqrt(n_episodes), noise)
    if design.policy is not None:
        value_range = max(np.ptp(np.append(visited, 0.0)), np.abs(design.chain.data.rewards).max())
        if value_range == 0 and influence.uncovered > 0.01:
            return -math.inf, math.inf  # nothing in the log hints at the size of a reward
        # The logged bias is doubled, since it is only a stand-in for the target's.
        half += influence.uncovered * value_range + (
            0.0 if design.kind is Kind.TABLE else 2 * _logged_bias(fit)
        )
    return value + min(influence.shrinkage, 0.0) - half, value + max(
        influence.shrinkage, 0.0
    ) + half


def _logged_bias(fit: ValueFit) -> float:
    """Return how far these features miss the logging policy's start value, which can be checked."""
    design = Design.of(fit.design.chain, fit.encoder, fit.design.gamma, None)
    totals = Totals.of(design)
    prior = Prior.of(fit.prior.visits, design, totals, known_zeros(design, None, totals))
    weights = minimise(prior.applied_to(moments_of(design, fit.decay)), ROUGH, prior.center).weights
    miss = totals.seen_return + (totals.unseen_return - totals.starts) @ weights
    return abs(float(miss)) / totals.n_episodes


def _unseen_ending(fit: ValueFit, values: Vector) -> float:
    """If no episode terminated, allow for an ending too rare to have been seen in n steps."""
    if fit.totals.n_terminated:
        return 0.0
    design, hazard = fit.design, 3 / fit.n
    cut = _cut_weight(design)[design.chain.heads].mean()
    return float(cut * np.abs(values[design.now]).mean() * hazard / (1 - design.gamma + hazard))
