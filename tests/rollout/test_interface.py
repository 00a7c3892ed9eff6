"""An env that does not answer as Gymnasium's do is told the cause and the remedy."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import wrappers

import gtd_lpd as gl
from tests.rollout.common import zero
from tests.toy_envs import Loop, vectorize


class OfOldGym:
    def reset(self):
        return 0

    def step(self, action):
        return 0, 1.0, False, {}


class NoSeed(Loop):
    reset = OfOldGym.reset


class NoInfo(Loop):
    def reset(self, **options):
        return np.zeros(2)


class FourValues(Loop):
    step = OfOldGym.step


@pytest.mark.parametrize("env", [OfOldGym(), OfOldGym, NoSeed(), NoInfo(), FourValues()])
def test_the_old_gym_interface(env):
    with pytest.raises((TypeError, ValueError), match=r"shimmy\.GymV21CompatibilityV0"):
        gl.collect(env, zero, n_steps=3)


@pytest.mark.parametrize("reward", [np.array([2.0, -1.0]), [2.0, -1.0], {0: 2.0}])
def test_a_reward_of_several_objectives(reward):
    with pytest.raises(ValueError, match="reward must be one number") as caught:
        gl.collect(Loop(reward), zero, n_steps=3)
    advised = eval(str(caught.value).split("as in ")[1], {"gymnasium": gym, "env": Loop(reward)})
    assert gl.collect(advised, zero, n_steps=3).rewards.tolist() == [2, 2, 2]
    with pytest.raises(ValueError, match="reward must be one number"):
        gl.compare_policies(Loop(reward), {"a": zero, "b": zero}, n_steps=3)


def test_a_vector_envs_rewards_of_several_objectives():
    env = wrappers.vector.TransformReward(vectorize([Loop] * 2), lambda r: np.c_[r, -r])
    with pytest.raises(ValueError, match="reward must be one number"):
        gl.collect(env, zero, n_steps=3)


@pytest.mark.parametrize(
    ("env_id", "advised"), [("Shop/Till-v0", "module:Shop/Till-v0"), ("Till-v0", "module:Till-v0")]
)
def test_an_id_whose_package_is_not_imported(env_id, advised):
    with pytest.raises(ValueError, match=f"import it first.*'{advised}'"):
        gl.collect(env_id, zero)
