"""Off-policy fits with continuous, compound and many Discrete actions."""

import tracemalloc
import warnings

import gymnasium as gym
import numpy as np
import pytest

import gtd_lpd as gl
from tests.oracles import changed, ignoring, rms, steered, steered_value

pytestmark = pytest.mark.usefixtures("small_networks")


def constant(action):
    return gl.BatchPolicy(lambda obs: np.tile(action, (len(obs), 1)))


def assert_finds(result, data, push):
    truth = steered_value(data.obs[data.first].mean(), push)
    assert result.start_interval[0] < truth < result.start_interval[1]
    assert abs(result.start_value - truth) < 0.3 * abs(steered_value(0.0, push))


@pytest.fixture(scope="module")
def log():
    return steered(0, size=2)


@pytest.mark.parametrize("options", [{}, {"off_policy": "direct"}, {"features": "tile"}])
def test_continuous_actions(log, options, tmp_path):
    target = constant([0.3, 0.1])
    result = gl.evaluate_transitions(log, policy=target, gamma=0.9, **options)
    assert_finds(result, log, 0.2)

    obs, actions = log.obs[:500], log.actions[:500]
    advantages = result.q_value(obs, actions) - result.value(obs)
    truth = 0.9 * 0.3 * (actions.mean(axis=1) - 0.2) / (1 - 0.8 * 0.9)
    assert rms(advantages - truth) < 0.4 * truth.std()
    np.testing.assert_allclose(result.q_value(obs, target(obs)), result.value(obs))

    result.save(path := tmp_path / "run.npz")
    np.testing.assert_array_equal(gl.load(path).value(obs), result.value(obs))
    with pytest.raises(ValueError, match=r"load\(path, policy=...\)"):
        gl.load(path).q_value(obs, actions)
    again = gl.load(path, policy=target).q_value(obs, actions)
    np.testing.assert_array_equal(again, result.q_value(obs, actions))
    with pytest.raises(ValueError, match=r"q_value\(obs, actions\)"):
        result.q_value(obs)
    with pytest.raises(ValueError, match="500 observations, but 3 actions"):
        result.q_value(obs, actions[:3])
    with pytest.raises(ValueError, match=r"actions: expected a batch of shape \(n, 2\)"):
        result.q_value(obs, np.zeros((500, 3)))


def test_a_random_target_is_valued_by_its_mean_and_its_spread(log):
    rng = np.random.default_rng(0)
    costly = changed(log, rewards=log.rewards - np.sum(log.actions**2, axis=1))
    target = gl.BatchPolicy(lambda obs: rng.normal(0.1, 0.3, (len(obs), 2)))
    result = gl.evaluate_transitions(costly, policy=target, gamma=0.9)
    truth = steered_value(log.obs[log.first].mean(), 0.1) - 2 * (0.1**2 + 0.3**2) / (1 - 0.9)
    assert result.start_value == pytest.approx(truth, abs=0.5)


@pytest.mark.parametrize("route", ["simulator", "direct"])
def test_a_streamed_log(log, route, monkeypatch):
    monkeypatch.setattr("gtd_lpd.data.episodes.MAX_BATCH", 4000)
    result = gl.evaluate_transitions(log, policy=constant([0.3, 0.1]), gamma=0.9, off_policy=route)
    assert result.n_transitions == len(log)
    assert_finds(result, log, 0.2)


def test_running_a_behavior_policy_with_continuous_actions():
    def damping(obs):
        return np.clip(-0.3 * obs[2:], -2, 2)

    options = {"gamma": 0.9, "n_steps": 6000, "seed": 0}
    with ignoring("coverage"):
        result = gl.evaluate_policy("Pendulum-v1", damping, behavior_policy="random", **options)
    run = gl.collect("Pendulum-v1", damping, n_steps=100_000, seed=1)
    truth = np.mean(run.rewards.reshape(-1, 200) @ 0.9 ** np.arange(200))
    assert result.start_interval[0] < truth < result.start_interval[1]
    with pytest.raises(ValueError, match="outside the action space"):
        gl.evaluate_policy("Pendulum-v1", lambda obs: [3.0], behavior_policy="random", **options)


@pytest.mark.parametrize("size", [2, 5])  # one joint action, and an effect for each entry
def test_multi_discrete_actions(size):
    data = steered(1, episodes=80, actions=lambda rng, shape: rng.integers(-1, 2, (*shape, size)))
    action = np.arange(size) == 0
    with ignoring("coverage"):
        result = gl.evaluate_transitions(data, policy=constant(1 * action), gamma=0.9)
    assert_finds(result, data, action.mean())


@pytest.mark.parametrize("route", ["simulator", "direct"])
@pytest.mark.parametrize("probabilities", [True, False])
def test_discrete_actions_with_learned_features(probabilities, route, tmp_path):
    data = steered(
        2, episodes=80, actions=lambda rng, shape: rng.choice([-1, 0, 1], shape, p=[0.3, 0.4, 0.3])
    )
    if probabilities:
        data = changed(data, behavior_prob=np.where(data.actions == 0, 0.4, 0.3))
    target = gl.StochasticPolicy(lambda obs: [0.2, 0.3, 0.5])
    result = gl.evaluate_transitions(data, policy=target, gamma=0.9, off_policy=route)
    assert_finds(result, data, 0.3)
    advantages = result.q_value(data.obs) - result.value(data.obs)[:, None]
    assert rms(advantages - 0.9 * 0.3 * (np.arange(-1, 2) - 0.3) / (1 - 0.8 * 0.9)) < 0.2
    result.save(path := tmp_path / "run.npz")
    if probabilities:
        np.testing.assert_array_equal(gl.load(path).value(data.obs), result.value(data.obs))
        return
    q = gl.load(path).q_value(data.obs)
    np.testing.assert_allclose(q @ [0.2, 0.3, 0.5], result.value(data.obs), atol=1e-9)
    chosen = q[np.arange(len(data)), data.actions + 1]
    np.testing.assert_allclose(result.q_value(data.obs, data.actions), chosen, atol=1e-9)
    with pytest.raises(ValueError, match="outside the fit's actions"):
        result.q_value(data.obs[:1], [2])


def test_memory_does_not_grow_with_features_times_actions():
    peaks = []
    for count in (3, 300):
        data = steered(3, episodes=30)
        data = changed(data, actions=np.random.default_rng(0).integers(count, size=len(data)))
        tracemalloc.start()
        with ignoring("coverage|disagrees"):
            result = gl.evaluate_transitions(data, policy=lambda obs: 1, gamma=0.9)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        assert len(result.weights) < 200 and np.isfinite(result.start_interval).all()
    assert peaks[1] < 4 * peaks[0]


def test_an_action_of_the_wrong_shape(log):
    with pytest.raises(ValueError, match=r"shape"):
        gl.evaluate_transitions(log, policy=lambda obs: [0.0, 0.0, 0.0])


@pytest.mark.parametrize("library", ["stable_baselines3", "d3rlpy"])
def test_a_real_model_as_the_target(library):
    with warnings.catch_warnings(action="ignore"):
        module = pytest.importorskip(library)
        if library == "d3rlpy":
            model = module.algos.SACConfig().create()
            model.build_with_env(gym.make("Pendulum-v1"))
        else:
            model = module.SAC("MlpPolicy", "Pendulum-v1", seed=0)
    log = gl.collect("Pendulum-v1", "random", n_steps=20_000, seed=0)
    result = gl.evaluate_transitions(log, policy=model, gamma=0.9)
    run = gl.collect("Pendulum-v1", model, n_steps=100_000, seed=1)
    truth = np.mean(run.rewards.reshape(-1, 200) @ 0.9 ** np.arange(200))
    assert result.start_interval[0] < truth < result.start_interval[1]
