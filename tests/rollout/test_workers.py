import os
import signal
import subprocess
import sys
import threading
import time
import traceback
import warnings
from contextlib import suppress

import gymnasium as gym
import joblib
import numpy as np
import psutil
import pytest
from gymnasium.utils import EzPickle
from gymnasium.wrappers import TimeLimit

from gtd_lpd.rollout import Rollout, collect
from gtd_lpd.rollout.workers import Workers
from tests.rollout.common import assert_same, zero
from tests.toy_envs import Clock, Loop, vectorize

OPTIONS = {"n_steps": 20_100, "seed": 0}


def clock():
    return TimeLimit(Clock(), 7)


@pytest.fixture(scope="module")
def client():
    distributed = pytest.importorskip("distributed")
    import dask

    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 1}),
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=2,
            processes=True,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            silence_logs=50,
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield client


@pytest.fixture(params=["loky", "dask"])
def backend(request):
    """Runs the test inside a parallel_config, which the default n_jobs follows."""
    if request.param == "dask":
        request.getfixturevalue("client").wait_for_workers(2)
    with joblib.parallel_config(backend=request.param, n_jobs=2):
        yield


def test_the_data_does_not_depend_on_the_workers(backend):
    env, rng = clock(), np.random.default_rng(0)

    def policy(obs):
        return env.action_space.sample() ^ rng.integers(2) ^ np.random.randint(2)  # noqa: NPY002

    data = collect(env, policy, **OPTIONS)
    assert_same(data, collect(env, policy, n_jobs=1, **OPTIONS))
    assert len({tuple(data.actions[start:][:100]) for start in (0, 10_000, 20_000)}) == 3


def test_reduce_runs_in_workers_and_results_come_in_order(backend):
    def run(n_jobs):
        with Rollout("Pendulum-v1", "random", n_steps=650_000, seed=0, n_jobs=n_jobs) as rollout:
            results = rollout.map_rest(lambda data: (os.getpid(), data.rewards.sum()))
            return zip(*results, strict=True)

    (pids, sums), (own, expected) = run(None), run(1)
    assert sums == expected
    assert os.getpid() not in pids
    assert set(own) == {os.getpid()}


def test_worker_warnings_arrive_once(backend):
    def policy(obs):
        warnings.warn("mind the gap", FutureWarning, stacklevel=1)
        return 0

    with pytest.warns(FutureWarning, match="mind the gap") as caught:
        collect(clock, policy, **OPTIONS)
    assert len(caught) == 1


def test_vector_envs_and_ids_registered_only_here_reach_workers():
    gym.register("OnlyHere-v0", Loop, max_episode_steps=5)
    try:
        for env, n_steps in [("OnlyHere-v0", 50), ("CartPole-v1", 4_000), (vectorize([clock]), 50)]:
            serial, parallel = (
                collect(env, "random", n_steps=n_steps, seed=0, n_jobs=n) for n in (1, 2)
            )
            assert_same(serial, parallel)
    finally:
        del gym.registry["OnlyHere-v0"]


class Rebuilt(Loop, EzPickle):
    """Pickles as its constructor's arguments, as the MuJoCo and Box2D envs do."""

    def __init__(self):
        Loop.__init__(self)
        EzPickle.__init__(self)


def test_changed_attributes_reach_workers_or_a_warning_says_not():
    env = Rebuilt()
    env.reward = 3.0
    assert (collect(env, zero, n_steps=5, n_jobs=2).rewards == 3).all()
    env.handle = threading.Lock()
    with pytest.warns(UserWarning, match="Rebuilt cannot be copied as it stands"):
        collect(env, zero, n_steps=5, n_jobs=2)


def test_a_worker_that_has_grown_is_replaced_with_no_warning():
    def grow(_, task):
        # As if each task had imported torch, which joblib takes for a leak.
        loky = sys.modules["joblib.externals.loky.process_executor"]
        loky._MAX_MEMORY_LEAK_SIZE, loky._MEMORY_LEAK_CHECK_DELAY = -np.inf, -1
        return task, os.getpid()

    with warnings.catch_warnings(record=True, action="always") as caught:
        filters = list(warnings.filters)
        tasks, pids = zip(*Workers(2).map(grow, None, range(6)), strict=True)
        assert warnings.filters == filters
    assert tasks == tuple(range(6)) and len(set(pids)) > 2 and not caught


def test_workers_do_not_run_far_ahead(backend, tmp_path):
    def mark(data):
        (tmp_path / str(data.rewards.sum())).touch()

    with Rollout("Pendulum-v1", "random", n_steps=20_000_000, seed=0) as run:
        next(run.map_rest(mark))
        time.sleep(0.5)
        assert len(list(tmp_path.iterdir())) <= 24  # of 100


def test_an_error_in_the_policy_arrives_with_its_traceback(backend):
    class Awkward(Exception):
        def __init__(self, first, second):
            super().__init__(f"{first} and {second}")

    def faulty_policy(obs):
        return 1 // 0

    def awkward_policy(obs):
        raise Awkward("this", "that")

    with pytest.raises(ZeroDivisionError) as caught:
        collect(clock, faulty_policy, n_steps=5)
    assert "in faulty_policy\n    return 1 // 0" in "".join(
        traceback.format_exception(caught.value)
    )
    with pytest.raises(Exception, match="this and that"):
        collect(clock, awkward_policy, n_steps=5)


def test_a_killed_worker_costs_only_time(backend, tmp_path):
    flag, parent, calls = tmp_path / "killed", os.getpid(), []

    def policy(obs):
        calls.append(None)
        if len(calls) == 5_000 and os.getpid() != parent:
            with suppress(FileExistsError):
                flag.touch(exist_ok=False)
                psutil.Process().kill()
        return np.random.randint(2)  # noqa: NPY002

    assert_same(collect(clock, policy, **OPTIONS), collect(clock, policy, n_jobs=1, **OPTIONS))
    assert flag.exists()


def test_a_policy_that_always_crashes_is_given_up_on(backend, monkeypatch):
    monkeypatch.setattr("gtd_lpd.rollout.workers._ATTEMPTS", 2)
    parent = os.getpid()
    with pytest.raises(RuntimeError, match="workers died again and again"):
        collect(clock, lambda obs: os.getpid() == parent or os._exit(1), n_steps=5)


def test_what_cannot_be_copied_is_named():
    env, lock = Loop(), threading.Lock()
    env.lock = lock
    with pytest.raises(TypeError, match=r"env cannot be copied.*a function that makes it"):
        collect(env, zero, n_jobs=2)
    with pytest.raises(TypeError, match="policy cannot be copied"):
        collect(Loop, lambda obs: lock.locked(), n_jobs=2)
    with Rollout(Loop, zero, n_jobs=2) as run, pytest.raises(TypeError, match="reduce"):
        list(run.map_rest(lambda data: lock.locked()))


@pytest.mark.filterwarnings("ignore:.*fork")
def test_an_async_env_is_not_sent_to_workers():
    with pytest.raises(TypeError, match="AsyncVectorEnv runs processes of its own"):
        collect(lambda: vectorize([clock], kind=gym.vector.AsyncVectorEnv), zero, n_jobs=2)


def test_a_thread_backend_gives_the_same_data():
    with joblib.parallel_config(backend="threading", n_jobs=2):
        data = collect(clock, "random", **OPTIONS)
    assert_same(data, collect(clock, "random", **OPTIONS))


SCRIPT = """
import os, signal, time
from gtd_lpd.rollout import collect

def policy(obs):
    os.write(1, b"running\\n")
    time.sleep(600)

signal.signal(signal.SIGINT, signal.default_int_handler)
collect("FrozenLake-v1", policy, n_jobs=2)
"""


@pytest.mark.skipif(sys.platform == "win32", reason="sends POSIX signals")
def test_a_notebooks_interrupt_leaves_no_process():
    """It reaches only the parent. The command's tests send a terminal's, which reaches all."""
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", SCRIPT], start_new_session=True, **pipes) as run:
        try:
            assert [run.stdout.readline() for _ in range(2)] == [b"running\n"] * 2
            os.kill(run.pid, signal.SIGINT)
            # Every descendant holds these pipes, so they end only when all have gone.
            assert b"KeyboardInterrupt" in run.communicate(timeout=60)[1]
        finally:
            with suppress(ProcessLookupError):
                os.killpg(run.pid, signal.SIGKILL)
