"""A dense column beside sparse local features, with a prior, against dense solutions."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.spatial import KDTree
from sklearn.linear_model import ElasticNet

from gtd_lpd.mspbe.solver import kernels
from gtd_lpd.mspbe.solver.factored import Factored, Traced
from gtd_lpd.mspbe.solver.kernels import Scan
from gtd_lpd.mspbe.solver.solve import minimise
from gtd_lpd.mspbe.solver.system import Settings, System
from tests.oracles import minimiser, rms

N, GAMMA = 1500, 0.97


@cache
def walk(decay=0.9, explicit=False):
    """Return the features of a noisy spiral, and its system."""
    rng = np.random.default_rng(0)
    states = np.zeros((N + 1, 2))
    for t in range(N):
        states[t + 1] = states[t] @ [[0.96, 0.2], [-0.2, 0.96]] + 0.2 * rng.normal(size=2)
    blocks = [sp.csr_array(states[:, :1] / states[:, 0].std() + 2)]
    for size in (20, 200):
        distance, nearest = KDTree(rng.choice(states, size, replace=False)).query(states, 4)
        share = (1 - distance[:, :3] / distance[:, 3:]) ** 2
        share /= share.sum(axis=1, keepdims=True)
        parts = share.ravel(), nearest[:, :3].ravel(), 3 * np.arange(N + 2)
        blocks.append(sp.csr_array(parts, shape=(N + 1, size)))
    rows = sp.csr_array(sp.hstack(blocks).toarray())
    now, after = (sp.eye_array(N, N + 1, k=k, format="csr") for k in (0, 1))
    scan, floor = Scan(np.full(N, GAMMA * decay)), 0.3 / N
    A = Factored(rows, Traced(now / N, now - GAMMA * after, scan), floor)
    C = Factored(rows, sp.csr_array(now.T @ now / N), floor)
    rewards = states[:N, 1] + 0.3 * np.sin(3 * states[:N, 0])
    b = rows[:N].T @ scan.backward(rewards) / N
    if explicit:
        A, C = A.without_traces().explicit(), C.explicit()
    # The centre is the dense column's own fit, and a longer horizon needs a tighter tol.
    center = np.zeros(rows.shape[1])
    center[0] = b[0] / (A @ (np.arange(len(b)) == 0))[0]
    tol = 3e-4 if decay else 5e-5
    return rows, System(A, b + floor * center, C, center, floor, tol / 10, tol)


@pytest.fixture(autouse=True)
def _too_large_to_whiten(monkeypatch):
    monkeypatch.setattr("gtd_lpd.mspbe.solver.solve.MAX_WHITEN", 0)


def solved(system, **options):
    # With no penalty, so loose a tol keeps even this small problem from being whitened.
    tol = None if options.get("rho") or options.get("l1") else 1e-3
    fit = minimise(system, Settings(**{"tol": tol, **options}), system.center)
    assert fit.converged and not fit._metric.exact
    return fit


def assert_close(rows, weights, expected, share=0.01):
    assert rms(rows @ (weights - expected)) < share * np.std(rows @ expected)


@pytest.mark.parametrize("form", [(0.9, False), (0.0, True)], ids=["traced", "explicit"])
@pytest.mark.parametrize("mode", ["auto", "sc-sc", "direct", "smoothing"])
@pytest.mark.parametrize("rho", [0.0, 1e-9, 1e-4, 1.0])
def test_every_mode_finds_the_minimiser(form, mode, rho):
    rows, system = walk(*form)
    rho = rho or 1e-6 * (mode == "sc-sc")
    fit = solved(system, rho=rho, mode=mode)
    assert mode in ("auto", fit.mode) and fit.n_iter < 2000
    expected = minimiser(system.A.toarray(), system.b, system.C.toarray(), rho)
    assert_close(rows, fit.weights, expected, 0.01 if rho else 0.03)


@pytest.mark.parametrize(("mode", "rho"), [("auto", 0), ("direct", 0), ("sc-sc", 1e-5)])
@pytest.mark.parametrize("l1", [3e-4, 3e-3])
def test_l1_has_the_zeros_of_scikit_learn(mode, rho, l1):
    rows, system = walk()
    root, d = np.linalg.inv(np.linalg.cholesky(system.C.toarray())), rows.shape[1]
    net = ElasticNet((l1 + rho) / d, l1_ratio=l1 / (l1 + rho), fit_intercept=False, tol=1e-9)
    expected = net.set_params(max_iter=10**6).fit(root @ system.A.toarray(), root @ system.b).coef_
    weights = solved(system, l1=l1, rho=rho, mode=mode).weights
    assert 5 < np.count_nonzero(expected) < d - 5
    assert np.mean((weights == 0) != (expected == 0)) < 0.05  # those near the threshold may differ
    assert_close(rows, weights, expected)


def test_a_large_l1_zeroes_every_weight():
    assert not solved(walk()[1], l1=1e3).weights.any()


@pytest.mark.parametrize("options", [{}, {"rho": 1e-6}], ids=str)
def test_scipy_gives_the_same_answer_and_a_rerun_the_same_bits(options, monkeypatch):
    rows, system = walk()
    first = solved(system, **options).weights
    np.testing.assert_array_equal(solved(system, **options).weights, first)
    monkeypatch.setattr(kernels, "compiled", None)
    assert_close(rows, solved(system, **options).weights, first, 0.003)


@pytest.mark.parametrize("unit", [2.0**-700, 2.0**700])
@pytest.mark.parametrize("options", [{}, {"mode": "direct"}, {"rho": 1e-4}, {"l1": 1e-4}], ids=str)
def test_the_scale_of_b_does_not_matter(unit, options):
    _, system = walk()
    scaled = replace(system, b=unit * system.b, center=unit * system.center)
    fit = solved(scaled, **options | {"l1": unit * options.get("l1", 0)})
    np.testing.assert_array_equal(fit.weights / unit, solved(system, **options).weights)


def test_an_offset_in_the_centre_does_not_matter():
    rows, system = walk()
    offset = 1e8 * (np.arange(rows.shape[1]) > 0)
    moved = replace(system, b=system.b + system.A @ offset, center=system.center + offset)
    assert_close(rows, solved(moved).weights - offset, solved(system).weights, 0.003)


def test_weights_that_overflow_have_not_converged():
    system = System(1e-20 * np.eye(2), np.full(2, 1e300), np.eye(2), np.zeros(2))
    assert not minimise(system, Settings(), np.zeros(2)).converged
    with pytest.raises(ValueError, match="b is not finite"):
        minimise(replace(system, b=np.array([np.nan, 1])), Settings(), np.zeros(2))


@pytest.mark.parametrize("options", [{}, {"rho": 1e-4}], ids=str)
def test_the_hook_hears_of_every_check(options):
    heard = []
    fit = solved(walk()[1], on_check=lambda *check: heard.append(check), **options)
    n_iter, residual, tol = np.transpose(heard)
    np.testing.assert_array_equal(n_iter, fit.history[1:, 0])
    assert residual[-1] == fit.residual <= tol[-1] < residual[-2]
    assert Settings(on_check=print) == Settings()
