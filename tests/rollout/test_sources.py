from contextlib import closing

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import wrappers

from gtd_lpd.rollout import BatchPolicy, collect
from tests.rollout.common import zero
from tests.toy_envs import Clock, Loop, limited_loop, vectorize


def widest_batch(env):
    widths = []

    def policy(obs):
        widths.append(len(obs))
        return np.zeros(len(obs), int)

    collect(env, BatchPolicy(policy), n_steps=5_000, seed=0)
    return max(widths)


def test_only_ids_are_batched():
    assert widest_batch("MountainCar-v0") > 1
    assert widest_batch("CartPole-v1") > 1
    assert widest_batch("gtd_lpd_envs:BoyanChain-v0") == 1
    assert widest_batch(lambda: gym.make("MountainCar-v0")) == 1


def test_a_vector_entry_point_with_other_spaces_is_passed_over():
    def other(num_envs, **options):
        return vectorize([Clock] * num_envs)

    gym.register("Unlike-v0", Loop, vector_entry_point=other, max_episode_steps=5)
    try:
        assert widest_batch("Unlike-v0") == 1
    finally:
        del gym.registry["Unlike-v0"]


def test_an_object_is_stepped_as_given_and_left_open():
    env = Loop()
    env.reward = 3.0
    data = collect(wrappers.TransformReward(env, lambda r: -r), zero, n_steps=5)
    assert (data.rewards == -3).all()
    assert env.times_closed == 0


def test_what_a_factory_makes_is_closed_whatever_happens():
    made = []

    def make():
        made.append(Loop())
        return made[-1]

    collect(make, zero, n_steps=5)
    for policy in (lambda obs: 9, [0, 0, 0]):
        with pytest.raises(ValueError, match="policy"):
            collect(make, policy, n_steps=5)
    assert [env.times_closed for env in made] == [1, 1, 1]


def test_a_factory_may_make_a_vector_env():
    assert widest_batch(lambda: vectorize([limited_loop] * 3)) == 3


def normalised():
    return wrappers.TimeLimit(wrappers.NormalizeObservation(Clock()), 5)


@pytest.mark.parametrize(
    ("make", "name"),
    [
        (normalised, "NormalizeObservation"),
        (lambda: wrappers.vector.NormalizeObservation(vectorize([Clock])), "NormalizeObservation"),
        (lambda: vectorize([normalised] * 2), "NormalizeObservation"),
        (lambda: vectorize([normalised], kind=gym.vector.AsyncVectorEnv), "NormalizeObservation"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*fork")
def test_an_updating_normaliser_is_named(make, name):
    with closing(make()) as env, pytest.warns(UserWarning, match=f"still updating.*: {name} "):
        collect(env, zero, n_steps=5)


def test_a_frozen_normaliser_is_fine():
    env = wrappers.NormalizeObservation(Clock())
    env.update_running_mean = False
    collect(env, zero, n_steps=5)
