import numpy as np
import pytest
import scipy.sparse as sp

from gtd_lpd.mspbe.solver import kernels
from gtd_lpd.mspbe.solver.kernels import Scan

RNG = np.random.default_rng(0)


pytestmark = pytest.mark.usefixtures("engine")


def ragged(width):
    """Rows of 0 to 12 entries, unsorted and with repeats."""
    starts = np.cumsum([0, *range(13)], dtype=np.int32)
    columns = RNG.integers(width, size=starts[-1], dtype=np.int32)
    return sp.csr_array((RNG.normal(size=starts[-1]), columns, starts), shape=(13, width))


def wide_indices(A):
    A.indices, A.indptr = A.indices.astype(np.int64), A.indptr.astype(np.int64)
    return A


FORMS = [sp.csr_array, sp.csc_array, wide_indices, lambda A: A.astype("f4"), sp.csr_array.toarray]


@pytest.mark.parametrize("form", FORMS)
def test_the_pair_product(form):
    A, (p, q) = form(ragged(13)), RNG.normal(size=(13, 2)).T
    pair = kernels.pair_product(A)
    np.testing.assert_allclose(pair(p, q), A @ p + q @ A, atol=1e-12)
    np.testing.assert_allclose(pair(p, None), A @ p, atol=1e-12)


@pytest.mark.parametrize("engine", ["compiled"], indirect=True)
@pytest.mark.parametrize("form", FORMS[:-1])
@pytest.mark.parametrize("backwards", [False, True])
def test_the_sweeps_solve_with_each_triangle(form, backwards):
    A, scale, vectors = form(ragged(13)), RNG.random(13), RNG.normal(size=(2, 13))
    B = scale[:, None] * A.astype(float).toarray() * scale
    sweep = kernels.triangular_solves(kernels.as_csr(A), scale)
    with pytest.raises(ValueError, match="broadcast"):
        sweep(np.ones(13), np.ones(12), 1.0, backwards)
    for omega in 1.0, 0.3:
        solved = sweep(*vectors, omega, backwards)
        for half, x, right in zip((B, B.T), solved, vectors, strict=True):
            T = np.eye(13) + omega * np.tril(half, -1)
            np.testing.assert_allclose(x @ T if backwards else T @ x, right, atol=1e-6)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("count", [1, 2, 3, 4])
def test_several_vectors_at_once(form, count):
    A, x, y = form(ragged(7)), RNG.normal(size=(7, count)), RNG.integers(9, size=(13, count))
    np.testing.assert_allclose(kernels.multiply(A, list(x.T)), (A @ x).T, atol=1e-12)
    np.testing.assert_allclose(kernels.multiply_transposed(A, list(y.T)), y.T @ A, atol=1e-12)


def test_a_vector_of_the_wrong_length_is_refused():
    A, short = ragged(13), np.ones(5)
    for product in (kernels.multiply, kernels.multiply_transposed):
        with pytest.raises(ValueError, match="dimension mismatch"):
            product(A, [short, short])
    with pytest.raises(ValueError, match="dimension mismatch"):
        kernels.pair_product(A)(np.ones(13), short)


@pytest.mark.parametrize("n", [1, 2, 30])
def test_the_scan_inverts_its_bidiagonal_matrix(n):
    carry, x = RNG.random(n), RNG.normal(size=2 * n)[::2]
    matrix, scan = np.eye(n) - np.diag(carry[1:], -1), Scan(carry)
    np.testing.assert_allclose(matrix @ scan.forward(x), x, atol=1e-12)
    np.testing.assert_allclose(matrix.T @ scan.backward(x), x, atol=1e-12)
