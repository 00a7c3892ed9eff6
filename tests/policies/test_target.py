"""Policies asked about recorded steps."""

import numpy as np
import pytest

from gtd_lpd.data import Layout, Transitions
from gtd_lpd.policies.action_space import ActionSpace
from gtd_lpd.policies.asking import sample_actions
from gtd_lpd.policies.memory import REPLAYED
from gtd_lpd.policies.target import Target
from gtd_lpd.rollout import BatchPolicy, StochasticPolicy, action_probabilities

OBS = np.random.default_rng(0).integers(3, size=500)
LAYOUT = Layout.infer(OBS)
NUMBERS = ActionSpace.discrete(LAYOUT, 0, None)
ASK = [action_probabilities, lambda *arguments: sample_actions(*arguments, NUMBERS)]


class Delayed:
    last = 0

    def __call__(self, obs):
        action, self.last = self.last, obs
        return action


@pytest.mark.parametrize("ask", ASK)
def test_memory_and_masks_are_named(ask):
    class Resetting(Delayed):
        def reset(self):
            self.last = 0

    class Masked:
        def predict(self, obs, action_masks=None):
            return 0, None

    with pytest.warns(UserWarning, match="If it has memory"):
        ask(Delayed(), OBS, LAYOUT)
    with pytest.raises(ValueError, match="has memory"):
        ask(Resetting(), OBS, LAYOUT)
    with pytest.warns(UserWarning, match="action_masks"):
        ask(Masked(), OBS, LAYOUT)


@pytest.mark.parametrize("ask", ASK)
def test_a_random_policy_that_counts_its_calls_is_fine(ask):
    calls, rng = [], np.random.default_rng()
    ask(lambda obs: calls.append(0) or rng.integers(2), OBS, LAYOUT)
    assert len(calls) <= len(OBS) + 2 * REPLAYED  # each once, and a few again in two orders


@pytest.mark.parametrize("policy", [[[1, 0], [0, 1], [0, 0]], {0: 0, 1: 1}, {0: 0, 1: 1}.get])
def test_unused_rows_need_no_answer(policy):
    rows = action_probabilities(policy, OBS, LAYOUT, unused=OBS == 2)
    np.testing.assert_array_equal(rows, np.array([[1, 0], [0, 1], [0.5, 0.5]])[OBS])
    actions = sample_actions(policy, OBS, LAYOUT, NUMBERS, unused=OBS == 2)
    np.testing.assert_array_equal(actions, OBS % 2)
    with pytest.raises(ValueError, match=r"observation 2|action None"):
        action_probabilities(policy, OBS, LAYOUT)


@pytest.mark.parametrize(
    ("logged", "policy", "expected"),
    [
        ([1, 2], [[0.5, 0.5]], (1, 2)),
        ([1, 2], lambda obs: 2, (1, 2)),
        ([1, 2], "random", (1, 2)),
        ([1, 2], {0: {1: 0.5, 2: 0.5}}, (1, 2)),
        ([1, 2], {0: [0.5, 0.5]}, (1, 2)),
        ([2, 3], [[0.2, 0.3, 0.5]], (1, 3)),
        ([1, 2], [[0.0, 0.5, 0.5]], (0, 3)),
        ([1, 2], lambda obs: 0, (0, 3)),
        ([0, 1], lambda obs: 3, (0, 4)),
        ([-1, 1], [[0.2, 0.3, 0.5]], (-1, 3)),
    ],
)
def test_the_first_action_is_the_first_that_the_log_or_the_target_has(logged, policy, expected):
    flags = {"terminated": [True, True], "truncated": [False, False]}
    data = Transitions(obs=[0, 0], actions=logged, rewards=[0, 0], next_obs=[9, 9], **flags)
    space = Target.of(policy, data, deterministic=True).space
    assert (space.start, space.n_actions) == expected


STATES, ACTIONS = Layout.infer(["ill", "well"]), Layout.infer(["treat", "wait"])
WORDS = STATES.pack(["well", "ill", "well"])


@pytest.mark.parametrize(
    "policy",
    [
        {"ill": "treat", "well": "wait"},
        {"ill": {"treat": 1.0}, "well": {"wait": 1.0, "treat": 0.0}},
        {"ill": [1, 0], "well": "wait"},
        lambda state: "treat" if state == "ill" else "wait",
        BatchPolicy(lambda states: np.where(states == "ill", "treat", "wait")),
        StochasticPolicy(lambda state: [state == "ill", state == "well"]),
    ],
)
def test_labels(policy):
    rows = action_probabilities(policy, WORDS, STATES, action_layout=ACTIONS)
    assert rows.tolist() == [[0, 1], [1, 0], [0, 1]]
    assert sample_actions(policy, WORDS, STATES, ActionSpace.of(ACTIONS)).tolist() == [1, 0, 1]


@pytest.mark.parametrize(
    ("policy", "message"),
    [
        ({"ill": "treat"}, "no entry for the observation 'well'"),
        ({"ill": "cut", "well": "wait"}, "'cut' is not one of the labels 'treat', 'wait'"),
        ({"ill": {"cut": 1}, "well": "wait"}, "'cut' is not one of the labels"),
        ({"ill": {"treat": 0.5}, "well": "wait"}, "sum to 1"),
        (BatchPolicy(lambda states: np.full(3, "cut")), "'cut' is not one of the labels"),
    ],
)
def test_unknown_labels_and_missing_states(policy, message):
    with pytest.raises(ValueError, match=message):
        action_probabilities(policy, WORDS, STATES, action_layout=ACTIONS)
