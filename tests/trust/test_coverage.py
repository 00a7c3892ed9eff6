"""A target that leaves the log is named, and one that does not is left in peace."""

import warnings

import numpy as np
import pytest

import gtd_lpd as gl
from tests.oracles import changed, steered


def coverage_warnings(data, policy, **options):
    with warnings.catch_warnings(record=True, action="always") as caught:
        gl.evaluate_transitions(data, policy=policy, **{"gamma": 0.9} | options)
    return " ".join(str(w.message) for w in caught if "coverage" in str(w.message))


def wandering(moves):
    """Episodes that start at 0 and take these small steps."""
    x, n = np.pad(0.1 * moves.cumsum(axis=1), ((0, 0), (1, 0))), moves.size
    return gl.Transitions(
        obs=x[:, :-1].reshape(n, 1) + 0.001,
        actions=moves.ravel(),
        rewards=x[:, :-1].ravel(),
        next_obs=x[:, 1:].reshape(n, 1) + 0.001,
        terminated=np.zeros(n, bool),
        truncated=np.arange(n) % moves.shape[1] == moves.shape[1] - 1,
    )


@pytest.mark.parametrize("features", ["auto", "pca"])
def test_continuous_actions_beyond_the_log(features):
    data = steered(0, episodes=80, noise=0.1)
    assert "on actions" in coverage_warnings(data, lambda obs: [0.5], features=features)
    assert not coverage_warnings(data, lambda obs: [0.02], features=features)


@pytest.mark.parametrize("features", ["auto", "tile", "pca"])
@pytest.mark.parametrize("kind", ["continuous", "discrete", "probabilities"])
def test_usual_actions_that_lead_to_states_beyond_the_log(kind, features):
    rng = np.random.default_rng(0)
    moves = rng.normal(size=(100, 30)) if kind == "continuous" else rng.integers(-1, 2, (100, 30))
    data = wandering(moves)
    if kind == "probabilities":
        data = changed(data, behavior_prob=np.full(len(data), 1 / 3))
    options = {"features": features, "gamma": 0.95}
    assert "Poor coverage" in coverage_warnings(data, lambda obs: 1, **options)
    home = -np.tanh(5 * np.arange(-40, 41) / 10)
    home = home if kind == "continuous" else np.round(home).astype(int)
    assert not coverage_warnings(data, lambda obs: home[round(10 * obs[0]) + 40], **options)


@pytest.mark.parametrize("features", ["auto", "pca"])
def test_a_discrete_action_that_is_missing_only_in_some_states(features):
    data = steered(0, episodes=80, actions=lambda rng, shape: rng.integers(-1, 2, shape))
    data = changed(data, actions=np.where(data.obs[:, 0] > 0, 0, data.actions))
    assert "on actions" in coverage_warnings(data, lambda obs: 1, features=features)


@pytest.mark.parametrize("probabilities", [True, False])
@pytest.mark.parametrize("loop", [[1], [1, 2]])
def test_a_rare_loop_does_not_blow_up_a_tables_interval(loop, probabilities):
    # From state 0 an episode ends with a reward of 0 or 1. One visits rare states instead, where
    # the target's action only went round in a circle.
    obs = np.array([0] * 2001 + loop + [1])
    ends = (np.arange(len(obs)) < 2000) | (np.arange(len(obs)) == len(obs) - 1)
    data = gl.Transitions(
        obs=obs,
        actions=1 * (np.arange(len(obs)) == len(obs) - 1),
        rewards=ends * (np.arange(len(obs)) % 4 > 0),
        next_obs=np.where(ends, 3, np.roll(obs, -1)),
        terminated=ends,
        truncated=np.zeros(len(obs), bool),
        behavior_prob=np.where(obs == 0, 1.0, 0.5) if probabilities else None,
    )
    result = gl.evaluate_transitions(data, policy=lambda obs: 0, gamma=1)
    assert result.start_value == pytest.approx(0.75, abs=0.001)
    assert np.ptp(result.start_interval) == pytest.approx(3.92 * (0.1875 / 2000) ** 0.5, rel=0.1)


def test_an_interval_stays_within_what_the_rewards_allow():
    behavior = np.tile([1 / 3, 1 / 3, 1 / 3, 0], (16, 1))
    data = gl.collect("FrozenLake-v1", behavior, n_steps=5000, seed=0)
    with pytest.warns(gl.EvaluationWarning, match="Poor coverage"):
        result = gl.evaluate_transitions(data, policy=np.full(16, 3), gamma=1)
    assert result.start_interval == (0, 1)
