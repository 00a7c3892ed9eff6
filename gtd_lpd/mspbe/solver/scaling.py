"""Row and column scales that suit A to the mirrored saddle problem."""

import numpy as np
import scipy.sparse as sp

from gtd_lpd._arrays import Matrix, Vector
from gtd_lpd.mspbe.solver.kernels import pair_product
from gtd_lpd.mspbe.solver.metric import diagonal_of
from gtd_lpd.saddle.mirrored import PairProduct

_SWEEPS = 100  # of occupancy; it need only be roughly right
_SETTLED = 0.02  # the relative change in a sweep at which they stop sooner
_ROUNDING = 1e-9  # of a diagonal entry, in a sum that should be at least 0


def scales(A: Matrix, fallback: Vector) -> tuple[Vector, Vector]:
    """Return scales that give A a unit diagonal; `fallback` stands in for entries not above 0.

    A's own diagonal evens out features that the process lingers in, where C's does not.
    """
    own = diagonal_of(A)
    diagonal = fallback if own is None else np.where((own > 0) & (fallback > 0), own, fallback)
    root = np.divide(1.0, np.sqrt(diagonal), out=np.zeros_like(diagonal), where=diagonal > 0)
    tilt = _tilt(A, diagonal) if sp.issparse(A) and own is not None and own.min() >= 0 else 1.0
    return root * tilt, root / tilt


def equilibrated(A: sp.csr_array, diagonal: Vector) -> Vector:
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
