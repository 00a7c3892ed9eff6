"""Files that were saved in each format must always open. Never write these fixtures again."""

from pathlib import Path

import numpy as np
import pytest

from gtd_lpd.data import read_transitions

HERE = Path(__file__).parent


def opened(name):
    """Return a fixture's steps, having checked what those of formats 2 and 3 have in common."""
    data = read_transitions(HERE / name)
    assert data.rewards.tolist() == [1.5, -1, 0.125]
    assert data.terminated.tolist() == [False, True, False]
    assert data.truncated.tolist() == data.interrupted.tolist() == [False, False, True]
    return data


@pytest.mark.parametrize("suffix", ["npz", "csv", "tsv", "parquet"])
def test_format_1_has_numbers(suffix):
    data = read_transitions(HERE / f"format_1/log.{suffix}")
    wanted = {
        "obs": [[0.5, -1.125], [0.75, 2], [0.25, 4], [3, 1]],
        "actions": [1, 0, 1, 2],
        "rewards": [1234.5, -1, 0, 1e-9],
        "next_obs": [[0.75, 2], [0.001, 3], [0.125, 5], [2, 2]],
        "terminated": [0, 1, 0, 0],
        "truncated": [0, 0, 1, 0],
        "interrupted": [0, 0, 1, 0],
        "behavior_prob": [0.5, 0.25, 1, 0.125],
    }
    assert {name: getattr(data, name).tolist() for name in wanted} == wanted


@pytest.mark.parametrize("suffix", ["npz", "csv", "tsv", "parquet"])
def test_format_2_has_words_and_names(suffix):
    data = opened(f"format_2/words.{suffix}")
    assert list(data.layout.points(data.obs)) == [("ill", 0.5), ("NA", 1.25), ("très bien", 3)]
    assert list(data.layout.points(data.next_obs)) == [("NA", 1.25), ("=gone", 2), ("ill", 4.5)]
    assert list(data.action_layout.points(data.actions)) == ["wait", "7", "wait"]
    assert (data.layout.names, data.action_layout.names) == (("health", "dose"), ("care",))
    assert data.behavior_prob.tolist() == [0.5, 0.25, 1]


def test_format_2_has_words_in_nested_observations_and_may_lack_actions():
    data = opened("format_2/nested.npz")
    obs, after = data.layout.unpack(data.obs), data.layout.unpack(data.next_obs)
    assert obs["room"].tolist() == ["hall", "attic", "hall"]
    assert after["room"].tolist() == ["attic", "yard", "hall"]
    assert [part.tolist() for part in obs["at"]] == [[[0, 0.5], [1, 2], [3, 4]], [1, 0, 2]]
    assert [part.tolist() for part in after["at"]] == [[[1, 2], [5, 6], [7, 8]], [0, 1, 2]]
    assert [part.dtype for part in obs["at"]] == [np.float32, np.int64]
    assert data.actions.shape == (3, 0) and data.behavior_prob is None


def test_format_3_has_text_beside_other_spaces():
    data = opened("format_3/text.npz")
    obs, after = data.layout.unpack(data.obs), data.layout.unpack(data.next_obs)
    assert (obs["mission"], after["mission"]) == (("go", "go", "été"), ("go", "to door", "été"))
    assert obs["image"].dtype == np.uint8
    assert obs["image"].tolist() == [[[i, i], [i, i]] for i in (0, 1, 255)]
    assert after["image"].tolist() == [[[i, i], [i, i]] for i in (1, 2, 3)]
    assert (obs["way"][0].tolist(), after["way"][0].tolist()) == ([0, 1, 3], [1, 2, 3])
    assert data.actions.tolist() == [2, 0, 1] and data.action_layout.high.tolist() == [4]
    assert data.behavior_prob.tolist() == [0.5, 0.25, 1]
