"""Matrices of the form rows' K rows + shift I, kept in that form.

With many features a step, or with traces, the product has far more entries than its factors.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from gtd_lpd._arrays import Matrix, Vector, row_blocks
from gtd_lpd._checks import refuse_if_large
from gtd_lpd.mspbe.solver import kernels
from gtd_lpd.mspbe.solver.kernels import Scan
from gtd_lpd.saddle.linalg import to_dense

_BLOCK_ENTRIES = 4_000_000  # of a dense temporary: 32 MB
_MIN_BLOCK = 32  # columns; narrower blocks waste the passes over the rows


@dataclass(frozen=True, eq=False)
class Product:
    """The matrix left @ right, unmultiplied."""

    left: Matrix
    right: Matrix

    def __matmul__(self, x: Vector) -> Vector:
        return self.left @ (self.right @ x)

    @property
    def shape(self) -> tuple[int, int]:
        return self.left.shape[0], self.right.shape[1]

    @property
    def T(self) -> Product:
        return Product(self.right.T, self.left.T)


class Traced:
    """K = (scan of lead)' difference, where both are (steps, rows) and sparse."""

    def __init__(self, lead: sp.csr_array, difference: sp.csr_array, scan: Scan) -> None:
        self.lead, self.difference, self._scan = lead, difference, scan
        self._lead_t, self._difference_t = lead.T, difference.T

    def forward(self, v: Vector) -> Vector:
        return self._lead_t @ self._scan.backward(self.difference @ v)

    def backward(self, v: Vector) -> Vector:
        return self._difference_t @ self._scan.forward(self.lead @ v)


class Factored(LinearOperator):
    """rows' K rows + shift I, where K is a sparse matrix or `Traced`."""

    def __init__(
        self, rows: Matrix | Product, K: sp.csr_array | Traced, shift: float = 0.0
    ) -> None:
        super().__init__(np.float64, (rows.shape[1], rows.shape[1]))
        self.rows, self.K, self.shift = rows, K, shift
        self._rows_t = rows.T
        self._inner: Callable[[Vector], Vector]
        self._inner_t: Callable[[Vector], Vector]
        self._inner, self._inner_t = (
            (K.forward, K.backward) if isinstance(K, Traced) else (K.dot, K.T.dot)
        )

    def pair(self, p: Vector, q: Vector | None) -> Vector:
        """Return A p + A'q, in two passes over the features and not four."""
        if q is None:
            return self._rows_t @ self._inner(self.rows @ p) + self.shift * p
        return self._rows_t @ self.inner_pair(*row_values(self.rows, (p, q))) + self.shift * (p + q)

    def inner_pair(self, p: Vector, q: Vector | None) -> Vector:
        """Return K p + K'q."""
        return self._inner(p) if q is None else self._inner(p) + self._inner_t(q)

    def _matvec(self, x: Vector) -> Vector:
        return self.pair(x.ravel(), None)

    def _rmatvec(self, x: Vector) -> Vector:
        x = x.ravel()
        return self._rows_t @ self._inner_t(self.rows @ x) + self.shift * x

    def _transpose(self) -> Matrix:
        return _Transposed(self)

    def diagonal(self) -> Vector | None:
        """Return the diagonal, unless traces make that as dear as the whole matrix."""
        if isinstance(self.K, Traced):
            return None
        if self.K.nnz == np.count_nonzero(self.K.diagonal()):
            # Tiles are their own squares.
            squares = self.rows if isinstance(self.rows, Product) else self.rows**2
            return squares.T @ self.K.diagonal() + self.shift
        rows, K = self._reduced
        return np.ravel((rows * (K @ rows)).sum(axis=0)) + self.shift

    @property
    def _reduced(self) -> tuple[Matrix, sp.csr_array]:
        """The same matrix with plain rows, after merging the steps between the same cells."""
        if isinstance(self.rows, Product):
            left = self.rows.left
            return self.rows.right, sp.csr_array(left.T) @ (self.K @ left)
        return self.rows, self.K

    def without_traces(self) -> Factored:
        """Return the one-step matrix."""
        K = self.K
        one_step = sp.csr_array(K.lead.T @ K.difference) if isinstance(K, Traced) else K
        return Factored(self.rows, one_step, self.shift)

    def toarray(self) -> Vector:
        """Return the product as a dense array."""
        return to_dense(self.explicit())

    def explicit(self) -> Matrix:
        """Return the product: sparse if the rows are and there are no traces."""
        rows, K = (self.rows, self.K) if isinstance(self.K, Traced) else self._reduced
        rows = rows.left @ rows.right if isinstance(rows, Product) else rows
        m, d = rows.shape
        if sp.issparse(rows) and not isinstance(K, Traced):
            return shifted(sp.csr_array(rows.T) @ (K @ rows), self.shift)
        refuse_if_large(
            f"A for {d:,} features with traces", 8 * d * d, "use solver='lpd' or trace_decay=0"
        )
        product = np.zeros((d, d))
        if isinstance(K, Traced):
            columns = rows.tocsc() if sp.issparse(rows) else rows
            for part in row_blocks(d, max(_MIN_BLOCK, _BLOCK_ENTRIES // max(m, K.lead.shape[0]))):
                block = to_dense(columns[:, part])
                product[part] = K.backward(block).T @ rows
        else:
            for part in row_blocks(m, _BLOCK_ENTRIES // d):
                product += rows[part].T @ (K[part] @ rows)
        return shifted(product, self.shift)


class _Transposed(LinearOperator):
    def __init__(self, matrix: Factored) -> None:
        super().__init__(np.float64, matrix.shape)
        self._matrix = matrix
        self.diagonal = matrix.diagonal

    def _matvec(self, x: Vector) -> Vector:
        return self._matrix.rmatvec(x)

    def _rmatvec(self, x: Vector) -> Vector:
        return self._matrix.matvec(x)

    def pair(self, p: Vector, q: Vector | None) -> Vector:
        return self._matvec(p) if q is None else self._matrix.pair(q, p)

    def toarray(self) -> Vector:
        return self._matrix.toarray().T


def row_values(rows: Matrix | Product, vectors: Sequence[Vector]) -> Sequence[Vector]:
    """Return rows @ v for each vector."""
    if isinstance(rows, Product):
        return kernels.multiply(rows.left, kernels.multiply(rows.right, vectors))
    return kernels.multiply(rows, vectors)


def row_sums(rows: Matrix | Product, vectors: Sequence[Vector]) -> Sequence[Vector]:
    """Return rows' @ v for each vector."""
    if isinstance(rows, Product):
        return row_sums(rows.right, row_sums(rows.left, vectors))
    return kernels.multiply_transposed(rows, vectors)


def shifted(matrix: Any, shift: float) -> Matrix:
    """Return matrix + shift I, in the matrix's own form."""
    if not shift:
        return matrix
    if isinstance(matrix, Factored):
        return Factored(matrix.rows, matrix.K, matrix.shift + shift)
    if isinstance(matrix, LinearOperator):
        return matrix + aslinearoperator(shift * sp.eye_array(matrix.shape[0]))
    if sp.issparse(matrix):
        return sp.csr_array(matrix + shift * sp.eye_array(matrix.shape[0]))
    result = matrix.copy()
    result[np.diag_indices_from(result)] += shift
    return result
