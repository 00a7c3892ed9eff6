"""Tables as other tools and analysts keep them."""

import numpy as np
import pandas as pd
import pytest

import gtd_lpd as gl

EPISODE, T = np.divmod(np.arange(300), 3)
CHAIN = {"obs": T, "action": 0, "reward": 1.0, "next_obs": T + 1, "terminated": T == 2}


def read(log, **options):
    return gl.read_transitions(pd.DataFrame(log), **options)


def start(log, **options):
    return gl.evaluate_transitions(pd.DataFrame(log), gamma=0.9, **options).start_value


@pytest.mark.parametrize("labelled", [True, False])
def test_rlds(labelled):
    t = np.tile(np.arange(4), 100)
    log = {"observation": t, "action": 0, "reward": 1.0, "is_first": t == 0, "is_last": t == 3}
    log |= {"episode_id": np.arange(400) // 4} if labelled else {}
    assert start(log | {"is_terminal": t == 3, "discount": 1.0 * (t != 2)}) == pytest.approx(2.71)
    cut = read(log | {"is_terminal": False})
    assert cut.truncated.sum() == 100 and not cut.interrupted.any() and len(cut) == 300
    on_arrival = log | {"is_terminal": t == 3, "reward": 1.0 * (t == 3)}
    with pytest.warns(UserWarning, match="their rewards are dropped"):
        read(on_arrival)
    assert start(on_arrival, last_row="terminated") == pytest.approx(0.9**3)


def test_episode_starts():
    log = {"obs": T, "action": 0, "reward": 1.0, "episode_starts": T == 0}
    assert start(log, last_row="terminated") == pytest.approx(2.71)
    data = read(log | {"next_obs": T + 1}, columns={"terminated": None})
    assert data.first.sum() == 100 and data.interrupted.sum() == 1


def test_timeouts_without_next_obs_are_finished_episodes():
    log = {"obs": T, "action": 0, "reward": 0.0, "terminals": False, "timeouts": T == 2}
    with pytest.warns(UserWarning, match="dropped the last step"):
        result = gl.evaluate_transitions(read(log), gamma=0.9)
    assert result.n_episodes == 100


@pytest.mark.parametrize(
    ("name", "values", "message"),
    [
        ("game_over", T == 1, "looks like a flag"),
        ("hitTimeLimit", (T == 2) & (EPISODE > 50), "looks like a flag"),
        ("mask", 1.0 * (T != 1), "looks like a flag"),
        ("p_action", 0.5, "looks like a probability"),
        ("old_log_prob", -0.7, "behavior_log_prob"),
    ],
)
def test_an_unused_column_that_may_matter_is_named(name, values, message):
    with pytest.warns(UserWarning, match=f"'{name}'.*{message}"):
        read(CHAIN | {name: values})
    assert not read(
        CHAIN | {name: values}, columns={"truncated": None, "behavior_prob": None}
    ).notes


def test_other_unused_columns_are_left_alone():
    spare = {"weekend": T == 1, "not_done": T != 2, "start_time": T, "discount": 0.99, "p": T + 5}
    assert not read(CHAIN | spare | {"last_note": "x", "first_step": T == 0, "time": "soon"}).notes


def test_probabilities():
    assert read(CHAIN | {"log_probs": np.log(0.25)}).behavior_prob == pytest.approx(0.25)
    with pytest.raises(ValueError, match="index 0, column 'propensity': 50 is not a probability"):
        read(CHAIN | {"propensity": 50})
    assert read(CHAIN | {"propensity": 50, "action": 0.5}).behavior_prob[0] == 50
    data = vars(read(CHAIN)) | {"behavior_prob": np.full(300, 50)}
    with pytest.raises(ValueError, match="not a probability"):
        gl.Transitions(**data)


@pytest.mark.parametrize("seed", range(12))
def test_jumps_are_found_in_any_units(seed):
    rng = np.random.default_rng(seed)
    scale = 10.0 ** rng.integers(-12, 12)
    x = (rng.normal(size=(20, 11)).cumsum(axis=1) + rng.choice([0, 1e6, -1e9])) * scale
    log = {"obs": x[:, :-1].ravel(), "next_obs": x[:, 1:].ravel(), "reward": 0, "terminated": 0}
    with pytest.warns(UserWarning, match="counts as cut off"):
        assert np.flatnonzero(read(log).first).tolist() == list(range(0, 200, 10))


def test_last_row_keeps_the_outcome():
    log = {
        "episode": EPISODE,
        "obs": T,
        "reward": (T == 2)
        * np.where(np.random.default_rng(0).permutation(100)[EPISODE] % 5, 1, -1),
    }
    assert start(log, last_row="terminated") == pytest.approx(0.6 * 0.81)
    with pytest.warns(UserWarning, match="the step's own stands in"):
        data = read(log, last_row="truncated")
    assert len(data) == 300 and data.truncated.sum() == 100 and not data.interrupted.any()
    with pytest.raises(ValueError, match="index 299, column 'reward': is empty"):
        read(log | {"reward": np.append(log["reward"][:-1], np.nan)}, last_row="terminated")
    with pytest.raises(ValueError, match="last_row needs to know where episodes end"):
        read({"obs": T, "reward": 0}, last_row="terminated")


def test_a_bandit_log():
    log = {"obs": 2 - T, "action": 0, "reward": 2.0 - T, "episode": 1, "timestamp": -EPISODE}
    assert start(log, one_step=True) == pytest.approx(1)
    with pytest.raises(ValueError, match="leave out last_row"):
        read(log, one_step=True, last_row="terminated")


@pytest.mark.parametrize("suffix", ["npz", "csv", "parquet"])
def test_a_log_with_no_actions(tmp_path, suffix):
    read({k: v for k, v in CHAIN.items() if k != "action"}).save(path := tmp_path / f"a.{suffix}")
    assert gl.evaluate_transitions(path, gamma=0.9).start_value == pytest.approx(2.71)
    with pytest.raises(ValueError, match="the log has no action column"):
        gl.evaluate_transitions(gl.read_transitions(path)[:30], policy="random")


WHEN = pd.Timestamp("2026-01-30") + pd.to_timedelta(T * 15, "D")
CLOCKS = {
    "step": T,
    "t": T * 0.5,
    "timestamp": WHEN,
    "datetime": WHEN.tz_localize("UTC"),
    "Time": WHEN.strftime("%Y-%m-%dT%H:%M:%S+02:00"),
    "date": WHEN.strftime("%d.%m.%Y"),
    "Date": WHEN.strftime("%m/%d/%Y %H:%M"),
    "DATE": WHEN.date,
    "Step": WHEN.strftime("%Y-%m-%d"),
}


@pytest.mark.parametrize("name", CLOCKS)
@pytest.mark.parametrize("columns", [{}, {"next_obs": None}])
def test_a_clock_orders_the_rows(name, columns):
    log = pd.DataFrame(CHAIN | {"episode": EPISODE, name: CLOCKS[name]})
    for rows in log.sample(frac=1, random_state=0), log[::-1]:
        assert read(rows, columns=columns).obs.tolist() == T.tolist()


@pytest.mark.parametrize(
    ("dates", "message"),
    [
        (["2026-01-02", "2026-01-01", "2026-01-01"], "shared with another row"),
        (["03/03/2026", "01/02/2026", "02/01/2026"], "days or months come first"),
    ],
)
def test_a_clock_that_cannot_order_the_rows(dates, message):
    with pytest.raises(ValueError, match=message):
        read({"episode": 0, "date": dates, "obs": [0, 1, 2], "reward": 0}, last_row="terminated")


def test_a_duration_does_not_reorder_rows_unseen():
    log = {"episode": EPISODE, "obs": T, "reward": 0, "time": np.random.default_rng(0).random(300)}
    assert read(log | {"terminated": T == 2}).obs.tolist() == T.tolist()
    with pytest.warns(UserWarning, match="sorted by 'time'. If that is a duration"):
        read(log, last_row="terminated")


def test_a_missing_measurement_has_a_way_forward():
    with pytest.raises(ValueError, match=r"index 1, column 'obs': is empty.*fill it in"):
        read(CHAIN | {"obs": np.where(T == 1, np.nan, T)})


def test_an_unused_column_may_hold_anything():
    odd = {"kind": pd.Categorical([(t,) for t in T]), "thing": [object()] * 300, "z": T * 1j}
    odd |= {"info": [{"a": {1: t}} for t in T], "stat": ["x"] * 299 + ["mean"], "blob": b"\xff"}
    assert len(read(CHAIN | odd)) == 300
