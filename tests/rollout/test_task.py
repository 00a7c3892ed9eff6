"""A run is made on the user's own task, in its own rewards."""

from contextlib import contextmanager

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces, wrappers

from gtd_lpd.rollout import collect
from tests.rollout.common import assert_same, run, zero
from tests.toy_envs import Chain, HiddenPay, Loop, vectorize


@contextmanager
def registered_as(name, make, **options):
    gym.register(name, make, max_episode_steps=5, **options)
    try:
        yield name
    finally:
        del gym.registry[name]


def test_an_env_keeps_its_task_and_its_generators():
    env = HiddenPay(seed=7)
    env.reset(seed=3)
    assert (
        collect(env, zero, n_steps=9, seed=0).rewards == np.random.default_rng(7).random()
    ).all()
    assert env.rng.random() == np.random.default_rng(7).random()
    assert env.np_random.random() == np.random.default_rng(3).random()


def test_an_unseeded_generator_follows_the_seed():
    first, same, other = (
        collect(HiddenPay(seed=None, noise=1), zero, n_steps=9, seed=seed) for seed in (0, 0, 1)
    )
    assert_same(first, same)
    assert (first.rewards != other.rewards).all()


@pytest.mark.parametrize(
    "draw",
    [
        lambda env: np.random.rand(),  # noqa: NPY002
        lambda env: env.np_random.random(),
        lambda env: np.random.default_rng().random(),
    ],
)
def test_the_seed_fixes_what_an_env_draws_when_it_is_made(draw):
    def make():
        env = Loop()
        env.reward = draw(env)
        return env

    with registered_as("Drawn-v0", make) as name:
        first, same, other = (collect(name, zero, n_steps=1, seed=s).rewards for s in (0, 0, 1))
    assert first == same != other


def test_an_unknown_vector_entry_point_is_not_used():
    def other(num_envs, **options):
        return vectorize([lambda: Loop(reward=2.0)] * num_envs)

    with registered_as("Unlike-v0", Loop, vector_entry_point=other) as name:
        data, stepping = run(name, zero, n_steps=500)
    assert (data.rewards == 1).all() and stepping == "one episode at a time"


def frozen(env, kind=wrappers.NormalizeReward, variance=25.0):
    env = kind(env)
    env.return_rms.var, env.update_running_mean = np.float64(variance), False
    return env


@pytest.mark.parametrize(
    "make",
    [
        lambda: frozen(Loop(3.0)),
        lambda: frozen(wrappers.TransformReward(Loop(), lambda reward: 3 * reward)),
        lambda: vectorize([lambda: frozen(Loop(3.0))] * 2),
        lambda: frozen(vectorize([lambda: Loop(3.0)] * 2), wrappers.vector.NormalizeReward),
    ],
)
def test_a_frozen_reward_normaliser_is_undone(make):
    np.testing.assert_allclose(collect(make, zero, n_steps=9).rewards, 3)


@pytest.mark.parametrize(
    "make",
    [
        lambda: wrappers.ClipReward(frozen(Loop()), -0.1, 0.1),
        lambda: vectorize([lambda: frozen(Loop()), lambda: frozen(Loop(), variance=4)]),
    ],
)
def test_or_else_a_warning_says_that_it_is_not(make):
    with pytest.warns(UserWarning, match="not in the env's own rewards"):
        collect(make, zero, n_steps=9)


@pytest.mark.parametrize(
    "make",
    [
        lambda: wrappers.NormalizeReward(Loop(3.0)),
        lambda: vectorize([lambda: wrappers.NormalizeReward(Loop(3.0))] * 2),
        lambda: wrappers.vector.NormalizeReward(vectorize([lambda: Loop(3.0)] * 2)),
    ],
)
def test_a_live_reward_normaliser_is_undone(make):
    np.testing.assert_allclose(collect(make, zero, n_steps=9).rewards, 3)


def test_a_live_reward_normaliser_is_left_as_it_was():
    env = wrappers.NormalizeReward(Loop(3.0))
    env.return_rms.var = np.float64(25)
    np.testing.assert_allclose(collect(env, zero, n_steps=9).rewards, 3)
    assert env.update_running_mean and env.return_rms.var == 25


def test_a_live_reward_normaliser_that_is_clipped_names_the_units_and_the_drift():
    env = wrappers.ClipReward(wrappers.NormalizeReward(Loop()), -10, 10)
    with pytest.warns(UserWarning, match="own rewards"), pytest.warns(UserWarning, match="drifts"):
        collect(env, zero, n_steps=9)


class Undeclared(gym.vector.VectorEnv):
    """Two episodes of three steps that reset in the same step, and do not say so."""

    num_envs = 2
    single_observation_space = single_action_space = spaces.Discrete(3)

    def __init__(self, pay):
        self.pay, self.metadata = np.array(pay, float), {}

    def reset(self, *, seed=None, options=None):
        self.state = np.zeros(2, int)
        return self.state, {}

    def step(self, actions):
        rewards, self.state = self.pay[self.state], (self.state + 1) % 3
        return self.state, rewards, self.state == 0, np.zeros(2, bool), {}


def test_an_undeclared_same_step_reset_is_detected():
    with pytest.warns(UserWarning, match="autoreset mode.*in the same step"):
        data = collect(Undeclared([1, 2, 3]), zero, n_steps=30)
    assert data.rewards.tolist() == [1, 2, 3] * 10


def test_an_undeclared_mode_that_leaves_no_sign_is_named():
    with pytest.warns(UserWarning, match="declares no autoreset mode"):
        collect(Undeclared([0, 0, 1]), zero, n_steps=30)


@pytest.mark.parametrize(
    "policy",
    [
        np.diag([1, 1, 1, 0]),
        np.vstack([np.eye(4)[:3], np.full(4, np.nan)]),
        [0, 1, 2, -1],
        [0, 1, 2, np.nan],
        {0: 0, 1: 1, 2: 2},
        {0: {0: 1.0}, 1: [0, 1, 0, 0], 2: 2},
    ],
)
def test_terminal_states_may_be_left_out(policy):
    for env in (Chain(), vectorize([Chain] * 2)):
        data = collect(env, policy, n_steps=30)
        assert (data.rewards == 1).all() and (data.behavior_prob == 1).all()


@pytest.mark.parametrize("policy", [np.diag([1, 0, 1, 1]), [0, -1, 2, 3], {0: 0, 2: 2}])
def test_other_states_may_not(policy):
    with pytest.raises(ValueError, match=r"for the observation 1\b"):
        collect(Chain(), policy, n_steps=30)


def test_a_dict_over_tuples():
    policy = {state: int(state[0] < 17) for state in np.ndindex(32, 11, 2)}
    data = collect("Blackjack-v1", policy, n_steps=99)
    np.testing.assert_array_equal(data.actions, data.obs[:, 0] < 17)
