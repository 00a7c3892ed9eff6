"""Backward induction: one least-squares fit for each step of a horizon, each to all the data.

With k steps left, C theta[k] = b + P theta[k - 1]. C is the mean of phi phi' and P that of
phi (g phi')', both with importance ratios, so that the MSPBE's A is C - P.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from scipy.linalg import pinvh

from gtd_lpd._arrays import Matrix, Vector
from gtd_lpd._checks import refuse_if_large
from gtd_lpd._threads import one_blas_thread
from gtd_lpd.features.base import Kind
from gtd_lpd.mspbe.design import Design
from gtd_lpd.mspbe.moments import Moments, moments_of
from gtd_lpd.mspbe.plan import Plan
from gtd_lpd.mspbe.prior import Prior, terminal_entries
from gtd_lpd.mspbe.solver.factored import shifted
from gtd_lpd.mspbe.solver.lstd import SOLVED, factorise
from gtd_lpd.mspbe.sums import Totals

_SINGULAR = 1e-11  # of C's diagonal; anything smaller is rounding
_ARRAYS = 12  # with an entry for each weight, held at once
_FADED = 1e-9  # of the first step's weights; later steps no longer affect the start value


class Stage(NamedTuple):
    """The weights of a step's own value, those of the next one's, and the adjoint w."""

    now: Vector
    later: Vector
    w: Vector


def stage_moments(design: Design, keep: NDArray[np.bool_] | None = None) -> Moments:
    """Return the one-step moments, with importance ratios in C too."""
    moments = moments_of(design, 0.0, keep=keep, explicit=True)
    if (design.ratio == 1).all():
        return moments
    myopic = replace(design, discount=np.zeros_like(design.discount))
    return replace(moments, C=moments_of(myopic, 0.0, keep=keep, explicit=True).A)


@dataclass(frozen=True, eq=False)
class Induction:
    """The outcome, with the attributes of an `MSPBEFit`. Its errors are those of the last solve.

    Attributes
    ----------
    stages : (horizon + 1, d) array
        The weights for each number of steps left.
    weights
        The same, in the order of a `TimedEncoder`'s columns.
    prior
        As it was with all the steps left.
    """

    stages: Vector
    weights: Vector
    prior: Prior
    moments: Moments
    inverse: Callable[[Vector], Vector]
    residual: float
    mspbe: float
    n_iter = 0
    mode = "backward induction"

    @classmethod
    def of(
        cls, plan: Plan, design: Design, moments: Moments, totals: Totals, prior: float
    ) -> Induction:
        """Solve, given `stage_moments`, and the prior's number of visits."""
        d, k, shift = len(moments.b), design.copies or 1, prior / moments.n
        horizon, rho = plan.horizon or 0, plan.settings.rho
        refuse_if_large(
            f"{d:,} weights for each step of horizon={horizon}",
            8 * _ARRAYS * d * horizon,
            "use a shorter horizon, fewer features, or features=LearnedFeatures()",
        )
        live = ~terminal_entries(design, totals)
        unit = Prior.of(prior, design, totals, ~live).unit
        weight = float(totals.weighted_visits @ unit) or np.inf
        C, P = shifted(moments.C, shift + rho), moments.C - moments.A
        stages, constant = np.zeros((horizon + 1, d)), 0.0
        with one_blas_thread(), np.errstate(over="ignore", invalid="ignore"):
            inverse = _inverse(C)
            for left in range(1, horizon + 1):
                backup = moments.b + P @ stages[left - 1]
                constant += (totals.reward - totals.stopping * constant) / weight
                center = constant * unit * live
                if design.kind is Kind.TABLE and design.copies:
                    # The state's logged actions stand in for a missing one.
                    sums = moments.n * backup.reshape(-1, k).sum(axis=1)
                    visits = moments.n * moments.C.diagonal().reshape(-1, k).sum(axis=1)
                    center = (np.repeat(sums, k) + center) / np.repeat(visits + 1, k)
                backup += shift * center
                stages[left] = inverse(backup)
            error = backup - C @ stages[-1]
            residual = float(np.linalg.norm(error) / (np.linalg.norm(backup) or 1.0))
        if not np.isfinite(residual):
            raise ValueError(
                f"the values overflow within horizon={horizon}: these features extrapolate to "
                "where the target policy goes; use features='auto', or a shorter horizon"
            )
        weights = stages.reshape(horizon + 1, -1, k).swapaxes(0, 1).ravel()
        used, mspbe = Prior(prior, unit, center), float(error @ inverse(error))
        return cls(stages, weights, used, moments, inverse, residual, mspbe)

    @property
    def converged(self) -> bool:
        return self.residual <= SOLVED

    @property
    def history(self) -> Vector:
        return np.array([[0.0, self.residual]])

    def adjoints(self, starts: Vector) -> Iterator[Stage]:
        """Yield the stages from step 0 on. The start value is the sum of their w'b."""
        ahead, wanted = (self.moments.C - self.moments.A).T, starts
        for left in range(len(self.stages) - 1, 0, -1):
            w = self.inverse(wanted)
            yield Stage(self.stages[left], self.stages[left - 1], w)
            wanted = ahead @ w
            if np.abs(wanted).sum() <= _FADED * np.abs(starts).sum():
                return

    def shrinkage(self, stage: Stage) -> float:
        """Return what the prior and the penalty take from the start value at one stage."""
        m, (now, later, w) = self.moments, stage
        return float(w @ (m.b - m.A @ later - m.C @ (now - later)))


def _inverse(C: Matrix) -> Callable[[Vector], Vector]:
    """Factorise a positive semidefinite matrix."""
    diagonal = C.diagonal()
    scale = np.where(diagonal > 0, diagonal, np.inf) ** -0.5
    if not sp.issparse(C):
        return (scale[:, None] * pinvh(scale[:, None] * C * scale, rtol=_SINGULAR) * scale).dot
    unit = shifted(sp.diags_array(scale) @ C @ sp.diags_array(scale), _SINGULAR)
    solve = factorise(unit)
    return lambda x: scale * solve(scale * x)
