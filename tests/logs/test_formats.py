"""Saving, and the sources whose columns have types."""

import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from gymnasium import spaces

from gtd_lpd.data import Layout, Transitions, read_transitions

SUFFIXES = [".npz", ".parquet", ".csv", ".TSV"]


def sample(draw, n=40, **extra):
    rng = np.random.default_rng(0)
    truncated = rng.random(n) < 0.3
    truncated[-1] = False
    columns = {
        "obs": draw(rng, n),
        "actions": draw(rng, n),
        "rewards": rng.normal(size=n) * 10.0 ** rng.integers(-300, 300, size=n),
        "next_obs": draw(rng, n),
        "terminated": np.arange(n) % 7 == 1,
        "truncated": truncated,
        "interrupted": truncated & (rng.random(n) < 0.5),
        "behavior_prob": rng.random(n),
    }
    return Transitions(**columns | extra)


DRAWS = {
    "float64": lambda rng, n: rng.normal(size=(n, 12)),
    "float32": lambda rng, n: rng.normal(size=(n, 1)).astype(np.float32),
    "float16": lambda rng, n: rng.normal(size=n).astype(np.float16),
    "discrete": lambda rng, n: rng.integers(5, size=n),
    "hashes": lambda rng, n: rng.integers(2**62, size=n),
    "bool": lambda rng, n: rng.random((n, 3)) < 0.5,
}


@pytest.mark.parametrize("suffix", SUFFIXES)
@pytest.mark.parametrize("kind", DRAWS)
def test_round_trip_is_exact(tmp_path, assert_same, suffix, kind):
    data = sample(DRAWS[kind])
    data.save(tmp_path / f"log{suffix}")
    back = read_transitions(tmp_path / f"log{suffix}")
    assert_same(back, data)
    assert back.layout.discrete.tolist() == data.layout.discrete.tolist()


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_round_trip_of_numbers_that_look_like_thousands(tmp_path, assert_same, suffix):
    data = sample(DRAWS["discrete"], rewards=np.full(40, 1.125), behavior_prob=None)
    data.save(tmp_path / f"log{suffix}")
    assert_same(read_transitions(tmp_path / f"log{suffix}"), data)


def test_npz_keeps_shapes_types_and_layouts(tmp_path, assert_same):
    layout = Layout.from_space(spaces.Box(0, 255, (2, 3), np.uint8))
    action_layout = Layout.from_space(spaces.Dict(a=spaces.Discrete(3), b=spaces.Box(-1, 1, (2,))))
    data = sample(
        lambda rng, n: rng.integers(256, size=(n, 2, 3), dtype=np.uint8),
        actions={"a": np.ones(40, int), "b": np.zeros((40, 2), np.float32)},
        layout=layout,
        action_layout=action_layout,
    )
    data.save(tmp_path / "log.npz")
    back = read_transitions(tmp_path / "log.npz")
    assert_same(back, data)
    assert back.obs.dtype == np.uint8
    assert back.layout.to_json() == layout.to_json()
    assert json.dumps(back.action_layout.to_json()) == json.dumps(action_layout.to_json())


def test_save_refuses_a_bad_path_and_leaves_nothing(tmp_path):
    data = sample(DRAWS["discrete"])
    with pytest.raises(ValueError, match=r"must be one of '\.npz'.*got '\.xlsx'"):
        data.save(tmp_path / "log.xlsx")
    with pytest.raises(FileNotFoundError, match="there is no folder"):
        data.save(tmp_path / "absent" / "log.csv")
    assert not list(tmp_path.iterdir())


def test_npz_needs_no_extra_and_a_failed_save_keeps_the_old_file(tmp_path):
    (tmp_path / "log.csv").write_text("old")
    script = """
import sys
sys.modules.update(dict.fromkeys(["pandas", "pyarrow", "minari", "h5py"]))
from gtd_lpd.data import Transitions, read_transitions
data = Transitions(obs=[0], actions=[0], rewards=[1], next_obs=[0], terminated=[1], truncated=[0])
data.save("log.npz")
print(len(read_transitions("log.npz")))
for attempt in data.save, read_transitions:
    try:
        attempt("log.csv")
    except ImportError as error:
        print(error)
"""
    out = subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path, text=True)
    assert out.startswith("1\n") and out.count("'logs' extra") == 2
    assert (tmp_path / "log.csv").read_text() == "old"
    assert len(list(tmp_path.iterdir())) == 2


@pytest.fixture
def d4rl():
    return {
        "observations": np.arange(10, dtype=np.float32).reshape(5, 2),
        "actions": np.zeros((5, 1), np.float32),
        "rewards": np.arange(5.0)[:, None],
        "terminals": np.array([0, 1, 0, 0, 0], np.float32),
        "timeouts": np.array([0, 0, 0, 0, 1], bool),
        "metadata/policy": np.array({"unread": "object"}),
    }


def test_d4rl_with_next_observations(tmp_path, d4rl):
    np.savez(tmp_path / "log.npz", **d4rl, next_observations=d4rl["observations"] + 2)
    data = read_transitions(tmp_path / "log.npz")
    assert data.next_obs[:, 0].tolist() == [2, 4, 6, 8, 10]
    assert data.obs.dtype == np.float32 and not data.layout.discrete.any()
    assert data.first.tolist() == [True, False, True, False, False]
    assert data.truncated[-1] and not data.interrupted.any()


def test_d4rl_without_next_observations(tmp_path, d4rl):
    np.savez_compressed(tmp_path / "log.npz", **d4rl)
    with pytest.warns(UserWarning, match="dropped the last step of the episode ending at row 4"):
        data = read_transitions(tmp_path / "log.npz")
    assert data.next_obs[:, 0].tolist() == [2, 2, 6, 8]
    assert data.truncated.tolist() == [False, False, False, True] and not data.interrupted.any()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"actions": np.array([{}] * 5)}, "'actions' holds Python objects"),
        ({"rewards": np.array(["up"] * 5)}, "column 'rewards': 'up' is not a number"),
        ({"observations": np.zeros((6, 2))}, "'observations' has 6 rows, but 'rewards' 5"),
        ({"next_observations": np.zeros((5, 3))}, r"shape \(2,\), but next_obs .* \(3,\)"),
        ({"rewards": np.zeros((5, 2))}, "column 'rewards': holds 2 numbers"),
        ({"rewards": [0, 0, np.nan, 0, 0]}, "row 2, column 'rewards': is empty or NaN"),
        ({"transitions_format": 4}, "has format 4.*upgrade"),
        ({"transitions_format": 1}, "is damaged"),
    ],
)
def test_broken_npz(tmp_path, d4rl, change, message):
    np.savez(tmp_path / "log.npz", **d4rl | change)
    with pytest.raises(ValueError, match=rf"log\.npz.*{message}"):
        read_transitions(tmp_path / "log.npz")


@pytest.mark.parametrize("suffix", [".npz", ".parquet"])
def test_a_file_cut_short(tmp_path, suffix):
    path = tmp_path / f"log{suffix}"
    sample(DRAWS["discrete"]).save(path)
    path.write_bytes(path.read_bytes()[:-40])
    with pytest.raises(ValueError, match=rf"log\{suffix} is not a"):
        read_transitions(path)
    with pytest.raises(ValueError, match="delimiter does not apply"):
        read_transitions(path, delimiter=";")


def frame(obs, **columns):
    """One terminated episode of two steps, and a row for its last observation."""
    steps = {"action": [1, 0, None], "reward": [0.5, 1, None], "terminated": [False, True, None]}
    return pd.DataFrame({"episode": "a", "obs": obs} | steps | columns)


CELLS = {
    "lists": [[1.0, 0.5], [2.0, 0.5], [3.0, 0.5]],
    "arrays": list(np.array([[1, 0.5], [2, 0.5], [3, 0.5]], np.float32)),
    "nested": [[[1.0], [0.5]], [[2.0], [0.5]], [[3.0], [0.5]]],
    "dicts": [{"b": 0.5, "a": 1}, {"a": 2, "b": 0.5}, {"a": 3, "b": 0.5}],
}


@pytest.mark.parametrize("kind", CELLS)
def test_vector_cells(tmp_path, kind):
    table = frame(CELLS[kind], spare=pd.Timestamp("2024-01-02"))
    table.to_parquet(tmp_path / "log.parquet")
    for source in table, tmp_path / "log.parquet":
        data = read_transitions(source)
        assert data.obs.tolist() == [[1, 0.5], [2, 0.5]]
        assert data.next_obs.tolist() == [[2, 0.5], [3, 0.5]]
        np.testing.assert_array_equal(data.actions, np.array([1, 0]), strict=True)


@pytest.mark.parametrize(
    "obs",
    [
        [(1, True), (2, False), (3, False)],
        list(np.array([[[1], [1]], [[2], [0]], [[3], [0]]])),
        ["(1, True)", "(2, False)", "(3, False)"],
    ],
)
def test_cells_that_only_a_dataframe_holds(obs):
    data = read_transitions(frame(obs))
    np.testing.assert_array_equal(data.obs, np.array([[1, 1], [2, 0]]), strict=True)


@pytest.mark.parametrize(
    "change",
    [
        lambda f: f.convert_dtypes(),
        lambda f: f.convert_dtypes(dtype_backend="pyarrow"),
        lambda f: f.astype(object),
        lambda f: f.astype(str),
        lambda f: f.astype({"episode": "category", "obs": "category"}),
        lambda f: f.set_index("episode"),
        lambda f: f.assign(next_obs=f["obs"].shift(-1)),
        lambda f: f.assign(reward=["0,5", 1, None]),
        lambda f: f.reindex([0, 9, 1, 2]),
    ],
)
def test_dataframes_in_other_types(assert_same, change):
    data = read_transitions(change(frame([4, 5, 6])))
    assert_same(data, read_transitions(frame([4, 5, 6])))
    assert data.obs.dtype == data.next_obs.dtype == data.actions.dtype == np.int64


def test_typed_floats_stay_floats():
    assert not read_transitions(frame([4.0, 5.0, 6.0])).layout.discrete.any()


@pytest.mark.parametrize(
    ("obs", "message"),
    [
        ([1, np.inf, 3], "index 20, column 'obs': must be finite"),
        ([1, "two", 3], "index 20, column 'obs': 'two' is not a number"),
        ([[1, 2], [1], [1, 2]], "index 20, column 'obs': holds 1 numbers"),
        ([[1, 2], None, [1, 2]], "index 20, column 'obs': is empty"),
        ([[1, 2], [1, None], [1, 2]], "index 20, column 'obs': is empty"),
        ([[], [], []], "index 10, column 'obs': holds no numbers"),
        (pd.date_range("2024", periods=3), "index 10, column 'obs': holds values of type"),
    ],
)
def test_broken_dataframe(obs, message):
    with pytest.raises(ValueError, match=f"the DataFrame, {message}"):
        read_transitions(frame(obs).set_axis([10, 20, 30]))


def test_a_changed_byte_in_our_parquet_is_found(tmp_path):
    path, data = tmp_path / "log.parquet", sample(DRAWS["float64"])
    data.save(path)
    content = bytearray(path.read_bytes())
    content[content.index(data.obs[5, 0].tobytes())] ^= 1
    path.write_bytes(content)
    with pytest.raises(ValueError, match=r"log\.parquet is not a readable.*checksum"):
        read_transitions(path)


def test_data_loads_the_readers_only_for_reading():
    script = """
import sys, gtd_lpd.data as data
print("gtd_lpd.logs" in sys.modules, data.read_transitions.__name__, "joblib" in sys.modules)
"""
    out = subprocess.check_output([sys.executable, "-c", script], text=True)
    assert out.split() == ["False", "read_transitions", "False"]
