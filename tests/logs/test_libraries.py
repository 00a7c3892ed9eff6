"""Files in the layouts that other libraries write. Each layout was checked against its source."""

import json

import h5py
import numpy as np
import pandas as pd
import pytest

import gtd_lpd as gl

# Forty episodes of five steps, of which the last pays 1.
EPISODE, T = np.divmod(np.arange(200), 5)
LAST, WORTH = T == 4, 0.9**4
OBS = np.column_stack([T, np.ones(200)]).astype(np.float32)
AFTER, PAID = OBS + np.float32([1, 0]), LAST.astype(np.float32)


def check(source, notes=0, **options):
    data = gl.read_transitions(source, **options)
    assert len(data.notes) == notes and data.terminated.sum() == data.first.sum() == 40
    assert gl.evaluate_transitions(data, gamma=0.9).start_value == pytest.approx(WORTH, abs=1e-4)
    return data


@pytest.mark.parametrize("parts", [1, 2])
def test_d3rlpy(tmp_path, parts):
    with h5py.File(tmp_path / "dataset.h5", "w") as file:
        file["columns"] = ["observations", "actions", "rewards", "terminated"]
        file["num_episodes"], file["version"] = 40, "2.1"
        for i in range(40):
            for j, part in enumerate(np.hsplit(OBS[:5], parts)):
                file[f"observations_{i}" + f"_{j}" * (parts > 1)] = part
            file[f"actions_{i}"], file[f"rewards_{i}"] = np.zeros((5, 1), int), PAID[:5, None]
            file[f"terminated_{i}"] = True
    assert check(tmp_path / "dataset.h5").obs.tolist() == OBS.tolist()


@pytest.mark.parametrize("held", [0, 3])
@pytest.mark.parametrize("prefixes", [["obs"], ["obs", "next_obs"]])
def test_robomimic(tmp_path, held, prefixes):
    t = np.arange(5 + held)
    with h5py.File(tmp_path / "low_dim.hdf5", "w") as file:
        for i in range(40):
            demo = file.create_group(f"data/demo_{i}")
            demo["states"], demo["actions"] = np.ones((len(t), 9)), np.full((len(t), 7), 0.5)
            demo["rewards"], demo["dones"] = 1.0 * (t >= 4), 1 * (t >= 4)
            for ahead, prefix in enumerate(prefixes):
                demo[f"{prefix}/object"] = np.c_[t + ahead, 0 * t]
                demo[f"{prefix}/robot0_eef_pos"] = np.ones((len(t), 3))
        file["mask/train"] = [b"demo_0", b"demo_1"]
    with pytest.warns(UserWarning, match="time limits cannot be told|stays set"):
        data = check(tmp_path / "low_dim.hdf5", notes=1 + bool(held))
    assert data.layout.names[:3] == ("obs/object[0]", "obs/object[1]", "obs/robot0_eef_pos[0]")


def rllib_lines(obs):
    steps = {"obs": OBS, "new_obs": AFTER, "actions": T % 2, "rewards": PAID, "t": T}
    steps |= {"prev_actions": 0 * T, "prev_rewards": 0 * T, "eps_id": EPISODE + 10**17}
    steps |= {"terminateds": LAST, "truncateds": T < 0, "action_prob": np.full(200, 0.5)}
    steps |= {"infos": np.array([{}] * 200), "action_dist_inputs": np.zeros((200, 2))}
    for start in range(0, 200, 7):
        batch = {key: values[start : start + 7].tolist() for key, values in steps.items()}
        yield json.dumps({"type": "SampleBatch"} | batch | obs) + "\n"


def test_rllib(tmp_path):
    path = tmp_path / "output-2026-01-01_worker-0_0.json"
    path.write_text("".join(rllib_lines({})))
    assert check(tmp_path).behavior_prob[0] == 0.5
    path.write_text("".join(rllib_lines(dict.fromkeys(["obs", "new_obs"], "BCJNGGhA2AAA"))))
    with pytest.raises(ValueError, match=r"pickles.*output_compress_columns=\[\]"):
        gl.read_transitions(tmp_path)


def tensordict():
    flags = dict.fromkeys(["done", "terminated", "truncated"], np.zeros((200, 1), bool))
    after = {"observation": AFTER, "reward": PAID[:, None]}
    after |= dict.fromkeys(["done", "terminated"], LAST[:, None])
    steps = {"observation": OBS, "action": T % 2, "collector": {"traj_ids": EPISODE}}
    return steps | flags | {"next": flags | after}


def to_memmaps(entries, folder, rows):
    folder.mkdir()
    meta = {"shape": [rows], "device": "cpu", "_type": "<class 'tensordict._td.TensorDict'>"}
    for key, value in entries.items():
        if isinstance(value, dict):
            to_memmaps(value, folder / key, rows)
            meta[key] = {"type": "TensorDict"}
        else:
            value = np.concatenate([value, np.zeros_like(value)])[:rows]
            value.tofile(folder / f"{key}.memmap")
            meta[key] = {"shape": value.shape, "dtype": f"torch.{value.dtype}", "is_nested": False}
    (folder / "meta.json").write_text(json.dumps(meta))


def test_torchrl(tmp_path):
    assert check(tensordict()).next_obs.tolist() == AFTER.tolist()
    to_memmaps(tensordict(), tmp_path / "storage", rows=300)
    (tmp_path / "storage/storage_metadata.json").write_text('{"is_pytree": false, "len": 200}')
    assert len(check(tmp_path)) == 200
    (tmp_path / "storage/action.memmap").write_bytes(b"short")
    with pytest.raises(ValueError, match="not a readable TensorDict"):
        gl.read_transitions(tmp_path)


def test_lerobot(tmp_path):
    frames = {"observation.state": list(OBS[:, :1]), "action": list(OBS / 8), "timestamp": T / 30}
    frames |= {"observation.environment_state": list(OBS), "next.reward": PAID, "next.done": LAST}
    frames |= {"next.success": LAST, "frame_index": T, "episode_index": EPISODE, "task_index": 0}
    for folder in "data/chunk-000", "meta/episodes/chunk-000", "videos/top/chunk-000":
        (tmp_path / folder).mkdir(parents=True)
    pd.DataFrame({"task": ["push"]}).to_parquet(tmp_path / "meta/tasks.parquet")
    stats = pd.DataFrame({"episode_index": [0], "stats/next.reward/min": [[0.0]]})
    stats.to_parquet(tmp_path / "meta/episodes/chunk-000/file-000.parquet")
    (tmp_path / "meta/info.json").write_text(json.dumps({"fps": 30}, indent=4))
    (tmp_path / "videos/top/chunk-000/file-000.mp4").write_bytes(b"video")
    table = pd.DataFrame(frames)
    table.to_parquet(path := tmp_path / "data/chunk-000/file-000.parquet")
    with pytest.warns(UserWarning, match="with only 'next.done'"):
        assert check(tmp_path, notes=1).obs.shape == (200, 3)

    table["observation.images.top"] = [{"bytes": b"\x89PNG", "path": "frame.png"}] * 200
    table.to_parquet(path)
    options = {"terminated": "next.done"}
    with pytest.warns(UserWarning, match="holds encoded images"):
        check(tmp_path, notes=1, columns=options)
    check(
        tmp_path, columns=options | {"obs": ["observation.state", "observation.environment_state"]}
    )


def test_exorl(tmp_path):
    rng, t = np.random.default_rng(0), np.arange(6)[:, None]
    for i in range(40):
        action = rng.uniform(-1, 1, (6, 2)) * (t > 0)
        steps = {"observation": t, "action": action, "reward": 1.0 * (t == 5), "physics": t}
        np.savez(tmp_path / f"episode_{i:06d}_5.npz", **steps, discount=np.ones((6, 1)))
    with pytest.warns(UserWarning, match="only fillers"):
        assert check(tmp_path, notes=1, last_row="terminated").actions.all()
    check(
        tmp_path, last_row="terminated", columns={"prev_action": "action", "prev_reward": "reward"}
    )
