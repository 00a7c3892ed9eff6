"""Workers give what one process gives, or are not used."""

from collections import deque

import numpy as np
import pytest
from gymnasium.wrappers import TimeLimit

from tests.rollout import imported
from tests.rollout.common import assert_same, pid, run, zero
from tests.toy_envs import HiddenPay, Loop, limited_loop

OPTIONS = {"n_steps": 10_300, "seed": 0}


class Noise:
    def __init__(self):
        self.buffer, self.used = np.random.default_rng(0).integers(2, size=20_000), 0

    def __call__(self, obs):
        self.used += 1
        return self.buffer[self.used]


class Tidy(Noise):
    def reset(self):
        self.used = 0


class Curriculum(Loop):
    episodes = 0

    def reset(self, *, seed=None, options=None):
        self.episodes += 1
        self.reward = float(self.episodes > 2_030)
        return super().reset(seed=seed)


def boxed():
    box = deque([np.random.default_rng(0)])
    return lambda obs: box[0].integers(2)


def late():
    calls = []
    return lambda obs: calls.append(0) or int(len(calls) > 10_200)


@pytest.mark.parametrize(
    ("env", "policy", "shared"),
    [
        (limited_loop, boxed, True),
        (limited_loop, Tidy, True),
        (lambda: TimeLimit(HiddenPay(), 5), lambda: zero, True),
        (limited_loop, Noise, False),
        (limited_loop, late, False),
        (lambda: TimeLimit(HiddenPay(noise=1), 5), lambda: zero, False),
        (lambda: TimeLimit(Curriculum(), 5), lambda: zero, False),
        (lambda: "CartPole-v1", pid, False),
    ],
)
def test_the_data_is_that_of_one_process(env, policy, shared):
    data, stepping = run(env(), policy(), n_jobs=2, **OPTIONS)
    assert_same(data, run(env(), policy(), **OPTIONS)[0])
    assert ("no workers" not in stepping) == shared


@pytest.mark.parametrize("policy", [imported.reads_env, imported.reads_global])
def test_a_module_that_workers_import_afresh(policy, monkeypatch):
    monkeypatch.setattr(imported, "THRESHOLD", -1.0)
    data, stepping = run(imported.ENV, policy, n_steps=400, seed=0, n_jobs=2)
    assert_same(data, run(imported.ENV, policy, n_steps=400, seed=0)[0])
    assert "no workers" in stepping


def test_a_global_that_changes_is_seen_though_it_is_never_pickled():
    stepping = run(limited_loop, imported.counts, n_steps=50, n_jobs=2)[1]
    assert "no workers, as the policy changes" in stepping


def test_a_policy_that_holds_an_iterator_stays_in_this_process():
    plan = (0 for _ in range(50))
    assert "no workers" in run(limited_loop, lambda obs: next(plan), n_steps=50, n_jobs=2)[1]
