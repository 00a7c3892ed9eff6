"""Several sparse products in one pass: by `_kernels.c` if it was compiled, and by SciPy if not.

The two agree to rounding. The compiled code trusts its arguments, so they are checked here.
"""

from collections.abc import Sequence
from functools import partial
from importlib import import_module
from itertools import count
from types import ModuleType

import numpy as np
import scipy.sparse as sp

from gtd_lpd.saddle.linalg import Matrix, Vector
from gtd_lpd.saddle.mirrored import PairProduct

compiled: ModuleType | None
try:
    compiled = import_module("gtd_lpd.mspbe.solver._kernels")
except ImportError:
    compiled = None

_WIDTHS = (2, 4)  # the numbers of vectors that are compiled; SciPy is as quick with one
_COMPACT_SIZE = 2**16  # columns that 16 bits can number
_COMPACT_RANGE = 1e-12, 1e12  # for A's largest entry, so that products stay in single's range
_REFRESH = 50  # updates between exact products, which remove the rounding that builds up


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


def running_pair_product(A: Matrix) -> PairProduct:
    """The same for the iterates of a solve, in less time.

    Each product is the last one plus that of the change in p and q, which is taken in single
    precision. The rounding shrinks with the changes, so it costs the answer no digits.
    The arguments and the result are kept, and must not be changed.
    """
    exact, parts, size = pair_product(A), _parts(A), A.shape[0]
    if not (compiled and parts and size <= _COMPACT_SIZE and A.shape[1] == size and A.nnz):
        return exact
    if not _COMPACT_RANGE[0] < A.data.max() < _COMPACT_RANGE[1]:
        return exact
    update = partial(
        compiled.compact_pair, A.indptr, A.indices.astype(np.uint16), A.data.astype(np.float32)
    )
    last: list[Vector] = [np.zeros(size)] * 3
    calls, changes = count(1), np.empty((3, size), np.float32)

    def pair(p: Vector, q: Vector | None) -> Vector:
        if q is None:
            return exact(p, q)
        if next(calls) % _REFRESH:
            np.subtract(p, last[0], out=changes[0])
            np.subtract(q, last[1], out=changes[1])
            changes[2] = 0
            update(*changes)
            last[:] = p, q, last[2] + changes[2]
        else:
            last[:] = p, q, exact(p, q)
        return last[2]

    return pair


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


def _parts(A: Matrix) -> tuple[Vector, ...] | None:
    """Return a matrix's arrays, if it is in the form that the compiled code reads."""
    if not (sp.issparse(A) and A.format == "csr"):
        return None
    parts = A.indptr, A.indices, A.data
    types = zip(parts, (np.int32, np.int32, np.float64), strict=True)
    return parts if all(a.dtype == kind and a.flags.c_contiguous for a, kind in types) else None
