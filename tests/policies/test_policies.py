import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces
from gymnasium.wrappers import TimeLimit

from gtd_lpd.rollout import BatchPolicy, Rollout, StochasticPolicy, check_policy, collect
from gtd_lpd_envs import reference_policy
from tests.rollout.common import assert_same
from tests.toy_envs import Clock, Loop, Noise, vectorize


@pytest.fixture(params=["single", "vector"])
def build(request):
    return lambda make: make() if request.param == "single" else vectorize([make] * 3)


def shifted():
    env = Noise(spaces.Discrete(3, start=5))
    env.action_space = spaces.Discrete(3, start=-1)
    return TimeLimit(env, 10)


class Actions:
    def batch_actions(self, obs):
        return 6 - obs

    def __call__(self, obs):
        raise AssertionError("the batch method comes first")


class Model:
    def predict(self, obs, deterministic=False):
        return np.array(6 - obs if deterministic else 0), None


TABLE = np.array([[0.2, 0.0, 0.8], [0.0, 1.0, 0.0], [0.5, 0.25, 0.25]])


class Probabilities:
    def batch_probabilities(self, obs):
        return TABLE[obs - 5]


@pytest.mark.parametrize(
    "policy",
    [
        lambda obs: 6 - obs,
        lambda obs: 6.0 - obs,
        lambda obs: np.array([6 - obs]),
        lambda obs: np.array([1]) if obs == 5 else 6 - obs,
        BatchPolicy(lambda obs: 6 - obs),
        BatchPolicy(lambda obs: (6 - obs).tolist()),
        [1, 0, -1],
        Actions(),
        Model(),
    ],
)
def test_policies_that_give_actions(build, policy):
    data = collect(build(shifted), policy, n_steps=100, seed=0)
    np.testing.assert_array_equal(data.actions, 6 - data.obs)
    assert data.actions.dtype == np.int64
    if isinstance(policy, list):
        assert (data.behavior_prob == 1).all()
    else:
        assert data.behavior_prob is None


def test_policies_that_give_probabilities(build):
    data = collect(build(shifted), TABLE, n_steps=3_000, seed=0)
    np.testing.assert_allclose(data.behavior_prob, TABLE[data.obs - 5, data.actions + 1])
    counts = np.zeros((3, 3))
    np.add.at(counts, (data.obs - 5, data.actions + 1), 1)
    np.testing.assert_allclose(counts / counts.sum(axis=1, keepdims=True), TABLE, atol=0.06)
    for policy in (
        StochasticPolicy(lambda obs: TABLE[obs - 5]),
        StochasticPolicy(lambda obs: TABLE[obs - 5].tolist()),
        StochasticPolicy(lambda obs: TABLE[obs - 5], batch=True),
        Probabilities(),
    ):
        assert_same(collect(build(shifted), policy, n_steps=3_000, seed=0), data)


def test_random_is_uniform(build):
    data = collect(build(shifted), "random", n_steps=3_000, seed=0)
    np.testing.assert_allclose(data.behavior_prob, 1 / 3)
    np.testing.assert_allclose(np.bincount(data.actions + 1) / 3_000, 1 / 3, atol=0.04)


def test_random_is_uniform_over_a_box():
    data = collect("Pendulum-v1", "random", n_steps=10_000, seed=0)
    quantiles = np.quantile(data.actions, [0, 0.25, 0.5, 0.75, 1])
    np.testing.assert_allclose(quantiles, [-2, -1, 0, 1, 2], atol=0.08)
    assert data.behavior_prob is None


@pytest.mark.parametrize("shape", [(32, 11, 2), (704,)])
def test_a_table_over_a_tuple_of_states(shape):
    table = np.zeros((32, 11, 2), int)
    table[:17] = 1
    data = collect("Blackjack-v1", table.reshape(shape), n_steps=300, seed=0)
    np.testing.assert_array_equal(data.actions, data.obs[:, 0] < 17)


def test_a_table_of_continuous_actions():
    data = collect(Loop(action_space=spaces.Box(-1, 1, (2,))), [[0.5, -0.5]], n_steps=2)
    assert data.actions.tolist() == [[0.5, -0.5]] * 2


@pytest.mark.parametrize("env_id", ["MountainCar-v0", "Pendulum-v1", "FrozenLake-v1"])
def test_reference_policies(env_id):
    for env in (env_id, gym.make(env_id)):
        data = collect(env, reference_policy(env_id), n_steps=1_600, seed=0)
        assert (data.behavior_prob is None) == (env_id == "Pendulum-v1")


def test_deterministic_is_passed_on_and_recorded_for_models_only():
    with Rollout(shifted, Model(), n_steps=20, seed=3, deterministic=False) as run:
        assert run.settings.pop("stepping") == "one episode at a time"
        assert run.settings == {"env": "Noise", "seed": 3, "deterministic": False}
        assert not run.head(20).actions.any()
    with Rollout("CartPole-v1", "random", seed=3) as run:
        assert run.settings == {"env": "CartPole-v1", "seed": 3, "stepping": "batched"}


def test_a_recurrent_model_has_one_state_an_episode(build):
    class Recurrent:
        def predict(self, obs, state=None, episode_start=None, deterministic=False):
            # No assert here: pytest's code for one is not known to have no memory.
            right = episode_start[0] == (state is None) and obs[0] == (state or 0)
            return int(right), (state or 0) + 1

    limits = iter([3, 4, 7])
    data = collect(build(lambda: TimeLimit(Clock(), next(limits))), Recurrent(), n_steps=100)
    assert data.actions.all()


def test_the_wrappers_can_still_be_called():
    assert BatchPolicy(len)([1, 2]) == StochasticPolicy(len)([1, 2]) == 2


@pytest.mark.parametrize("policy", [None, 3, "greedy", {0, 1}, Model, object()])
def test_non_policies(policy):
    with pytest.raises(TypeError, match=r"policy must be a function.*got"):
        check_policy(policy)


@pytest.mark.parametrize("wrapper", [BatchPolicy, StochasticPolicy])
def test_wrappers_need_a_function(wrapper):
    with pytest.raises(TypeError, match="f must be a function, got 3"):
        wrapper(3)
