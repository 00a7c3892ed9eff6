import numpy as np
import pytest
from gymnasium import spaces

from gtd_lpd.data import Layout
from gtd_lpd.policies.action_space import ActionSpace
from gtd_lpd.policies.asking import sample_actions
from gtd_lpd.rollout import BatchPolicy

OBS = np.random.default_rng(0).uniform(-1, 1, (200, 3))
LAYOUT = Layout.infer(OBS)
SPACES = [
    spaces.Box(-1, 1, (2, 3)),
    spaces.Discrete(5, start=-2),
    spaces.MultiDiscrete([3, 4]),
    spaces.MultiBinary(3),
    spaces.Tuple([spaces.Discrete(3), spaces.Box(0, 1, (2,))]),
    spaces.Dict(a=spaces.Box(0, 1, (2,)), b=spaces.Discrete(2)),
]


@pytest.mark.parametrize("space", SPACES, ids=str)
def test_the_seed_fixes_draws_in_any_space(space):
    actions = Layout.from_space(space)
    for policy in ("random", lambda obs: space.sample()):
        first, same, other = (
            sample_actions(policy, OBS, LAYOUT, ActionSpace.of(actions), seed=seed)
            for seed in (1, 1, 2)
        )
        assert first.shape == (200, *actions.shape)
        assert all(map(space.contains, actions.points(first)))
        assert (first == same).all() and (first != other).any()


class BatchesOnly:
    def predict(self, x):
        assert x.ndim == 2
        return x[:, :1]

    def sample_action(self, x):
        return self.predict(x) + 1


@pytest.mark.parametrize("logged", [np.zeros(4), np.zeros((4, 1)), np.zeros(4, int)])
@pytest.mark.parametrize(
    "policy",
    [lambda obs: obs[:1], lambda obs: obs[0], BatchPolicy(lambda obs: obs[:, :1]), BatchesOnly()],
)
def test_a_logs_action_column_takes_one_number_in_any_form(policy, logged):
    found = sample_actions(policy, OBS, LAYOUT, ActionSpace.of(Layout.infer(logged)))
    np.testing.assert_array_equal(found, OBS[:, 0].reshape(200, *logged.shape[1:]))


def test_a_model_draws_with_sample_action():
    found = sample_actions(
        BatchesOnly(), OBS, LAYOUT, ActionSpace.of(Layout.infer([0.5])), deterministic=False
    )
    np.testing.assert_array_equal(found, OBS[:, 0] + 1)


@pytest.mark.parametrize(
    ("space", "first", "second"),
    [
        (ActionSpace.of(Layout.from_space(spaces.Discrete(2, start=3))), 3, 4),
        (ActionSpace.discrete(Layout.infer([0]), 0, None), 0, 1),
        (ActionSpace.listed(Layout.infer([0]), [10, 70]), 10, 70),
    ],
)
def test_a_table_of_probabilities_is_drawn_from(space, first, second):
    obs = np.arange(4_000) % 2
    found = sample_actions([[0.2, 0.8], [1, 0]], obs, Layout.infer(obs), space)
    assert found.dtype == np.int64 and (found[1::2] == first).all()
    assert (found[::2] == second).mean() == pytest.approx(0.8, abs=0.03)


@pytest.mark.parametrize("action", [[0.0], [0.0, np.nan], [0.0, 1.5], "left"], ids=repr)
def test_bad_actions(action):
    space = ActionSpace.of(Layout.from_space(spaces.Box(-1, 1, (2,))))
    with pytest.raises(ValueError, match=r"at step 0, outside the action space.*shape \(2,\)"):
        sample_actions(lambda obs: action, OBS, LAYOUT, space)
