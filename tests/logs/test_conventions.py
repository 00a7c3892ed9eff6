"""One log, written in every convention, whole and in parts, gives the same steps back."""

import json
import warnings

import h5py
import numpy as np
import pandas as pd
import pytest

import gtd_lpd as gl
from gtd_lpd.logs.streaming import open_log


def episodes(seed):
    """Each has T + 1 observations. No two rewards are equal, so they put steps back in order."""
    rng, found, paid = np.random.default_rng(seed), [], 1
    # More steps than the sample of `tiny_batches` holds, so that some are streamed.
    for number, n in enumerate(rng.permutation([1, 1, 2, 3, 3, 7, 7, 15, 15, 25, 35]).tolist()):
        flag = np.arange(n) == n - 1
        ended = bool(number < 2 or rng.random() < 0.6) and number != 2
        found.append(
            {
                "obs": rng.normal(size=(n + 1, 2)).round(4),
                "action": rng.integers(3, size=n),
                "reward": paid + np.arange(n) + 0.5,
                "terminated": flag & ended,
                "truncated": flag & (not ended),
            }
        )
        paid += n
    return found


def truth(log):
    joined = {key: np.concatenate([e[key] for e in log]) for key in log[0]}
    return gl.Transitions(
        obs=np.concatenate([e["obs"][:-1] for e in log]),
        next_obs=np.concatenate([e["obs"][1:] for e in log]),
        actions=joined["action"],
        rewards=joined["reward"],
        terminated=joined["terminated"],
        truncated=joined["truncated"],
    )


def vector(name, points):
    return {f"{name}:x": points[:, 0], f"{name}:y": points[:, 1]}


def flags(e, pad):
    return {key: np.insert(e[key], pad, False) for key in ("terminated", "truncated")}


def whole_steps(e):
    rest = {key: values for key, values in e.items() if key != "obs"}
    return vector("obs", e["obs"][:-1]) | vector("next_obs", e["obs"][1:]) | rest


def padded(action_at, reward_at, action=np.nan, reward=np.nan, names=("action", "reward")):
    """A row an observation. The action and the reward are each blank on the first or the last."""

    def rows(e):
        places = [len(e["reward"]) * at for at in (action_at, reward_at)]
        taken = np.insert(e["action"].astype(type(action)), places[0], action)
        paid = np.insert(e["reward"], places[1], reward)
        return vector("obs", e["obs"]) | dict(zip(names, (taken, paid), strict=True)) | flags(e, 0)

    return rows


def opening_row(e):
    steps = pd.DataFrame(whole_steps(e))
    return pd.concat([steps[["obs:x", "obs:y"]][:1], steps])


def under_next(e):
    steps = {"observation.x": e["obs"][:-1, 0], "observation.y": e["obs"][:-1, 1]}
    steps |= {"next.observation.y": e["obs"][1:, 1], "next.observation.x": e["obs"][1:, 0]}
    steps |= {f"next.{key}": e[key] for key in ("reward", "terminated", "truncated")}
    return steps | {"action": e["action"], "terminated": False, "done": False}


PREVIOUS = {"prev_action": "action", "prev_reward": "reward"}
TABLES = {
    "whole steps": (whole_steps, {}),
    "closing row": (padded(1, 1), {}),
    "closing row that pays 0": (padded(1, 1, reward=0), {}),
    "opening row before whole steps": (opening_row, {}),
    "both arrive": (padded(0, 0), {}),
    "both arrive, and the first row pays 0": (padded(0, 0, reward=0), {}),
    "the reward arrives": (padded(1, 0), {}),
    "the action arrives": (padded(0, 1), {}),
    "fillers, named by the user": (padded(0, 0, action=0, reward=0), PREVIOUS),
    "fillers, named by the log": (padded(0, 0, 0, 0, names=("last_action", "last_reward")), {}),
    "under next": (under_next, {}),
    "under a prefix": (lambda e: {f"step/{k}": v for k, v in whole_steps(e).items()}, {}),
}


def streamed(source, **options):
    with open_log(source, options, n_jobs=1, progress=False) as log:
        assert log.more is not None
        data = gl.Transitions.concatenate([log.held, *log.more(lambda batch: batch)])
    return data[np.argsort(data.rewards)]


def write(frame, path):
    if path.suffix == ".jsonl":
        frame.to_json(path, orient="records", lines=True)
    else:
        getattr(frame, f"to_{path.suffix[1:]}")(path, index=False)


@pytest.mark.usefixtures("tiny_batches")
@pytest.mark.parametrize("labelled", [True, False])
@pytest.mark.parametrize("name", TABLES)
def test_tables(tmp_path, assert_same, name, labelled):
    seed, (rows, columns) = 2 * list(TABLES).index(name) + labelled, TABLES[name]
    log, rng, suffix = (
        episodes(seed),
        np.random.default_rng(seed),
        ["csv", "parquet", "jsonl"][seed % 3],
    )
    frames = [pd.DataFrame(rows(e)).convert_dtypes() for e in log]
    frames = [f.assign(episode=i) if labelled else f for i, f in enumerate(frames)]
    frame = pd.concat(frames, ignore_index=True)
    assert_same(gl.read_transitions(frame, columns=columns), truth(log))
    cuts = np.sort(rng.choice(np.arange(1, len(frame)), 6, replace=False))
    layouts = {"cut anywhere": [frame.iloc[k] for k in np.split(np.arange(len(frame)), cuts)]}
    for kind, parts in (layouts | {"an episode each": frames}).items():
        (folder := tmp_path / kind).mkdir()
        for i, part in enumerate(parts):
            write(part[rng.permutation(part.columns)] if i else part, folder / f"{i}.{suffix}")
        assert_same(gl.read_transitions(folder, columns=columns), truth(log))
        if kind == "cut anywhere" or not labelled:
            assert_same(streamed(folder, columns=columns), truth(log))


def one_flag(e):
    return {key: e[key] for key in ("obs", "action", "reward")} | {
        "terminated": e["terminated"][-1]
    }


def to_hdf5(arrays, path):
    with h5py.File(path, "w") as file:
        file.update(arrays)
    return path


def to_files(log, folder):
    for i, e in enumerate(log):
        np.savez(folder / f"episode_{i}.npz", **e)
    return folder


def to_lines(records, path):
    path.write_text("".join(json.dumps(r, default=np.ndarray.tolist) + "\n" for r in records))
    return path


def batches(log, labelled):
    data = truth(log)
    names = {"obs": "obs", "new_obs": "next_obs", "actions": "actions", "rewards": "rewards"}
    names |= {"terminateds": "terminated", "truncateds": "truncated"}
    steps = {name: getattr(data, own) for name, own in names.items()}
    steps |= {"eps_id": data.first.cumsum()} if labelled else {}
    return [{k: v[i : i + 7] for k, v in steps.items()} for i in range(0, len(data), 7)]


def named(log, pattern):
    return {pattern.format(i=i, key=k): v for i, e in enumerate(log) for k, v in e.items()}


ARRAYS = {
    "files": to_files,
    "files with one flag": lambda log, at: to_files(map(one_flag, log), at),
    "groups": lambda log, at: to_hdf5(named(log, "data/demo_{i}/{key}"), at / "log.h5"),
    "numbered": lambda log, at: to_hdf5(named(map(one_flag, log), "{key}_{i}"), at / "log.h5"),
    "led by numbers": lambda log, at: to_hdf5(named(log, "ep{i}_{key}"), at / "log.h5"),
    "lines of episodes": lambda log, at: to_lines(log, at / "log.jsonl"),
    "lines of records": lambda log, at: to_lines(
        ({"steps": pd.DataFrame(whole_steps(e)).to_dict("records")} for e in log), at / "log.jsonl"
    ),
    "lines of batches": lambda log, at: to_lines(batches(log, True), at / "log.jsonl"),
    "unlabelled batches": lambda log, at: to_lines(batches(log, False), at / "log.jsonl"),
}


@pytest.mark.usefixtures("tiny_batches")
@pytest.mark.parametrize("name", ARRAYS)
def test_arrays(tmp_path, assert_same, name):
    log = episodes(list(ARRAYS).index(name))
    source = ARRAYS[name](log, tmp_path)
    assert_same(gl.read_transitions(source), truth(log))
    assert_same(streamed(source), truth(log))


def test_a_dict_of_episodes(assert_same):
    log = episodes(0)
    assert_same(gl.read_transitions({f"patient {i}": e for i, e in enumerate(log)}), truth(log))


def test_shuffled_rows_that_hold_what_led_to_them(assert_same):
    log = episodes(0)
    frames = [pd.DataFrame(padded(0, 0)(e)).assign(episode=i) for i, e in enumerate(log)]
    frame = pd.concat(frames).rename_axis("step").reset_index().sample(frac=1, random_state=0)
    data = gl.read_transitions(frame)
    assert_same(data[np.argsort(data.rewards)], truth(log))


def test_a_probability_moves_with_its_action():
    log = {"episode": 0, "obs": [0, 1, 2], "prev_reward": [0, 1, 1], "prev_action": [0, 1, 0]}
    data = gl.read_transitions(log | {"propensity": [np.nan, 0.2, 0.7]}, last_row="terminated")
    assert (data.actions.tolist(), data.behavior_prob.tolist()) == ([1, 0], [0.2, 0.7])


def test_files_of_one_long_episode_stay_one(tmp_path):
    for name, columns in {
        "steps": {"step": np.arange(30)},
        "next": {"next_obs": np.arange(1, 31)},
        "dated": {"date": pd.date_range("2026-01-01", periods=30)},
    }.items():
        frame = pd.DataFrame({"obs": np.arange(30), "reward": 1} | columns)
        for i in range(3):
            frame[10 * i : 10 * i + 10].to_csv(tmp_path / f"{name}{i}.csv")
        with warnings.catch_warnings(action="ignore"):  # that the last step leads nowhere
            assert gl.read_transitions(f"{tmp_path}/{name}*").first.sum() == 1


def test_numbered_rewards_beside_a_plain_field_are_no_episodes():
    log = dict.fromkeys(["obs_0", "obs_1", "reward_0", "reward_1", "action"], np.ones(5))
    with pytest.raises(ValueError, match="no column for reward"):
        gl.read_transitions(log)


def test_the_next_steps_reward_is_not_this_ones():
    log = {"s": [0, 1], "r": [1, 2], "sp": [1, 2], "next_reward": [2, 0], "terminal": [0, 1]}
    assert gl.read_transitions(log).rewards.tolist() == [1, 2]


def test_a_word_on_the_first_rows_is_no_action():
    log = {"obs": [0, 1, 2] * 2, "action": ["start", "up", "down"] * 2, "reward": [0, 1, 2] * 2}
    with pytest.warns(UserWarning, match="only fillers"):
        data = gl.read_transitions(log | {"episode": [0, 0, 0, 1, 1, 1]}, last_row="terminated")
    assert data.action_layout.labels == (("down", "up"),) and data.actions.tolist() == [1, 0] * 2


def test_one_missing_action_shifts_nothing():
    log = {"obs": [0, 1] * 5, "action": [np.nan] + [1] * 9, "reward": [0, 1] * 5}
    with pytest.raises(ValueError, match="row 0, column 'action': is empty"):
        gl.read_transitions(log | {"terminated": [0, 1] * 5, "truncated": 0})
