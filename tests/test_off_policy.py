import itertools
import warnings

import gymnasium as gym
import numpy as np
import pytest

import gtd_lpd as gl
from gtd_lpd_envs import exact_values, reference_policy
from scripts.accuracy import MAIN, mostly, true_values
from tests.oracles import changed, from_table, ignoring, minimiser, moments_by_loop, random_chain
from tests.toy_envs import registered


def logged(name, n_steps, **options):
    env = gym.make(f"gtd_lpd_envs:{name}-v0", **options)
    return env.unwrapped, gl.collect(env, env.unwrapped.behavior_policy, n_steps=n_steps, seed=0)


def ratios_of(data, target):
    return target[data.obs, data.actions] / data.behavior_prob


def test_semi_gradient_td_diverges_on_bairds_star_and_lpd_does_not():
    star, data = logged("BairdStar", 5000)
    ratios, phi, weights = ratios_of(data, star.target_policy), star.features, star.initial_weights
    for s, after, ratio in zip(data.obs, data.next_obs, ratios, strict=True):
        weights = weights + 0.01 * ratio * (0.99 * phi[after] - phi[s]) @ weights * phi[s]
    assert abs(phi @ weights).max() > 1e4

    A, b, C = moments_by_loop(data, phi.__getitem__, 0.99, ratios=ratios)
    for mode in ("auto", "direct"):
        fit = gl.solve_mspbe(A, b, C, mode=mode, initial_weights=star.initial_weights)
        assert fit.n_iter > 0
        np.testing.assert_allclose(phi @ fit.weights, 0, atol=1e-6)


@pytest.mark.usefixtures("small_networks")
@pytest.mark.parametrize("probabilities", [True, False])
def test_bairds_star_with_rewards(probabilities):
    star, data = logged("BairdStar", 8000, reward=1.0)
    data = data if probabilities else changed(data, behavior_prob=None)
    features = star.features.__getitem__
    result = gl.evaluate_transitions(data, policy=star.target_policy, features=features)
    np.testing.assert_allclose(result.value(np.arange(7)), star.exact_values(), rtol=1e-6)


@pytest.mark.usefixtures("small_networks")
@pytest.mark.parametrize("decay", [0.0, 0.7])
def test_ratios_enter_a_and_b_as_the_loop_has_them(decay):
    rng = np.random.default_rng(0)
    data = changed(random_chain(0, n=1000), behavior_prob=np.full(1000, 0.5))
    target, table = rng.dirichlet([3, 3], 12), np.c_[np.ones(12), rng.normal(size=(12, 3))]
    options = {"gamma": 0.9, "trace_decay": decay, "features": table.__getitem__}
    with ignoring("disagrees"):
        result = gl.evaluate_transitions(data, policy=target, **options)
    moments = moments_by_loop(data, table.__getitem__, 0.9, decay, ratios_of(data, target))
    np.testing.assert_allclose(result.weights, minimiser(*moments), rtol=1e-6)


@pytest.mark.parametrize("name", ["RandomWalk", "RandomMDP"])
def test_running_a_behavior_policy(name):
    env = gym.make(f"gtd_lpd_envs:{name}-v0")
    mdp, options = env.unwrapped, {"n_steps": 40_000, "seed": 0}
    result = gl.evaluate_policy(
        env, mdp.target_policy, behavior_policy=mdp.behavior_policy, gamma=mdp.gamma, **options
    )
    truth = mdp.exact_values()
    low, high = result.start_interval
    assert low <= mdp.start_distribution @ truth <= high
    assert np.mean(abs(result.value(np.arange(len(truth))) - truth)) < high - low < 0.5
    assert 100 < result.effective_sample_size < 40_000


def toy_text(name, share):
    env_id = registered(name)
    env = gym.make(env_id)
    states, actions = env.observation_space.n, env.action_space.n
    target = reference_policy(env_id).batch_probabilities(np.arange(states))
    start = env.unwrapped.initial_state_distrib @ exact_values(env, target, 0.95)
    return env, target, (1 - share) * target + share / actions, start


@pytest.fixture(scope="module", params=["FrozenLake", "Taxi"])
def log(request):
    env, target, behavior, start = toy_text(request.param, 0.5)
    return from_table(env, behavior, 60_000), target, start


@pytest.mark.parametrize("probabilities", [True, False])
def test_the_start_value_from_another_policys_log(log, probabilities):
    data, target, truth = log
    data = data if probabilities else changed(data, behavior_prob=None)
    with ignoring("coverage"):
        result = gl.evaluate_transitions(data, gamma=0.95, policy=target)
    low, high = result.start_interval
    assert low <= truth <= high
    assert high - low < 0.5 * abs(truth - result.monte_carlo_return)
    assert "effective sample size" in str(result)


def test_q_values_match_the_model_and_give_v(tmp_path):
    env, target, behavior, _ = toy_text("FrozenLake", 0.5)
    data = changed(from_table(env, behavior, 50_000), behavior_prob=None)
    result = gl.evaluate_transitions(data, gamma=0.95, policy=target)
    v, states = exact_values(env, target, 0.95), np.unique(data.obs)
    q = [
        [
            sum(p * (r + 0.95 * v[to] * (not end)) for p, to, r, end in moves)
            for moves in row.values()
        ]
        for row in map(env.unwrapped.P.get, states)
    ]
    np.testing.assert_allclose(result.q_value(states), q, atol=0.08)
    np.testing.assert_allclose(
        result.value(states), (result.q_value(states) * target[states]).sum(1)
    )
    result.save(tmp_path / "q.npz")
    np.testing.assert_array_equal(gl.load(tmp_path / "q.npz").value(states), result.value(states))


@pytest.mark.parametrize("probabilities", [True, False])
def test_streaming_equals_fitting_at_once(log, probabilities, monkeypatch):
    data, target, _ = log
    data = changed(data, behavior_prob=data.behavior_prob if probabilities else None)
    with ignoring("coverage|outside"):
        whole = gl.evaluate_transitions(data, gamma=0.95, policy=target)
        monkeypatch.setattr("gtd_lpd.data.episodes.MAX_BATCH", 20_000)
        streamed = gl.evaluate_transitions(data, gamma=0.95, policy=target)
    np.testing.assert_allclose(streamed.value(data.obs), whole.value(data.obs), atol=1e-6)
    assert np.ptp(streamed.start_interval) == pytest.approx(np.ptp(whole.start_interval), rel=0.5)


def test_the_interval_widens_as_the_policies_part():
    results = []
    for share in (0.0, 1.0):
        env, target, behavior, _ = toy_text("FrozenLake", share)
        options = {"behavior_policy": behavior, "gamma": 0.95, "n_steps": 20_000, "seed": 0}
        results.append(gl.evaluate_policy(env, target, **options))
    near, far = results
    assert np.ptp(far.start_interval) > 1.5 * np.ptp(near.start_interval)
    assert far.effective_sample_size < 0.5 * near.effective_sample_size


@pytest.mark.usefixtures("small_networks")
@pytest.mark.parametrize("probabilities", [True, False])
def test_the_interval_allows_for_the_effect_that_tiles_blur(probabilities, tmp_path):
    case = MAIN[0]
    behavior = mostly(lambda obs: 2 * (obs[:, 1] >= 0), 3, 0.3)
    data = gl.collect(case.env, behavior, n_steps=20_000, seed=0)
    data = data if probabilities else changed(data, behavior_prob=None)
    result = gl.evaluate_transitions(data, policy=case.policy, features="tile")
    truth = true_values(case, data.obs[data.first]).mean()
    assert abs(result.start_value - truth) < 0.3 * abs(result.monte_carlo_return - truth)
    low, high = result.start_interval
    assert low < truth < high < low + 0.6 * abs(result.monte_carlo_return - truth)
    assert result.allowance[1] > result.allowance[0]  # tiles understate the gain

    path = tmp_path / "run.npz"
    result.save(path)
    if not probabilities:
        with pytest.raises(ValueError, match=r"load\(path, policy=...\)"):
            gl.load(path).value(data.obs)
        with pytest.raises(ValueError, match="does not reproduce"):
            gl.load(path, policy=lambda obs: 1)
    loaded = gl.load(path, policy=None if probabilities else case.policy)
    np.testing.assert_array_equal(loaded.value(data.obs), result.value(data.obs))


@pytest.mark.usefixtures("small_networks")
@pytest.mark.parametrize(
    ("features", "probabilities", "target"),
    [
        *itertools.product(["auto"], [True, False], [[0, 0, 0, 1], [0.25] * 4]),
        ("tile", True, [0.25] * 4),
        ("tile", False, [0, 0, 0, 1]),
        ("pca", True, [0, 0, 0, 1]),
        ("pca", False, [0.25] * 4),
    ],
)
def test_an_action_that_the_log_never_takes(probabilities, target, features):
    behavior = np.tile([1 / 3, 1 / 3, 1 / 3, 0], (16, 1))
    data = gl.collect("FrozenLake-v1", behavior, n_steps=1200, seed=0)
    data = data if probabilities else changed(data, behavior_prob=None)
    with pytest.warns(gl.EvaluationWarning) as caught:
        result = gl.evaluate_transitions(data, policy=np.tile(target, (16, 1)), features=features)
    assert any("Poor coverage" in str(warning.message) for warning in caught)
    assert np.ptp(result.start_interval) > 1


def test_a_key_action_missed_by_chance():
    env, target, uniform, truth = toy_text("Taxi", 1.0)
    data = from_table(env, uniform, 30_000)
    # Strike out the deliveries to one of the four places, as a short log may lack them.
    lost = data.terminated & (data.obs % 4 == 0)
    data = changed(
        data,
        actions=np.where(lost, 4, data.actions),
        rewards=np.where(lost, -10, data.rewards),
        next_obs=np.where(lost, data.obs, data.next_obs),
        terminated=data.terminated & ~lost,
        truncated=data.truncated | lost,
    )
    with pytest.warns(gl.EvaluationWarning, match="Poor coverage"):
        result = gl.evaluate_transitions(data, gamma=0.95, policy=target)
    assert result.start_value < truth - 5
    assert result.start_interval[0] <= truth <= result.start_interval[1]


def test_a_v_fit_has_no_q():
    with pytest.raises(ValueError, match="q_value needs a Q fit"):
        gl.evaluate_transitions(random_chain(0)).q_value([0])


def test_a_target_with_memory_is_noted_once_in_the_diagnostics():
    calls = itertools.count()

    def restless(obs):
        return next(calls) // 3 % 4

    log = gl.collect("FrozenLake-v1", "random", n_steps=3000, seed=0)
    options = {"n_steps": 3000, "seed": 0, "behavior_policy": "random"}
    with warnings.catch_warnings(action="ignore"):
        results = [
            gl.evaluate_transitions(log, policy=restless),
            gl.evaluate_policy("FrozenLake-v1", restless, **options),
        ]
    for result in results:
        assert sum("in another order" in note for note in result.diagnostics) == 1
