"""The MSPBE's A, b and C."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
import scipy.sparse as sp

from gtd_lpd._arrays import Array, Matrix, Vector
from gtd_lpd.features.base import Kind
from gtd_lpd.mspbe.design import Design
from gtd_lpd.mspbe.solver.factored import Factored, Traced
from gtd_lpd.mspbe.solver.kernels import Scan
from gtd_lpd.mspbe.solver.metric import ALWAYS_WHITEN

_ROWS_A_FEATURE = 10  # from which the product has fewer entries than its factors


def moments_of(
    design: Design, decay: float, *, keep: Array | None = None, explicit: bool = False
) -> Moments:
    """Return the moments of the steps in `keep`.

        A = E[ratio z (phi - gamma phi')^T]      b = E[ratio z r]      C = E[phi phi^T]

    Here z is phi, or with a `decay` its eligibility trace. A and C both have the form Phi^T K Phi,
    where Phi has the features and K says which step leads where. Unless they must be `explicit`,
    they stay in that form if it is faster to solve with.
    """
    keep = np.ones(len(design.now), bool) if keep is None else keep
    n = int(keep.sum())
    Phi, weighted = design.factors, design.here(design.ratio * keep / n)
    difference = design.here(np.ones(len(keep))) - design.ahead  # gives phi - gamma phi'

    K: Matrix
    if decay > 0:
        trace = Scan(design.gamma * decay * design.carry * keep)
        K, rewards = Traced(weighted, difference, trace), trace.backward(design.rewards)
    else:
        K, rewards = sp.csr_array(weighted.T) @ difference, design.rewards
    visits = sp.diags_array(np.bincount(design.now, keep / n, Phi.shape[0]), format="csr")
    visits.eliminate_zeros()

    A = Factored(Phi, K)
    b = design.rows.T @ (weighted.T @ rewards)
    C = Factored(Phi, visits)

    if explicit or _better_explicit(design, decay):
        return Moments(A.explicit(), b, C.explicit(), n)
    return Moments(A, b, C.explicit() if design.kind is Kind.TABLE else C, n)


@dataclass(frozen=True, eq=False)
class Moments:
    """Means over n transitions. ``m1 + m2`` pools batches with the same features and gamma.

    Attributes
    ----------
    A : (d, d) matrix
        The mean of z (phi - g phi')', where g is gamma, or 0 on a terminating step, and z is phi
        or its eligibility trace.
    b : (d,) array
        The mean of r z.
    C : (d, d) matrix
        The mean of phi phi'.
    n : int
        The number of transitions.
    """

    A: Matrix
    b: Vector
    C: Matrix
    n: int
    _gamma: float | None = field(default=None, repr=False, kw_only=True)  # where it is known

    def __add__(self, other: Moments) -> Moments:
        if not isinstance(other, Moments):
            return NotImplemented
        if len(self.b) != len(other.b):
            raise ValueError(
                f"cannot pool moments of {len(self.b)} and {len(other.b)} features: build both "
                "with one fitted featurizer, and off-policy from logs with the same actions"
            )
        gamma = other._gamma if self._gamma is None else self._gamma
        if other._gamma not in (None, gamma):
            raise ValueError(
                f"cannot pool moments built with gamma={gamma} and gamma={other._gamma}: build "
                "both with the same gamma"
            )
        n = self.n + other.n
        mine, theirs = self.n / n, other.n / n
        pairs = ((self.A, other.A), (self.b, other.b), (self.C, other.C))
        A, b, C = (mine * first + theirs * second for first, second in pairs)
        return Moments(A, b, C, n, _gamma=gamma)

    def __radd__(self, other: object) -> Moments:
        return self if other == 0 else NotImplemented  # for sum()


def _better_explicit(design: Design, decay: float) -> bool:
    m, d = design.rows.shape
    if not sp.issparse(design.rows) or (d <= ALWAYS_WHITEN and design.kind is not Kind.TABLE):
        return True
    # With k features a row, the product takes k^2 operations a row and then has entries in
    # proportion to k d; each use of the factors takes k m.
    return decay == 0 and (design.kind is Kind.TABLE or _ROWS_A_FEATURE * d < m)
