"""Following what a reader's error or warning says leads to the right value, with no warning."""

import gzip
import io
import warnings
import zipfile

import numpy as np
import pandas as pd
import pytest

import gtd_lpd as gl

# Thirty episodes of three steps, which pay 1.5, 2.5 and 3.5.
EPISODE, T = np.divmod(np.arange(90), 3)
FULL = pd.DataFrame({"episode": EPISODE, "obs": T, "action": EPISODE % 2, "reward": T + 1.5})
FULL = FULL.assign(next_obs=T + 1, terminated=T == 2, truncated=False)
WORTH = 1.5 + 0.9 * 2.5 + 0.81 * 3.5
SHORT = FULL.drop(columns=["next_obs", "truncated"])
BARE = SHORT.drop(columns="terminated")
# A row for each observation, with what led to it.
E4, T4 = np.divmod(np.arange(120), 4)
LED = pd.DataFrame(
    {"episode": E4, "obs": T4, "action": E4 % 2, "reward": T4 + 0.5, "terminal": T4 == 3}
)
LED.loc[T4 == 0, ["action", "reward"]] = np.nan
BOTH = {"prev_action": "action", "prev_reward": "reward"}
ONE = pd.DataFrame({"obs": T, "action": 0, "reward": WORTH})
RNG = np.random.default_rng(0)


def cell(frame, row, column, value):
    changed = frame.astype({column: object})
    changed.loc[row, column] = value
    return changed


def text(frame, encoding="utf-8", **options):
    return frame.to_csv(index=False, **options).encode(encoding)


def columns(**names):
    return {"columns": names}


def vectors(*numbers):
    return SHORT.drop(columns="obs").assign(**{f"obs_{i}": T for i in numbers})


WORDS = SHORT.assign(obs=np.array(["né", "b", "c"])[T])
TERMINATED = {"last_row": "terminated"}
FILLED = LED.fillna({"action": 0, "reward": 0}).astype({"action": int})

# The advice; the log that gets it; the options that follow it, or else the mended log.
ADVICE = [
    (
        "name it with columns={'reward': ...}",
        FULL.rename(columns={"reward": "pay"}),
        columns(reward="pay"),
    ),
    ("name it with columns={'obs': ...}", SHORT.rename(columns={"obs": "x"}), columns(obs="x")),
    (
        "pass columns={'obs': None}",
        (ONE.rename(columns={"obs": "user"}), {"one_step": True}),
        columns(obs=None),
    ),
    ("choose with the columns option", SHORT.assign(state=0), columns(obs="obs")),
    ("rename one", text(SHORT.assign(x=0)).replace(b",x", b",obs"), text(SHORT.assign(x=0))),
    ("list them in columns={'obs': [...]}", vectors(0, 2), columns(obs=["obs_0", "obs_2"])),
    (
        "list both with the columns option",
        vectors(0, 1).assign(next_obs_1=T + 1, next_obs_2=T + 1),
        columns(obs=["obs_0", "obs_1"], next_obs=["next_obs_1", "next_obs_2"]),
    ),
    (
        "leave one of them out",
        (LED, columns(action="action", prev_action="action")),
        columns(**BOTH),
    ),
    (
        "pass columns={'next_obs': None} too",
        (LED.assign(next_obs=T4 + 1), columns(**BOTH)),
        columns(**BOTH, next_obs=None),
    ),
    (
        "name the column as reward",
        (ONE, {"one_step": True} | columns(prev_reward="reward")),
        columns(reward="reward"),
    ),
    ("leave out last_row", (ONE, {"one_step": True} | TERMINATED), {"last_row": None}),
    ("leave it out", (FULL, {"delimiter": ";"}), {"delimiter": None}),
    (
        "pass one_step=True",
        (ONE.assign(episode=np.arange(90)), columns(terminated=None)),
        {"one_step": True},
    ),
    # Cells
    (
        "write 0 if the step earned nothing",
        cell(SHORT.assign(reward=(T == 0) * WORTH), 1, "reward", None),
        SHORT.assign(reward=(T == 0) * WORTH),
    ),
    (
        "pass columns={'prev_action': 'action', 'prev_reward': 'reward'}",
        LED.assign(action=LED["action"].where(E4 > 0, 0)),
        columns(**BOTH),
    ),
    ("or just the one that did", LED.assign(action=0), columns(prev_reward="reward")),
    ("pass columns={'action': None}", cell(SHORT, 1, "action", None), columns(action=None)),
    (
        "fill it in, as with",
        cell(SHORT.assign(obs_1=1.5).rename(columns={"obs": "obs_0"}), 1, "obs_1", None),
        columns(obs="obs_0"),
    ),
    (
        "pass columns={'next_obs': None} to use the next row",
        cell(FULL, 1, "next_obs", None),
        columns(next_obs=None),
    ),
    (
        "pass columns={'behavior_prob': None}",
        cell(FULL.assign(propensity=0.5), 1, "propensity", None),
        columns(behavior_prob=None),
    ),
    (
        "pass columns={'behavior_log_prob': None}",
        FULL.assign(log_prob=2),
        columns(behavior_log_prob=None),
    ),
    ("pass labels=['obs']", SHORT.assign(obs=np.array(["a", "1", "c"])[T]), {"labels": ["obs"]}),
    ("pass labels=['obs']", SHORT.assign(obs=np.array(["7", "007", "8"])[T]), {"labels": ["obs"]}),
    (
        "pass labels=['obs']",
        text(SHORT.assign(obs=[str(10**20 + t) for t in T.tolist()])),
        {"labels": ["obs"]},
    ),
    (
        "or pass labels=['obs']",
        SHORT.assign(obs=np.array(["ill", "Ill", "c"])[T]),
        {"labels": ["obs"]},
    ),
    (
        "with the labels option",
        vectors(0, 1).assign(obs_0=2**60 + T, obs_1=0.5),
        {"labels": ["obs_0"], "features": "onehot"},
    ),
    (
        "make them text",
        SHORT.assign(obs=pd.Categorical([(t,) for t in T])),
        SHORT.astype({"obs": str}),
    ),
    ("delete the row", text(FULL) + b"Total,,,225,,,\n", text(FULL)),
    # Text
    (
        "pass decimal='.' or decimal=','",
        text(SHORT, sep=";", decimal=",", float_format="%.3f"),
        {"decimal": ","},
    ),
    (
        "if ',' is thousands, pass decimal='.'",
        text(cell(SHORT, 1, "action", "1,000"), sep=";"),
        {"decimal": "."},
    ),
    ("use one throughout", text(cell(SHORT, 1, "reward", "2,5"), sep=";"), text(SHORT, sep=";")),
    ("pass encoding='cp1252'", text(WORDS, "cp1252"), {"encoding": "cp1252"}),
    (
        "not utf-8 text; pass encoding",
        (text(WORDS, "cp1252"), {"encoding": "utf-8"}),
        {"encoding": "cp1252"},
    ),
    (
        "garbled, pass encoding",
        (text(SHORT.assign(ждя=0), "cp1251"), columns(action="ждя")),
        {"encoding": "cp1251"},
    ),
    ("or pass delimiter or encoding", text(SHORT, sep="^"), {"delimiter": "^"}),
    ("move the header up", b"0,0,0,1.5,0\n" + text(SHORT[1:]), text(SHORT)),
    # Episodes
    (
        "pass columns={'terminated': 'done'}",
        SHORT.rename(columns={"terminated": "done"}),
        columns(terminated="done"),
    ),
    (
        "Add a truncated column",
        SHORT.rename(columns={"terminated": "done"}),
        FULL.rename(columns={"terminated": "done"}),
    ),
    ("pass last_row='terminated' if every", BARE, TERMINATED),
    ("Name it with the columns option", BARE.assign(z=T == 2), columns(terminated="z")),
    (
        "with columns={'episode': ...}",
        (BARE.rename(columns={"episode": "id"}), TERMINATED),
        columns(episode="id"),
    ),
    ("pass columns={'truncated': None}", SHORT.drop(columns="episode"), columns(truncated=None)),
    (
        "Add a truncated or episode column",
        FULL.drop(columns=["episode", "truncated"]).assign(terminated=False),
        (FULL.drop(columns=["truncated", "terminated"]), TERMINATED),
    ),
    (
        "as terminated, truncated, done or is_first",
        BARE.assign(game_over=T == 2),
        columns(terminated="game_over"),
    ),
    ("or pass columns={'done': None}", FULL.assign(last=T == 1), columns(done=None)),
    ("pass columns={'behavior_prob': 'p'}", FULL.assign(p=0.5), columns(behavior_prob="p")),
    (
        "Add next_obs, or a final row",
        SHORT.assign(terminated=(T == 2) & (EPISODE > 0))[:-30],
        FULL.assign(terminated=(T == 2) & (EPISODE > 0)),
    ),
    (
        "If such a row is a step, pass last_row='terminated'",
        BARE.assign(is_last=T == 2, reward=(T == 2) * WORTH / 0.81),
        TERMINATED,
    ),
    (
        "pass columns={'prev_reward': 'reward'}",
        FILLED.assign(is_last=T4 == 3),
        columns(prev_reward="reward"),
    ),
    ("give them one label", FULL[:3].assign(episode=[0, 1, 1]), FULL),
    (
        "Give each episode a label of its own",
        SHORT.drop(columns="episode").assign(step=T, terminated=False),
        SHORT.assign(step=T),
    ),
    ("pass columns={'step': None}", SHORT.assign(step=1), columns(step=None)),
    (
        "if that order is right, pass columns={'timestamp': None}",
        SHORT.assign(time="soon"),
        columns(timestamp=None),
    ),
    (
        "If that is a duration, pass columns={'timestamp': None}",
        (BARE.assign(time=3 - T), TERMINATED),
        columns(timestamp=None),
    ),
    (
        "pass columns={'timestamp': 'time'}",
        (BARE.assign(time=T)[::-1], TERMINATED),
        columns(timestamp="time"),
    ),
    (
        "sort the rows, and pass columns={'timestamp': None}",
        (BARE.assign(date=1 * (T < 1)), TERMINATED),
        columns(timestamp=None),
    ),
    (
        "write 2024-12-31",
        (
            BARE.assign(date=np.array(["02/01/2026", "01/02/2026", "03/03/2026"])[T])[::-1],
            TERMINATED,
        ),
        BARE.assign(date=np.array(["2026-01-02", "2026-02-01", "2026-03-03"])[T])[::-1],
    ),
    # Rows that hold what led to them
    (
        "If rewards are for arriving, pass columns={'prev_reward': 'reward'}",
        FILLED.assign(action=np.where(T4 < 3, 1, np.nan)),
        columns(prev_reward="reward"),
    ),
    ("'prev_reward': 'reward'}", (LED, columns(prev_action="action")), columns(**BOTH)),
    (
        "If so, pass columns={'prev_action': 'action', 'prev_reward': 'reward'}",
        LED.fillna({"action": -1, "reward": 0}),
        columns(**BOTH),
    ),
    (
        "if not, columns={'action': 'action'}",
        SHORT.assign(action=np.where(T, 1, -1), reward=(T == 1) * WORTH / 0.9),
        columns(action="action"),
    ),
    ("Add a row before it", (LED[T4 > 0], columns(**BOTH)), LED),
    ("name its column as prev_reward", (FILLED, columns(prev_action="action")), columns(**BOTH)),
    (
        "name the columns as prev_action and prev_reward",
        FILLED.assign(
            obs=1 * (T4 == 3),
            action=(T4 > 0) * RNG.integers(2, size=120),
            reward=(T4 > 0) * WORTH / 2.71,
        ),
        columns(**BOTH),
    ),
    (
        "pass columns={'terminated': None, 'done': None} with last_row",
        [{"obs": [0, 1, 2], "reward": [1.5, 2.5, 3.5], "terminal": [0, 1, 1]}] * 30,
        columns(terminated=None, done=None) | TERMINATED,
    ),
    (
        "if not, columns={'terminated': 'terminal'}",
        [{"obs": list(range(51)), "reward": [WORTH] + [0] * 49, "terminal": True}] * 30,
        columns(terminated="terminal"),
    ),
]


def fitted(log, options):
    source = io.BytesIO(log) if isinstance(log, bytes) else log
    return gl.evaluate_transitions(source, gamma=0.9, **options)


def said(log, options):
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            fitted(log, options)
        except ValueError as error:
            return str(error)
    return " ".join(str(warning.message) for warning in caught)


@pytest.mark.parametrize(("advice", "given", "followed"), ADVICE, ids=[row[0] for row in ADVICE])
def test_advice(advice, given, followed):
    log, options = given if isinstance(given, tuple) else (given, {})
    assert advice in said(log, options)
    if not isinstance(followed, tuple):
        followed = (log, followed) if isinstance(followed, dict) else (followed, {})
    assert fitted(followed[0], options | followed[1]).start_value == pytest.approx(WORTH, rel=1e-3)


def right(source, **options):
    return fitted(source, options).start_value == pytest.approx(WORTH, rel=1e-3)


def test_advice_on_files(tmp_path):
    (tmp_path / "a").mkdir()
    FULL.to_csv(tmp_path / "a/log.csv")
    FULL.to_parquet(tmp_path / "log.parquet")
    assert right(said(tmp_path, {}).partition("choose with a pattern, such as ")[2])

    with zipfile.ZipFile(tmp_path / "two.zip", "w") as archive:
        for i, half in enumerate([FULL[:40], FULL[40:]]):
            archive.writestr(f"{i}.csv", text(half))
    assert "unpack it to a folder" in said(tmp_path / "two.zip", {})
    zipfile.ZipFile(tmp_path / "two.zip").extractall(tmp_path / "two")
    assert right(tmp_path / "two")

    content = text(FULL) + b"\n" * 2**25
    (tmp_path / "log.csv.gz").write_bytes(gzip.compress(content))
    assert "decompress it first" in said(tmp_path / "log.csv.gz", {}) and right(content)

    np.savez(tmp_path / "log.npz", **{name: np.array(c, object) for name, c in FULL.items()})
    assert "save it as an array of numbers" in said(tmp_path / "log.npz", {})
    np.savez(tmp_path / "log.npz", **FULL)
    assert right(tmp_path / "log.npz")


def test_advice_on_files_that_count_their_own_episodes(tmp_path):
    for name in "ab":
        BARE.to_csv(tmp_path / f"{name}.csv")
    assert "join them with Transitions.concatenate" in said(tmp_path, TERMINATED)
    parts = [gl.read_transitions(path, **TERMINATED) for path in sorted(tmp_path.iterdir())]
    assert right(gl.Transitions.concatenate(parts))


def test_advice_on_a_time_limit_that_is_called_terminal():
    log = [{"obs": [0] * 51, "reward": [WORTH / 10] * 50, "terminal": True}] * 30
    assert "pass columns={'truncated': 'terminal'}" in said(log, {})
    assert right(log, **columns(truncated="terminal", terminated=None))


def test_advice_on_faults_of_recording():
    x, t = RNG.random(2201), np.arange(2200) % 11
    log = pd.DataFrame({"obs": x[:-1], "next_obs": x[1:], "reward": WORTH / 10 * (t < 10)})
    log, tiles = log.assign(terminated=False, truncated=t == 9), {"features": "tile"}
    assert "delete the row that follows each" in said(log, tiles) and right(log[t < 10], **tiles)

    steps = np.arange(2200) % 10
    reset = log.assign(obs=steps, next_obs=(steps + 1) % 10, truncated=steps == 9)
    reset["reward"] = (steps == 0) * WORTH
    final = reset.assign(next_obs=np.minimum(steps + 1, 9))
    assert "Record the final observation" in said(reset, {}) and right(final)

    held = pd.DataFrame({"obs": np.minimum(steps, 3), "next_obs": np.minimum(steps + 1, 3)})
    held = held.assign(reward=steps + 1.5, terminated=steps >= 2, truncated=steps == 9)
    assert "Delete the rows after an episode's first flag" in said(held, {})
    assert right(held[steps <= 2])

    filled = FULL.drop(columns="episode").assign(obs=T + 1, next_obs=T + 2)
    padded = pd.concat([filled, 0 * filled], ignore_index=True)
    assert "so delete them" in said(padded, {}) and right(padded[:90])


@pytest.mark.usefixtures("tiny_batches")
def test_advice_on_a_log_that_cannot_be_streamed(tmp_path):
    log = pd.concat([FULL.assign(episode=EPISODE + 30 * i, step=T) for i in range(5)])
    log.sort_values("step").to_csv(path := tmp_path / "log.csv")
    assert "save it sorted by episode" in said(path, {})
    log.to_csv(path)
    assert right(path)


def test_advice_that_offers_a_second_way():
    steps = np.arange(2200) % 10
    reset = pd.DataFrame({"obs": steps, "next_obs": (steps + 1) % 10}).clip(upper=3)
    reset = reset.assign(terminated=False, truncated=steps == 9, reward=(steps == 0) * WORTH)
    assert "or leave next_obs out" in said(reset, {})
    with pytest.warns(UserWarning, match="dropped the last step"):
        assert right(reset, **columns(next_obs=None))

    held = pd.DataFrame({"obs": np.minimum(steps, 3), "next_obs": np.minimum(steps + 1, 3)})
    held = held.assign(reward=WORTH / 10, terminated=steps >= 2, truncated=steps == 9)
    assert "clear the flags" in said(held, {}) and right(held.assign(terminated=False))


def test_advice_on_a_log_with_no_action_column():
    log, target = FULL.rename(columns={"action": "push"}), {"policy": lambda obs: 1}
    assert "name the column with columns={'action': ...}" in said(log, target)
    many = pd.concat([log.assign(episode=EPISODE + 30 * i) for i in range(3)])
    assert right(many, **target, **columns(action="push"))
    led = pd.concat([LED.assign(episode=E4 + 30 * i) for i in range(3)]).rename(
        columns={"action": "push"}
    )
    assert "name it as prev_action" in said(led, target | columns(prev_reward="reward"))
    assert right(led, **target, **columns(prev_action="push", prev_reward="reward"))


def test_advice_on_a_label_that_a_table_would_change(tmp_path):
    data = gl.read_transitions(FULL)
    words = np.array(["a ", "a", "b", "c"])
    data = gl.Transitions(
        **vars(data) | {"obs": words[T], "next_obs": words[T + 1], "layout": None}
    )
    with pytest.raises(ValueError, match=r"save as \.npz"):
        data.save(tmp_path / "log.csv")
    data.save(tmp_path / "log.npz")
    assert right(tmp_path / "log.npz")
