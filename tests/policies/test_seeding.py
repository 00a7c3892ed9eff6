# ruff: noqa: B008, NPY002
import json
import random
from dataclasses import dataclass
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces

from gtd_lpd.rollout import Rollout, collect
from tests.rollout.common import assert_same, zero
from tests.toy_envs import Loop, limited_loop

RNG = np.random.default_rng()
SPACE = spaces.Discrete(2)


def coin(rng, obs):
    return int(rng.random() < 0.5)


@dataclass(slots=True)
class Holder:
    rng: object

    def __call__(self, obs):
        return coin(self.rng, obs)


class UsesGlobal:
    def act(self, obs):
        return self.helper()

    def helper(self):
        return next(coin(RNG, None) for _ in range(1))


def closure(draw):
    return lambda obs: int(draw() < 0.5)


DRAWING = {
    "numpy's global": lambda obs: np.random.randint(2),
    "numpy's cached normal": lambda obs: int(np.random.randn() > 0),
    "random's global": lambda obs: random.randrange(2),
    "a new generator": lambda obs: np.random.default_rng().integers(2),
    "another space": lambda obs: SPACE.sample(),
    "a module's generator": lambda obs: RNG.integers(2),
    "a method's global": UsesGlobal().act,
    "a slot": Holder(np.random.RandomState()),
    "a partial": partial(coin, random.Random()),
    "a bound draw": closure(np.random.Generator(np.random.Philox()).random),
    "a default": lambda obs, rngs=(np.random.default_rng(),): coin(rngs[0], obs),
}


@pytest.mark.parametrize("policy", DRAWING.values(), ids=DRAWING)
def test_one_seed_fixes_any_source_of_chance(policy):
    first, second, other = (collect(Loop, policy, n_steps=99, seed=s) for s in (1, 1, 2))
    assert_same(first, second)
    assert (first.actions != other.actions).any()


def test_sampling_the_action_space_repeats_between_runs_but_not_between_episodes():
    env = gym.make("CartPole-v1")
    first, second = (
        collect(env, lambda obs: env.action_space.sample(), n_steps=500, seed=0) for _ in range(2)
    )
    assert_same(first, second)
    starts = first.first.nonzero()[0][:-1]
    assert len(np.unique(first.obs[starts], axis=0)) == len(starts)
    assert len({tuple(first.actions[start : start + 8]) for start in starts}) > len(starts) / 2


def test_shards_differ():
    actions = collect(limited_loop, "random", n_steps=10_100, seed=0).actions
    assert (actions[:100] != actions[10_000:]).any()


def test_an_env_with_its_own_generator_is_seeded():
    def make():
        rng = np.random.default_rng()
        scale = np.random.rand()
        return gym.wrappers.TransformReward(Loop(), lambda reward: scale * rng.random())

    assert_same(collect(make, zero, n_steps=9, seed=0), collect(make, zero, n_steps=9, seed=0))


@pytest.mark.parametrize("fails", [False, True])
def test_generators_are_put_back(fails):
    def policy(obs):
        draws()
        return 7 if fails else 0

    def draws():
        return np.random.randn(), random.random(), RNG.random()

    def rewind():
        np.random.seed(5)
        np.random.randn()
        random.seed(5)
        RNG.bit_generator.state = np.random.PCG64(5).state

    rewind()
    expected = draws()
    rewind()
    if fails:
        with pytest.raises(ValueError, match="action 7"):
            collect(Loop, policy, n_steps=4, seed=0)
    else:
        collect(Loop, policy, n_steps=4, seed=0)
    assert draws() == expected


@pytest.mark.parametrize("seed", [np.int64(7), np.uint8(7), 2**80, None])
def test_the_recorded_seed_repeats_the_run(seed):
    with Rollout("FrozenLake-v1", "random", n_steps=np.int32(100), seed=seed) as run:
        data, settings = run.head(100), json.loads(json.dumps(run.settings))
    assert seed in (None, settings["seed"])
    assert_same(collect(settings["env"], "random", n_steps=100, seed=settings["seed"]), data)
