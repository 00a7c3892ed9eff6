"""States and actions that are words."""

import csv

import numpy as np
import pandas as pd
import pytest

import gtd_lpd as gl

LETTERS = "s,a,r,sp,terminal\n" + "T,go,0,F,0\nF,none,0,Y,0\nY,go,0,N,0\nN,stop,1,end,1\n" * 50


def test_labels_carry_through(read, tmp_path):
    data = read(LETTERS)
    assert data.action_layout.labels == (("go", "none", "stop"),)
    gl.evaluate_transitions(data, gamma=0.9).save(tmp_path / "run.npz")
    result = gl.load(tmp_path / "run.npz")
    assert result.value(["T", "F", "Y", "N"]) == pytest.approx([0.729, 0.81, 0.9, 1])
    axes = result.plot(tmp_path / "run.png").axes[0]
    assert axes.get_xlabel() == "s"
    assert [tick.get_text() for tick in axes.get_xticklabels()] == ["F", "N", "T", "Y", "end"]


@pytest.mark.parametrize("suffix", ["npz", "csv", "tsv", "parquet"])
def test_odd_labels_and_names_read_back(tmp_path, assert_same, suffix):
    words = ["=1+1", "'=x", "-", "@a", "NA", "none", "true", "3", "[1 2]", 'a,"b" c', "Zoë", "'tis"]
    frame = pd.DataFrame({"kind": words, "dose, mg": np.arange(12) + 0.125, "a": words, "r": 1})
    options = {"columns": {"obs": ["kind", "dose, mg"]}, "labels": ["kind", "a"], "one_step": True}
    data = gl.read_transitions(frame, **options)
    data.save(path := tmp_path / f"log.{suffix}")
    assert_same(back := gl.read_transitions(path), data)
    assert back.layout.names == ("kind", "dose, mg")
    assert [point[0] for point in back.layout.points(back.obs)] == words
    assert list(back.action_layout.points(back.actions)) == words
    if suffix == "csv":
        cells = [cell for row in csv.reader(path.read_text("utf-8").splitlines()) for cell in row]
        assert "'=1+1" in cells and not any(cell[0] in "=+-@" for cell in cells)


@pytest.mark.usefixtures("small_networks")
def test_categories_beside_numbers(tmp_path):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"ward": rng.choice(["icu", "day"], 3000), "age": rng.random(3000)})
    frame["reward"] = frame["age"] + 2 * (frame["ward"] == "icu")
    options = {"columns": {"obs": ["ward", "age"]}, "one_step": True}
    result = gl.evaluate_transitions(frame.astype({"ward": "category"}), **options)
    assert result.value([["icu", 0.5], ["day", 0.25]]) == pytest.approx([2.5, 0.25], abs=0.05)
    assert result.value(frame[:3]) == pytest.approx(frame["reward"][:3], abs=0.05)
    assert result.plot(tmp_path / "run.png").axes[0].get_ylabel() == "age"


@pytest.mark.parametrize(
    "obs", [[{"k": "a", "x": 0.5}, {"x": 1, "k": "b"}], [("a", 0.5), ("b", 1)]]
)
def test_words_inside_cells(obs):
    data = gl.read_transitions(pd.DataFrame({"obs": obs, "reward": 0}), one_step=True)
    assert list(data.layout.points(data.obs)) == [("a", 0.5), ("b", 1)]


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        ("ill 3 well", r"row 2, column 's': 'ill' is not a number.*labels=\['s'\]"),
        ("T Y 1", "row 2, column 's': 'T' is not a number"),
        ("0.5kg 0.7kg 1.1kg", "'0.5kg' is not a number"),
        ("ill well Total", "row 4, column 's': 'Total' marks a summary"),
        ("ill NA well", "row 3, column 's': is empty"),
        ("ill #REF! well", "row 3, column 's': '#REF!' is a spreadsheet's error"),
    ],
)
def test_a_doubtful_column_is_refused_until_it_is_named(read, cells, message):
    text = "s,r\n" + "".join(f"{cell},0\n" for cell in cells.split())
    with pytest.raises(ValueError, match=message):
        read(text, one_step=True)
    data = read(text, one_step=True, labels="s")
    assert list(data.layout.points(data.obs)) == cells.split()


def test_intervals_from_pandas_are_words():
    frame = pd.DataFrame({"s": pd.cut([1, 5, 9], [0, 5, 10]), "r": 0})
    assert gl.read_transitions(frame, one_step=True).layout.labels == (("(0, 5]", "(5, 10]"),)


def test_spellings_of_one_label(read):
    data = read("s,r\nZoë b,0\n Zoe\u0308\xa0b ,0\n", one_step=True)
    assert data.layout.labels == (("Zoë b",),)
    with pytest.warns(UserWarning, match="'Ill' and 'ill' in 's' differ only in case"):
        read("s,r\nill,0\nIll,0\n", one_step=True)
    with pytest.warns(UserWarning, match="differ only in case or typography"):
        read("s,r\nlow-dose,0\nlow\u2013dose,0\n", one_step=True)
    with pytest.warns(UserWarning, match="read as Windows-1252"):
        read("s,r\nждя,0\n".encode("cp1251"), one_step=True)


def test_recordings_with_other_words_are_joined_by_word(read):
    parts = [read(f"s,a,r\n{rows}", one_step=True) for rows in ("b,x,0\nc,y,0", "a,y,0\nc,y,0")]
    data = gl.Transitions.concatenate(parts)
    assert list(data.layout.points(data.obs)) == list("bcac")
    assert list(data.action_layout.points(data.actions)) == list("xyyy")
