"""The start value, with a 95 % interval that allows for the features' bias as well as noise.

Observed returns are noisy but unbiased, whatever the features, so on-policy they give the
interval. Where they say little (few episodes, or another policy's), it comes from the fit's own
sampling noise, and widens by what the log does not cover.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from gtd_lpd.features.base import Kind
from gtd_lpd.mspbe.fitting.fit import ValueFit
from gtd_lpd.saddle.linalg import Vector
from gtd_lpd.trust.bias import bias_allowance
from gtd_lpd.trust.bounds import return_bounds
from gtd_lpd.trust.estimates import (
    ENOUGH_EPISODES,
    Estimate,
    episode_returns,
    mean_return,
    quantile,
    weighted_importance_sampling,
    weights_are_steady,
)
from gtd_lpd.trust.horizon import later_endings
from gtd_lpd.trust.influence import Influence
from gtd_lpd.trust.table_coverage import Coverage, table_coverage
from gtd_lpd.trust.walks import walk_coverage

_MOSTLY_UNCOVERED = 0.5  # from which the log says nothing of the start value
_TILE_PRIOR = 0.02  # tiles lean this much on the prior even where the data are good
_SOLVER_ERROR = 1e-7  # relative; all that is left where nothing is random
_UNSEEN_EVENTS = 3  # the rule of three: a 95 % bound on the expected count of what never happened


@dataclass(frozen=True, eq=False)
class StartEstimate:
    """The start value and the evidence on it.

    Attributes
    ----------
    estimate
        What is reported.
    fitted
        The fit's mean over the start states.
    errors : (blocks,) array
        Each block of the chain's share in the sampling error. The variance is their sum of
        squares, and two fits to the same steps can be compared block by block.
    checks
        Estimates from whole episodes, by name, and `steady` says if their intervals hold.
    influence, coverage
        None where the returns are enough, and on-policy.
    scale
        The deviation of the fitted values over the data.
    gap
        What the interval allows on each side for the uncovered share.
    """

    estimate: Estimate
    fitted: float
    errors: Vector
    checks: dict[str, Estimate]
    steady: bool
    influence: Influence | None
    coverage: Coverage | None
    scale: float
    gap: float = 0.0

    @classmethod
    def of(cls, fit: ValueFit, *, by_returns: bool = False) -> StartEstimate:
        """Judge a fit. On-policy, `by_returns` reports the mean return, whatever the features."""
        values = fit.design.rows @ fit.solve.weights
        on_policy = fit.design.choices is None
        found = _on_policy(fit, values, by_returns) if on_policy else _off_policy(fit, values)
        value, (low, high) = found.estimate.value, found.estimate.interval
        margin = _unseen_ending(fit, values) + _SOLVER_ERROR * abs(value)
        low, high = low - margin, high + margin
        if not fit.design.chain.in_order:
            return replace(found, estimate=Estimate(value, (-math.inf, math.inf)))
        gamma, unlogged = fit.design.gamma, math.isinf(high)
        bounds = return_bounds(fit.totals.rewards, gamma, unlogged=unlogged, horizon=fit.horizon)

        def within(value: float, *interval: float) -> Estimate:
            value, low, high = np.clip([value, *interval], *bounds).tolist()
            return Estimate(value, (low, high))

        checks = {name: within(e.value, *e.interval) for name, e in found.checks.items()}
        return replace(found, estimate=within(value, low, high), checks=checks)


def _on_policy(fit: ValueFit, values: Vector, by_returns: bool) -> StartEstimate:
    design, fitted = fit.design, fit.totals.start_value(fit.solve.weights)
    table = design.kind is Kind.TABLE
    few = fit.totals.n_episodes < ENOUGH_EPISODES and not by_returns
    # A table has no bias to look for, and its own noise is far below that of a few returns.
    observed = None if table and few else mean_return(fit, values)
    influence = Influence.of(fit) if few else None
    spans = [] if observed is None else [observed.interval]
    if influence is None:
        errors = _by_block(fit, episode_returns(design, values))
    else:
        errors, half = _sampling_error(fit, values, influence, 0.0)
        spans.append(_widened(fitted, half, influence.shrinkage))
    # Learned features leave a bias at the start states that enough returns do not have.
    by_returns = by_returns or (fit.prior.is_learned and not few)
    value = observed.value if by_returns and observed else fitted
    checks = {} if observed is None else {"returns": observed}
    scale = float(design.step_values(values).std())
    return StartEstimate(
        _holding(value, spans), fitted, errors, checks, True, influence, None, scale
    )


def _off_policy(fit: ValueFit, values: Vector) -> StartEstimate:
    design, fitted = fit.design, fit.totals.start_value(fit.solve.weights)
    influence, visited = Influence.of(fit), design.step_values(values)
    exact = design.kind is Kind.TABLE and fit.correction is not None and not fit.correction.network
    if exact:
        coverage = table_coverage(fit.pooled or fit, influence)
    else:
        coverage = walk_coverage(fit)
        coverage = replace(coverage, states=max(coverage.states, influence.on_prior - _TILE_PRIOR))

    checks, steady = {}, False
    if design.choices is not None and design.choices.logged_ratios:
        found = weighted_importance_sampling(design), mean_return(fit, values)
        names = ("weighted_is", "doubly_robust")
        checks = {name: e for name, e in zip(names, found, strict=True) if e is not None}
        steady = weights_are_steady(design) and "doubly_robust" in checks
        if not steady:  # the episodes that would carry most of the weight were not seen
            checks = {name: Estimate.around(e.value, math.inf) for name, e in checks.items()}

    errors, half = _sampling_error(fit, values, influence, coverage.variance)
    value_range = max(np.ptp(np.append(visited, 0.0)), np.abs(design.chain.data.rewards).max())
    half += (gap := float(coverage.uncovered * value_range))
    if coverage.uncovered > _MOSTLY_UNCOVERED or (coverage.uncovered and not value_range):
        half = math.inf
    below, above = (0.0, 0.0) if exact or steady else bias_allowance(fit, values, fitted)
    low, high = _widened(fitted, half, influence.shrinkage + coverage.shift)
    spans = [(low - below, high + above)]
    if steady and not exact:
        spans.append(checks["doubly_robust"].interval)
    estimate, scale = _holding(fitted, spans), float(visited.std())
    return StartEstimate(estimate, fitted, errors, checks, steady, influence, coverage, scale, gap)


def _by_block(fit: ValueFit, per_episode: Vector) -> Vector:
    """Return each block's share in the error of a mean over episodes."""
    blocks, count = fit.design.chain.blocks, len(per_episode)
    deviations = (per_episode - per_episode.mean()) / math.sqrt(count * max(count - 1, 1))
    shares = np.bincount(blocks[fit.design.chain.starts], deviations, blocks[-1] + 1)
    return shares * math.sqrt(count / fit.totals.n_episodes)


def _sampling_error(
    fit: ValueFit, values: Vector, influence: Influence, more_variance: float
) -> tuple[Vector, float]:
    """Return each block's share in the fit's error, and half the interval that they give."""
    design = fit.design
    starts = design.state_values(values)[design.chain.starts]
    from_starts = _by_block(fit, starts)
    from_steps = influence.errors * math.sqrt(len(design.now) / fit.n)
    errors = from_starts + from_steps
    half = quantile(len(errors)) * math.sqrt(errors @ errors + more_variance)
    if len(starts) < ENOUGH_EPISODES:
        # One episode cannot show how start states vary, so assume as much as all states do.
        spread = quantile(len(starts)) * math.sqrt(from_starts @ from_starts)
        spread = spread if len(starts) > 1 else 2 * design.step_values(values).std()
        noise = quantile(len(errors)) * math.sqrt(from_steps @ from_steps + more_variance)
        half = math.hypot(spread, noise)
    return errors, half if influence.determined else math.inf


def _widened(value: float, half: float, shift: float) -> tuple[float, float]:
    return value + min(shift, 0.0) - half, value + max(shift, 0.0) + half


def _holding(value: float, spans: list[tuple[float, float]]) -> Estimate:
    ends = [value, *(end for span in spans for end in span)]
    return Estimate(value, (min(ends), max(ends)))


def _unseen_ending(fit: ValueFit, values: Vector) -> float:
    """If no episode terminated, allow for an ending too rare to have been seen in n steps."""
    design, hazard = fit.design, _UNSEEN_EVENTS / fit.n_logged
    if fit.totals.n_terminated:
        watched = fit.totals.n_episodes * (fit.horizon or 1)
        if not (hazard := min(later_endings(design.chain), _UNSEEN_EVENTS / watched)):
            return 0.0
    cut = 1.0 if fit.horizon else design.cut_weights[design.chain.heads].mean()
    typical = np.abs(design.step_values(values)).mean()
    stopping = 1 - design.gamma + 1 / (fit.horizon or math.inf)
    return float(cut * typical * hazard / (stopping + hazard))
