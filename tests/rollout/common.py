"""Assertions and policies shared by the rollout tests."""

import dataclasses
import math
from contextlib import ExitStack

import numpy as np

from gtd_lpd.data import Transitions
from gtd_lpd.rollout import Rollout
from gtd_lpd.rollout.run import RunOptions
from gtd_lpd.rollout.scoring import Scoring
from gtd_lpd.rollout.series import Series
from gtd_lpd.rollout.shelf import fetched


def zero(obs):
    return 0


def assert_same(left, right):
    for field in dataclasses.fields(left):
        if "layout" not in field.name:
            a, b = getattr(left, field.name), getattr(right, field.name)
            np.testing.assert_array_equal(a, b, err_msg=field.name)


def assert_episodes_are_whole(data):
    """Within an episode, each step begins where the one before ended."""
    inside = ~data.first[1:]
    np.testing.assert_array_equal(data.obs[1:][inside], data.next_obs[:-1][inside])


def run(env, policy, **options):
    """Return a run's transitions, and how they were stepped."""
    with Rollout(env, policy, **options) as rollout:
        return rollout.head(options["n_steps"]), rollout.settings["stepping"]


def lean(obs):
    """Push CartPole's cart the way its pole is falling."""
    return int(obs[2] + obs[3] > 0)


def pid():
    """Balance CartPole from the angle and the angle before."""
    previous = 0.0

    def policy(obs):
        nonlocal previous
        slope, previous = obs[2] - previous, obs[2]
        return int(obs[2] + 20 * slope > 0)

    return policy


def play_paired(env, policies, *, n_steps, seed=0, n_jobs=None, stack=None):
    """Return what each policy played in a comparison, or its error."""
    with ExitStack() as own:
        options = RunOptions.checked(n_steps, seed, n_jobs, False, True)
        series = Series(env, policies, options, Scoring(0.99), stack or own)
        series.play(policies, math.inf, n_steps, lambda steps: None)
        series.check_starts()
        return {name: series.played(name) for name in policies}


def steps_of(played):
    return Transitions.concatenate(list(map(fetched, played.parts)))
