"""Folders, parts and labels: nothing is left out, swapped or merged in silence."""

import h5py
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import gtd_lpd as gl
from gtd_lpd.logs.streaming import open_log


def read(source, **options):
    return gl.read_transitions(source, one_step=True, **options)


def points(data):
    return list(data.layout.points(data.obs))


def folder_of(path, **texts):
    for name, text in texts.items():
        (path / f"{name}.csv").write_text(text)
    return path


def test_parts_are_joined_by_name(tmp_path):
    folder_of(tmp_path, a="obs:ward,obs:age,r\nicu,30,1\n", b="OBS:AGE,r,OBS:WARD\n41,1,day\n")
    parts = [read(tmp_path / f"{name}.csv") for name in "ab"]
    for name, part in zip("ab", parts, strict=True):
        part.save(tmp_path / f"{name}.npz")
    for data in (
        read(f"{tmp_path}/*.csv"),
        read(f"{tmp_path}/*.npz"),
        gl.Transitions.concatenate(parts),
    ):
        assert points(data) == [("icu", 30), ("day", 41)]


@pytest.mark.parametrize("header", ["obs:age,obs:height", "obs_0,obs_1", "obs:age,x"])
def test_parts_with_other_columns_are_refused(tmp_path, header):
    folder_of(tmp_path, a="obs:age,obs:weight,r\n30,80,1\n", b=f"{header},r\n41,170,1\n")
    with pytest.raises(ValueError, match=r"b\.csv, row 2, but obs from 'obs:age', 'obs:weight'"):
        read(tmp_path)
    with pytest.raises(ValueError, match="differ in layout"):
        gl.Transitions.concatenate([read(tmp_path / f"{name}.csv") for name in "ab"])


def test_every_file_of_a_folder_is_read_or_named(tmp_path):
    (log := tmp_path / "log").mkdir()
    (tmp_path / "other").mkdir()
    (log / "day2").symlink_to(tmp_path / "other")
    (log / "day2/loop").symlink_to(log)
    left = ["log.csv.1", "_old.csv", "log2.txt", ".hidden.csv", "export", "log.xlsx"]
    for name in "log.csv", "day2/log.csv", *left:
        (log / name).write_text("obs,reward\n1,1\n")
    for name, text in {
        "README.txt": "About the log",
        "_SUCCESS": "",
        "run.json": '{"seed": 1}',
    }.items():
        (log / name).write_text(text)
    with pytest.warns(UserWarning, match="left out") as caught:
        data = read(log)
    assert len(data) == 2 and len(caught) == 1
    assert all(name in data.notes[0] for name in left) and "README" not in data.notes[0]
    assert all(name in str(data) for name in ("README.txt", "_SUCCESS", "run.json"))
    assert len(read([log / name for name in ("log.csv", *left[:-1])])) == 6


@pytest.mark.parametrize("pattern", ["", "/*", "/*/*.parquet"])
def test_partition_folders(tmp_path, pattern):
    frame = pd.DataFrame({"state": ["café", "a/b=c", "very ill"], "reward": 1.0})
    frame.to_parquet(tmp_path / "log", partition_cols=["state"])
    assert sorted(points(read(f"{tmp_path}/log{pattern}"))) == sorted(frame["state"])
    frame.assign(state=None).astype({"state": "string"}).to_parquet(
        tmp_path / "log", partition_cols=["state"]
    )
    with pytest.raises(ValueError, match="column 'state': is empty"):
        read(f"{tmp_path}/log{pattern}")


@pytest.mark.parametrize("field", ["obs", "action", "reward"])
@pytest.mark.parametrize("values", [[1, -999, 3], ["a", "?", "b"]])
def test_a_masked_cell_is_missing(field, values):
    log = {"obs": [0, 1, 2], "action": [0, 1, 0], "reward": [1.0, 2, 3]}
    masked = np.ma.array(values, mask=[0, 1, 0])
    with pytest.raises(ValueError, match=f"column '{field}'"):
        read(log | {field: masked})
    with pytest.raises(ValueError, match="obs: row 1 is masked"):
        gl.Transitions(**vars(read(log)) | {"obs": masked})


def test_labels_keep_their_quote_marks(tmp_path):
    words = ['pipe 12"', "pipe 12", '"hi"', "hi", 'say "hi"']
    data = read(frame := pd.DataFrame({"state": words, "reward": 0}))
    frame.to_csv(tmp_path / "theirs.csv")
    data.save(tmp_path / "ours.csv")
    assert points(data) == points(read(tmp_path / "theirs.csv")) == words
    assert points(gl.read_transitions(tmp_path / "ours.csv")) == words
    assert points(read(folder_of(tmp_path, spaced='r, s\n"1", "a ""b"""\n') / "spaced.csv")) == [
        'a "b"'
    ]


@pytest.mark.parametrize("first", [2**53, 2**62, -(2**63), 2**63 + 5])
def test_large_ids_stay_apart(tmp_path, first):
    ids = [first + 1, first + 2, 3]
    lines = "".join(f"{state},{paid}\n" for paid, state in enumerate(ids)) * 30
    folder_of(tmp_path, a="s,r\n" + lines, b="s,r\n3,2\n")
    result = gl.evaluate_transitions(tmp_path, one_step=True)
    result.save(tmp_path / "run.npz")
    asked = np.array(ids, np.int64 if first < 2**63 else np.uint64)
    assert gl.load(tmp_path / "run.npz").value(asked) == pytest.approx([0, 1, 2], abs=1e-3)


@pytest.mark.parametrize("labels", [("7", "007"), ("007", "7")])
def test_episodes_7_and_007(read, labels):
    text = "episode,obs,reward\n" + "".join(f"{label},{t},1\n" for label in labels for t in (0, 1))
    assert read(text, last_row="terminated").terminated.tolist() == [False, True] * 2


@pytest.mark.parametrize("short", ["a", "c"])
def test_a_short_part_is_read_as_the_whole_is(tmp_path, short):
    rows = [f"{i % 3};{i % 3}.5 mg;{i},125\n" for i in range(100)]
    folder_of(
        tmp_path,
        b="s;a;r\n0;0.5 mg;0,5\n" + "".join(rows),
        **{short: "s;a;r\n" + "".join(rows[1:4])},
    )
    data = read(tmp_path)
    assert (
        data.action_layout.labels == (("0.5 mg", "1.5 mg", "2.5 mg"),) and data.rewards.max() < 100
    )


@pytest.mark.usefixtures("tiny_batches")
@pytest.mark.parametrize("rare", [[2, 0], [-3, 1], [0, 5]])
def test_an_action_that_the_sample_lacks(tmp_path, rare):
    actions = np.random.default_rng(0).integers(2, size=(600, 2))
    actions[-9] = rare
    frame = pd.DataFrame({"obs": 0, "action_0": actions[:, 0], "action_1": actions[:, 1]})
    frame.assign(reward=actions.sum(axis=1)).to_parquet(path := tmp_path / "log.parquet")
    with open_log(path, {"one_step": True}, n_jobs=1, progress=False) as log:
        assert len(np.unique(log.held.actions, axis=0)) == 4
    result = gl.evaluate_transitions(path, policy=lambda obs: [1, 1], one_step=True)
    assert result.start_value == pytest.approx(2, abs=0.1)


def test_a_dataset_under_two_names(tmp_path):
    with h5py.File(tmp_path / "log.h5", "w") as file:
        file["observations"], file["rewards"] = np.arange(4), np.ones(4)
        file["env_reward"], file["loop"] = file["rewards"], file["/"]
    assert len(read(tmp_path / "log.h5")) == 4


def test_a_named_range_index(tmp_path):
    frame = pd.DataFrame({"reward": np.ones(5)}, index=pd.RangeIndex(10, 20, 2, name="state"))
    frame.to_parquet(tmp_path / "log.parquet", row_group_size=2)
    for source in tmp_path / "log.parquet", pa.Table.from_pandas(frame):
        assert points(read(source)) == [10, 12, 14, 16, 18]


@pytest.mark.parametrize("name", ["c:kind", "c.kind"])
def test_one_field_of_a_record(tmp_path, name):
    rows = [{"c": {"kind": k, "offers": [{"id": "x"}]}, "reward": 1.0} for k in range(3)]
    pd.DataFrame(rows).to_parquet(tmp_path / "log.parquet")
    for source in rows, pd.DataFrame(rows), tmp_path / "log.parquet":
        assert points(read(source, columns={"obs": name})) == [0, 1, 2]


def test_labelled_episodes_are_no_fault_of_recording():
    # Some machines fail at once, in the state where the one before them did.
    rows = [
        (6 * e + k, *row)
        for e in range(30)
        for k, row in [(0, (0, 1, 0)), (0, (1, 2, 1)), *((k, (2, 2, 1)) for k in range(1, 6))]
    ]
    frame = pd.DataFrame(rows, columns=["episode", "obs", "next_obs", "terminated"]).assign(
        reward=1
    )
    data = gl.read_transitions(frame)
    assert gl.evaluate_transitions(data, gamma=1).start_value == pytest.approx(7 / 6, abs=1e-3)
    with pytest.warns(UserWarning, match="several steps in a row"):
        gl.read_transitions(frame.drop(columns="episode"))


@pytest.mark.parametrize("columns", [{}, {"episode": None, "interrupted": "lost"}])
def test_a_patient_who_stays_well(columns):
    rows = [(e, s, s + 1, s == 2, False) for e in range(50) for s in range(3)]
    rows[75:75] = [(99, 0, 0, False, t == 11) for t in range(12)]
    frame = pd.DataFrame(rows, columns=["episode", "obs", "next_obs", "terminated", "lost"])
    assert not gl.read_transitions(frame.assign(reward=1.0), columns=columns).notes
