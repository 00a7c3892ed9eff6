"""Each source gives the same transitions as the clean CSV."""

import gzip
import io
import json
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from gtd_lpd.data import read_transitions


@pytest.fixture(params=["numbers", "words"])
def frame(request, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rng, (episode, t) = np.random.default_rng(0), np.divmod(np.arange(60), 5)
    states = rng.integers(1, 99, size=(12, 6)) / 4
    actions = rng.integers(3, size=60)
    if request.param == "words":
        states, actions = rng.choice(list("TFYN"), (12, 6)), np.array(["a b", "c", "é"])[actions]
    columns = {"obs": states[:, :-1].ravel(), "next_obs": states[:, 1:].ravel(), "action": actions}
    ends = {"terminated": (t == 4) & (episode % 2 == 0), "truncated": (t == 4) & (episode % 2 == 1)}
    return pd.DataFrame(
        {"episode": episode, "reward": rng.integers(9, size=60) / 2} | columns | ends
    )


def written(name, write):
    def make(frame):
        write(frame, name)
        return name

    return make


def parts(frame, suffix, source):
    """Eleven files, numbered without padding, whose ends fall inside episodes."""
    Path("parts").mkdir()
    Path("parts/_SUCCESS").touch()
    Path("parts/README.txt").write_text("about")
    for i, rows in enumerate(np.array_split(np.arange(60), 11)):
        getattr(frame.iloc[rows], f"to_{suffix}")(f"parts/part-{i}.{suffix}", index=False)
    return source


def arrays(frame):
    return {name: np.array(column.tolist()) for name, column in frame.items()}


def to_hdf5(frame, name):
    names = {"obs": "observations", "next_obs": "next_observations", "truncated": "timeouts"}
    with h5py.File(name, "w") as file:
        for key, values in arrays(frame).items():
            text = values.dtype.kind == "U"
            file[names.get(key, key)] = values.astype(object) if text else values
        file["infos/qpos"], file["metadata/algorithm"] = np.zeros((60, 3)), "SAC"


def buffer(frame, axes):
    """Three envs of four episodes each."""
    return {k: v.reshape(3, 20).transpose(axes) for k, v in arrays(frame).items() if k != "episode"}


def episodes(frame):
    return [
        {
            "obs": [*rows["obs"], rows["next_obs"].iloc[-1]],
            "acts": rows["action"].tolist(),
            "rews": rows["reward"].tolist(),
            "terminal": bool(rows["terminated"].any()),
        }
        for _, rows in frame.groupby("episode")
    ]


def imitation(frame):
    each = episodes(frame)
    joined = {key: np.concatenate([e[key] for e in each]) for key in ("obs", "acts", "rews")}
    return joined | {"terminal": [e["terminal"] for e in each], "indices": np.arange(5, 60, 5)}


def to_lines(frame, name):
    frame.to_json(name, orient="records", lines=True)


SOURCES = {
    **{
        suffix: written(f"a.csv.{suffix}", lambda f, name: f.to_csv(name))
        for suffix in ("gz", "bz2", "xz", "zip")
    },
    "jsonl": written("a.jsonl", to_lines),
    "jsonl.gz": written("a.jsonl.gz", to_lines),
    "feather": written("a.feather", pd.DataFrame.to_feather),
    "polars feather": written("a.arrow", lambda f, name: pl.from_pandas(f).write_ipc(name)),
    "polars categories": written(
        "a.arrow",
        lambda f, name: pl.from_pandas(f).cast({pl.String: pl.Categorical}).write_ipc(name),
    ),
    "hdf5": written("a.hdf5", to_hdf5),
    "npz": written("a.npz", lambda f, name: np.savez(name, **arrays(f))),
    "row groups": written("a.parquet", lambda f, name: f.to_parquet(name, row_group_size=7)),
    "partitions": written("a", lambda f, name: f.to_parquet(name, partition_cols="episode")),
    "folder": lambda f: parts(f, "parquet", "parts"),
    "pattern": lambda f: parts(f, "csv", "parts/*.csv"),
    "list": lambda f: parts(f, "csv", [f"parts/part-{i}.csv" for i in range(11)]),
    "arrays": arrays,
    "lists": lambda f: f.to_dict("list"),
    "records": lambda f: f.to_dict("records"),
    "a dict an episode": episodes,
    "episodes by steps": lambda f: pd.DataFrame(episodes(f)).to_dict("list"),
    "arrow": pa.Table.from_pandas,
    "polars": pl.from_pandas,
    "lazy polars": lambda f: pl.from_pandas(f).lazy().cast({pl.String: pl.Categorical}),
    "text stream": lambda f: io.StringIO(f.to_csv()),
    "binary stream": lambda f: io.BytesIO(f.to_parquet()),
    "steps by envs": lambda f: buffer(f, (1, 0)),
    "envs by steps": lambda f: buffer(f, (0, 1)),
    "imitation": imitation,
    "T + 1 by flags": lambda f: arrays(f.drop(columns="next_obs")) | {"obs": imitation(f)["obs"]},
    "a row an episode": lambda f: pa.Table.from_pylist(episodes(f)),
}


@pytest.mark.parametrize("name", SOURCES)
def test_same_as_the_clean_csv(frame, assert_same, name):
    frame.to_csv("clean.csv", index=False)
    data, wanted = read_transitions(SOURCES[name](frame)), read_transitions("clean.csv")
    assert_same(data, wanted)
    assert data.layout.labels == wanted.layout.labels
    assert data.action_layout.labels == wanted.action_layout.labels


@pytest.mark.parametrize("frame", ["words"], indirect=True)
def test_standard_input(frame):
    command = [sys.executable, "-m", "gtd_lpd", "fit", "-", "--json", "--features", "onehot"]
    content = gzip.compress(frame.to_json(orient="records", lines=True).encode())
    run = subprocess.run(command, input=content, capture_output=True)
    assert json.loads(run.stdout)["n_transitions"] == 60


def test_parts_of_a_dict_observation():
    x = np.arange(5.0)
    log = {"observations": {"b": x, "a": -x}, "next_observations": {"a": -x - 1, "b": x + 1}}
    data = read_transitions(log | {"rewards": x, "terminals": x == 4})
    assert data.next_obs[0].tolist() == [1, -1]


@pytest.mark.parametrize(
    "cell", ["array([0.5, 2. ], dtype=float32)", "tensor([[0.5000, 2.0000]], device='cuda:0')"]
)
def test_cells_as_numpy_and_torch_print_them(read, cell):
    data = read(f's,a,r\n"{cell}",np.int64(1),tensor(0.25)', one_step=True)
    assert (data.obs.tolist(), data.actions[0], data.rewards[0]) == ([[0.5, 2]], 1, 0.25)


def test_episodes_of_several_lengths_as_arrays():
    obs = [np.arange(6.0).reshape(3, 2), np.arange(8.0).reshape(4, 2)]
    data = read_transitions({"obs": obs, "rews": [[1, 2], [3, 4, 5]], "terminal": [True, False]})
    assert data.next_obs[:, 0].tolist() == [2, 4, 2, 4, 6]
    assert (data.terminated + 2 * data.truncated).tolist() == [0, 1, 0, 0, 2]


def test_imitations_terminal_at_a_time_limit():
    log = {"obs": np.arange(402), "rews": np.ones(400), "terminal": [1, 1], "indices": [200]}
    with pytest.warns(UserWarning, match="200 steps, as at a time limit"):
        read_transitions(log)
    data = read_transitions(log, columns={"truncated": "terminal", "terminated": None})
    assert data.truncated.sum() == 2 and not data.terminated.any()


def test_an_hdf5_file_that_declares_a_huge_array(tmp_path):
    with h5py.File(tmp_path / "log.h5", "w") as file:
        for name in "observations", "rewards":
            file.create_dataset(name, (10**12,), "f4", chunks=(10,))
    with pytest.raises(ValueError, match=r"log\.h5.*expands over the limit"):
        read_transitions(tmp_path / "log.h5")


def test_parts_must_agree(tmp_path):
    (tmp_path / "1.csv").write_text("s,r,terminal,timeout\nill,0,1,0\n")
    for text, message in [
        ("s,r,terminal\nill,0,1\n", r"no truncated at .*2\.csv, row 2"),
        ("s,r,terminal,timeout\n3,0,1,0\n", r"2\.csv, row 2, column 's': holds a number"),
    ]:
        (tmp_path / "2.csv").write_text(text)
        with pytest.raises(ValueError, match=message):
            read_transitions(tmp_path)


def test_files_that_each_count_episodes_from_zero(tmp_path):
    for name in "ab":
        (tmp_path / f"{name}.csv").write_text("episode,s,r\n0,0,0\n0,1,1\n1,0,0\n1,1,1\n")
    with pytest.warns(UserWarning, match="comes again in a later file"):
        read_transitions(tmp_path, last_row="terminated")


LIMITS = {
    "cell.csv": (lambda: "s,r\n" + "x" * 2**21 + ",0\n", "row 2.* limit of 1,048,576 characters"),
    "row.csv": (lambda: "s,r\n" + "x" * 2**25, "row 2: over the limit of 16,777,216"),
    "wide.csv": (lambda: "s,r" + ",x" * 300_000, "over the limit of 250,000"),
    "deep.csv": (lambda: f"s,r\n{'[' * 99}1{']' * 99},0", "limit of 32 levels"),
    "deep.jsonl": (lambda: '{"r":0}\n{"s":' + "[" * 10**5, "row 2: nested over the limit of 32"),
    "bomb.csv.gz": (lambda: "s,r\n" + "\n" * 2**26, "expands over the limit of 200 times"),
    "cut.jsonl": (lambda: '{"s":1,"r":0}\n\n{"s":1,"r', "row 3: this is not one whole JSON object"),
    "twice.jsonl": (lambda: '{"s":1,"r":0,"r":1}', "row 1: .*a key twice"),
}


@pytest.mark.parametrize("name", LIMITS)
def test_limits_and_broken_files(tmp_path, name):
    content = LIMITS[name][0]().encode()
    (tmp_path / name).write_bytes(gzip.compress(content) if name.endswith("gz") else content)
    with pytest.raises(ValueError, match=f"{name}.*{LIMITS[name][1]}"):
        read_transitions(tmp_path / name, one_step=True)


@pytest.mark.parametrize("name", ["gz", "xz", "bz2", "zip", "hdf5", "feather"])
def test_a_file_cut_short(frame, tmp_path, name):
    path = tmp_path / SOURCES[name](frame)
    path.write_bytes(path.read_bytes()[:-30])
    with pytest.raises(ValueError, match=path.name):
        read_transitions(path)
