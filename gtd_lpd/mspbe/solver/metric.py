"""The C^+ norm: exact where C can be factorised, and by C's diagonal where it cannot."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.linalg.lapack import dpotrf, dtrtri
from scipy.sparse.linalg import LinearOperator

from gtd_lpd._arrays import Matrix, Vector
from gtd_lpd.saddle.linalg import operator, to_dense

ALWAYS_WHITEN = 1000  # features
MAX_WHITEN = 5000

_ROUNDING = 1e-6  # the asymmetry, or negative eigenvalue, that single precision can leave in C
_MAX_INVERSE_TRACE = 1e10  # past this, a Cholesky factor may be hiding a null space
RANK_CUTOFF = 1e-12  # of the largest eigenvalue or singular value; less counts as 0


@dataclass(frozen=True)
class Metric:
    """A matrix W for which |W'r| measures a residual r.

    Attributes
    ----------
    W : (d, rank) array, or (d, used) sparse matrix with one entry a column
    exact : bool
        Whether WW' is C^+, and not just the inverse of C's diagonal.
    """

    W: Matrix
    exact: bool

    @property
    def dense(self) -> bool:
        return not sp.issparse(self.W)

    @property
    def diagonal(self) -> Vector:
        """The diagonal of C that a sparse W was made from."""
        return self.W.power(-2) @ np.ones(self.W.shape[1])

    @classmethod
    def of(cls, C: Matrix, *, whiten_up_to: int) -> "Metric":
        """Whiten C if it has at most that many rows. A diagonal C is whitened at any size."""
        diagonal = diagonal_of(C)
        if diagonal is None:
            diagonal = np.ones(C.shape[0])
        if diagonal.min() < 0:
            raise ValueError("C must be positive semidefinite, but its diagonal is negative")
        sparse_enough = sp.issparse(C) and C.nnz <= C.shape[0]
        if sparse_enough and C.count_nonzero() == np.count_nonzero(diagonal):
            return cls(inverse_root(diagonal), exact=True)
        if C.shape[0] <= whiten_up_to:
            return cls(_whitener(to_dense(C)), exact=True)
        return cls(inverse_root(diagonal), exact=False)


def diagonal_of(matrix: Matrix) -> Vector | None:
    """Return a matrix's diagonal, if it can tell."""
    return matrix.diagonal() if hasattr(matrix, "diagonal") else None


def inverse_root(diagonal: Vector) -> sp.csr_array:
    """Return diag(diagonal)^(-1/2), without the columns of its zeros."""
    used = np.flatnonzero(diagonal > 0)
    entries = (diagonal[used] ** -0.5, (used, np.arange(len(used))))
    return sp.csr_array(entries, shape=(len(diagonal), len(used)))


def sandwich(left: Matrix, middle: Matrix, right: Matrix) -> Matrix:
    """Return left' middle right: dense if a side is, and implicit if only the middle is."""
    if not (sp.issparse(left) and sp.issparse(right)):
        if isinstance(middle, LinearOperator):
            middle = to_dense(middle)
        return np.ascontiguousarray(to_dense(left.T @ (middle @ right)))
    if not isinstance(middle, LinearOperator):
        product = left.T @ middle @ right
        return sp.csr_array(product) if sp.issparse(product) else product
    left_t, middle_t, right_t = left.T, middle.T, right.T
    return operator(
        (left.shape[1], right.shape[1]),
        lambda x: left_t @ (middle @ (right @ x)),
        lambda y: right_t @ (middle_t @ (left @ y)),
    )


def _whitener(C: Vector) -> Vector:
    """Return W with WW' = C^+. Unlike the features' `whitening`, it has no rows to centre."""
    if not np.abs(C - C.T).max() <= _ROUNDING * np.abs(C).max():
        raise ValueError("C must be symmetric, as the mean of phi phi' is")
    # With a unit diagonal, a feature's units cannot pass for a lack of rank.
    scaling = inverse_root(C.diagonal())
    unit = scaling.T @ C @ scaling
    if unit.size == 0:
        return scaling.toarray()
    factor, failed = dpotrf(unit)
    if not failed:
        inverse, failed = dtrtri(factor)
        if not failed and np.vdot(inverse, inverse) < _MAX_INVERSE_TRACE:
            return scaling @ inverse
    values, vectors = np.linalg.eigh(unit)
    if values[0] < -_ROUNDING * values[-1]:
        raise ValueError("C must be positive semidefinite, but it has a negative eigenvalue")
    kept = values > RANK_CUTOFF * values[-1]
    W = scaling @ (vectors[:, kept] / np.sqrt(values[kept]))
    # Any inverse agrees with C^+ on C's range; removing the null space makes it C^+ itself.
    null = np.linalg.qr(scaling @ vectors[:, ~kept])[0]
    return W - null @ (null.T @ W)
