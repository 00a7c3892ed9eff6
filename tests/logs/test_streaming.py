"""A long log is fitted batch by batch, with every step counted once."""

import itertools
import warnings

import numpy as np
import pandas as pd
import pytest

import gtd_lpd as gl
from gtd_lpd._notes import keeping_notes
from gtd_lpd.logs.steps import censoring
from gtd_lpd.logs.streaming import open_log


def random_log(rng, style):
    """Each reward is its row's number. Later rows bring new words, fractions and actions."""
    lengths = rng.choice([2, 3, 7, 90], size=50, p=[0.3, 0.3, 0.35, 0.05])
    episode = np.repeat(np.arange(50), lengths)
    n, last = len(episode), np.append(np.diff(episode) > 0, True)
    row, ended = np.arange(n), last & (episode % 2 == 0)
    log = {"obs_0": [f"w{(n - i) // 60}" for i in row], "obs_1": row + 0.5 * (row > n - 9)}
    log |= {"action": np.where(row == n // 2, 7, 1) * np.where(row == 20, -1, 1), "reward": row}
    log |= {
        "labels": {"episode": episode},
        "flags": {"terminated": ended, "truncated": last & ~ended},
        "starts": {"episode_starts": np.roll(last, 1), "terminated": ended},
        "rlds": {"is_last": last, "is_terminal": ended},
        "closing": {"terminated": np.roll(ended, -1), "truncated": np.roll(last & ~ended, -1)},
    }[style]
    frame = pd.DataFrame(log)
    if style == "closing":
        frame = frame.astype({"action": float, "reward": float})
        frame.loc[last, ["action", "reward"]] = np.nan
    return frame


def write_parts(frame, folder, cuts, suffix="parquet"):
    for i, rows in enumerate(np.split(np.arange(len(frame)), cuts)):
        getattr(frame.iloc[rows], f"to_{suffix}")(folder / f"{i}.{suffix}", index=False)


@pytest.mark.usefixtures("tiny_batches")
@pytest.mark.parametrize(
    ("style", "seed"),
    [
        # Each style in CSV and in Parquet, and in few parts and in many.
        *itertools.product(["labels", "starts", "closing"], [0, 3]),
        *itertools.product(["flags", "rlds"], [1, 2]),
    ],
)
def test_the_batches_are_the_log_in_whole_episodes(tmp_path, assert_same, monkeypatch, style, seed):
    monkeypatch.setattr(censoring, "_NEGLIGIBLE", np.inf)  # Each batch would borrow from its own.
    rng = np.random.default_rng(seed)
    frame = random_log(rng, style)
    cuts = np.sort(rng.integers(len(frame), size=[0, 3, 12, 25][seed]))
    write_parts(frame, tmp_path, cuts, "parquet" if seed % 2 else "csv")
    options = {"last_row": "terminated"} if style == "labels" else {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        whole = gl.read_transitions(tmp_path, **options)
        with open_log(tmp_path, options, n_jobs=1, progress=False) as log:
            parts = [sample := log.held, *log.more(lambda data: data)]
    assert len(parts) > 3 and len(sample.notes) == len(whole.notes)
    assert np.ptp(sample.rewards) > len(frame) / 3
    assert str(sample).partition("\n  ! ")[0] == str(whole).partition("\n  ! ")[0]
    assert all(part.layout.to_json() == whole.layout.to_json() for part in parts)
    joined = gl.Transitions.concatenate(parts)
    assert joined.first.sum() == whole.first.sum()
    assert_same(joined[np.argsort(joined.rewards)], whole)


@pytest.mark.usefixtures("tiny_batches")
@pytest.mark.parametrize("by", ["step", "half"])
def test_interleaved_episodes_are_sorted_in_memory(tmp_path, by):
    episode, t = np.divmod(np.arange(600), 3)
    frame = pd.DataFrame({"episode": episode, "obs": t, "reward": 1, "step": t, "half": t > 0})
    rows = frame.sample(frac=1, random_state=0) if by == "step" else frame.sort_values(by)
    rows.to_csv(tmp_path / "log.csv")
    with pytest.warns(UserWarning, match="sorted in memory, which took about"):
        result = gl.evaluate_transitions(tmp_path / "log.csv", gamma=0.9, last_row="terminated")
    assert result.start_value == pytest.approx(2.71)


@pytest.mark.usefixtures("tiny_batches")
def test_a_late_fault_names_its_line(tmp_path):
    (tmp_path / "log.csv").write_text("s,r,note\n" + '1,0,"a\nb"\n\n' * 500 + "1,,c\n")
    with pytest.raises(ValueError, match=r"log\.csv, row 1502, column 'r': is empty"):
        gl.evaluate_transitions(tmp_path / "log.csv", one_step=True)


def test_a_small_log_gives_what_reading_it_first_does(tmp_path, car):
    car[:3000].save(path := tmp_path / "log.parquet")
    direct = gl.evaluate_transitions(path, features="tile", n_jobs=2)
    wanted = gl.evaluate_transitions(gl.read_transitions(path), features="tile")
    np.testing.assert_array_equal(direct.weights, wanted.weights)
    with pytest.raises(ValueError, match="one_step is for reading a log"):
        gl.evaluate_transitions(car, one_step=True)


@pytest.mark.usefixtures("tiny_batches")
@pytest.mark.parametrize("place", [0, 40, 99])
def test_the_sample_holds_an_episode_that_dwarfs_the_others(tmp_path, place):
    lengths = np.where(np.arange(100) == place, 300, 3)
    episode = np.repeat(np.arange(100), lengths)
    pd.DataFrame({"episode": episode, "obs": episode, "reward": 1.0}).to_csv(tmp_path / "log.csv")
    options = {"last_row": "terminated"}
    with open_log(tmp_path, options, n_jobs=1, progress=False) as log:
        assert len(log.held) + sum(log.more(len)) == len(episode)
    assert np.sum(log.held.obs == place) == 300 and len(log.held) <= 400


@pytest.mark.usefixtures("tiny_batches")
def test_a_log_that_changes_between_the_passes_is_refused(tmp_path):
    (path := tmp_path / "log.csv").write_text("s,r\n" + "1,0\n" * 500)
    with open_log(path, {"one_step": True}, n_jobs=1, progress=False) as log:
        assert sum(log.more(len)) == sum(log.more(len)) == 500 - len(log.held)
        path.write_text("s,r\n" + "1,0\n" * 700)
        with pytest.raises(ValueError, match="changed while it was being read"):
            list(log.more(len))


def test_every_note_is_kept_and_warned_of_once():
    rows = {"obs": [0, 1], "reward": [1, 1], "next_obs": [1, 2], "done": [0, 1]}
    with pytest.warns(UserWarning, match="with only 'done'") as caught:
        data = gl.read_transitions(rows)
        for source in data, rows:
            with keeping_notes() as notes, open_log(source, {}, n_jobs=1, progress=False) as log:
                assert tuple(notes) == log.held.notes == data.notes
    # For each time that the rows were read, and not again for the Transitions.
    assert [warning.filename for warning in caught] == [__file__] * 2
