from contextlib import closing
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.wrappers import TimeLimit

from gtd_lpd.policies.seeding import Streams
from gtd_lpd.rollout import BatchPolicy, collect
from gtd_lpd.rollout.shards import Shard
from gtd_lpd.rollout.vector import RoundRobin
from tests.rollout.common import assert_episodes_are_whole, assert_same, zero
from tests.toy_envs import AUTORESET_MODES, Clock, Countdown, Loop, limited_loop, vectorize

every_mode = pytest.mark.parametrize("mode", AUTORESET_MODES)
needs_modes = pytest.mark.skipif(len(AUTORESET_MODES) == 1, reason="needs Gymnasium 1.1")


def clocks(mode, *, reuse=False, **options):
    makers = [lambda n=n: TimeLimit(Clock(reuse=reuse), n) for n in (2, 3, 5)]
    return vectorize(makers, mode, **options)


def assert_clocks(env):
    data = collect(env, zero, n_steps=34, seed=0)
    times = np.array(([0, 1, 0, 1, 2, 0, 1, 2, 3, 4] * 4)[:34])
    np.testing.assert_array_equal(data.obs.ravel(), times)
    np.testing.assert_array_equal(data.next_obs.ravel(), times + 1)
    np.testing.assert_array_equal(data.rewards, times + 1)
    np.testing.assert_array_equal(data.first, times == 0)
    assert not (data.terminated | data.interrupted).any()


@every_mode
def test_reset_steps_are_not_data(mode):
    data = collect(vectorize([limited_loop] * 3, mode), zero, n_steps=100, seed=0)
    assert (data.rewards == 1).all()
    assert data.truncated.nonzero()[0].tolist() == list(range(4, 100, 5))


@every_mode
@pytest.mark.parametrize("copy", [True, False])
@pytest.mark.parametrize("kind", [gym.vector.SyncVectorEnv, gym.vector.AsyncVectorEnv])
# Gymnasium forks, which Python 3.12 and JAX warn of once other tests have started threads.
@pytest.mark.filterwarnings("ignore:.*fork")
def test_episodes_come_round_robin_with_their_last_observation(mode, copy, kind):
    with closing(clocks(mode, kind=kind, copy=copy)) as env:
        assert_clocks(env)
        assert_clocks(env)
        assert not env.closed


@every_mode
def test_vector_wrappers(mode):
    assert_clocks(gym.wrappers.vector.DictInfoToList(clocks(mode)))
    doubled = gym.wrappers.vector.TransformReward(clocks(mode), lambda reward: 2 * reward)
    data = collect(doubled, zero, n_steps=20, seed=0)
    np.testing.assert_array_equal(data.rewards, 2 * data.next_obs.ravel())


@every_mode
def test_sub_envs_that_reuse_their_buffer(mode):
    env = clocks(mode, reuse=True, copy=False)
    if mode == "SameStep":
        with pytest.warns(UserWarning, match="overwrites each episode's last observation"):
            collect(env, zero, n_steps=20)
    else:
        assert_clocks(env)


@needs_modes
def test_an_undeclared_mode_is_told_from_the_info():
    for mode in ("NextStep", "SameStep"):
        env = gym.vector.VectorWrapper(clocks(mode))
        env.metadata = {}
        assert_clocks(env)


@needs_modes
def test_same_step_autoreset_without_the_last_observation_is_refused():
    class Silent(gym.vector.VectorWrapper):
        def step(self, actions):
            return *self.env.step(actions)[:4], {}

    with pytest.raises(ValueError, match="no 'final_obs'"):
        collect(Silent(clocks("SameStep")), zero, n_steps=20)


@every_mode
def test_a_lane_of_short_episodes_is_not_favoured(mode):
    env = vectorize([partial(Countdown, (1,)), partial(Countdown, (100,))], mode)
    data = collect(env, zero, n_steps=1_010, seed=0)
    assert data.obs[data.first].tolist() == [1, 100] * 10


def test_short_episodes_are_not_favoured_within_a_lane():
    env = vectorize([Countdown] * 8)
    runs = [collect(env, zero, n_steps=150, seed=seed) for seed in range(40)]
    starts = np.concatenate([data.obs[data.first] for data in runs])
    # About 160 fair draws, so the deviation is 0.04.
    assert np.mean(starts == 100) == pytest.approx(0.5, abs=0.12)


@every_mode
def test_episodes_finish_with_many_lanes_and_few_steps(mode):
    env = vectorize([partial(Countdown, (100,))] * 64, mode)
    data = collect(env, zero, n_steps=250, seed=0)
    assert data.terminated.nonzero()[0].tolist() == [99, 199]
    assert not data.truncated.any()
    assert_episodes_are_whole(data)


def test_endless_episodes_are_cut():
    data = collect(vectorize([Clock] * 4), zero, n_steps=7_500, seed=0)
    assert data.interrupted.nonzero()[0].tolist() == [2_499, 4_999]
    np.testing.assert_array_equal(data.truncated, data.interrupted)
    assert_episodes_are_whole(data)


@pytest.mark.parametrize("kind", [gym.vector.SyncVectorEnv, gym.vector.AsyncVectorEnv])
@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_long_time_limit_is_reached(kind):
    with closing(vectorize([partial(limited_loop, 2_600)] * 2, kind=kind)) as env:
        data = collect(env, zero, n_steps=2_610, seed=0)
    assert data.truncated.nonzero()[0].tolist() == [2_599]
    assert not data.interrupted.any()


def test_one_lane_may_be_endless_while_another_goes_on():
    data = collect(vectorize([Loop, limited_loop]), zero, n_steps=4_000, seed=0)
    assert data.interrupted.nonzero()[0].tolist() == [2_499]
    assert data.truncated.sum() == 1 + 1_500 // 5


@pytest.mark.parametrize("seed", range(20))
def test_the_order_matches_laying_whole_episodes_end_to_end(seed):
    rng = np.random.default_rng(seed)
    width, quota = int(rng.integers(1, 9)), int(rng.integers(1, 300))
    lengths = rng.geometric(rng.uniform(0.03, 1, width), (quota + 50, width))
    expected = [(k, i, age) for (k, i), n in np.ndenumerate(lengths) for age in range(n)]

    order = RoundRobin(width, Shard(0, 0, quota, last=True), 10**6, Streams(0))
    episode, age, steps = np.zeros(width, int), np.zeros(width, int), []
    while order.needed.any():
        active = order.needed.nonzero()[0]
        steps += [(episode[i], i, age[i]) for i in active]
        age[active] += 1
        ended = active[age[active] == lengths[episode[active], active]]
        episode[ended] += 1
        age[ended] = 0
        order.add(active, ended)
    assert [steps[row] for row in order.select()[0]] == expected[:quota]


def test_a_batched_id_wastes_few_policy_calls():
    calls = []

    def policy(obs):
        calls.append(len(obs))
        return 2 * (obs[:, 1] > 0)

    data = collect("MountainCar-v0", BatchPolicy(policy), n_steps=40_000, seed=0)
    assert max(calls) > 1 and sum(calls) < 1.2 * len(data)
    assert_episodes_are_whole(data)
    assert (data.next_obs[data.terminated, 0] >= 0.5).all()
    assert (data.obs[data.first, 1] == 0).all()


@pytest.mark.parametrize("env_id", ["CartPole-v1", "MountainCar-v0"])
def test_a_batched_id_has_the_episode_lengths_of_a_single_env(env_id):
    def lengths(env):
        data = collect(env, lambda obs: int(obs[1] > 0) * (1 + ("Car-" in env_id)), **options)
        return np.diff(data.first.nonzero()[0])

    options = {"n_steps": 10_000, "seed": 0}
    batched, single = lengths(env_id), lengths(gym.make(env_id))
    error = np.sqrt(batched.var() / len(batched) + single.var() / len(single))
    assert abs(batched.mean() - single.mean()) < 4 * error


@every_mode
def test_a_vector_run_repeats_with_its_seed(mode):
    env = vectorize([partial(gym.make, "CartPole-v1")] * 3, mode)
    first, second = (
        collect(env, lambda obs: env.single_action_space.sample(), n_steps=300, seed=1)
        for _ in range(2)
    )
    assert_same(first, second)


@pytest.mark.parametrize("shared_memory", [True, False])
@pytest.mark.filterwarnings("ignore:.*fork")
def test_an_async_env_left_at_the_end_of_an_episode(shared_memory):
    kind = gym.vector.AsyncVectorEnv
    with closing(clocks("NextStep", kind=kind, shared_memory=shared_memory)) as env:
        env.reset()
        for _ in range(2):
            env.step(np.zeros(3, int))
        assert_clocks(env)
