"""Step sizes, the residual and the loop, each without the others."""

import numpy as np
import pytest

from gtd_lpd.saddle import DivergenceError, Quadratic, SaddleProblem, prox
from gtd_lpd.saddle.loop import SaddleRun, drive
from gtd_lpd.saddle.lpd import choose_mode, direct_sizes, sc_sc_sizes
from gtd_lpd.saddle.problem import Player, no_prox, players_of
from gtd_lpd.saddle.residual import ProxResidual
from tests.saddle.common import planted


def players(*constants):
    return [Player(np.copy, L, mu, np.copy, no_prox) for mu, L in constants]


def test_constant_steps():
    # The roots are sqrt(10 - 1) and sqrt(5 - 1); the coupling is 2 * 6 / sqrt(4); kappa is 11.
    x, y = sc_sc_sizes(L_x=10, mu_x=1, L_y=20, mu_y=4, norm=6)
    assert x == pytest.approx((11 / 12, 9, 3, 1))
    assert y == pytest.approx((11 / 12, 32, 2, 4))


def test_infinite_steps_have_the_inverse_zero():
    x, _ = sc_sc_sizes(L_x=2, mu_x=2, L_y=3, mu_y=3, norm=0)
    _, y = direct_sizes(*players((0, 1), (3, 3)), 1, 0)
    assert x[:3] == y[:3] == (0, 0, 0)


def test_direct_steps_square_the_norm_and_follow_the_strong_side():
    steps = direct_sizes(*players((0, 4), (2, 6)), 3, 3)
    assert steps[0] == pytest.approx((3 / 4, (8 + 16 * 9 / 2) / 4, 1.5, 0))
    assert steps[1] == pytest.approx((3 / 4, 8 / 4 + 3, 1.5, 2))
    assert direct_sizes(*players((2, 6), (0, 4)), 3, 3) == steps[::-1]


@pytest.mark.parametrize(
    ("mode", "mu", "advice"),
    [("sc-sc", 1, "'direct' or 'smoothing'"), ("direct", 0, "'smoothing'")],
)
def test_an_impossible_mode_names_the_possible_ones(mode, mu, advice):
    with pytest.raises(ValueError, match=f"use mode={advice}"):
        choose_mode(mode, players((0, 1), (mu, 1)))


def residual_of(problem, start):
    return ProxResidual(players_of(problem), problem.norm_A, start)


def test_residual_runs_from_one_at_the_origin_to_zero_at_the_solution():
    p = planted()
    residual = residual_of(p.problem(), (100 * p.x, p.y))
    for share in (0, 0.25, 1):
        assert residual((share * p.x, share * p.y)) == pytest.approx(1 - share, abs=1e-14)


def test_the_start_sets_the_scale_when_the_origin_is_the_solution():
    residual = residual_of(SaddleProblem([[2.0]]), (np.array([8.0]), np.array([4.0])))
    assert residual((np.array([2.0]), np.array([1.0]))) == pytest.approx(0.25)


def test_residual_vanishes_on_an_active_constraint():
    problem = SaddleProblem([[0.0]], Quadratic([[1.0]], [-5.0]), prox_x=prox.box(0, 2))
    zero = np.zeros(1)
    residual = residual_of(problem, (zero, zero))
    assert residual((zero + 1, zero)) == pytest.approx(0.5)
    assert residual((zero + 2, zero)) < 1e-14


def run(values, tol=1e-3, keep_best=False):
    """Drive a method whose iterates are `values`, each of which is its own residual."""
    method = ([(np.array([value]),)] * 2 for value in values)
    ready = SaddleRun(method, (np.ones(1),), lambda point: float(point[0][0]), None, keep_best)
    return drive(ready, tol=tol, max_iter=30)


def test_loop_stops_at_the_first_check_within_tol():
    s = run(0.5 ** np.arange(1, 99), tol=1e-4)
    assert s.converged and s.history.tolist() == [[0, 1], [10, 0.5**10], [20, 0.5**20]]


@pytest.mark.parametrize(("keep_best", "expected"), [(True, 0.1), (False, 5.0)])
def test_loop_returns_the_best_or_the_last_point(keep_best, expected):
    s = run([0.1] * 10 + [5.0] * 20, keep_best=keep_best)
    assert not s.converged and s.x[0] == s.residual == expected


@pytest.mark.parametrize("value", [np.nan, np.inf, 1e13])
def test_loop_reports_a_runaway(value):
    with pytest.raises(DivergenceError, match="diverged after"):
        run([value] * 30)
