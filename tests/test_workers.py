"""Fits in worker processes give what one process gives.

These tests stand together because a new worker takes seconds to import scikit-learn.
"""

import os
import threading

import gymnasium as gym
import numpy as np
import pytest

import gtd_lpd as gl
from gtd_lpd_envs import reference_policy
from tests.oracles import backward_induction, from_table, ignoring, steered, steered_value

pytestmark = pytest.mark.usefixtures("small_networks")

LAKE = "FrozenLake-v1"
GOOD = reference_policy(LAKE).batch_probabilities(np.arange(16))


@pytest.fixture(scope="module")
def log():
    return from_table(gym.make(LAKE), 0.5 * GOOD + 0.125, 20_000)


@pytest.mark.parametrize("features", ["tile", "auto"])
def test_a_run(features):
    env_id, steps = ("MountainCar-v0", 600_000) if features == "tile" else ("CartPole-v1", 3000)
    options = {"n_steps": steps, "seed": 3, "features": features, "gamma": 0.9}
    with ignoring("finished|disagrees"):
        one, two = (
            gl.evaluate_policy(env_id, reference_policy(env_id), n_jobs=n, **options)
            for n in (1, 2)
        )
    assert one.n_transitions == steps
    np.testing.assert_array_equal(one.weights, two.weights)
    assert one.start_interval == two.start_interval


@pytest.mark.parametrize(
    "size", [{"n_episodes": 60}, {"n_steps": 500}, {"precision": 0.05}], ids=str
)
def test_scores_and_metrics(size):
    metrics = {"prob": "prob", "far": lambda episode: episode.obs.max()}
    options = {"metrics": metrics, "features": None, "seed": 0, **size}
    alone, shared = (gl.evaluate_policy(LAKE, "random", n_jobs=n, **options) for n in (1, 2))
    np.testing.assert_equal(shared.episodes, alone.episodes)
    assert shared.to_dict() == alone.to_dict() and alone.n_episodes > 40


def test_a_streamed_run_with_a_horizon(monkeypatch):
    monkeypatch.setattr("gtd_lpd.data.episodes.MAX_BATCH", 4000)
    options = {"n_steps": 30_000, "seed": 0, "gamma": 1, "horizon": 20}
    alone, shared = (gl.evaluate_policy(LAKE, GOOD, n_jobs=n, **options) for n in (1, 2))
    np.testing.assert_allclose(shared.weights, alone.weights)
    truth = backward_induction(gym.make(LAKE), GOOD, 1, 20)[0, 0] @ GOOD[0]
    assert shared.start_interval[0] < truth < shared.start_interval[1]
    assert shared.n_transitions == 30_000


def test_every_row_of_a_streamed_log_corrects_its_simulator(tmp_path, monkeypatch):
    steered(0, episodes=50).save(tmp_path / "log.csv")
    monkeypatch.setattr("gtd_lpd.data.episodes.MAX_BATCH", 1000)
    options = {"policy": gl.BatchPolicy(lambda obs: 0.2 + 0 * obs), "gamma": 0.9}
    alone, shared = (
        gl.evaluate_transitions(tmp_path / "log.csv", n_jobs=n, **options) for n in (1, 2)
    )
    assert alone.n_transitions == 2000
    assert alone.start_interval[0] < steered_value(0, 0.2) < alone.start_interval[1]
    assert alone.settings["route"] == "simulator" and shared.start_value == alone.start_value


@pytest.mark.parametrize("n_jobs", [1, 2])
@pytest.mark.parametrize("from_env", [False, True])
def test_a_failing_policy_loses_nothing_of_the_others(log, from_env, n_jobs):
    source, options = (LAKE, {"n_steps": 3000, "seed": 0}) if from_env else (log, {})
    sound = {"good": GOOD, "tweaked": 0.8 * GOOD + 0.05}
    with pytest.warns(gl.EvaluationWarning, match="^'(bad|odd)' failed"):
        found = gl.compare_policies(
            source, {"bad": lambda obs: 1 / 0, **sound, "odd": 7}, n_jobs=n_jobs, **options
        )
    assert isinstance(found.failures["odd"], TypeError) and "division by zero" in str(found)
    expected = gl.compare_policies(source, sound, **options)
    assert found.ranking == expected.ranking
    assert found.difference("good", "tweaked") == expected.difference("good", "tweaked")
    with pytest.raises(ValueError, match="'bad' failed"):
        found.difference("good", "bad")


def test_policies_that_cannot_be_sent_or_kill_their_worker(log, monkeypatch):
    monkeypatch.setattr("gtd_lpd.rollout.workers._ATTEMPTS", 1)
    lock, parent = threading.Lock(), os.getpid()
    policies = {
        "good": GOOD,
        "fatal": lambda obs: 0 if os.getpid() == parent else os._exit(1),
        "local": lambda obs: lock and GOOD[obs].argmax(),
    }
    with pytest.warns(gl.EvaluationWarning, match="'fatal' failed.*workers died"):
        found = gl.compare_policies(log, policies, n_jobs=2)
    assert set(found.results) == {"good", "local", "logged"}
