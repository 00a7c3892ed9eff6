"""Taking the luck out of a run's means."""

import time

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.wrappers import RecordEpisodeStatistics
from scipy import stats

import gtd_lpd as gl
from gtd_lpd.inference.stopping import reach
from tests.running.envs import Slope, holds, one, zero
from tests.toy_envs import vectorize

pytestmark = pytest.mark.usefixtures("small_networks")
QUICK = {"features": gl.TileCoder(2, 4), "n_steps": 3000, "gamma": 1, "seed": 0}


class Level(Slope):
    """Always starts at one place, so all its luck is in the policy's draws."""

    def start(self):
        return 0.0


class Dosed(Level):
    action_space = gym.spaces.Box(-5, 5, (1,))


def gain(result, name="return"):
    outcomes = result.episodes[name]
    plain = stats.t.interval(0.95, len(outcomes) - 1, 0, stats.sem(outcomes))
    return (np.ptp(plain) / np.ptp(result.scores[name].interval)) ** 2


@pytest.mark.parametrize("env", [lambda: Slope(50), lambda: vectorize([lambda: Slope(50)] * 3)])
def test_the_luck_of_the_start(env):
    options = QUICK | {"n_steps": 5000, "metrics": {"x": lambda episode: episode.obs[0, 0]}}
    result = gl.evaluate_policy(env, zero, **options)
    assert (
        gain(result) > 5 and gain(result, "x") > 5 and 0 < result.settings["extra_resets"] <= 1250
    )
    assert holds(result.scores["x"], 0.5, 0.25) and holds(result.estimates["fit"], 50, 0.25)
    plain = gl.evaluate_policy(env, zero, variance_reduction=False, **options)
    np.testing.assert_equal(plain.episodes, result.episodes)
    assert plain.scores["return"].value == plain.mean_episode_return == result.mean_episode_return
    assert plain.settings["extra_resets"] == 0 and "plain loop" not in str(plain)
    assert result.settings["plain_steps"] > 25_000 and "further resets" in str(result)


@pytest.mark.parametrize("features", ["auto", QUICK["features"]])
@pytest.mark.parametrize(
    ("env", "policy", "truth", "least"),
    [
        (Level, gl.StochasticPolicy(lambda obs: [0.7, 0.3]), 3, 10),
        (Level, lambda obs: int(np.random.default_rng().random() < 0.3), 3, 3),
        (Dosed, gl.BatchPolicy(lambda obs: np.random.default_rng().random((len(obs), 1))), 5, 3),
    ],
)
def test_the_luck_of_the_draws(env, policy, truth, least, features):
    result = gl.evaluate_policy(env, policy, **QUICK | {"features": features})
    assert gain(result) > least and holds(result.scores["return"], truth, 0.25)
    assert result.settings["extra_resets"] == 0


def test_the_draws_of_a_streamed_run_are_all_judged(monkeypatch):
    monkeypatch.setattr("gtd_lpd.rollout.sources.shard_size", lambda *_: 1000)
    monkeypatch.setattr("gtd_lpd.data.episodes.MAX_BATCH", 1000)
    env = Level()
    result = gl.evaluate_policy(env, "random", **QUICK | {"n_steps": 5000})
    assert gain(result) > 20 and holds(result.scores["return"], 5, 0.25) and env.n_steps == 5000


def test_the_correction_has_no_bias_and_its_interval_holds():
    options = QUICK | {"n_steps": 1200, "variance_reduction": True}
    runs = [
        gl.evaluate_policy(Slope(30, 0.5), "random", **options | {"seed": s}) for s in range(30)
    ]
    values = [run.scores["return"].value for run in runs]
    assert abs(np.mean(values) - 45) < 3 * stats.sem(values)
    assert np.std(values) < np.std([run.mean_episode_return for run in runs]) / 1.5
    assert np.mean([holds(run.scores["return"], 45) for run in runs]) >= 0.9


def test_noise_that_nothing_predicts_gets_no_resets_and_the_plain_mean():
    result = gl.evaluate_policy(lambda: Slope(noise=50), zero, **QUICK)
    assert result.settings["extra_resets"] == 0
    assert result.scores["return"].value == result.mean_episode_return


def test_a_policy_with_memory_is_asked_once_a_step():
    class Counting:
        calls = 0

        def __call__(self, obs):
            self.calls += 1
            return int(np.random.default_rng().random() < 0.5)

    gl.evaluate_policy(Level, policy := Counting(), **QUICK)
    assert policy.calls == 3000


def test_a_batch_policy_that_reads_its_env_is_not_asked_again():
    env = Level()
    policy = gl.BatchPolicy(lambda obs: 1 * (np.random.default_rng().random(len(obs)) < env.t / 10))
    result = gl.evaluate_policy(env, policy, **QUICK)
    assert result.scores["return"].value == result.mean_episode_return


def test_an_env_object_is_reset_further_only_with_leave():
    env = Slope(50)
    result = gl.evaluate_policy(env, zero, **QUICK)
    assert env.n_resets == 60 and "variance_reduction=True" in str(result)
    assert gl.evaluate_policy(lambda: env, zero, **QUICK).settings["extra_resets"] == 0
    env.n_resets = 0
    allowed = gl.evaluate_policy(env, zero, variance_reduction=True, **QUICK)
    assert env.n_resets == 60 + allowed.settings["extra_resets"] > 60
    counted = gain(allowed) / (1 + allowed.settings["extra_resets"] / 3000)
    assert result.settings["gain_from_resets"] == pytest.approx(counted, rel=0.5)


@pytest.mark.parametrize(
    ("make", "resets"),
    [
        (lambda: gym.make("MountainCar-v0"), True),
        (lambda: RecordEpisodeStatistics(gym.make("MountainCar-v0")), False),
        (lambda: lambda: RecordEpisodeStatistics(gym.make("MountainCar-v0")), False),
    ],
)
def test_a_plain_simulator_needs_no_leave(make, resets):
    options = {"n_steps": 5000, "seed": 0, "features": "tile"}
    result = gl.evaluate_policy(make(), lambda obs: 2 * int(obs[1] >= 0), **options)
    assert bool(result.settings["extra_resets"]) is resets


class Curriculum(Slope):
    def start(self):
        return self.np_random.random() * min(0.5 + self.n_resets / 1000, 1)


class Resuming(Slope):
    """A reset moves it only if it has taken a step since the last."""

    x = t = 1

    def start(self):
        return self.np_random.random() if self.t else self.x


@pytest.mark.parametrize("kind", [Curriculum, Resuming])
def test_unlike_resets_make_no_correction(kind):
    result = gl.evaluate_policy(lambda: kind(50), zero, **QUICK)
    assert result.scores["return"].value == result.mean_episode_return
    assert any("unlike the run's own" in text for text in result.diagnostics)


@pytest.mark.filterwarnings("ignore:.*outside the rest")
def test_many_kinds_of_start_raise_no_alarm():
    class Lots(Slope):
        observation_space = gym.spaces.Discrete(400)

        def seen(self):
            return int(400 * self.x)

    result = gl.evaluate_policy(lambda: Lots(20), zero, n_steps=12_000, horizon=19, seed=0)
    assert "unlike" not in str(result) and gain(result) > 1.5


def test_resets_that_fail_or_dawdle_lose_nothing(monkeypatch):
    class Finite(Slope):
        def start(self):
            return self.np_random.random() + 0 / max(300 - self.n_resets, 0)

    result = gl.evaluate_policy(lambda: Finite(50), zero, **QUICK)
    assert "stopped after 240, as the env raised ZeroDivisionError" in result.diagnostics[0]
    assert gain(result) > 2 and holds(result.scores["return"], 50, 0.25)

    class Slow(Slope):
        def start(self):
            time.sleep(0.1 * (self.n_resets > 60))
            return super().start()

    monkeypatch.setattr("gtd_lpd.rollout.again._PATIENCE", 0)
    assert "took longer" in gl.evaluate_policy(lambda: Slow(50), zero, **QUICK).diagnostics[0]


def test_a_difference_is_no_wider_for_the_correction():
    policies = {"a": "random", "b": one, "c": zero}
    ours, plain = (
        gl.compare_policies(lambda: Slope(30), policies, variance_reduction=choice, **QUICK)
        for choice in ("auto", False)
    )
    assert reach(ours.difference("a", "b")) < reach(plain.difference("a", "b")) / 1.2
    assert holds(ours.difference("a", "b"), -15, 0.25)
    assert reach(ours.difference("b", "c")) < 1.1 * reach(plain.difference("b", "c"))
    assert gain(ours.results["b"]) > 3


def test_a_precision_is_reached_sooner():
    options = {"precision": 4, "gamma": 1, "seed": 0, "score": "return"}
    ours, plain = (
        gl.evaluate_policy(lambda: Slope(50), zero, features=features, **options)
        for features in (QUICK["features"], None)
    )
    assert reach(ours.scores["return"]) <= 4 and holds(ours.scores["return"], 50, 0.25)
    assert ours.n_transitions + ours.settings["extra_resets"] < plain.n_transitions / 3
    assert ours.value([[0.5, 0]]) == pytest.approx(37.5, abs=15)
