"""The commands give on a Dask cluster what they give in one process."""

import json
import sys

import numpy as np
import pandas as pd
import pytest

import gtd_lpd as gl
from gtd_lpd.cli import main

pytestmark = pytest.mark.filterwarnings("default")


@pytest.fixture(scope="module")
def cluster():
    from distributed import LocalCluster

    # Over TCP, tasks are pickled as for a process, which would take seconds to start.
    options = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": None}
    with LocalCluster(n_workers=2, threads_per_worker=1, processes=False, **options) as cluster:
        yield cluster


def test_a_streamed_run(cluster, capsys, tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    (tmp_path / "car.py").write_text("def act(obs):\n    return 2 * int(obs[1] >= 0)\n")
    argv = ["evaluate", "MountainCar-v0", "--policy", f"{tmp_path}/car.py:act", "--json"]
    argv += ["--features", "tile", "--n-steps", "600000", "--seed", "0"]
    before = cluster.scheduler.n_tasks
    assert main([*argv, "--scheduler", cluster.scheduler_address]) == 0
    remote = json.loads(capsys.readouterr().out)
    assert cluster.scheduler.n_tasks - before >= 3
    assert main(argv) == 0 and remote == json.loads(capsys.readouterr().out)


def test_a_long_log_gives_the_same_weights(cluster, tmp_path):
    rng, (episode, t) = np.random.default_rng(0), np.divmod(np.arange(700_000), 7)
    states = pd.Categorical.from_codes(t, list("abcdefg"))
    frame = pd.DataFrame({"episode": episode, "s": states, "r": rng.random(len(t))})
    for i, part in enumerate([frame[:210_001], frame[210_001:440_000], frame[440_000:]]):
        part.to_parquet(tmp_path / f"{i}.parquet", index=False)
    options = {"gamma": 1, "last_row": "terminated"}
    alone = gl.evaluate_transitions(tmp_path, **options)
    assert (alone.n_transitions, alone.n_episodes) == (700_000, 100_000)
    assert alone.start_value == pytest.approx(frame["r"].sum() / 100_000, rel=1e-4)

    argv = ["fit", f"{tmp_path}/*.parquet", "--gamma", "1", "--last-row", "terminated"]
    argv += ["--scheduler", cluster.scheduler_address, "--out", str(tmp_path / "run.npz")]
    before = cluster.scheduler.n_tasks
    assert main(argv) == 0 and cluster.scheduler.n_tasks - before >= 6
    np.testing.assert_array_equal(gl.load(tmp_path / "run.npz").weights, alone.weights)
