"""How the start value depends on each step of the data, and on the prior.

The start value is s'theta with A theta = b, so it is w'b where A'w = s. That makes it a weighted
sum of the rewards, and a step's weight says how much the target policy would use that step.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gtd_lpd._arrays import Vector
from gtd_lpd.features.base import Kind
from gtd_lpd.inference.terms import WeightedSteps
from gtd_lpd.mspbe.design import Design, Predictions
from gtd_lpd.mspbe.fit import Fit, Fitted
from gtd_lpd.mspbe.induction import Induction, Stage
from gtd_lpd.mspbe.moments import Moments
from gtd_lpd.mspbe.returns import cut_weights, step_returns

_CLOSED = 0.9  # the chance of ending on the prior, from an entry with no logged way out
_MOST_LEVERAGE = 0.5  # that of two steps which share an entry of a table


class _TablePrior(NamedTuple):
    """A table's prior is made of logged returns. The weights are those of each entry's."""

    weights: Vector
    center: Vector
    constant: float

    @classmethod
    def of(cls, fit: Fit, design: Design, on_prior: Vector) -> _TablePrior:
        copies = design.copies or 1
        weight, visits = (
            sums.reshape(-1, copies).sum(axis=1) for sums in (on_prior, fit.totals.visits)
        )
        weights = np.repeat(fit.totals.n * weight / (visits + 1), copies)
        return cls(weights, fit.prior.center, fit.totals.constant)

    def errors(self, design: Design) -> Vector:
        """Return each step's weighted error in those returns."""
        chain, entry = design.chain, design.rows.indices[design.now]
        returns = (
            step_returns(chain, design.gamma) + cut_weights(chain, design.gamma) * self.constant
        )
        return self.weights[entry] * (returns - self.center[entry])


@dataclass(frozen=True, eq=False)
class Influence:
    """What the adjoint w says about the start value. Called on a batch, it weighs the steps.

    Attributes
    ----------
    stages, shrinkage, determined
        As in the `Adjoint`. The shrinkage includes that from steps which are used at every time.
    usable : (d,) array
        The sums of the features' squares, with the prior's pseudo-visits unless in a table.
    occupancy : (d,) array
        In a table, the target's expected discounted visits to each entry.
    looped : (d,) array
        The part of that which ends in a closed loop of visited entries.
    on_prior
        The share of the start value that rests on the prior.
    """

    stages: list[Stage]
    decay: float
    usable: Vector
    prior: _TablePrior | None
    occupancy: Vector
    looped: Vector
    on_prior: float
    shrinkage: float
    determined: bool

    @classmethod
    def of(cls, fitted: Fitted) -> Influence:
        fit, design = fitted.fit, fitted.sample.solved
        (stages, shrinkage, determined), floor, prior = fit.adjoint(), fit.system.floor, None
        once = w = np.sum([stage.w for stage in stages], axis=0)
        visits, table = fit.totals.weighted_visits / fit.totals.n, fit.kind is Kind.TABLE
        if table and fit.basis.off_policy and isinstance(fit.solve, Induction):
            shrinkage -= _loop_bias(design, fit.solve.moments, stages)
        elif table and fit.basis.off_policy and floor:
            # A walk goes round a closed loop of rare entries until the prior ends it. It counts
            # once, or its few steps would outweigh all others.
            closed = (fit.ending_on_prior() > _CLOSED) & (visits > 0)
            once = np.where(closed, w / (1 + visits / floor), w)
            stages, prior = [stages[0]._replace(w=once)], _TablePrior.of(fit, design, floor * w)
        return cls(
            stages,
            fit.decay,
            fit.totals.usable + (not table) * fit.prior.visits,
            prior,
            occupancy=once * (visits + floor),
            looped=floor * w * (once != w),
            on_prior=abs(float(floor * w @ fit.prior.unit)),
            shrinkage=float(shrinkage),
            determined=determined,
        )

    def __call__(self, values: Predictions) -> WeightedSteps:
        design = values.solved
        rows, trace = design.rows, design.trace(self.decay)
        weights, weighted = np.zeros((2, len(design.now)))
        for now, later, w in self.stages:
            own = trace.forward(design.ratio * (rows @ w)[design.now])
            errors = design.rewards + design.ahead @ (rows @ later) - (rows @ now)[design.now]
            weights, weighted = weights + own, weighted + own * errors
        if len(self.stages) > 1:
            errors = weighted / np.where(weights == 0, np.inf, weights)
        other = self.prior.errors(design) if self.prior else 0.0
        return WeightedSteps(weights, self._left_out(design, errors), other)

    def _left_out(self, design: Design, errors: Vector) -> Vector:
        """Return the TD errors as they would be with each step left out of the fit.

        A step's leverage is taken from the diagonal of C, which is all of C in a table.
        """
        leverage = (design.squares @ (1 / np.where(self.usable, self.usable, np.inf)))[design.now]
        enlarged = errors / (1 - np.minimum(leverage, _MOST_LEVERAGE))
        repeated = (leverage < 1) & (design.ratio > 0)
        if design.kind is not Kind.TABLE or not repeated.any():
            return enlarged
        # With signs that depend only on the step, single visits add up as independent noise would,
        # and cancel between two policies that share them.
        signs = np.random.default_rng(0).choice([-1.0, 1.0], len(errors))
        return np.where(repeated, enlarged, signs * np.sqrt(np.mean(errors[repeated] ** 2)))


def _loop_bias(design: Design, moments: Moments, stages: list[Stage]) -> float:
    """Estimate the bias of a table from using each logged step at every time, to second order.

    A step that loops back to its own entry adds to that entry's later visits, and so to the weight
    of its own later errors.
    """
    entries, ahead = design.rows.indices[design.now], design.ahead @ design.rows
    loops = design.ratio * ahead.multiply(design.rows[design.now]).sum(axis=1)
    steps = np.flatnonzero(loops)
    entries, ahead, ratios = entries[steps], ahead[steps], design.ratio[steps]
    visits = moments.C.diagonal()[entries]
    staying, shares = (
        1 - moments.A.diagonal()[entries] / visits,
        loops[steps] / (moments.n * visits),
    )
    bias, later_errors = 0.0, np.zeros(len(steps))
    for now, later, w in reversed(stages):
        bias += (shares * w[entries]) @ later_errors
        errors = design.rewards[steps] + ahead @ later - now[entries]
        later_errors = ratios * errors + staying * later_errors
    return bias / len(design.now)
