"""Words in a layout."""

import json

import numpy as np
import pandas as pd
import pytest

from gtd_lpd.data import Layout, Transitions

ROWS = [["ill", 0.5, "T"], ["well", 2.0, "F"], ["ill", 1.0, "F"]]
PACKED = [[0, 0.5, 1], [1, 2, 0], [0, 1, 0]]
FRAME = pd.DataFrame(ROWS, columns=["health", "dose", "group"])


@pytest.mark.parametrize(
    "batch",
    [
        ROWS,
        list(map(tuple, ROWS)),
        np.array(ROWS),
        np.array(PACKED),
        PACKED,
        FRAME[["group", "dose", "health"]].assign(spare=1),
        FRAME.to_dict("list"),
        FRAME.to_dict("records"),
    ],
)
def test_words_beside_numbers(batch):
    layout = Layout.from_json(json.loads(json.dumps(Layout.infer(FRAME).to_json())))
    assert layout.labels == (("ill", "well"), None, ("F", "T"))
    assert layout.names == ("health", "dose", "group")
    assert layout.discrete.tolist() == [True, False, True]
    assert layout.high.tolist() == [1, np.inf, 1]
    packed = layout.pack(batch)
    assert packed.tolist() == PACKED
    assert layout.unpack(packed).tolist() == ROWS
    assert list(layout.points(packed)) == list(map(tuple, ROWS))


def test_a_word_that_only_ends_episodes():
    flags = {"terminated": [0, 1], "truncated": [0, 0]}
    data = Transitions(
        obs=["T", "Y"], actions=["go", "stop"], rewards=[0, 1], next_obs=["Y", "End"], **flags
    )
    assert data.layout.labels == (("End", "T", "Y"),)
    assert (data.obs.tolist(), data.next_obs.tolist()) == ([1, 2], [2, 0])
    assert list(data.action_layout.points(data.actions)) == ["go", "stop"]


def test_a_number_in_a_list_is_the_label_that_spells_it():
    layout = Layout.infer(["1", "2", "many"])
    assert layout.pack([1, "2"]).tolist() == [0, 1]
    assert layout.pack(np.array([1])).tolist() == [1]


@pytest.mark.parametrize(
    ("batch", "message"),
    [
        ([["sick", 1, "T"]], "'sick' is not one of the labels 'ill', 'well'"),
        ([["ill", "high", "T"]], "expected numbers in column 1"),
        (["ill", 1, "T"], "put a single one in a list"),
        (FRAME[["health", "dose"]], "expected the columns"),
    ],
)
def test_a_batch_that_does_not_fit(batch, message):
    with pytest.raises((TypeError, ValueError), match=message):
        Layout.infer(FRAME).pack(batch)
