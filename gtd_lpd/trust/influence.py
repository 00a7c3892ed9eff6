"""How the start value depends on each step of the data, and on the prior.

The start value is s'theta with A theta = b, so it is w'b where A'w = s. That makes it a weighted
sum of the rewards, and a step's weight says how much the target policy would use that step.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from gtd_lpd._arrays import Matrix, Vector
from gtd_lpd.features.base import Kind
from gtd_lpd.mspbe.fitting.fit import ValueFit
from gtd_lpd.mspbe.fitting.induction import Induction
from gtd_lpd.mspbe.fitting.selection import ROUGH
from gtd_lpd.mspbe.moments.design import Design
from gtd_lpd.mspbe.solver.kernels import Scan
from gtd_lpd.mspbe.solver.solve import minimise
from gtd_lpd.mspbe.solver.system import MSPBEFit
from gtd_lpd.trust.tally import Steps

# A table's rare entries matter to its coverage. Other weights only size an interval.
_TABLE_TOL, _TOL = 1e-8, 3e-3
# On-policy, features other than tables have the returns to lean on as well.
_MAX_ITER, _ON_POLICY_MAX_ITER = 3000, 500
_CLOSED = 0.9  # the chance of ending on the prior, from an entry with no logged way out
_UNSOLVED = 0.1  # the residual above which the data do not pin the weights down
_MOST_LEVERAGE = 0.5  # that of two steps which share an entry of a table


class _TablePrior(NamedTuple):
    """A table's prior is made of logged returns. The weights are those of each entry's."""

    weights: Vector
    center: Vector
    constant: float

    def errors(self, design: Design) -> Vector:
        """Return each step's weighted error in those returns."""
        chain, entry = design.chain, design.rows.indices[design.now]
        returns = Scan(design.gamma * chain.linked).backward(chain.data.rewards)
        returns += design.cut_weights * self.constant
        return self.weights[entry] * (returns - self.center[entry])


@dataclass(frozen=True, eq=False)
class Influence:
    """What the adjoint w says about the start value. Called on a batch, it weighs the steps.

    Attributes
    ----------
    stages
        The weights of a step's own value, those of the next one's, and w. Backward induction has
        them for each step of the horizon.
    usable : (d,) array
        The sums of the features' squares, with the prior's pseudo-visits unless in a table.
    occupancy : (d,) array
        In a table, the target's expected discounted visits to each entry.
    looped : (d,) array
        The part of that which ends in a closed loop of visited entries.
    on_prior
        The share of the start value that rests on the prior.
    shrinkage
        What the prior, the penalties, an unfinished solve and reused steps have taken from it.
    determined
        False if the weights could not be found, so that the data do not fix the start value.
    """

    stages: list[tuple[Vector, Vector, Vector]]
    decay: float
    usable: Vector
    prior: _TablePrior | None
    occupancy: Vector
    looped: Vector
    on_prior: float
    shrinkage: float
    determined: bool

    @classmethod
    def of(cls, fit: ValueFit) -> Influence:
        fit = fit.pooled or fit
        system, totals, weights, prior = fit.system, fit.totals, fit.solve.weights, None
        starts, visits = totals.starts / totals.n_episodes, totals.weighted_visits / fit.n
        table = fit.design.kind is Kind.TABLE
        if isinstance(fit.solve, Induction):
            stages, moments = list(fit.solve.adjoints(starts)), fit.solve.moments
            shrinkage = sum(
                w @ (moments.b - moments.A @ later - moments.C @ (now - later))
                for now, later, w in stages
            )
            if table and fit.correction.off_policy:
                shrinkage -= _loop_bias(fit, stages)
            once = w = np.sum([stage[2] for stage in stages], axis=0)
            determined = True
        else:
            solved = _solve(fit, system.A.T, starts)
            once, w, determined = solved.weights, solved.weights, solved.residual < _UNSOLVED
            if table and fit.correction.off_policy and system.floor:
                # A walk goes round a closed loop of rare entries until the prior ends it. It counts
                # once, or its few steps would outweigh all others.
                closed = _solve(fit, system.A, np.full(len(w), system.floor)).weights > _CLOSED
                once = np.where(closed & (visits > 0), w / (1 + visits / system.floor), w)
                prior = _table_prior(fit, system.floor * w)
            unfitted = system.b - system.A @ weights + system.floor * (weights - system.center)
            stages, shrinkage = [(weights, weights, once)], w @ unfitted
        return cls(
            stages,
            fit.decay,
            totals.usable + (not table) * fit.prior.visits,
            prior,
            occupancy=once * (visits + system.floor),
            looped=system.floor * w * (once != w),
            on_prior=abs(float(system.floor * w @ fit.prior.unit)),
            shrinkage=float(shrinkage),
            determined=determined,
        )

    def __call__(self, design: Design) -> Steps:
        rows, trace = design.rows, design.trace(self.decay)
        weights, weighted = np.zeros((2, len(design.now)))
        for now, later, w in self.stages:
            own = trace.forward(design.ratio * (rows @ w)[design.now])
            errors = design.rewards + design.ahead @ (rows @ later) - (rows @ now)[design.now]
            weights, weighted = weights + own, weighted + own * errors
        if len(self.stages) > 1:
            errors = weighted / np.where(weights == 0, np.inf, weights)
        other = self.prior.errors(design) if self.prior else 0.0
        return Steps(weights, self._left_out(design, errors), other)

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


def _solve(fit: ValueFit, A: Matrix, b: Vector) -> MSPBEFit:
    table, zero = fit.design.kind is Kind.TABLE, np.zeros_like(b)
    budget = _MAX_ITER if table or fit.correction.off_policy else _ON_POLICY_MAX_ITER
    settings = replace(ROUGH, tol=_TABLE_TOL if table else _TOL, max_iter=budget)
    return minimise(replace(fit.system, A=A, b=b, center=zero), settings, zero)


def _loop_bias(fit: ValueFit, stages: list[tuple[Vector, Vector, Vector]]) -> float:
    """Estimate the bias of a table from using each logged step at every time, to second order.

    A step that loops back to its own entry adds to that entry's later visits, and so to the weight
    of its own later errors.
    """
    assert isinstance(fit.solve, Induction)
    design, moments = fit.design, fit.solve.moments
    entries, ahead = design.rows.indices[design.now], design.ahead @ design.rows
    loops = design.ratio * ahead.multiply(design.rows[design.now]).sum(axis=1)
    steps = np.flatnonzero(loops)
    entries, ahead, ratios = entries[steps], ahead[steps], design.ratio[steps]
    visits = moments.C.diagonal()[entries]
    staying, shares = 1 - moments.A.diagonal()[entries] / visits, loops[steps] / (fit.n * visits)
    bias, later_errors = 0.0, np.zeros(len(steps))
    for now, later, w in reversed(stages):
        bias += (shares * w[entries]) @ later_errors
        errors = design.rewards[steps] + ahead @ later - now[entries]
        later_errors = ratios * errors + staying * later_errors
    return bias / len(design.now)


def _table_prior(fit: ValueFit, on_prior: Vector) -> _TablePrior:
    copies = fit.design.copies or 1
    weight, visits = (
        sums.reshape(-1, copies).sum(axis=1) for sums in (on_prior, fit.totals.visits)
    )
    weights = np.repeat(fit.n * weight / (visits + 1), copies)
    return _TablePrior(weights, fit.prior.center, fit.totals.constant)
