"""The learned env, against the equations that made its logs."""

import numpy as np
import pytest

import gtd_lpd as gl
from gtd_lpd.estimators.simulator.model import Simulator
from tests.oracles import rms

N = 3000


def learned(obs, actions, next_obs, rewards=None, terminated=None):
    flags = np.zeros(len(obs), bool)
    data = gl.Transitions(
        obs=obs,
        actions=actions,
        rewards=1.0 * flags if rewards is None else rewards,
        next_obs=next_obs,
        terminated=flags if terminated is None else terminated,
        truncated=flags,
    )
    return Simulator.learn(data, np.arange(len(obs)) % 3, data.action_layout.discrete)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def test_curved_moves_and_rewards_are_learned_and_no_noise_is_added(rng):
    def move(x, a):
        return x + 0.2 * np.column_stack([x[:, 1], np.sin(2 * x[:, 0]) + a * x[:, 1]])

    x, a = rng.normal(size=(N, 2)), rng.normal(size=N)
    simulator = learned(x, a, move(x, a), x[:, 0] ** 2 - a)
    x, a = rng.uniform(-1, 1, (500, 2)), rng.uniform(-1, 1, 500)
    step = simulator.step(x, a, rng)
    assert rms(step.next_obs - move(x, a)) < 0.1 * rms(move(x, a) - x)
    assert rms(step.reward - (x[:, 0] ** 2 - a)) < 0.1
    np.testing.assert_array_equal(simulator.step(x, a, rng).next_obs, step.next_obs)
    assert not step.ending.any() and simulator.unexplained < 0.01


def test_noise_is_drawn_with_its_size_and_its_correlation(rng):
    x, a = rng.uniform(-1, 1, (N, 2)), rng.integers(2, size=N)
    shock = np.where(a, 0.4, 0.1) * rng.normal(size=N)
    simulator = learned(x, a, 0.5 * x + np.outer(shock, [1, -1]))
    for action, size in enumerate([0.1, 0.4]):
        drawn = simulator.step(np.zeros((N, 2)), np.full(N, action), rng).next_obs
        np.testing.assert_allclose(drawn.std(axis=0), size, rtol=0.25)
        assert np.corrcoef(drawn.T)[0, 1] < -0.9 and abs(drawn.mean()) < 0.03
    assert simulator.unexplained == pytest.approx(0.085 / (0.085 + 0.25 / 3), abs=0.06)


@pytest.mark.parametrize("invented", ["the same", "zero"])
def test_rare_endings_do_not_lean_on_terminal_observations(rng, invented):
    x, a = rng.random((N, 1)), rng.integers(2, size=N)
    ends = rng.random(N) < 0.08 * (x[:, 0] > 0.5) * a
    after = np.where(ends[:, None], x * (invented == "the same"), 0.5 * x + 0.3)
    simulator = learned(x, a, after, np.where(ends, -50.0, 1.0), ends)
    step = simulator.step(x, a, rng)
    risky = (x[:, 0] > 0.5) & (a == 1)
    assert step.ending[risky].mean() == pytest.approx(ends[risky].mean(), rel=0.25)
    assert step.ending[~risky].mean() < 0.005
    assert (step.reward == 1).all() and (step.final_reward == -50).all()
    assert rms(step.next_obs - (0.5 * x + 0.3)) < 0.01


def test_flags_counts_constants_and_walls_stay_what_they_are(rng):
    age, flag, count = rng.normal(50, 9, N), rng.integers(2, size=N), rng.integers(9, size=N)
    stock, a = np.maximum(rng.normal(1, 1, N), 0), rng.normal(size=N)
    raised = rng.random(N) < np.where(flag, 0.9, 0.2)
    obs = np.column_stack([age, flag, count, stock])
    simulator = learned(obs, a, np.column_stack([age, raised, count + 1, np.maximum(stock + a, 0)]))
    after = simulator.step(obs, a, rng).next_obs
    np.testing.assert_array_equal(after[:, [0, 2]], np.column_stack([age, count + 1]))
    assert set(after[:, 1]) == {0, 1} and after[:, 3].min() == 0
    np.testing.assert_allclose([after[flag == k, 1].mean() for k in (0, 1)], [0.2, 0.9], atol=0.05)
