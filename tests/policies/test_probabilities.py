import numpy as np
import pytest
from gymnasium import spaces

from gtd_lpd.data import Layout
from gtd_lpd.rollout import BatchPolicy, StochasticPolicy, action_probabilities, collect
from gtd_lpd_envs import reference_policy

OBS = np.array([2, 0, 1, 0])
TABLE = np.array([[0.5, 0.5], [1.0, 0.0], [0.1, 0.9]])
layouts = pytest.mark.parametrize(
    "layout", [Layout.from_space(spaces.Discrete(3)), Layout.infer(OBS)], ids=["space", "log"]
)
LAYOUT = Layout.infer(OBS)


class Model:
    def __init__(self, state=None):
        self.state = state

    def predict(self, obs, deterministic=True):
        return obs, self.state


@layouts
@pytest.mark.parametrize("policy", [lambda obs: obs, BatchPolicy(np.abs), [0, 1, 2], Model()])
def test_actions_become_one_hot_rows(policy, layout):
    np.testing.assert_array_equal(action_probabilities(policy, OBS, layout), np.eye(3)[OBS])
    wide = action_probabilities(policy, OBS, layout, n_actions=5, action_start=-1)
    np.testing.assert_array_equal(wide, np.eye(5)[OBS + 1])


@layouts
@pytest.mark.parametrize("n_actions", [None, 2])
@pytest.mark.parametrize(
    "policy",
    [TABLE, StochasticPolicy(TABLE.__getitem__), StochasticPolicy(TABLE.__getitem__, batch=True)],
)
def test_probabilities_are_returned(policy, layout, n_actions):
    found = action_probabilities(policy, OBS, layout, n_actions=n_actions)
    np.testing.assert_allclose(found, TABLE[OBS])


def test_they_agree_with_what_collect_records_across_chunks():
    policy = reference_policy("MountainCar-v0")
    data = collect("MountainCar-v0", policy, n_steps=140_000, seed=0)
    rows = action_probabilities(policy, data.obs, data.layout, n_actions=3)
    np.testing.assert_allclose(rows[np.arange(len(data)), data.actions], data.behavior_prob)


def test_structured_observations_are_unpacked():
    layout = Layout.from_space(spaces.Dict(a=spaces.Discrete(2), b=spaces.Box(0, 1, (1,))))
    obs = np.array([[1, 0.5], [0, 0.25]])
    for policy in (lambda obs: obs["a"], BatchPolicy(lambda obs: obs["a"])):
        assert action_probabilities(policy, obs, layout).tolist() == [[0, 1], [1, 0]]


def test_random():
    assert (action_probabilities("random", OBS, LAYOUT, n_actions=4) == 0.25).all()


def test_a_function_that_draws_gives_the_same_rows_each_time():
    rng = np.random.default_rng()
    first, second = (
        action_probabilities(lambda obs: rng.integers(9), OBS, LAYOUT) for _ in range(2)
    )
    np.testing.assert_array_equal(first, second)


@pytest.mark.parametrize(
    ("policy", "options", "message"),
    [
        (lambda obs: obs, {"n_actions": 2}, "action 2 at step 0, outside.*from 0 to 1"),
        (lambda obs: obs - 1, {}, "action -1 at step 1, outside"),
        (lambda obs: np.array([0.3]), {}, "continuous.*not supported"),
        (lambda obs: np.ones(2), {"n_actions": 2}, "continuous.*not supported"),
        (TABLE, {"n_actions": 3}, r"shape \(3, 2\).*shape \(3, 3\)"),
        ([0, 1], {}, "no row for the observation 2"),
        ("random", {}, "pass n_actions"),
        (Model(), {"deterministic": False}, "does not expose its action distribution"),
        (Model(state=1), {}, "recurrent"),
        (TABLE, {"n_actions": 0}, "n_actions must be"),
    ],
)
def test_refusals(policy, options, message):
    with pytest.raises(ValueError, match=message):
        action_probabilities(policy, OBS, LAYOUT, **options)
