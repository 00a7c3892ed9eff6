"""A target that leaves the log is named, and one that does not is left in peace."""

import warnings

import numpy as np
import pytest

import gtd_lpd as gl
from tests.oracles import changed, steered

pytestmark = pytest.mark.usefixtures("small_networks")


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


@pytest.mark.parametrize(
    ("kind", "features"),
    [
        ("continuous", "auto"),
        ("continuous", "tile"),
        ("discrete", "auto"),
        ("discrete", "tile"),
        ("probabilities", "auto"),
        ("probabilities", "pca"),
    ],
)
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


@pytest.mark.usefixtures("no_matplotlib")
@pytest.mark.parametrize("missing", [4, 100])
def test_every_view_of_a_result_agrees_on_whether_it_is_covered(missing, tmp_path):
    # In a state that begins 4 or 100 of 1,000 episodes, the target's action was never taken.
    obs = np.where(np.arange(1000) < missing, 0, 1)
    rows = {"obs": obs, "action": 0 * obs, "reward": np.arange(1000) % 2}
    with warnings.catch_warnings(record=True, action="always") as caught:
        found = gl.compare_policies(rows, {"new": lambda s: 1 - s}, one_step=True)
    result, covered = found.results["new"], missing == 4
    result.save(tmp_path / "new.npz")
    result.report(tmp_path / "new.html")
    assert result.covered == gl.load(tmp_path / "new.npz").covered == covered
    assert f"{missing / 1000:.1%} of the start value" in str(result)
    objections = [caught, found.uncovered, "Poor coverage" in str(result)]
    objections.append("but the log lacks" in (tmp_path / "new.html").read_text())
    assert list(map(bool, objections)) == [not covered] * 4
    assert found.results["logged"].covered


def test_a_target_that_the_log_never_follows_gets_one_warning():
    log = {"obs": np.arange(400) % 2, "action": np.zeros(400, int), "reward": np.arange(400) % 3}
    text = coverage_warnings(log, lambda obs: 1, one_step=True)
    assert text.startswith("Poor coverage: all of the start value") and text.count("Poor") == 1
