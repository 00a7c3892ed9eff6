import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces
from gymnasium.wrappers import TimeLimit

from gtd_lpd.rollout import BatchPolicy, collect
from tests.rollout.common import assert_episodes_are_whole, assert_same, zero
from tests.toy_envs import AUTORESET_MODES, Clock, Loop, Noise, limited_loop, vectorize

SPACES = [
    spaces.Box(-1, 1, (2, 3)),
    spaces.Box(-1, 1, ()),
    spaces.Box(0, 255, (4, 4, 3), np.uint8),
    spaces.Discrete(5, start=-2),
    spaces.MultiDiscrete([[2, 3], [4, 5]]),
    spaces.MultiBinary(3),
    spaces.Tuple([spaces.Discrete(3), spaces.Box(0, 1, (2, 2))]),
    spaces.Dict(a=spaces.Box(0, 1, (2,)), b=spaces.Tuple([spaces.Discrete(2)] * 2)),
]


def test_a_time_limit_is_not_termination():
    data = collect(limited_loop(5), zero, n_steps=23, seed=0)
    assert len(data) == 23
    assert data.truncated.nonzero()[0].tolist() == [4, 9, 14, 19]
    assert not (data.terminated | data.interrupted).any()
    assert data.behavior_prob is None


def test_an_endless_env_stops_and_only_cuts_inside_the_data_are_flagged():
    data = collect(Loop(action_space=spaces.Discrete(1)), zero, n_steps=50_003, seed=0)
    assert len(data) == 50_003
    assert data.truncated.nonzero()[0].tolist() == [49_999]
    np.testing.assert_array_equal(data.interrupted, data.truncated)


def test_the_record_matches_a_replay_in_gymnasium():
    data = collect(gym.make("CartPole-v1"), "random", n_steps=300, seed=0)
    assert_episodes_are_whole(data)
    env = gym.make("CartPole-v1").unwrapped
    for row in range(len(data)):
        env.reset()
        env.state = data.obs[row].astype(float)
        obs, reward, terminated, _, _ = env.step(data.actions[row])
        np.testing.assert_allclose(data.next_obs[row], obs, atol=1e-5)
        assert (reward, terminated) == (data.rewards[row], data.terminated[row])


@pytest.mark.parametrize("mode", [None, *AUTORESET_MODES])
@pytest.mark.parametrize("space", SPACES, ids=str)
def test_every_observation_space(space, mode):
    def make():
        return TimeLimit(Noise(space), 3)

    seen = []

    def policy(obs):
        assert space.contains(obs if space.shape != () else np.asarray(obs))
        seen.append(obs)
        return 0

    data = collect(vectorize([make], mode) if mode else make(), policy, n_steps=20, seed=0)
    np.testing.assert_array_equal(data.obs, data.layout.pack(seen))
    assert_episodes_are_whole(data)
    assert data.obs.dtype == data.layout.dtype


@pytest.mark.parametrize("lanes", [0, 2])
@pytest.mark.parametrize("space", SPACES, ids=str)
def test_every_action_space(space, lanes):
    def make():
        return gym.wrappers.TransformAction(Loop(), lambda action: note(action), space)

    def note(action):
        assert space.contains(action if space.shape != () else np.asarray(action))
        taken.append(action)
        return 0

    for policy in ("random", lambda obs: space.sample()):
        taken = []
        data = collect(vectorize([make] * lanes) if lanes else make(), policy, n_steps=30, seed=0)
        expected = data.action_layout.pack(taken[:: lanes or 1][:30])
        np.testing.assert_allclose(data.actions, expected, rtol=1e-6)
        assert len(np.unique(data.actions, axis=0)) > 1


def test_a_reused_buffer_is_copied():
    data = collect(TimeLimit(Clock(reuse=True), 3), zero, n_steps=7, seed=0)
    assert data.obs.ravel().tolist() == [0, 1, 2, 0, 1, 2, 0]
    assert data.next_obs.ravel().tolist() == [1, 2, 3, 1, 2, 3, 1]


@pytest.mark.parametrize("env", ["CartPole-v1", lambda: gym.make("CartPole-v1")])
def test_a_policy_that_writes_to_its_argument_spoils_nothing(env):
    def scribble(obs):
        obs[...] = 0
        return np.zeros(len(obs), int) if obs.ndim == 2 else 0

    expected = collect(env, zero, n_steps=4_000, seed=0)
    assert_same(collect(env, scribble, n_steps=4_000, seed=0), expected)
    assert_same(collect(env, BatchPolicy(scribble), n_steps=4_000, seed=0), expected)


@pytest.mark.parametrize("reward", [2, np.float32(2), np.array([2.0])])
def test_any_one_number_is_a_reward(reward):
    assert collect(Loop(reward), zero, n_steps=2).rewards.tolist() == [2, 2]
