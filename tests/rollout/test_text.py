"""Observations that hold text, which decides what is paid."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces

import gtd_lpd as gl
from tests.toy_envs import vectorize

PAY = {"left": 1.0, "à droite": 3.0}


class Errand(gym.Env):
    """Two steps, each paid if it goes the way that the mission says."""

    def __init__(self, length=8):
        mission = spaces.Text(length, charset=set("".join(PAY)))
        self.observation_space = spaces.Dict(mission=mission, time=spaces.Discrete(3))
        self.action_space = spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.obs = {"mission": list(PAY)[self.np_random.integers(2)], "time": 0}
        return self.obs, {}

    def step(self, action):
        self.obs = self.obs | {"time": self.obs["time"] + 1}
        reward = PAY[self.obs["mission"]] * (action == obey(self.obs))
        return self.obs, reward, self.obs["time"] == 2, False, {}


def obey(obs):
    return list(PAY).index(obs["mission"])


STARTS = [{"mission": mission, "time": 0} for mission in PAY]


@pytest.mark.parametrize(
    ("env", "behavior"), [(Errand, None), (Errand, "random"), (vectorize([Errand] * 2), None)]
)
def test_values_depend_on_the_mission(env, behavior, tmp_path):
    options = {"n_steps": 600, "seed": 0, "gamma": 0.5, "behavior_policy": behavior}
    gl.evaluate_policy(env, obey, **options).save(tmp_path / "values.npz")
    np.testing.assert_allclose(gl.load(tmp_path / "values.npz").value(STARTS), [1.5, 4.5], rtol=0.1)


def test_a_saved_run_gives_a_target_its_text(tmp_path):
    gl.collect(Errand, "random", n_steps=600, seed=0).save(tmp_path / "steps.npz")
    target = gl.BatchPolicy(lambda obs: [int(text == "à droite") for text in obs["mission"]])
    result = gl.evaluate_transitions(tmp_path / "steps.npz", policy=target, gamma=0.5)
    np.testing.assert_allclose(result.value(STARTS), [1.5, 4.5], rtol=0.1)


def test_a_text_is_never_cut_short():
    with pytest.raises(ValueError, match=r"'à droite' takes 9 bytes.*max_length"):
        gl.collect(Errand(length=4), obey, n_steps=50, seed=0)
