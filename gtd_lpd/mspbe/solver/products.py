"""The product A p + A'q, which is nearly all the work of a large solve."""

import numpy as np
from numpy.typing import NDArray

from gtd_lpd.saddle.linalg import Matrix, Vector
from gtd_lpd.saddle.mirrored import PairProduct


def pair_product(A: Matrix) -> PairProduct:
    """Return (p, q) -> Ap + A'q."""
    if hasattr(A, "pair"):
        return A.pair
    transpose = A.T
    return lambda p, q: A @ p if q is None else A @ p + transpose @ q


def scaled_pair(A: Matrix, used: NDArray[np.intp], rows: Vector, columns: Vector) -> PairProduct:
    """The same for diag(rows) A diag(columns), on A's `used` rows and columns."""
    size, pair, transpose = A.shape[0], pair_product(A), A.T
    keep = slice(None) if len(used) == size else used

    def spread(x: Vector) -> Vector:
        return x if len(used) == size else np.bincount(used, x, size)

    def symmetric(p: Vector, q: Vector | None) -> Vector:
        return rows * pair(spread(rows * p), None if q is None else spread(rows * q))[keep]

    def tilted(p: Vector, q: Vector | None) -> Vector:
        forward = rows * (A @ spread(columns * p))[keep]
        return forward if q is None else forward + columns * (transpose @ spread(rows * q))[keep]

    return symmetric if np.array_equal(rows, columns) else tilted
