"""Sparse products, sweeps and scans: by `_kernels.c` if it was compiled, and by SciPy if not.

The two agree to rounding. The compiled code trusts its arguments, so they are checked here.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from importlib import import_module
from types import ModuleType

import numpy as np
import scipy.sparse as sp
from scipy.linalg.lapack import dtbtrs

from gtd_lpd._arrays import Matrix, Vector
from gtd_lpd.saddle.mirrored import PairProduct

compiled: ModuleType | None
try:
    compiled = import_module("gtd_lpd.mspbe.solver._kernels")
except ImportError:
    compiled = None

_WIDTHS = (2, 4)  # the numbers of vectors that are compiled; SciPy is as quick with one

Sweep = Callable[[Vector, Vector, float, bool], Sequence[Vector]]  # (x, y, omega, backwards)


def as_csr(A: Matrix) -> sp.csr_array:
    """Return a sparse matrix with the 32-bit indices that the compiled code reads, if they fit."""
    A = sp.csr_array(A)
    if max(A.nnz, *A.shape) > np.iinfo(np.int32).max:
        return A
    indices = (np.ascontiguousarray(a, np.int32) for a in (A.indices, A.indptr))
    return sp.csr_array((np.ascontiguousarray(A.data, float), *indices), shape=A.shape)


def pair_product(A: Matrix) -> PairProduct:
    """Return (p, q) -> Ap + A'q for a square matrix."""
    if hasattr(A, "pair"):
        return A.pair
    transpose, parts = A.T, _parts(A)

    def pair(p: Vector, q: Vector | None) -> Vector:
        if q is None:
            return A @ p
        if not (compiled and parts and A.shape == (len(p), len(q)) == (len(q), len(p))):
            return A @ p + transpose @ q
        out = np.zeros(len(p))
        compiled.pair(*parts, np.ascontiguousarray(p, float), np.ascontiguousarray(q, float), out)
        return out

    return pair


def triangular_solves(A: sp.csr_array, scale: Vector) -> Sweep | None:
    """Return the solves with the two triangles of diag(scale) A diag(scale), for a square A.

    Let L and U be its parts below and above the diagonal. The result multiplies x by the inverse
    of I + omega L, and y by that of I + omega U'. Backwards, it multiplies by their transposes.
    Without the compiled code there is none: SciPy's solves take more time than they would save.
    """
    parts, d = _parts(A), len(scale)
    if not (compiled and parts and A.shape == (d, d)):
        return None
    n, solve = len(A.data), compiled.sweep
    folded = np.empty(d + 1, np.int32), np.empty(n, np.int32), np.empty((n, 2))
    scratch = np.empty(2 * d, np.int32), np.empty(n, np.int32), np.empty(n)
    compiled.fold(*parts, np.ascontiguousarray(scale, float), *folded, *scratch)

    def sweep(x: Vector, y: Vector, omega: float, backwards: bool) -> Sequence[Vector]:
        both = np.empty((d, 2))
        both[:, 0], both[:, 1] = x, y
        solve(*folded, both, omega, backwards)
        return both[:, 0], both[:, 1]

    return sweep


def multiply(A: Matrix, vectors: Sequence[Vector]) -> Sequence[Vector]:
    """Return A v for each vector."""
    parts, width = _parts(A), len(vectors)
    if not (compiled and parts and width in _WIDTHS and len(vectors[0]) == A.shape[1]):
        return [A @ vector for vector in vectors]
    out = np.empty((width, A.shape[0]))
    compiled.gather(
        *parts, np.stack(vectors, axis=1, out=np.empty((A.shape[1], width))), out, width
    )
    return list(out)


def multiply_transposed(A: Matrix, vectors: Sequence[Vector]) -> Sequence[Vector]:
    """Return A'v for each vector."""
    parts, width = _parts(A), len(vectors)
    if not (compiled and parts and width in _WIDTHS and len(vectors[0]) == A.shape[0]):
        return [A.T @ vector for vector in vectors]
    out = np.zeros((A.shape[1], width))
    compiled.scatter(*parts, np.array(vectors, dtype=float), out, width)
    return list(out.T)


class Scan:
    """The recurrence z[t] = x[t] + carry[t] z[t - 1] and its transpose.

    It gives eligibility traces forwards, and returns backwards.
    """

    def __init__(self, carry: Vector) -> None:
        self._carry = np.array(carry, dtype=float)

    def forward(self, x: Vector) -> Vector:
        """Return z, for a vector or for each column of a matrix."""
        return self._run(x, backwards=False)

    def backward(self, x: Vector) -> Vector:
        """Return g with g[t] = x[t] + carry[t + 1] g[t + 1]; discounted returns, for one."""
        return self._run(x, backwards=True)

    def _run(self, x: Vector, *, backwards: bool) -> Vector:
        if compiled is None or np.shape(x) != self._carry.shape:
            return dtbtrs(self._bands, x, trans="N" if backwards else "T", diag="U")[0]
        z = np.array(x, dtype=float)
        compiled.scan(self._carry, z, backwards)
        return z

    @cached_property
    def _bands(self) -> Vector:
        """The recurrence as a banded triangular matrix."""
        return np.array([-self._carry, np.ones_like(self._carry)], order="F")


def _parts(A: Matrix) -> tuple[Vector, ...] | None:
    """Return a matrix's arrays, if it is in the form that the compiled code reads."""
    if not (sp.issparse(A) and A.format == "csr"):
        return None
    parts = A.indptr, A.indices, A.data
    types = zip(parts, (np.int32, np.int32, np.float64), strict=True)
    return parts if all(a.dtype == kind and a.flags.c_contiguous for a, kind in types) else None
