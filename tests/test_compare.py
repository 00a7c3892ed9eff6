import itertools
import json
import warnings

import gymnasium as gym
import numpy as np
import pytest
from scipy import stats

import gtd_lpd as gl
from gtd_lpd_envs import exact_values, reference_policy
from tests.oracles import backward_induction, changed
from tests.rollout.common import play_paired, steps_of

pytestmark = pytest.mark.usefixtures("small_networks")
LAKE, GAMMA = "FrozenLake-v1", 0.95
GOOD = reference_policy(LAKE).batch_probabilities(np.arange(16))
LOGGING, UNIFORM = 0.5 * GOOD + 0.125, np.full((16, 4), 0.25)
TWEAKED = np.where(np.arange(16)[:, None] == 2, np.roll(GOOD, 1, axis=1), GOOD)


def truth(policy):
    return exact_values(gym.make(LAKE), policy, GAMMA)[0]


def holds(estimate, value):
    return estimate.interval[0] <= value <= estimate.interval[1]


def separate_width(found, a, b):
    return np.hypot(*(np.ptp(found.results[name].start_interval) for name in (a, b)))


@pytest.fixture(scope="module")
def log():
    return gl.collect(LAKE, LOGGING, n_steps=20_000, seed=0)


@pytest.mark.parametrize("probabilities", [True, False])
def test_a_log_gives_the_separate_results_and_true_differences(log, probabilities):
    log = changed(log, behavior_prob=log.behavior_prob if probabilities else None)
    policies = {"uniform": UNIFORM, "good": GOOD, "tweaked": TWEAKED, "copy": GOOD.copy()}
    found = gl.compare_policies(log, policies, gamma=GAMMA)
    for name, policy in (policies | {"logged": None}).items():
        alone = gl.evaluate_transitions(log, policy=policy, gamma=GAMMA)
        assert found.results[name].to_dict() == alone.to_dict()
    policies["logged"] = LOGGING
    for a, b in itertools.permutations(policies, 2):
        assert holds(found.difference(a, b), truth(policies[a]) - truth(policies[b]))
    assert found.ranking[-2:] == ["logged", "uniform"] and found.winner == "tweaked"
    assert found.beats("good", "logged") and not found.beats("logged", "good")
    assert np.ptp(found.difference("good", "copy").interval) < 1e-5
    tweak = found.difference("good", "tweaked")
    assert np.ptp(tweak.interval) < separate_width(found, "good", "tweaked") / 2
    assert found.difference("tweaked", "good").interval == (-tweak.interval[1], -tweak.interval[0])
    assert json.loads(json.dumps(found.to_dict()))["ranking"] == found.ranking


def test_learned_features_share_their_allowance():
    def push(edge):
        return gl.BatchPolicy(lambda obs: 2 * (obs[:, 1] >= edge))

    noisy = gl.StochasticPolicy(lambda obs: 0.1 + 0.7 * np.eye(3)[2 * (obs[1] >= 0)])
    log = gl.collect("MountainCar-v0", noisy, n_steps=3000, seed=0)
    found = gl.compare_policies(log, {"a": push(0), "near": push(-1e-5)})
    assert not (found.beats("a", "near") or found.beats("near", "a"))
    assert np.ptp(found.difference("a", "near").interval) < separate_width(found, "a", "near") / 2


@pytest.mark.parametrize("batch", [250_000, 1000])
def test_an_env_pairs_the_returns(batch, monkeypatch):
    monkeypatch.setattr("gtd_lpd.data.episodes.MAX_BATCH", batch)
    policies, options = {"good": GOOD, "mixed": 0.9 * GOOD + 0.025}, {"n_steps": 8000, "seed": 0}
    env = gym.make(LAKE, max_episode_steps=10_000)
    found = gl.compare_policies(env, policies, gamma=GAMMA, **options)
    returns = []
    for run in play_paired(env, policies, **options).values():
        episodes = np.split(steps_of(run).rewards, np.flatnonzero(steps_of(run).first)[1:])
        returns.append([GAMMA ** np.arange(len(each)) @ each for each in episodes])
    gap = found.difference("good", "mixed")
    assert gap.value == pytest.approx(np.mean(returns[0]) - np.mean(returns[1]))
    assert gap.value == found.results["good"].start_value - found.results["mixed"].start_value
    expected = np.ptp(stats.ttest_rel(*returns).confidence_interval())
    assert expected < np.ptp(gap.interval) < 1.2 * expected


def test_cut_off_episodes_are_completed():
    policies, env = {"good": GOOD, "uniform": UNIFORM}, gym.make(LAKE, max_episode_steps=15)
    found = gl.compare_policies(env, policies, gamma=GAMMA, n_steps=20_000, seed=0)
    gap = found.difference("good", "uniform")
    assert holds(gap, truth(GOOD) - truth(UNIFORM))
    assert not holds(gap, found.results["good"].monte_carlo_return - truth(UNIFORM))


@pytest.mark.parametrize("limit", [None, 100])
def test_a_horizon(log, limit):
    def within(policy, steps):
        return backward_induction(gym.make(LAKE), policy, 1, steps)[0, 0] @ policy[0]

    source, options = log, {}
    if limit:
        source, options = gym.make(LAKE, max_episode_steps=limit), {"n_steps": 20_000, "seed": 1}
    policies = {"good": GOOD, "mixed": LOGGING}
    found = gl.compare_policies(source, policies, gamma=1, horizon=20, **options)
    gap = found.difference("good", "mixed")
    assert holds(gap, within(GOOD, 20) - within(LOGGING, 20))
    assert np.ptp(gap.interval) < 1.5 * separate_width(found, "good", "mixed")


def test_copies_of_a_random_policy_tie():
    found = gl.compare_policies(LAKE, dict.fromkeys("abcde", "random"), n_steps=2000, seed=0)
    assert found.winner is None and found.difference("a", "e").value == 0
    assert "no clear winner" in str(found)


def test_an_uncovered_policy_never_wins():
    rng, n = np.random.default_rng(0), 2000
    actions, states = rng.integers(2, size=n), rng.integers(2, size=n)
    rows = {"obs": states, "action": actions, "reward": rng.normal(actions + 5 * states)}
    policies = {"novel": [2, 1], "other": [3, 1], "one": [1, 1], "zero": [0, 0]}
    with pytest.warns(gl.EvaluationWarning, match="^'(novel|other)': Poor coverage"):
        found = gl.compare_policies(rows, policies, one_step=True)
    assert set(found.uncovered) == set(found.ranking[-2:]) == {"novel", "other"}
    assert found.winner == "one" and not found.beats("novel", "zero")
    assert np.ptp(found.difference("novel", "other").interval) > 5
    assert "not covered" in str(found)


def test_warnings_name_their_policy(log):
    class Restless:
        calls = itertools.count()

        def __call__(self, obs):
            return next(self.calls) // 3 % 4

        def reset(self, needed): ...

    for source, options in (log, {}), (LAKE, {"n_steps": 2000, "seed": 0}):
        with warnings.catch_warnings(record=True, action="always") as caught:
            found = gl.compare_policies(source, {"odd": Restless(), "good": GOOD}, **options)
        assert caught and all(str(w.message).startswith("'odd': ") for w in caught)
        assert any("needs arguments" in note for note in found.results["odd"].diagnostics)
        assert not found.results["good"].diagnostics


def test_a_streamed_log_agrees_with_a_whole_one(log, tmp_path, monkeypatch):
    log.save(tmp_path / "log.csv")
    policies = {"good": GOOD, "tweaked": TWEAKED}
    whole = gl.compare_policies(log, policies).difference("good", "logged")
    monkeypatch.setattr("gtd_lpd.data.episodes.MAX_BATCH", 8000)
    streamed = gl.compare_policies(tmp_path / "log.csv", policies).difference("good", "logged")
    assert streamed.value == pytest.approx(whole.value, abs=1e-4)
    assert np.ptp(streamed.interval) == pytest.approx(np.ptp(whole.interval), rel=0.3)


def test_fixed_features_are_computed_once(log):
    log, sizes = log[:4000], []

    def features(obs):
        sizes.append(len(obs))
        return np.eye(16)[obs]

    gl.compare_policies(log, dict.fromkeys("abc", LOGGING), features=features)
    assert sum(size >= len(log) for size in sizes) == 1


TWO = {"a": GOOD, "b": UNIFORM}


@pytest.mark.parametrize(
    ("source", "policies", "options", "message"),
    [
        (None, {}, {}, "at least one policy"),
        (LAKE, {"a": GOOD}, {}, "at least two"),
        (None, [GOOD], {}, "dict from names"),
        (None, {1: GOOD}, {}, "as a string"),
        (None, {"logged": GOOD}, {}, "kept for the policy that made the log"),
        (None, TWO, {"n_steps": 10}, "n_steps does not apply"),
        (LAKE, TWO, {"last_row": "truncated"}, "last_row does not apply"),
        (LAKE, TWO, {"gama": 1}, "unknown option"),
        ("FrozenLak-v1", TWO, {}, "no log named.*registered id"),
        ("missing.csv", TWO, {}, "no file missing.csv"),
        (LAKE, {"a": 1, "b": 2}, {}, "no policy could be evaluated: 'a' failed"),
    ],
)
def test_bad_arguments(log, source, policies, options, message):
    with pytest.raises((ValueError, TypeError, FileNotFoundError), match=message):
        gl.compare_policies(source or log, policies, **options)


def test_bad_pairs(log):
    found = gl.compare_policies(log, {"a": GOOD})
    with pytest.raises(ValueError, match="no policy is named 'b'; there are 'a' and 'logged'"):
        found.difference("a", "b")
    with pytest.raises(ValueError, match="'a' twice"):
        found.beats("a", "a")
    with pytest.raises(TypeError, match="by its name"):
        found.difference("a", GOOD)
