import numpy as np
import pytest

from gtd_lpd.data import Transitions


def make(**changes):
    columns = {
        "obs": [0, 1, 0],
        "actions": [1, 0, 1],
        "rewards": [1, 2, 3],
        "next_obs": [1, 2, 1],
        "terminated": [0, 1, 0],
        "truncated": [0, 0, 0],
    }
    return Transitions(**columns | changes)


def test_columns_get_their_types():
    data = make(rewards=[[1], [2], [3]])
    assert data.rewards.dtype == np.float64 and data.rewards.shape == (3,)
    assert data.terminated.dtype == bool and not data.interrupted.any()
    assert data.first.tolist() == [True, False, True]
    assert repr(data).startswith("Transitions(3 steps, 2 episodes")


def test_fractions_in_next_obs_make_the_observations_continuous():
    assert make(next_obs=[1.0, 2.0, 1.0]).layout.discrete.all()
    assert not make(next_obs=[0.5, 2, 1]).layout.discrete.any()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"rewards": [1, np.nan, 3]}, "rewards must be finite, but step 1 has nan"),
        ({"next_obs": [1, 2, np.inf]}, "next_obs must be finite, but step 2 has inf"),
        ({"rewards": [1, 2]}, "rewards has 2 rows, but obs has 3"),
        ({"rewards": np.ones((3, 2))}, "rewards must have one number a step"),
        ({"terminated": [0, 2, 0]}, "terminated must be True, False, 1 or 0, but step 1 has 2"),
        ({"behavior_prob": [1, 1, 0]}, "behavior_prob must be above 0.*step 2"),
        ({"next_obs": np.ones((3, 2))}, "next_obs: expected a batch of shape"),
        ({"actions": ["a", None, "c"]}, "actions: expected numbers"),
        ({"obs": []}, "at least one step"),
    ],
)
def test_bad_columns(changes, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make(**changes)


def test_selecting_rows():
    data = make(behavior_prob=[0.1, 0.2, 0.3])
    for rows in slice(1, None), np.array([1, 2]), data.rewards > 1:
        assert data[rows].behavior_prob.tolist() == [0.2, 0.3]
        assert data[rows].layout is data.layout
    with pytest.raises(TypeError, match="a slice, a mask or indices"):
        data[0]


@pytest.mark.parametrize("seed", range(10))
def test_concatenating_interrupts_only_the_episodes_open_at_a_seam(seed):
    rng = np.random.default_rng(seed)
    index, terminated = np.arange(30), rng.random(30) < 0.4
    data = Transitions(
        obs=index,
        actions=index,
        rewards=index,
        next_obs=index + 1,
        terminated=terminated,
        truncated=0 * index,
    )
    a, b = np.sort(rng.choice(index[1:], 2, replace=False))
    joined = Transitions.concatenate([data[:a], data[a:b], data[b:]])
    cut = np.isin(index, [a - 1, b - 1]) & ~terminated
    assert joined.obs.tolist() == index.tolist()
    assert joined.truncated.tolist() == joined.interrupted.tolist() == cut.tolist()
    assert not data.truncated.any()


@pytest.mark.parametrize(
    ("batches", "message"),
    [
        ([], "batches is empty"),
        ([make(), make(behavior_prob=[1, 1, 1])], "in all the batches or in none"),
        ([make(), make(obs=[0.5, 1, 0])], "differ in layout"),
        ([make(), make(actions=np.ones((3, 2)))], "differ in action_layout"),
    ],
)
def test_batches_that_cannot_be_joined(batches, message):
    with pytest.raises(ValueError, match=message):
        Transitions.concatenate(batches)


@pytest.mark.parametrize("fraction", [0.01, 0.3, 0.5])
def test_split_keeps_episodes_whole(fraction):
    episode = np.repeat(np.arange(10), np.arange(1, 11))
    last, n = np.append(np.diff(episode) > 0, False), len(episode)
    data = Transitions(
        obs=episode,
        actions=None,
        rewards=np.arange(n),
        next_obs=episode,
        terminated=last,
        truncated=np.zeros(n),
    )
    first, second = data.split(fraction, seed=0)
    assert first.first.sum() == len(set(first.obs)) == max(10 * fraction, 1)
    assert not set(first.obs) & set(second.obs)
    assert sorted([*first.rewards, *second.rewards]) == list(range(n))
    assert data.split(fraction, seed=0)[0].rewards.tolist() == sorted(first.rewards)
    with pytest.raises(ValueError, match="fraction must be between 0 and 1"):
        data.split(1)
    with pytest.raises(ValueError, match="needs at least two"):
        data[1:3].split(fraction)
