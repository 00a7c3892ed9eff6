"""Small envs whose right answers can be worked out by hand."""

import gymnasium as gym
import numpy as np
from gymnasium import spaces
from gymnasium.wrappers import TimeLimit

# Gymnasium 1.0 has only the first.
AUTORESET_MODES = (
    ["NextStep", "SameStep", "Disabled"] if hasattr(gym.vector, "AutoresetMode") else ["NextStep"]
)


class Loop(gym.Env):
    """One state that pays `reward` a step for ever: worth 10 at gamma 0.9."""

    def __init__(self, reward=1.0, action_space=None):
        self.observation_space = spaces.Discrete(1)
        self.action_space = spaces.Discrete(2) if action_space is None else action_space
        self.reward = reward
        self.times_closed = 0

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return 0, {}

    def step(self, action):
        assert self.action_space.contains(action), action
        return 0, self.reward, False, False, {}

    def close(self):
        self.times_closed += 1


def limited_loop(limit=5):
    """A Loop with a time limit, which leaves its value unchanged."""
    return TimeLimit(Loop(), limit)


class Countdown(gym.Env):
    """Starts at one of `lengths`, drawn evenly, and pays 1 for each step down to 0."""

    def __init__(self, lengths=(1, 100)):
        self.lengths = lengths
        self.observation_space = spaces.Discrete(max(101, max(lengths) + 1))
        self.action_space = spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.left = self.lengths[self.np_random.integers(len(self.lengths))]
        return self.left, {}

    def step(self, action):
        self.left -= 1
        return self.left, 1.0, self.left == 0, False, {}


class Chain(gym.Env):
    """Walks from 0 to 3. The action equal to the state is allowed and pays 1; others pay -1."""

    def __init__(self):
        self.observation_space, self.action_space = spaces.Discrete(4), spaces.Discrete(4)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state = 0
        return 0, {}

    def action_masks(self):
        return [action == self.state for action in range(4)]

    def step(self, action):
        reward = 1.0 if action == self.state else -1.0
        self.state += 1
        return self.state, reward, self.state == 3, False, {}


class HiddenPay(Loop):
    """Draws its reward once, on first use, from a generator of its own, and adds `noise`."""

    def __init__(self, seed=7, noise=0.0):
        super().__init__(reward=None)
        self.rng, self.noise = np.random.default_rng(seed), noise

    def step(self, action):
        if self.reward is None:
            self.reward = self.rng.random()
        return 0, self.reward + (self.noise and self.noise * self.rng.normal()), False, False, {}


class Clock(gym.Env):
    """Observes and pays the steps since its reset, which reach `nan_at` as a NaN in `field`.

    With `reuse`, every observation is the same array, written in place.
    """

    def __init__(self, *, reuse=False, nan_at=None, field="obs"):
        self.observation_space = spaces.Box(0, np.inf, (1,), np.float32)
        self.action_space = spaces.Discrete(2)
        self.reuse, self.nan_at, self.field = reuse, nan_at, field
        self.buffer = np.zeros(1, np.float32)

    def _read(self, field):
        return np.nan if (self.time, field) == (self.nan_at, self.field) else float(self.time)

    def _observe(self):
        self.buffer[0] = self._read("obs")
        return self.buffer if self.reuse else self.buffer.copy()

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.time = 0
        return self._observe(), {}

    def step(self, action):
        self.time += 1
        return self._observe(), self._read("reward"), False, False, {}


class Noise(gym.Env):
    """Draws each observation afresh from any space, and pays 1 a step."""

    def __init__(self, observation_space):
        self.observation_space = observation_space
        self.action_space = spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        if seed is not None:
            self.observation_space.seed(seed)
        return self.observation_space.sample(), {}

    def step(self, action):
        return self.observation_space.sample(), 1.0, False, False, {}


def vectorize(makers, mode="NextStep", *, kind=gym.vector.SyncVectorEnv, **options):
    """A vector env with one sub-environment from each of `makers`."""
    if mode != "NextStep":
        options["autoreset_mode"] = gym.vector.AutoresetMode(mode)
    return kind(list(makers), **options)


def registered(name):
    """The id of whichever version of an env this Gymnasium has."""
    return max(env_id for env_id in gym.registry if env_id.startswith(f"{name}-v"))
