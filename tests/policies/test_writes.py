import numpy as np
import pytest

from gtd_lpd.policies.snapshot import Snapshot
from gtd_lpd.policies.writes import may_write

SEEN = []


class Learner:
    def __init__(self):
        self.q = np.zeros(3)

    def act(self, obs):
        row = np.append(self.q, 0)
        row[obs] += 1
        return row.argmax()

    def act_and_learn(self, obs):
        self.learn(obs)
        return self.act(obs)

    def learn(self, obs):
        self.q[obs] += 1


def with_a_default(obs, last={}):  # noqa: B006
    last["obs"] = obs


@pytest.mark.parametrize(
    ("policy", "writes"),
    [
        (Learner().act, False),
        (lambda obs: len(SEEN), False),
        (Learner().act_and_learn, True),
        (lambda obs: SEEN.append(obs), True),
        (with_a_default, True),
    ],
)
def test_only_writes_that_a_call_can_reach_and_that_outlast_it_count(policy, writes):
    assert may_write(Snapshot(policy).objects) == writes
