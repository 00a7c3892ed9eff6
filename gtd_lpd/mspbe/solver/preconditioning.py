"""Changes of variables that suit A to the mirrored saddle problem, where C is not whitened."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from gtd_lpd._arrays import Matrix, Vector
from gtd_lpd.mspbe.solver.kernels import Sweep, as_csr, pair_product, triangular_solves
from gtd_lpd.mspbe.solver.metric import Metric, diagonal_of
from gtd_lpd.saddle.mirrored import PairProduct, rough_norm

_SWEEPS = 100  # of occupancy; it need only be roughly right
_SETTLED = 0.02  # the relative change in a sweep at which they stop sooner
_ROUNDING = 1e-9  # of a diagonal entry, in a sum that should be at least 0
_OMEGA = 0.7  # full sweeps slow the last digits where features are redundant, as tilings are
# For a symmetric, definite B, M's norm is at most 1. A skew part makes the sweeps amplify what
# they carry. On tiles the solve is quickest near the first norm, and stalls past about 10.
_BEST_NORM, _MAX_NORM = 1.5, 3.0
_MAX_CUT = 4.0  # of omega at a time, as the norm of an unstable sweep grows exponentially


class Preconditioned(NamedTuple):
    """A theta = b as Mx = c, in variables that suit LPD."""

    pair: PairProduct
    c: Vector
    weights: Callable[[Vector], Vector]  # from x
    norm: float | None = None  # M's, if it is known


def preconditioned(A: Matrix, metric: Metric, target: Vector) -> Preconditioned:
    """Pose A theta = target where there is no dense whitening."""
    # A table gets its own scales, which keep its symmetric part positive off-policy.
    if sp.issparse(A) and not metric.exact:
        A = as_csr(A)
        rows = columns = _equilibrated(A, metric.diagonal)
        if sweep := triangular_solves(A, rows):
            swept = Swept(sweep, rows, A.diagonal())
            return Preconditioned(swept.pair, swept.left(target), swept.right, swept.norm)
    else:
        rows, columns = scales(A, metric.diagonal)
    if np.array_equal(rows, columns):
        pair = scaled_pair(pair_product(A), rows)
    else:
        pair = pair_product(sp.csr_array(sp.diags_array(rows) @ A @ sp.diags_array(columns)))
    return Preconditioned(pair, rows * target, partial(np.multiply, columns))


def scales(A: Matrix, fallback: Vector) -> tuple[Vector, Vector]:
    """Return scales that give A a unit diagonal; `fallback` stands in for entries not above 0.

    A's own diagonal evens out features that the process lingers in, where C's does not.
    """
    own = diagonal_of(A)
    diagonal = fallback if own is None else np.where((own > 0) & (fallback > 0), own, fallback)
    root = np.divide(1.0, np.sqrt(diagonal), out=np.zeros_like(diagonal), where=diagonal > 0)
    tilt = _tilt(A, diagonal) if sp.issparse(A) and own is not None and own.min() >= 0 else 1.0
    return root * tilt, root / tilt


def _equilibrated(A: sp.csr_array, diagonal: Vector) -> Vector:
    """Return a scale that evens out the lengths of A's rows and columns, given C's diagonal.

    Overlapping features have much of their weight off the diagonal. This saves up to a third of
    the iterations that a unit diagonal takes.
    """
    inverse = np.divide(1.0, diagonal, out=np.zeros_like(diagonal), where=diagonal > 0)
    squares = sp.csr_array((A.data**2, A.indices, A.indptr), shape=A.shape)
    lengths = np.sqrt(pair_product(squares)(inverse, inverse) * diagonal / 2)
    return np.where(lengths > 0, lengths, np.where(diagonal > 0, diagonal, np.inf)) ** -0.5


def scaled_pair(pair: PairProduct, scale: Vector) -> PairProduct:
    """Return the pair product of diag(scale) A diag(scale), given that of A."""
    return lambda p, q: scale * pair(scale * p, None if q is None else scale * q)


def _tilt(A: sp.csr_array, diagonal: Vector) -> Vector | float:
    """Weigh a table's rows by how often the evaluated policy is in them, not the logging one.

    A table has A = D(I - P) with P substochastic. Its symmetric part is positive semidefinite if
    D holds occupancies under P, as it does on-policy, and can be far from that otherwise.
    """
    if np.count_nonzero(A.data > 0) > np.count_nonzero(diagonal):
        return 1.0
    ones, safe = np.ones(len(diagonal)), np.where(diagonal > 0, diagonal, 1.0)
    for backwards, power in ((A.T, 0.5), (A, -0.5)):
        if (backwards.T @ ones >= -_ROUNDING * diagonal).all():
            # Jacobi sweeps on A'u = diagonal count the visits that follow from the logged ones.
            visits = ones.copy()
            for _ in range(_SWEEPS):
                visits += (change := 1 - backwards @ visits / safe)
                if (np.abs(change) < _SETTLED * visits).all():
                    break
            return np.maximum(visits, 1.0) ** power
    return 1.0


class Swept:
    """A change of variables for a sparse A, by one Gauss-Seidel sweep on each side.

    Write B = diag(scale) A diag(scale) as L + D + U, with L below the diagonal D and U above it.
    LPD then runs on

        M = (I + omega L)^-1 omega B (I + omega U)^-1.

    If Mx = left(b), then A right(x) = b. This is the preconditioner of symmetric successive
    over-relaxation (SSOR), and nothing is factorised. As omega B = (I + omega L) + (I + omega U)
    + (omega D - 2 I), a product with M needs the two sweeps and no product with B. That saving is
    known as Eisenstat's trick.

    Parameters
    ----------
    sweep
        The solves with B's triangles.
    scale, diagonal : (d,) arrays
        The scale, and A's diagonal.

    Attributes
    ----------
    omega : float
        Small enough to keep the sweeps stable. Towards 0, only the scaling is left.
    norm : float
        M's, roughly.
    """

    def __init__(self, sweep: Sweep, scale: Vector, diagonal: Vector) -> None:
        self._sweep, self._scale, self._diagonal = sweep, scale, scale * diagonal * scale
        self.omega = _OMEGA
        while True:
            with np.errstate(over="ignore", invalid="ignore"):
                self.norm = rough_norm(self.pair, len(scale))
            # No omega helps if B itself has overflowed, and the solve reports that.
            if self.norm <= _MAX_NORM or self.omega < np.finfo(float).eps:
                break
            self.omega /= np.fmin(np.sqrt(self.norm / _BEST_NORM), _MAX_CUT)

    def pair(self, p: Vector, q: Vector | None) -> Vector:
        """Return Mp + M'q."""
        q, rest = np.zeros_like(p) if q is None else q, self.omega * self._diagonal - 2
        q_half, p_half = self._sweep(q, p, self.omega, True)
        p_rest, q_rest = self._sweep(p + rest * p_half, q + rest * q_half, self.omega, False)
        return (p_half + p_rest) + (q_half + q_rest)

    def left(self, b: Vector) -> Vector:
        """Return the right-hand side for M, given that for A."""
        return self._sweep(self.omega * self._scale * b, np.zeros_like(b), self.omega, False)[0]

    def right(self, x: Vector) -> Vector:
        """Return the solution for A, given that for M."""
        return self._scale * self._sweep(np.zeros_like(x), x, self.omega, True)[1]
