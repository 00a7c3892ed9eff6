"""How the start value depends on each step of the data, and on the prior.

The start value is s'theta with A theta = b, so it is w'b where A'w = s. That makes it a weighted
sum of the rewards, and a step's weight says how much the target policy would use that step.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from gtd_lpd.features.base import Kind
from gtd_lpd.mspbe.fitting.fit import ValueFit
from gtd_lpd.mspbe.fitting.selection import ROUGH
from gtd_lpd.mspbe.solver.solve import minimise
from gtd_lpd.saddle.linalg import Vector


@dataclass(frozen=True)
class Influence:
    """What the weights of the steps say about the start value.

    Attributes
    ----------
    variance, n_groups
        The sampling variance that the steps give it, and the groups that was estimated from.
    effective_size
        The number of equally weighted steps that would be as informative.
    uncovered
        The share of it that rests on states or actions with no data.
    shrinkage
        How far the prior, the penalties and an unfinished solve have moved it.
    """

    variance: float
    n_groups: int
    effective_size: float
    uncovered: float
    shrinkage: float

    @classmethod
    def of(cls, fit: ValueFit) -> Influence:
        design, system, weights = fit.design, fit.system, fit.solve.weights
        zero = np.zeros_like(weights)
        starts = fit.totals.starts / fit.totals.n_episodes
        adjoint = replace(system, A=system.A.T, b=starts, center=zero)
        tol = 1e-8 if design.kind is Kind.TABLE else 1e-3
        # On-policy, other features have the returns to lean on as well, so a rough w will do.
        budget = 3000 if design.kind is Kind.TABLE or design.policy is not None else 500
        solved = minimise(adjoint, replace(ROUGH, tol=tol, max_iter=budget), zero)
        w = solved.weights
        share = design.trace(fit.decay).forward(design.ratio * (design.rows @ w)[design.now])

        errors = _inflated(fit, design.td_errors(design.rows @ weights))
        scores = np.bincount(design.chain.blocks, share * errors)
        n_sample = len(share)
        size = np.abs(share).sum() ** 2 / (share @ share or 1.0) * fit.n / n_sample
        unfitted = system.b - system.A @ weights + system.floor * (weights - system.center)
        from_prior = abs(float(system.floor * w @ fit.prior.unit))
        return cls(
            # If the data do not pin w down, they do not pin the start value down either.
            variance=float(scores @ scores / (n_sample * fit.n))
            if solved.residual < 0.1
            else np.inf,
            n_groups=len(scores),
            effective_size=float(size),
            uncovered=min(1.0, from_prior + _unlogged(fit, share)),
            shrinkage=float(w @ unfitted),
        )


def _inflated(fit: ValueFit, errors: Vector) -> Vector:
    """Undo a table's overfitting: an entry fitted to one visit has no TD error left."""
    design = fit.design
    if design.kind is not Kind.TABLE:
        return errors
    visits = np.bincount(design.now, design.ratio > 0)[design.now] * fit.n / len(errors)
    repeated = (visits > 1) & (design.ratio > 0)
    if not repeated.any():
        return errors
    typical = np.sqrt(np.mean(errors[repeated] ** 2))
    return np.where(repeated, errors * np.sqrt(visits / np.maximum(visits - 1, 1e-3)), typical)


def _unlogged(fit: ValueFit, share: Vector) -> float:
    """Return the weight of target actions that the log lacks, where the prior does not show it."""
    design = fit.design
    if (
        design.policy is None
        or design.actions is None
        or (design.is_q and design.kind is Kind.TABLE)
    ):
        return 0.0
    n, k = len(share), design.policy.shape[1]
    horizon = max(float(np.abs(share).mean()), 1.0)
    never = np.bincount(design.actions, minlength=k) == 0
    # Ratios average 1 if the logging policy can take every action that the target can.
    shortfall = 1 - design.ratio.mean() - 4 * design.ratio.std() / np.sqrt(n)
    weight = horizon * max(design.policy[:n, never].sum() / n, shortfall)
    logged = design.chain.data.behavior_prob
    if design.kind is not Kind.TABLE or logged is None:
        return weight
    chances = np.zeros((design.rows.shape[0], k))
    chances[design.now, design.actions] = logged
    missing = (design.policy[:n] * (chances == 0)[design.now]).sum(axis=1)
    # A minor action missed by chance is only sampling noise. Not so a main one, or one that the
    # logging policy never takes there, as when the logged actions' chances sum to 1.
    # Low ratios over the whole run confirm that it is not just missing from the sample.
    thin = design.rows @ (fit.totals.weighted_visits < 0.7 * fit.totals.visits) > 0
    lacking = (missing > 0.4) & thin[design.now] | (chances.sum(axis=1) > 1 - 1e-5)[design.now]
    return max(weight, float(np.abs(share) @ (missing * lacking) / n))
