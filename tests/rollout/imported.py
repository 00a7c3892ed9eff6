"""Policies that workers import afresh, and so find with this module's first values."""

import gymnasium as gym

ENV = gym.make("MountainCar-v0")
ENV.reset(seed=0)
THRESHOLD = 0.0
CALLS = 0


def reads_env(obs):
    return 2 * int(ENV.unwrapped.state[1] > 0)


def reads_global(obs):
    return 2 * int(obs[1] > THRESHOLD)


def counts(obs):
    global CALLS
    CALLS += 1
    return 0
