from contextlib import ExitStack
from copy import copy
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.wrappers import TimeLimit

from gtd_lpd.data import Transitions
from gtd_lpd.rollout import StochasticPolicy
from tests.rollout.common import (
    assert_episodes_are_whole,
    assert_same,
    lean,
    pid,
    play_paired,
    steps_of,
    zero,
)
from tests.toy_envs import Chain, HiddenPay, Loop, vectorize

CARTPOLE = partial(gym.make, "CartPole-v1")


def episodes(run, column):
    return np.split(getattr(steps_of(run), column), steps_of(run).first.nonzero()[0][1:])


def assert_common(first, second, column):
    """Episode by episode, the shorter of the two is the beginning of the other."""
    for a, b in zip(episodes(first, column), episodes(second, column), strict=True):
        np.testing.assert_array_equal(a[: len(b)], b[: len(a)])


@pytest.mark.parametrize(
    ("env", "other", "stepping"),
    [
        ("CartPole-v1", lambda: lean, "batched"),
        ("CartPole-v1", pid, "one episode at a time, as the policy may have memory"),
        (CARTPOLE, lambda: lean, "one episode at a time"),
        (lambda: vectorize([CARTPOLE]), pid, "one episode at a time"),
    ],
)
def test_whole_episodes_from_the_same_starts(env, other, stepping):
    def run(n_jobs):
        policies = {"a": "random", "b": other()}
        return play_paired(env, policies, n_steps=4_000, seed=0, n_jobs=n_jobs).values()

    a, b = run(1)
    assert b.settings == {"env": "CartPole-v1", "seed": 0, "stepping": stepping}
    starts = steps_of(a).obs[steps_of(a).first]
    np.testing.assert_array_equal(starts, steps_of(b).obs[steps_of(b).first])
    assert len(np.unique(starts, axis=0)) == len(starts)
    assert (len(steps_of(a)) + len(steps_of(b))) / 2 == pytest.approx(4_000, rel=0.15)
    assert len(steps_of(b)) > 400 * len(starts)
    for here, there in zip((a, b), run(2), strict=True):
        assert_episodes_are_whole(data := steps_of(here))
        assert (data.terminated | data.truncated)[-1] and not data.interrupted.any()
        assert_same(data, steps_of(there))


class Stopping(HiddenPay):
    """Action 1 ends the episode."""

    def step(self, action):
        obs, reward, *_ = super().step(action)
        return obs, reward + self.noise * self.np_random.normal(), action == 1, False, {}


def test_the_envs_numbers_are_common_and_its_task_is_kept():
    policies = {"long": zero, "short": "random"}
    runs = play_paired(TimeLimit(Stopping(noise=1e-3), 9), policies, n_steps=300, seed=0)
    assert_common(*runs.values(), "rewards")
    rewards = steps_of(runs["long"]).rewards
    assert len(set(rewards)) == len(rewards)
    np.testing.assert_allclose(rewards, np.random.default_rng(7).random(), atol=0.01)


def drawing(draw):
    return lambda obs: int(draw() < 0.5)


@pytest.mark.parametrize("env", ["CartPole-v1", CARTPOLE])
@pytest.mark.parametrize(
    "make",
    [
        lambda: StochasticPolicy(lambda obs: [0.5, 0.5]),
        lambda: drawing(np.random.default_rng().random),
        lambda: drawing(np.random.rand),
    ],
)
def test_the_policies_numbers_are_common(env, make):
    def cautious(f):
        if isinstance(f, StochasticPolicy):
            return StochasticPolicy(lambda obs: [1, 0] if abs(obs[2]) > 0.15 else f(obs))
        return lambda obs: 0 if abs(obs[2]) > 0.15 else f(obs)

    policies = {"a": make(), "b": cautious(make())}
    a, b = play_paired(env, policies, n_steps=4_000, seed=0).values()
    assert len(steps_of(a)) != len(steps_of(b))
    openings = [[tuple(each[:4]) for each in episodes(run, "actions")] for run in (a, b)]
    assert openings[0] == openings[1] and len(set(openings[0])) == 16


def test_a_failing_policy_loses_only_itself():
    policies = {"raises": lambda obs: 1 // 0, "fine": [0, 1, 2, 3], "bad": lambda obs: 9, "no": 3}
    runs = play_paired(Chain, policies, n_steps=30)
    assert [type(run).__name__ for run in runs.values()] == [
        "ZeroDivisionError",
        "Played",
        "ValueError",
        "TypeError",
    ]
    assert steps_of(runs["fine"]).rewards.tolist() == [1] * 30


def test_an_endless_policy_has_a_bounded_cost():
    runs = play_paired(Stopping, {"endless": zero, "quick": lambda obs: 1}, n_steps=5_000)
    assert (len(steps_of(runs["endless"])), len(steps_of(runs["quick"]))) == (10_000, 4)
    assert steps_of(runs["endless"]).interrupted.sum() == 4


def test_starts_that_the_seed_does_not_fix_are_named():
    class Rotating(Loop):
        def reset(self, *, seed=None, options=None):
            self.times_closed += 1
            return self.times_closed, {}

    runs = play_paired(TimeLimit(Rotating(), 3), {"a": zero, "b": zero}, n_steps=9)
    assert "same start states" in runs["a"].notes[0]


def test_a_shelved_run_is_a_sample_and_then_the_rest_in_order(monkeypatch):
    monkeypatch.setattr("gtd_lpd.rollout.shelf._MEMORY", 0)
    monkeypatch.setattr("gtd_lpd.data.episodes.MAX_BATCH", 100)
    with ExitStack() as stack:
        run = play_paired(CARTPOLE, {"a": "random"}, n_steps=1_000, seed=0, stack=stack)["a"]
        held, rest = run.episodes.held, list(run.episodes.more(copy))
        assert len(held) <= 100 and len(rest) > 1
        assert_same(Transitions.concatenate([held, *rest]), steps_of(run))
