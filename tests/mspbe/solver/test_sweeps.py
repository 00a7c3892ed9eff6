from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator, spsolve
from sklearn.exceptions import ConvergenceWarning
from threadpoolctl import threadpool_limits

import gtd_lpd as gl
from gtd_lpd.mspbe.solver import kernels
from gtd_lpd.mspbe.solver.preconditioning import Swept
from tests.oracles import rms

compiled = pytest.mark.skipif(not kernels.compiled, reason="the extension has not been built")


def swept(A, scale):
    A = kernels.as_csr(A)
    return Swept(kernels.triangular_solves(A, scale), scale, A.diagonal())


def drift(skew):
    """A chain whose symmetric part is I, whatever `skew` is."""
    return sp.diags_array([-skew, 1.0, skew], offsets=[-1, 0, 1], shape=(2000, 2000), format="csr")


def tiled(car, prior=1.0, **options):
    features = gl.TileCoder(4, 30).fit(car.obs)
    m = gl.build_moments(car, features, **options)
    A, C = (matrix + prior / m.n * sp.eye_array(len(m.b)) for matrix in (m.A, m.C))
    return A, m.b, C


@compiled
def test_the_products_are_those_of_the_definition():
    rng = np.random.default_rng(0)
    A = rng.normal(size=(20, 20)) * (rng.random((20, 20)) < 0.5)
    scale, p, q = rng.uniform(0.5, 1, (3, 20))
    ours = swept(A, scale)
    B = ours.omega * scale[:, None] * A * scale
    left, right = (np.linalg.inv(np.eye(20) + T) for T in (np.tril(B, -1), np.triu(B, 1)))
    M = left @ B @ right
    np.testing.assert_allclose(ours.pair(p, q), M @ p + q @ M, atol=1e-10)
    np.testing.assert_allclose(ours.pair(p, None), M @ p, atol=1e-10)
    np.testing.assert_allclose(A @ ours.right(np.linalg.solve(M, ours.left(p))), p, atol=1e-8)


@compiled
def test_sweeps_that_amplify_are_relaxed():
    ones = np.ones(2000)
    assert swept(drift(0.3), ones).omega > 0.5
    # Past an omega of 1/3, a sweep grows at each link, and overflows.
    relaxed = swept(drift(3.0), ones)
    assert 0.1 < relaxed.omega < 1 / 3 and np.isfinite(relaxed.pair(ones, ones)).all()


@compiled
def test_sweeps_save_most_of_the_iterations_on_tiles(car):
    A, b, C = tiled(car)
    # An operator's entries cannot be read, so it is only scaled.
    with_sweeps, scaled = (gl.solve_mspbe(M, b, C) for M in (A, aslinearoperator(A)))
    assert with_sweeps.n_iter < scaled.n_iter / 2


@pytest.mark.parametrize("unit", [1e-60, 1.0, 1e60])
def test_a_mostly_skew_system_is_solved(engine, unit):
    A, b = drift(5.0), np.random.default_rng(0).normal(size=2000)
    C = sp.diags_array([0.1, 1.0, 0.1], offsets=[-1, 0, 1], shape=A.shape)
    fit = gl.solve_mspbe(unit * A, b, unit * C, tol=1e-9)
    np.testing.assert_allclose(unit * fit.weights, spsolve(A.tocsc(), b), atol=1e-7)


@pytest.mark.parametrize(
    "options",
    [{"gamma": 1.0}, {"gamma": 0.9, "prior": 0.0}, {"gamma": 0.9, "policy": lambda obs: 2}],
    ids=["undiscounted", "singular", "off-policy"],
)
def test_the_values_are_those_of_a_direct_solve(engine, car, options):
    A, b, C = tiled(car, **options)
    exact = spsolve(sp.csc_array(A + 1e-12 * sp.eye_array(len(b))), b)
    fit = gl.solve_mspbe(A, b, C)
    error = fit.weights - exact
    assert not fit._metric.exact and error @ C @ error < 0.01**2 * (exact @ C @ exact)


def test_a_system_with_no_solution_is_reported(engine):
    A = sp.diags_array(np.arange(2000.0) > 0, dtype=float) @ drift(0.3)
    with pytest.warns(ConvergenceWarning):
        fit = gl.solve_mspbe(A, np.ones(2000), abs(drift(0.1)), max_iter=200)
    assert rms(A @ fit.weights - 1) == pytest.approx(fit.residual)


def test_solves_in_threads_give_the_same_weights(engine, car):
    A, b, C = tiled(car, gamma=0.9)

    def solve(power):
        return gl.solve_mspbe(A, b * np.abs(b) ** power, C, tol=1e-3).weights

    powers = np.linspace(0, 0.3, 6)
    with threadpool_limits(1), ThreadPoolExecutor(3) as pool:
        np.testing.assert_array_equal(list(pool.map(solve, powers)), list(map(solve, powers)))
