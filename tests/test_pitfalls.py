"""Faults that tools of this kind are known for, each with its right result."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces
from gymnasium.wrappers import TimeLimit, TransformReward
from sklearn.decomposition import PCA
from sklearn.exceptions import ConvergenceWarning

import gtd_lpd as gl
from gtd_lpd_envs import reference_policy
from tests.oracles import changed, ignoring, rms, steered, steered_value
from tests.results.pages import panels
from tests.toy_envs import (
    AUTORESET_MODES,
    Clock,
    Countdown,
    Loop,
    Noise,
    limited_loop,
    registered,
    vectorize,
)


def evaluate(env, policy=lambda obs: 0, **options):
    return gl.evaluate_policy(env, policy, **{"gamma": 0.9, "n_steps": 1000, "seed": 0} | options)


@pytest.mark.parametrize("features", ["auto", "tile", "pca", "onehot"])
def test_a_time_limit_is_not_termination(features):
    result = evaluate(limited_loop(), features=features)
    assert result.start_value == pytest.approx(10)
    assert result.start_interval[0] <= 10 <= result.start_interval[1]
    assert result.monte_carlo_return == pytest.approx((1 - 0.9**5) / 0.1)


def test_an_env_that_never_ends():
    with pytest.warns(gl.EvaluationWarning, match="No episode finished"):
        result = evaluate(Loop())
    assert result.n_transitions == 1000 and result.mean_episode_return is None
    assert result.value([0]) == pytest.approx(10)


@pytest.mark.parametrize("mode", AUTORESET_MODES)
def test_reset_steps_are_not_data(mode):
    assert evaluate(vectorize([limited_loop] * 3, mode)).start_value == pytest.approx(10)


def test_short_episodes_are_not_favoured():
    env = vectorize([lambda: Countdown((1,)), lambda: Countdown((100,))])
    assert evaluate(env, gamma=1.0, n_steps=4040).start_value == pytest.approx(50.5, rel=1e-4)


@pytest.mark.usefixtures("small_networks")
def test_many_envs_and_few_steps_still_see_the_goal():
    env = gym.make_vec("MountainCar-v0", 64, "sync")
    result = evaluate(env, lambda obs: 2 * int(obs[1] >= 0), gamma=0.99, n_steps=2000)
    assert result.start_value == pytest.approx(-70, abs=3)


def test_one_seed_fixes_a_policy_that_samples_the_action_space():
    env = gym.make("FrozenLake-v1")
    first, again, other = (
        evaluate(env, lambda obs: env.action_space.sample(), n_steps=4000, seed=seed).weights
        for seed in (1, np.int64(1), 2)
    )
    np.testing.assert_array_equal(first, again)
    assert not np.array_equal(first, other)


class Model:
    def predict(self, obs, state=None, episode_start=None, deterministic=False):
        return np.zeros(np.shape(obs), dtype=int), None


def test_swapped_arguments():
    with pytest.raises(TypeError, match=r"env, policy"):
        gl.evaluate_policy(Model(), limited_loop())


@pytest.mark.parametrize("deterministic", [True, False])
def test_a_models_determinism_is_recorded(deterministic):
    result = evaluate(limited_loop(), Model(), deterministic=deterministic)
    assert result.settings["deterministic"] is deterministic
    assert f"deterministic {deterministic}" in str(result)


@pytest.mark.usefixtures("small_networks")
@pytest.mark.parametrize("features", ["auto", "tile", "pca"])
def test_infinite_bounds(features):
    result = evaluate("CartPole-v1", "random", n_steps=5000, features=features)
    assert result.start_value == pytest.approx(result.monte_carlo_return, rel=0.1)


SPACES = [
    spaces.Box(0, 1, ()),
    spaces.Box(0, 1, (2, 3)),
    spaces.Discrete(3, start=-1),
    spaces.MultiDiscrete([3, 4]),
    spaces.MultiDiscrete([50] * 5),
    spaces.MultiBinary(3),
    spaces.MultiBinary(40),
    spaces.Tuple([spaces.Discrete(2), spaces.Box(0, 1, (2,))]),
    spaces.Dict(a=spaces.Discrete(2), b=spaces.Dict(c=spaces.Box(0, 1, (1,)))),
    spaces.Box(0, 255, (16, 16, 3), np.uint8),
]


@pytest.mark.usefixtures("small_networks")
@pytest.mark.parametrize("space", SPACES, ids=lambda space: str(space)[:40])
def test_every_kind_of_observation(space, tmp_path):
    result = evaluate(TimeLimit(Noise(space), 10))
    points = [space.sample() for _ in range(5)]
    result.save(tmp_path / "run.npz")
    with ignoring("outside the data"):
        np.testing.assert_allclose(gl.load(tmp_path / "run.npz").value(points), 10)
    np.testing.assert_allclose(result.featurizer.transform(points) @ result.weights, 10)
    assert panels(result)[0].has_data()


def test_the_value_depends_on_a_dicts_parts_jointly():
    class Parity(Noise):
        def step(self, action):
            reward = self.last["x"][0] * (1 if self.last["sign"] else -1)
            self.last = self.observation_space.sample()
            return self.last, float(reward), True, False, {}

        def reset(self, **options):
            self.last, info = super().reset(**options)
            return self.last, info

    space = spaces.Dict(sign=spaces.Discrete(2), x=spaces.Box(-1, 1, (1,)))
    result = evaluate(Parity(space), n_steps=4000)
    values = result.value({"sign": np.array([0, 1]), "x": np.array([[0.5], [0.5]])})
    np.testing.assert_allclose(values, [-0.5, 0.5], atol=0.03)


def test_blackjack_is_one_joint_table():
    result = evaluate("Blackjack-v1", lambda obs: int(obs[0] < 20), gamma=1.0, n_steps=8000)
    assert result.weights.shape == (32 * 11 * 2,)
    good, bad = result.value([(20, 6, 0), (16, 10, 0)])
    assert good > 0.5 and bad < -0.4


def test_large_images_are_refused_by_tiles():
    with pytest.raises(ValueError, match=r"over the limit of 64.*features='pca'"):
        evaluate(TimeLimit(Noise(SPACES[-1]), 10), features="tile")


@pytest.mark.usefixtures("small_networks")
@pytest.mark.parametrize("solver", ["lpd", "lstd"])
@pytest.mark.parametrize("prior", [0, "auto"])
@pytest.mark.parametrize("n", [1, 7, 400])
@pytest.mark.parametrize(
    "features", ["auto", "tile", "pca", lambda obs: np.c_[obs, obs, np.ones((len(obs), 2))]]
)
def test_degenerate_features_give_finite_values(car, features, n, prior, solver):
    with ignoring(""):
        result = gl.evaluate_transitions(car[:n], features=features, prior=prior, solver=solver)
        assert np.isfinite(result.value(car.obs[::10])).all()
    assert result.start_interval[0] <= result.start_value <= result.start_interval[1]


@pytest.mark.parametrize("features", ["auto", "tile", "pca"])
def test_no_reward_is_worth_nothing(car, features):
    result = gl.evaluate_transitions(changed(car, rewards=0 * car.rewards), features=features)
    assert result.converged and not result.weights.any()


@pytest.mark.parametrize("features", ["pca", PCA(2)])
def test_a_constant_reward_with_pca(features):
    env = TransformReward(gym.make("Pendulum-v1"), lambda reward: 2.0)
    result = evaluate(env, "random", n_steps=2000, features=features)
    assert result.start_value == pytest.approx(20)


@pytest.mark.usefixtures("small_networks")
@pytest.mark.parametrize("features", ["auto", "tile"])
def test_values_scale_with_the_rewards(car, features):
    car = car[:4000]
    plain = gl.evaluate_transitions(car, features=features)
    values = plain.value(car.obs)
    for scale in 1e-6, 1e6:
        data = changed(car, rewards=scale * car.rewards.astype(float))
        scaled = gl.evaluate_transitions(data, features=features)
        assert rms(scaled.value(car.obs) / scale - values) < 1e-3 * values.std()
        interval = np.divide(scaled.start_interval, scale)
        np.testing.assert_allclose(interval, plain.start_interval, 1e-3)


@pytest.mark.usefixtures("small_networks")
@pytest.mark.parametrize("env", [limited_loop, "Pendulum-v1"])
def test_gamma_one_with_no_termination(env):
    with pytest.raises(ValueError, match="no finite value exists"):
        evaluate(env, "random", gamma=1.0)


def test_gamma_one_with_a_trap_in_some_states():
    env_id = registered("Taxi")
    table = reference_policy(env_id).batch_probabilities(np.arange(500)).argmax(axis=1)
    table[:50] = 1  # north, into the wall
    with pytest.raises(ValueError, match=r"never gets out of \d+ states.*no finite value"):
        evaluate(env_id, table, gamma=1.0, n_steps=10_000)


@pytest.mark.parametrize("field", ["obs", "reward"])
def test_nan_is_named_with_its_step(field):
    with pytest.raises(ValueError, match=rf"{field}.*step 6|step 6.*{field}"):
        evaluate(Clock(nan_at=7, field=field))


def test_one_iteration_warns_with_the_residual(car):
    with ignoring("disagrees"), pytest.warns(ConvergenceWarning, match=r"residual of \d"):
        result = gl.evaluate_transitions(car, features="tile", max_iter=1)
    assert not result.converged and "NOT converged" in str(result)


@pytest.mark.usefixtures("small_networks")
@pytest.mark.parametrize("features", ["auto", "tile"])
def test_a_huge_reward_offset_keeps_the_shape_and_shows_in_the_summary(features):
    data = steered(0, episodes=80)
    shifted = changed(data, rewards=data.rewards + 1e6)
    result = gl.evaluate_transitions(shifted, gamma=0.9, features=features)
    truth = steered_value(data.obs[:, 0], 0.0)
    assert rms(result.value(data.obs) - 1e7 - truth) < 0.4 * truth.std()
    assert f"{result.start_value:.4g}" not in str(result)
    assert f"{result.holdout_error:.3g}  (RMSE" in str(result)


@pytest.mark.parametrize("scale", [1e200, 1e-200])
def test_rewards_whose_squares_overflow_are_refused(scale):
    data = steered(0, episodes=5)
    with pytest.raises(ValueError, match="rescale the rewards"):
        gl.evaluate_transitions(changed(data, rewards=scale * data.rewards))


@pytest.mark.usefixtures("small_networks")
@pytest.mark.parametrize("features", ["auto", "tile", "pca"])
@pytest.mark.parametrize("sentinel", [-9999.0, 1e12])
def test_one_wild_observation_does_not_flatten_the_rest(features, sentinel):
    data = steered(0, episodes=80)
    wild = changed(data, obs=np.where(np.arange(len(data))[:, None] == 0, sentinel, data.obs))
    result = gl.evaluate_transitions(wild, gamma=0.9, features=features)
    truth = steered_value(data.obs[:, 0], 0.0)
    assert rms(result.value(data.obs) - truth) < 0.4 * truth.std()


def test_disagreement_with_the_returns_names_more_causes_than_the_features():
    # Every step looks the same, so the observation hides about how many are left.
    last = np.isin(np.arange(1, 3001), np.cumsum([*range(21, 40), 30] * 5))
    log = {"obs": 0 * last, "reward": 1.0 * last, "terminated": last, "truncated": last & False}
    with pytest.warns(gl.EvaluationWarning, match="hide part of the state.*autoreset.*features"):
        gl.evaluate_transitions(log, gamma=0.9)


def test_episodes_that_rotate_over_five_sites_are_not_held_out_by_site():
    episode, t = np.divmod(np.arange(1500), 3)
    log = {"episode": episode, "obs": episode % 5 * 3 + t, "reward": 2.0 * (episode % 5)}
    result = gl.evaluate_transitions(log, last_row="terminated", gamma=0.9)
    assert result.holdout_error < 0.01 and not result.diagnostics


def test_an_uncovered_rate_of_clicks_is_still_between_0_and_1():
    group = np.arange(900) % 3
    log = {"obs": group, "action": 1 * (group > 0), "reward": 1.0 * (np.arange(900) % 4 == 0)}
    with pytest.warns(gl.EvaluationWarning, match="Poor coverage"):
        result = gl.evaluate_transitions(log, one_step=True, policy=lambda obs: 0)
    assert result.start_interval == (0, 1)


@pytest.mark.usefixtures("small_networks")
@pytest.mark.parametrize("as_ids", [False, True])
def test_users_who_return_too_seldom_to_try_each_item_get_no_table(as_ids):
    rng, n = np.random.default_rng(0), 3000
    users, shown = rng.integers(120, size=n), rng.integers(30, size=n)
    obs = users if as_ids else rng.integers(2, size=(120, 12))[users]
    log = {"obs": obs, "action": shown, "reward": rng.binomial(1, np.where(shown == 7, 0.7, 0.1))}
    with ignoring("coverage"):
        result = gl.evaluate_transitions(log, one_step=True, policy=lambda obs: 7)
    assert result.start_value == pytest.approx(0.7, abs=0.12)


@pytest.mark.usefixtures("no_matplotlib")
def test_a_covered_result_does_not_speak_of_poor_coverage(tmp_path):
    group = np.append(np.arange(2000) % 2, [2] * 8)
    action = np.where(group == 2, 0, np.arange(2008) // 2 % 2)
    log = {"obs": group, "action": action, "reward": np.random.default_rng(0).normal(action)}
    found = gl.compare_policies(log, {"on": lambda obs: 1}, one_step=True)
    found.results["on"].report(page := tmp_path / "on.html")
    assert found.winner == "on" and found.results["on"].covered
    assert "but the log lacks" not in page.read_text() and "Poor" not in str(found)
