from functools import cache

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator, spsolve
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import ElasticNet
from threadpoolctl import threadpool_limits

import gtd_lpd as gl
from gtd_lpd.mspbe.solver.solve import minimise
from gtd_lpd.mspbe.solver.system import Settings, System
from tests.oracles import dense, minimiser, moments_by_loop, random_chain, rms

WAYS = [{"mode": mode} for mode in ("auto", "sc-sc", "direct", "smoothing")] + [{"solver": "lstd"}]


@cache
def problem(seed, *, singular=False, scale=1.0):
    table = scale * np.random.default_rng(seed).normal(size=(12, 6))
    if singular:
        table = np.column_stack([table, table[:, 0] - table[:, 1], np.zeros(12)])
    return table, *moments_by_loop(random_chain(seed), table.__getitem__, 0.95)


def assert_same_values(table, weights, expected, tolerance=1e-6):
    values = table @ expected
    np.testing.assert_allclose(table @ weights, values, rtol=0, atol=tolerance * abs(values).max())


@pytest.mark.parametrize("way", WAYS, ids=str)
@pytest.mark.parametrize("rho", [0.0, 1e-3, 1.0])
@pytest.mark.parametrize("singular", [False, True])
@pytest.mark.parametrize(("scale", "coupling"), [(1, 1), (1e-3, 1), (1e3, 1), (1, 1e-4), (1, 1e4)])
def test_every_mode_finds_the_closed_form(way, rho, singular, scale, coupling):
    table, A, b, C = problem(0, singular=singular, scale=scale)
    A = coupling * A
    if way.get("mode") == "sc-sc" and rho == 0:
        with pytest.raises(ValueError, match=r"needs rho > 0.*'direct' or 'smoothing'"):
            gl.solve_mspbe(A, b, C, **way)
        return
    fit = gl.solve_mspbe(A, b, C, rho=rho, **way)
    assert fit.converged
    assert way.get("mode", "lstd") in ("auto", fit.mode)
    assert_same_values(table, fit.weights, minimiser(A, b, C, rho))


@pytest.mark.parametrize("way", WAYS, ids=str)
@pytest.mark.parametrize("rho", [0.0, 1e-3])
def test_every_mode_on_mountain_car_tiles(car, way, rho):
    coder = gl.TileCoder(3, 7).fit(np.vstack([car.obs, car.next_obs]))
    m = gl.build_moments(car, coder)
    rho = rho or 1.0 * (way.get("mode") == "sc-sc")
    fit = gl.solve_mspbe(m.A, m.b, m.C, rho=rho, **way)
    assert_same_values(coder.transform(car.obs), fit.weights, minimiser(m.A, m.b, m.C, rho))


def test_auto_follows_the_problem():
    _, A, b, C = problem(0)
    assert gl.solve_mspbe(A, b, C, rho=0.1).mode == "sc-sc"
    assert gl.solve_mspbe(A, b, C).mode == "smoothing"


@pytest.mark.parametrize("form", [sp.csr_matrix, sp.coo_array, aslinearoperator])
@pytest.mark.parametrize("rho", [0.0, 0.1])
def test_any_kind_of_matrix(form, rho):
    table, A, b, C = problem(1, singular=True)
    fit = gl.solve_mspbe(form(A), b, form(C), rho=rho)
    assert_same_values(table, fit.weights, minimiser(A, b, C, rho))


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("rank", [8, 5])
@pytest.mark.parametrize("way", [{}, {"mode": "direct"}, {"solver": "lstd"}], ids=str)
def test_indefinite_and_unsolvable_systems(seed, rank, way):
    rng = np.random.default_rng(seed)
    left, right = (np.linalg.qr(rng.normal(size=(8, 8)))[0][:, :rank] for _ in range(2))
    A, b, root = left * rng.uniform(0.3, 1, rank) @ right.T, rng.normal(size=8), rng.random((8, 30))
    C = root @ root.T
    fit, error = gl.solve_mspbe(A, b, C, **way), A @ minimiser(A, b, C) - b
    np.testing.assert_allclose(A @ fit.weights - b, error, atol=1e-6)
    assert fit.mspbe == pytest.approx(error @ np.linalg.solve(C, error), abs=1e-9)


@pytest.mark.parametrize("mode", ["auto", "direct", "smoothing"])
@pytest.mark.parametrize("rho", [0.0, 0.01])
def test_l1_agrees_with_scikit_learn(mode, rho):
    _, A, b, C = problem(2)
    l1, root = 0.1, np.linalg.inv(np.linalg.cholesky(C))
    net = ElasticNet((l1 + rho) / 6, l1_ratio=l1 / (l1 + rho), fit_intercept=False, tol=1e-14)
    expected = net.set_params(max_iter=10**6).fit(root @ A, root @ b).coef_
    weights = gl.solve_mspbe(A, b, C, l1=l1, rho=rho, mode=mode).weights
    assert 0 < np.count_nonzero(expected) < 6
    np.testing.assert_array_equal(weights == 0, expected == 0)
    np.testing.assert_allclose(weights, expected, atol=1e-7)


@pytest.mark.parametrize("rho", [0.0, 0.01])
@pytest.mark.parametrize("prior", [0.0, 0.1])
def test_too_many_features_to_whiten(car, rho, prior):
    coder = gl.TileCoder(8, 45).fit(car.obs)
    m = gl.build_moments(car, coder, gamma=0.9)
    assert len(m.b) > 5000
    A, C = (matrix + prior / m.n * sp.eye_array(len(m.b)) for matrix in (m.A, m.C))
    fit, direct = (gl.solve_mspbe(A, m.b, C, rho=rho, solver=s) for s in ("lpd", "lstd"))
    phi = coder.transform(car.obs)
    assert rms(phi @ (fit.weights - direct.weights)) < 0.01 * np.std(phi @ direct.weights)
    if rho:
        assert fit.mspbe == pytest.approx(direct.mspbe, rel=0.05)


def test_running_out_of_iterations_warns_with_the_residual():
    _, A, b, C = problem(0)
    with pytest.warns(ConvergenceWarning, match=r"after 1 iterations .* residual of \d.*max_iter"):
        fit = gl.solve_mspbe(A, b, C, max_iter=1)
    assert not fit.converged and fit.n_iter == 1 and np.isfinite(fit.weights).all()


@pytest.mark.parametrize("rho", [0.0, 0.1])
def test_a_warm_start_stops_at_once(rho):
    _, A, b, C = problem(0)
    start = minimiser(A, b, C, rho)
    assert gl.solve_mspbe(A, b, C, rho=rho, initial_weights=start).n_iter == 0


def test_the_inputs_are_left_alone():
    arrays = problem(0)[1:]
    copies = [array.copy() for array in arrays]
    for way in WAYS:
        gl.solve_mspbe(*arrays, rho=0.1, **way)
    for array, copy in zip(arrays, copies, strict=True):
        np.testing.assert_array_equal(dense(array), copy)


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"rho": -1}, ValueError, "rho must be a finite number of at least 0, got -1"),
        ({"l1": "a"}, TypeError, "l1 must be a finite number"),
        ({"l1": 1, "solver": "lstd"}, ValueError, "no direct solve; use solver='lpd'"),
        ({"mode": "fast"}, ValueError, "mode must be one of 'auto', 'sc-sc'"),
        ({"max_iter": 0}, ValueError, "max_iter must be an integer of at least 1"),
        ({"b": np.ones(3)}, ValueError, r"b must have shape \(2,\), got \(3,\)"),
        ({"A": np.full((2, 2), np.nan)}, ValueError, "A must be finite"),
        ({"C": np.eye(3)}, ValueError, "square and of one size"),
        ({"C": [[1, 2], [2, 1]]}, ValueError, "C must be positive semidefinite"),
        ({"C": [[1, 0.5], [0, 1]]}, ValueError, "C must be symmetric"),
        ({"C": np.zeros((2, 2))}, ValueError, "C is zero"),
    ],
)
def test_bad_arguments(change, error, message):
    with pytest.raises(error, match=message):
        gl.solve_mspbe(**{"A": np.eye(2), "b": np.ones(2), "C": np.eye(2)} | change)


@pytest.mark.parametrize("mode", ["smoothing", "direct"])
def test_mixing_in_single_precision_costs_no_digits(car, mode):
    m = gl.build_moments(car, gl.TileCoder(4, 40).fit(car.obs), gamma=0.9)
    A, C = (matrix + 1 / m.n * sp.eye_array(len(m.b)) for matrix in (m.A, m.C))
    system = System(A, m.b, C, np.zeros(len(m.b)), floor=1 / m.n)
    fit = minimise(system, Settings(mode=mode, tol=1e-12), system.center)
    assert fit.converged and fit.mode == mode and not fit._metric.exact
    np.testing.assert_allclose(fit.weights, spsolve(A.tocsc(), m.b), atol=1e-9)


def test_a_large_dense_solve_is_the_same_on_any_number_of_cores():
    noise = np.random.default_rng(0).normal(size=(1001, 1001)) / 200
    A, b = np.eye(1001) + noise, np.ones(1001)
    found = []
    for threads in 1, 2:
        with threadpool_limits(threads):
            found.append(gl.solve_mspbe(A, b, A + A.T, tol=1e-3).weights)
    np.testing.assert_array_equal(*found)
