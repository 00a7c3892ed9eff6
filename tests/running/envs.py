"""Small envs whose scores are known exactly."""

import gymnasium as gym
import numpy as np
from gymnasium import spaces


class Slope(gym.Env):
    """Starts at x, uniform from 0 to 1, and lasts `steps`. A step pays 3 x^2 and its action.

    So a return is `steps` times (1 + the policy's mean action) on average.
    """

    observation_space, action_space = spaces.Box(0, 1, (2,)), spaces.Discrete(2)

    def __init__(self, steps=10, noise=0.0):
        self.steps, self.noise, self.n_resets, self.n_steps = steps, noise, 0, 0

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x, self.t, self.n_resets = self.start(), 0, self.n_resets + 1
        return self.seen(), {}

    def start(self):
        return self.np_random.random()

    def seen(self):
        return np.float32([self.x, self.t / self.steps])

    def step(self, action):
        self.t, self.n_steps = self.t + 1, self.n_steps + 1
        reward = 3 * self.x**2 + np.sum(action) + self.noise * self.np_random.normal()
        return self.seen(), float(reward), self.t == self.steps, False, {}


class Errand(gym.Env):
    """Lasts 2 steps or `long`, pays 1 a step, and succeeds if it was short. It reuses its info."""

    observation_space, action_space = spaces.Discrete(2), spaces.Discrete(2)

    def __init__(self, long=7):
        self.long, self.info, self.n_steps = long, {}, 0

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.t, self.length = 0, self.long if self.np_random.random() < 0.5 else 2
        return int(self.length > 2), {"cost": 100.0}

    def step(self, action):
        self.t, self.n_steps = self.t + 1, self.n_steps + 1
        done = self.t == self.length
        self.info.update(cost=float(self.t), is_success=done and self.length == 2)
        return int(self.length > 2), 1.0, done, False, self.info


def zero(obs):
    return 0


def one(obs):
    return 1


def holds(estimate, truth, slack=0.0):
    low, high = estimate.interval
    return low - slack * (high - low) <= truth <= high + slack * (high - low)
