"""How the start value depends on each step of the data, and on the prior.

The start value is s'theta with A theta = b, so it is w'b where A'w = s. That makes it a weighted
sum of the rewards, and a step's weight says how much the target policy would use that step.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from gtd_lpd.features.base import Kind
from gtd_lpd.mspbe.fitting.fit import ValueFit
from gtd_lpd.mspbe.fitting.induction import Induction
from gtd_lpd.mspbe.fitting.selection import ROUGH
from gtd_lpd.mspbe.solver.scan import Scan
from gtd_lpd.mspbe.solver.solve import minimise
from gtd_lpd.mspbe.solver.system import MSPBEFit
from gtd_lpd.saddle.linalg import Matrix, Vector
from gtd_lpd.trust.horizon import over_stages

# A table's rare entries matter to its coverage. Other weights only size an interval.
_TABLE_TOL, _TOL = 1e-8, 3e-3
# On-policy, features other than tables have the returns to lean on as well.
_MAX_ITER, _ON_POLICY_MAX_ITER = 3000, 500
_CLOSED = 0.9  # the chance of ending on the prior, from an entry with no logged way out
_UNSOLVED = 0.1  # the residual above which the data do not pin the weights down


@dataclass(frozen=True, eq=False)
class Influence:
    """What the weights of the steps say about the start value.

    Attributes
    ----------
    errors : (blocks,) array
        Each block's share in the start value's sampling error: its steps' weighted TD errors.
    effective_size
        The number of equally weighted steps that would be as informative.
    occupancy : (d,) array
        In a table, the target's expected discounted visits to each entry.
    looped : (d,) array
        The part of that which ends in a closed loop of visited entries.
    on_prior
        The share of the start value that rests on the prior.
    shrinkage
        What the prior, the penalties and an unfinished solve have taken from it.
    determined
        False if the weights could not be found, so that the data do not fix the start value.
    """

    errors: Vector
    effective_size: float
    occupancy: Vector
    looped: Vector
    on_prior: float
    shrinkage: float
    determined: bool

    @classmethod
    def of(cls, fit: ValueFit) -> Influence:
        fit = fit.pooled or fit
        design, system, weights = fit.design, fit.system, fit.solve.weights
        starts, visits = (
            fit.totals.starts / fit.totals.n_episodes,
            fit.totals.weighted_visits / fit.n,
        )
        from_prior: Vector | float = 0.0
        if isinstance(fit.solve, Induction):
            w, steps, errors, shrinkage = over_stages(fit.solve, design, starts)
            once, determined = w, True
        else:
            solved = _solve(fit, system.A.T, starts)
            once, w, determined = solved.weights, solved.weights, solved.residual < _UNSOLVED
            if design.kind is Kind.TABLE and fit.correction.off_policy and system.floor:
                # A walk goes round a closed loop of rare entries until the prior ends it. It counts
                # once, or its few steps would outweigh all others.
                closed = _solve(fit, system.A, np.full(len(w), system.floor)).weights > _CLOSED
                once = np.where(closed & (visits > 0), w / (1 + visits / system.floor), w)
                from_prior = _errors_of_the_prior(fit, system.floor * w)
            steps = design.trace(fit.decay).forward(design.ratio * (design.rows @ once)[design.now])
            unfitted = system.b - system.A @ weights + system.floor * (weights - system.center)
            errors, shrinkage = design.td_errors(design.rows @ weights), float(w @ unfitted)
        errors = steps * _enlarged(fit, errors) + from_prior
        return cls(
            errors=block_shares(fit, errors),
            effective_size=effective_size(fit, steps),
            occupancy=once * (visits + system.floor),
            looped=system.floor * w * (once != w),
            on_prior=abs(float(system.floor * w @ fit.prior.unit)),
            shrinkage=shrinkage,
            determined=determined,
        )


def block_shares(fit: ValueFit, errors: Vector) -> Vector:
    """Return each block's share in the error of a mean over all steps, given the sample's."""
    return np.bincount(fit.design.chain.blocks, errors) / math.sqrt(len(errors) * fit.n)


def effective_size(fit: ValueFit, weights: Vector) -> float:
    """Return the number of equally weighted steps that would be as informative as all of these."""
    logged = weights.reshape(fit.design.chain.repeats, -1).sum(axis=0)
    return float(abs(logged).sum() ** 2 / (logged @ logged or 1.0) * fit.n / len(weights))


def _solve(fit: ValueFit, A: Matrix, b: Vector) -> MSPBEFit:
    table, zero = fit.design.kind is Kind.TABLE, np.zeros_like(b)
    budget = _MAX_ITER if table or fit.correction.off_policy else _ON_POLICY_MAX_ITER
    settings = replace(ROUGH, tol=_TABLE_TOL if table else _TOL, max_iter=budget)
    return minimise(replace(fit.system, A=A, b=b, center=zero), settings, zero)


def _errors_of_the_prior(fit: ValueFit, on_prior: Vector) -> Vector:
    """Return each step's weighted error in the logged returns that a table's prior is made of."""
    design, copies = fit.design, fit.design.copies or 1
    weight, visits = (
        sums.reshape(-1, copies).sum(axis=1) for sums in (on_prior, fit.totals.visits)
    )
    entry = design.rows.indices[design.now]
    returns = Scan(design.gamma * design.chain.linked).backward(design.chain.data.rewards)
    errors = returns + design.cut_weights * fit.totals.constant - fit.prior.center[entry]
    return (fit.n * weight / (visits + 1))[entry // copies] * errors


def _enlarged(fit: ValueFit, errors: Vector) -> Vector:
    """Return the TD errors; in a table, as they would be with each step left out of the fit."""
    design = fit.design
    if design.kind is not Kind.TABLE:
        return errors
    visits = np.bincount(design.now, design.ratio > 0)[design.now] * fit.n / len(errors)
    repeated = (visits > 1) & (design.ratio > 0)
    if not repeated.any():
        return errors
    # With signs that depend only on the step, single visits add up as independent noise would,
    # and cancel between two policies that share them.
    signs = np.random.default_rng(0).choice([-1.0, 1.0], len(errors))
    typical = signs * np.sqrt(np.mean(errors[repeated] ** 2))
    return np.where(repeated, errors * visits / np.where(repeated, visits - 1, 1), typical)
