"""Checks and norms for matrices that may be dense, sparse or a LinearOperator."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, eigsh

from gtd_lpd._arrays import Matrix, Vector

_EXACT_SIZE = 300
# Lanczos approaches a norm from below, and step sizes need a bound from above.
_MARGIN = 1.03


def as_matrix(name: str, matrix: Any) -> Matrix:
    """Return a finite float64 matrix, keeping sparse matrices sparse and operators implicit."""
    if not isinstance(matrix, LinearOperator):
        if sp.issparse(matrix):
            matrix = sp.csr_array(matrix)
            _finite(name, matrix.data)
            matrix = matrix.astype(np.float64, copy=False)
        else:
            matrix = _finite(name, matrix)
    if len(matrix.shape) != 2 or 0 in matrix.shape:
        raise ValueError(f"{name} must be a non-empty 2-D matrix, got shape {matrix.shape}")
    return matrix


def as_vector(name: str, vector: Any, size: int) -> Vector:
    """Return a finite float64 vector of length `size`; None means zeros."""
    array = np.zeros(size) if vector is None else _finite(name, vector)
    if array.shape != (size,):
        raise ValueError(f"{name} must have shape ({size},), got {array.shape}")
    return array


def check_adjoint(name: str, matrix: Matrix) -> None:
    """Refuse an operator whose two products disagree: a solve would settle on a wrong point."""
    if not isinstance(matrix, LinearOperator):
        return
    rng = np.random.default_rng(0)
    y, x = (rng.standard_normal(size) for size in matrix.shape)
    try:
        forward = _finite(name, matrix.matvec(x)).copy()
        backward = _finite(name, matrix.rmatvec(y))
    except NotImplementedError:
        raise TypeError(f"{name} as a LinearOperator needs both matvec and rmatvec") from None
    one, other = y @ forward, x @ backward
    if abs(one - other) > 1e-3 * (np.linalg.norm(forward) + np.linalg.norm(backward)):
        raise ValueError(
            f"{name}'s rmatvec must be the transpose of its matvec, but <y, {name}x> is {one:.4g} "
            f"by one and {other:.4g} by the other"
        )


def _finite(name: str, values: Any) -> Vector:
    array = np.asarray(values)
    if array.dtype.kind not in "biuf":
        raise TypeError(f"{name} must hold real numbers, got {type(values).__name__}")
    if not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite, but it holds NaN or infinity")
    return array.astype(np.float64, copy=False)


def to_dense(matrix: Matrix) -> Vector:
    """Return any kind of matrix as an array, by its own means if it has any."""
    if hasattr(matrix, "toarray"):
        return matrix.toarray()
    if isinstance(matrix, LinearOperator):
        # The copy is for a matvec that reuses its buffer.
        return np.column_stack([np.array(matrix @ unit) for unit in np.eye(matrix.shape[1])])
    return matrix


def operator(
    shape: tuple[int, int], forward: Callable[[Any], Any], backward: Callable[[Any], Any]
) -> Matrix:
    """Return the matrix with these products on vectors."""
    return LinearOperator(
        shape,
        matvec=lambda x: forward(x.ravel()),
        rmatvec=lambda y: backward(y.ravel()),
        dtype=np.float64,
    )


def norm_bound(matrix: Matrix) -> float:
    """Return the spectral norm of a small matrix, or a close upper bound for a large one."""
    if matrix.shape[0] < matrix.shape[1]:
        matrix = matrix.T
    size = matrix.shape[1]
    implicit = isinstance(matrix, LinearOperator)
    if size <= 20 or (not implicit and size * matrix.shape[0] <= _EXACT_SIZE**2):
        return float(np.linalg.norm(_finite("A", to_dense(matrix)), 2))
    start = np.random.default_rng(0).standard_normal(size)
    # ARPACK's tolerance has an absolute floor, so hand it a matrix of about unit size.
    unit = float(np.linalg.norm(_finite("A", matrix @ start)) / np.linalg.norm(start))
    if unit == 0:
        return 0.0
    transpose = matrix.T

    def gram(x: Vector) -> Vector:
        return transpose @ (matrix @ x / unit) / unit

    (top,) = eigsh(
        operator((size, size), gram, gram), k=1, v0=start, tol=1e-3, return_eigenvectors=False
    )
    return _MARGIN * unit * float(np.sqrt(top))
