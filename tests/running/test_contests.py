"""Comparisons in an env, algorithms, and runs that stop themselves."""

import re

import gymnasium as gym
import numpy as np
import pytest
from scipy import stats

import gtd_lpd as gl
from gtd_lpd.inference.stopping import reach
from tests.running.envs import Errand, Slope, holds, one, zero
from tests.toy_envs import vectorize


def coin(chance):
    """In Slope, this is worth 10 + 10 chance."""
    return gl.StochasticPolicy(lambda obs: [1 - chance, chance])


def noisy(mean):
    """The same, but its draws are not shared with another policy's."""
    return lambda obs: int((obs[0] * 1e4 * (1 + mean) + 7.3 * obs[1]) % 1 < mean)


def alone(env, policies, seed=0, **options):
    return gl.compare_policies(env, policies, features=None, seed=seed, **options)


def test_a_constant_gap_is_found_under_much_noise():
    found = alone(Slope(noise=30), {"a": one, "b": zero}, n_episodes=30)
    assert found.winner == "a" and found.difference("a", "b").value == pytest.approx(10)
    assert alone(Slope(noise=30), {"a": one, "b": zero}, n_episodes=4).winner is None


def test_the_score_is_what_is_ranked(tmp_path):
    metrics = {"idle": lambda episode: np.sum(episode.actions == 0)}
    options = {"n_episodes": 30, "metrics": metrics, "score": "idle"}
    found = alone(Slope, {"a": one, "b": zero}, **options)
    assert found.ranking == ["b", "a"] and "idle (95% interval)" in str(found)
    assert alone(Slope, {"a": one, "b": zero}, lower_is_better=True, **options).winner == "a"
    assert found.to_frame().loc["a", ["idle", "difference"]].tolist() == [0, -10]
    gaps = found.plot(tmp_path / "a.png").axes[3].lines[0].get_xdata()
    assert gaps.tolist() == [10] * 30
    found.report(tmp_path / "a.html")
    assert "Idle" in (tmp_path / "a.html").read_text()


@pytest.mark.parametrize("lanes", [0, 2])
def test_a_curriculum_favours_nobody(lanes):
    class Tiring(Slope):
        def step(self, action):
            obs, reward, *rest = super().step(action)
            return obs, reward - self.n_resets / 50, *rest

    def winner(policies, seed):
        env = vectorize([Tiring] * lanes) if lanes else Tiring()
        return alone(env, policies, seed, n_episodes=60).winner

    assert winner({"worse": zero, "better": coin(0.2)}, 0) == "better"
    assert sum(winner({"a": zero, "b": zero}, seed) is not None for seed in range(12)) <= 2


def test_every_sub_env_is_used():
    env = vectorize([Slope] * 8)
    found = alone(env, {"a": coin(0.5), "b": zero}, n_episodes=16)
    assert [sub.n_steps for sub in env.envs] == [40] * 8
    single = alone(Slope, {"a": coin(0.5), "b": zero}, n_episodes=16)
    np.testing.assert_equal(found.results["a"].episodes, single.results["a"].episodes)


def test_training_runs_count_the_spread_between_seeds():
    chances = {"a": [0.2, 0.5, 0.9, 0.6], "b": [0.1, 0.55, 0.3]}
    runs = {name: gl.TrainingRuns(map(coin, each)) for name, each in chances.items()}
    found = alone(Slope, runs, n_episodes=300)
    a, b = (found.results[name].settings["runs"] for name in "ab")
    welch = stats.ttest_ind(a, b, equal_var=False).confidence_interval()
    assert found.difference("a", "b").interval == pytest.approx(welch, abs=0.05)
    assert found.winner is None
    share = stats.mannwhitneyu(a, b).statistic / 12
    assert found.to_dict()["differences"][0]["probability_of_improvement"] == pytest.approx(share)
    assert f"with a probability of {share:.0%}" in " ".join(str(found).split())
    assert np.bincount(found.results["a"].episodes["run"]).tolist() == [300] * 4
    with pytest.raises(ValueError, match="independent episodes"):
        found.results["a"].cvar(0.1)


def test_training_runs_with_values():
    runs = gl.TrainingRuns([zero, one, coin(0.5)])
    result = gl.evaluate_policy(Errand, runs, n_episodes=40, seed=0, gamma=1)
    assert holds(result.estimates["fit"], 4.5)
    with pytest.raises(ValueError, match="mean over TrainingRuns"):
        result.value([0])
    with pytest.raises(ValueError, match="at least two"):
        gl.TrainingRuns([zero])
    with pytest.raises(TypeError, match="only be run in an env"):
        gl.evaluate_transitions(gl.collect(Errand, zero, n_steps=50), policy=runs)


@pytest.mark.parametrize("precision", [2, "15%"])
def test_an_interval_holds_when_the_run_stops_itself(precision):
    options = {"precision": precision, "features": None}
    runs = [gl.evaluate_policy(Slope(steps=2), zero, seed=s, **options) for s in range(60)]
    found = [run.scores["return"] for run in runs]
    assert all(reach(each) <= (2 if precision == 2 else 0.15 * each.value) for each in found)
    assert np.mean([holds(each, 2) for each in found]) >= 0.92
    # A deviation of 1.79 needs 137 episodes for 0.3.
    assert np.median([run.n_episodes for run in runs]) < (31 if precision == 2 else 260)


def test_the_cap_says_what_it_would_take_and_that_suffices():
    options = {"precision": 0.5, "features": None, "seed": 0}
    with pytest.warns(gl.EvaluationWarning, match="was not reached") as caught:
        result = gl.evaluate_policy(env := Slope(), zero, n_steps=2005, **options)
    assert result.n_transitions == 2005 and env.n_steps <= 2010 and result.diagnostics
    needed = int(re.search(r"about ([\d,]+) steps", str(caught[0].message))[1].replace(",", ""))
    assert gl.evaluate_policy(Slope, zero, **options).n_transitions == pytest.approx(
        needed, rel=0.5
    )


def test_a_comparison_is_precise_in_its_differences():
    found = alone(Slope, {"a": coin(0.5), "b": coin(0.4)}, precision=0.2)
    assert reach(found.difference("a", "b")) <= 0.2 and found.results["a"].n_episodes < 300


@pytest.mark.parametrize("sign", [1, -1])
def test_a_race_drops_the_beaten_first(sign):
    policies = {name: noisy(0.5 + sign * gap) for name, gap in [("c", -0.4), ("a", 0.1), ("b", 0)]}
    found = alone(env := Slope(), policies, race=True, lower_is_better=sign < 0)
    counts = {name: result.n_episodes for name, result in found.results.items()}
    assert found.ranking == ["a", "b", "c"] and found.winner == "a" and found.beats("a", "c")
    assert counts["c"] < counts["b"] < counts["a"] and env.n_steps <= 10 * sum(counts.values()) + 3
    assert holds(found.difference("a", "b"), sign) and "dropped 'c' after" in str(found)


def test_the_leader_of_a_race_is_not_flattered():
    class Fickle(Slope):
        def step(self, action):
            return self.seen(), self.np_random.normal(size=8)[action], True, False, {}

    Fickle.action_space = gym.spaces.Discrete(8)
    policies = {str(k): lambda obs, k=k: k for k in range(5)}
    races = [alone(Fickle, policies, seed, race=True, n_episodes=25) for seed in range(40)]
    scores = [race.results[race.ranking[0]].scores["return"].value for race in races]
    chosen_on = [race.results[race.ranking[0]].episodes["return"][:20].mean() for race in races]
    assert abs(np.mean(scores)) < 3 * stats.sem(scores) < np.mean(chosen_on)
    assert not any(race.winner for race in races)
    assert sum("0" in race.to_dict()["race"]["dropped"] for race in races) <= 3


def test_a_race_of_near_equals_ends_at_the_precision():
    found = alone(Slope, {"a": noisy(0.5), "b": noisy(0.501)}, race=True, precision=1)
    assert found.winner is None and found.to_dict()["race"]["ending"] == "precision"
    assert max(np.abs(found.difference("a", "b").interval)) <= 1


def test_a_policy_that_fails_in_a_race_loses_only_itself():
    def brittle(obs):
        return 1 // int(obs[0] < 0.97)

    policies = {"brittle": brittle, "good": noisy(0.99), "poor": zero}
    with pytest.warns(gl.EvaluationWarning, match="'brittle' failed"):
        found = alone(Slope, policies, race=True)
    assert found.ranking == ["good", "poor"] and found.winner == "good"


def test_a_log_takes_no_options_of_a_run():
    log = gl.collect(Errand, "random", n_steps=200, seed=0)
    for option in {"race": True}, {"n_episodes": 3}, {"features": None}, {"score": "return"}:
        with pytest.raises(ValueError, match="is for running an env"):
            gl.compare_policies(log, {"a": zero}, **option)
