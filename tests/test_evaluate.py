"""The main job, against values known by other means."""

import gymnasium as gym
import numpy as np
import pytest

import gtd_lpd as gl
from gtd_lpd_envs import exact_values, reference_policy
from scripts.accuracy import MAIN, fresh_states, true_values
from tests.oracles import ignoring, rms
from tests.toy_envs import registered


@pytest.mark.usefixtures("small_networks")
def test_lpd_agrees_with_the_direct_solve_on_the_default_features(car):
    car = car[:4000]
    lpd, exact = (gl.evaluate_transitions(car, solver=s).value(car.obs) for s in ("lpd", "lstd"))
    assert rms(lpd - exact) < 0.01 * exact.std()


def test_mountain_car_with_defaults():
    case = MAIN[0]
    result = gl.evaluate_policy(case.env, case.policy, seed=0)
    states = fresh_states(case, seed=0, count=400)
    truth = true_values(case, states)
    assert result.converged and not result.diagnostics and result.n_transitions == 100_000
    assert rms(result.value(states) - truth) < 0.06 * truth.std()
    np.testing.assert_allclose(
        result.featurizer.transform(states) @ result.weights, result.value(states)
    )


@pytest.mark.parametrize("name", ["FrozenLake", "Taxi", "CliffWalking"])
def test_toy_text_matches_its_own_transition_table(name):
    env_id = registered(name)
    env, policy = gym.make(env_id), reference_policy(env_id)
    table = policy.batch_probabilities(np.arange(env.observation_space.n))
    data = gl.collect(env, table, n_steps=20_000, seed=0)
    result, truth = gl.evaluate_transitions(data, gamma=0.95), exact_values(env, policy, 0.95)
    assert rms(result.value(data.obs) - truth[data.obs]) < 0.15 * truth[data.obs].std()
    low, high = result.start_interval
    assert abs(result.start_value - env.unwrapped.initial_state_distrib @ truth) < high - low


def test_terminal_states_are_worth_nothing():
    result = gl.evaluate_policy(
        "FrozenLake-v1", reference_policy("FrozenLake-v1"), n_steps=9000, seed=0
    )
    np.testing.assert_array_equal(result.value([5, 7, 11, 12, 15]), 0.0)


@pytest.mark.parametrize("standard_features", [False, True])
def test_boyans_chain(standard_features):
    env = gym.make("gtd_lpd_envs:BoyanChain-v0")
    features = env.unwrapped.features.__getitem__ if standard_features else "auto"
    result = gl.evaluate_policy(env, "random", gamma=1.0, n_steps=20_000, seed=0, features=features)
    np.testing.assert_allclose(result.value(np.arange(13)), np.arange(-24, 1, 2), atol=0.25)


def test_the_returns_beside_the_value_are_the_episodes_own(car):
    result = gl.evaluate_transitions(car, features="tile")
    lengths = np.diff(np.flatnonzero(np.append(True, car.terminated | car.truncated)))
    assert result.n_episodes == len(lengths)
    assert result.mean_episode_return == pytest.approx(-lengths.mean())
    assert result.monte_carlo_return == pytest.approx(-np.mean(1 - 0.99**lengths) / 0.01)
    assert result.start_value == pytest.approx(result.value(car.obs[car.first]).mean())


def test_l1_gives_a_sparse_value_function(car):
    options = {"gamma": 0.9, "features": gl.TileCoder(3, 8), "prior": 0}
    with ignoring("disagrees"):
        light, heavy = (gl.evaluate_transitions(car, l1=l1, **options) for l1 in (1e-4, 2e-3))
    assert (
        len(light.weights) > np.count_nonzero(light.weights) > np.count_nonzero(heavy.weights) > 0
    )
    # At the minimum, the MSPBE's slope along each weight is balanced by the penalty's.
    m = gl.build_moments(car, heavy.featurizer, gamma=0.9)
    slope = m.A.T @ np.linalg.pinv(m.C.toarray(), rcond=1e-12) @ (m.A @ heavy.weights - m.b)
    used = heavy.weights != 0
    np.testing.assert_allclose(slope[used], -2e-3 * np.sign(heavy.weights[used]), rtol=1e-4)
    assert abs(slope[~used]).max() < 2.001e-3


def test_a_streamed_run_equals_the_moments_of_the_collected_one():
    run = ("MountainCar-v0", reference_policy("MountainCar-v0"))
    options = {"features": "tile", "prior": 0, "variance_reduction": False}
    result = gl.evaluate_policy(*run, n_steps=450_000, seed=1, **options)
    data = gl.collect(*run, n_steps=450_000, seed=1)
    m = gl.build_moments(data, result.featurizer)
    np.testing.assert_allclose(m.A @ result.weights, m.b, atol=1e-9)
    assert result.start_value == pytest.approx(result.value(data.obs[data.first]).mean())


def test_a_real_stable_baselines3_model():
    sb3 = pytest.importorskip("stable_baselines3")
    model = sb3.PPO("MlpPolicy", gym.make("CartPole-v1"), seed=0, device="cpu")
    result = gl.evaluate_policy("CartPole-v1", model, n_steps=10_000, seed=0, deterministic=False)
    # An untrained policy is close to a coin toss, which lasts 22 steps.
    assert result.mean_episode_return == pytest.approx(22, abs=2)
    assert result.start_value == pytest.approx(result.monte_carlo_return, rel=0.05)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"gamma": 1.5}, ValueError, "gamma must be a finite number from 0 to 1, got 1.5"),
        ({"gamma": "0.9"}, TypeError, "gamma must be a finite number"),
        ({"gama": 0.9}, TypeError, "unknown option 'gama'; the fit options are gamma, features"),
        ({"features": "rbf"}, ValueError, "features must be one of 'auto', 'tile', 'pca'"),
        ({"features": 3}, TypeError, "features must be a transformer instance or a function"),
        ({"prior": "big"}, ValueError, "prior must be a number or 'auto', got 'big'"),
        ({"trace_decay": 2}, ValueError, "trace_decay must be a finite number from 0 to 1"),
        ({"solver": "td"}, ValueError, "solver must be one of 'lpd', 'lstd'"),
        ({"mode": "sc-sc"}, ValueError, "needs rho > 0"),
        ({"n_steps": 0}, ValueError, "n_steps must be an integer of at least 1"),
    ],
)
def test_bad_options_are_refused_before_any_step(options, error, message):
    with pytest.raises(error, match=message):
        gl.evaluate_policy("MountainCar-v0", lambda obs: pytest.fail("a step was taken"), **options)


def test_data_must_be_a_log():
    with pytest.raises(TypeError, match=r"source must be a path.*got int"):
        gl.evaluate_transitions(3)
