"""Hidden causes, and logged probabilities that are wrong."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import brentq

import gtd_lpd as gl
from gtd_lpd.data.chain import Chain
from gtd_lpd.estimators.calibration import check_probabilities
from gtd_lpd.policies.action_space import ActionSpace

ARMS = {"treat": lambda group: 1, "wait": lambda group: 0}
CHANCES = np.array([0.2, 0.5, 0.7])


def clinic(seed, n=3000):
    """Three groups, which are treated at different rates. Treatment adds 1."""
    rng = np.random.default_rng(seed)
    group = rng.integers(3, size=n)
    treated = rng.binomial(1, CHANCES[group])
    return pd.DataFrame({"obs": group, "action": treated, "reward": rng.normal(group + treated, 2)})


def words(found, path):
    found.report(path)
    return " ".join(str(found).split()), path.read_text()


@pytest.mark.usefixtures("no_matplotlib")
def test_the_assumption_is_stated_only_where_it_is_made(tmp_path):
    log, page = clinic(0), tmp_path / "report.html"
    found = gl.compare_policies(log, ARMS, one_step=True)
    treat = found.results["treat"]
    for text in (*words(found, page), *words(treat, page)):
        assert "no hidden cause drove both" in text
    assert treat.observational and not treat.diagnostics
    assert not found.results["logged"].observational
    for text in words(found, page):
        share = min(found.robustness("treat", rival) for rival in ("wait", "logged"))
        assert f"a hidden cause would have to explain {share:.0%} of" in text

    log["behavior_prob"] = np.where(log.action, CHANCES[log.obs], 1 - CHANCES[log.obs])
    known = gl.compare_policies(log, ARMS, one_step=True)
    ran = gl.compare_policies("FrozenLake-v1", {"a": "random", "b": "random"}, n_steps=500, seed=0)
    assert known.robustness("treat", "wait") == ran.robustness("a", "b") == 1
    assert not any("hidden cause" in text for each in (known, ran) for text in words(each, page))


@pytest.mark.parametrize("seed", range(3))
def test_robustness_is_where_the_published_bound_meets_the_gap(seed):
    log = clinic(seed)
    means = log.groupby(["obs", "action"]).reward.transform("mean")
    rate = log.groupby("obs").action.transform("mean")
    weights = log.action / rate - (1 - log.action) / (1 - rate)
    gap, scale = np.mean(weights * log.reward), np.std(log.reward - means) * np.std(weights)
    wanted = brentq(lambda c: c / np.sqrt(1 - c) * scale - gap, 0, 0.99)

    found = gl.compare_policies(log, ARMS, one_step=True)
    assert found.robustness("treat", "wait") == pytest.approx(wanted, rel=0.04)
    assert found.robustness("wait", "treat") == found.robustness("treat", "wait")
    assert json.dumps(found.to_dict()["differences"][0]["robustness"])
    with pytest.raises(ValueError, match="no policy is named 'none'"):
        found.robustness("treat", "none")


def test_a_real_hidden_cause_is_at_least_as_strong_as_the_one_that_would_explain_its_gap():
    rng, n = np.random.default_rng(0), 20_000
    ill = rng.binomial(1, 0.5, n)
    treated = rng.binomial(1, 0.2 + 0.6 * ill)
    log = {"obs": np.zeros(n, int), "action": treated, "reward": rng.normal(-1.875 * ill)}
    found = gl.compare_policies(log, ARMS, one_step=True)
    # Illness explains 36 % in both the weights and the rewards, and is all of the gap.
    assert found.winner == "wait"
    assert found.robustness("treat", "wait") == pytest.approx(0.36, abs=0.03)


def objections(obs, actions, chances):
    steps = {"obs": obs, "action": actions, "reward": 0.0 * actions, "behavior_prob": chances}
    data = gl.read_transitions(steps, one_step=True)
    code = ActionSpace.discrete(data.action_layout, 0, actions.max() + 1)
    return check_probabilities(Chain.of(data), code)


def trial(seed, slope, intercept=0.0, n=3000):
    """Return a covariate, the treatment, its probability, and that of the action taken."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(n, 2))
    rate = 1 / (1 + np.exp(-intercept - slope * x[:, 0]))
    treated = rng.binomial(1, rate)
    return x, treated, rate, np.where(treated, rate, 1 - rate)


@pytest.mark.parametrize(("slope", "intercept"), [(0, 0.8), (0, -1), (1, 0), (0.3, 2)])
def test_the_probability_of_treatment_is_not_that_of_the_action(slope, intercept):
    x, treated, rate, _ = trial(0, slope, intercept)
    assert objections(x, treated, rate)


def test_other_wrong_probabilities():
    x, treated, _, own = trial(0, 1.5)
    assert objections(x, treated, np.full(len(x), 0.5))  # right only on the whole
    assert objections(x, treated, np.roll(own, 1))
    assert objections(x, treated, 1 - own)
    assert objections(1 * (x[:, 0] > 0), treated, np.ones(len(x)))


@pytest.mark.parametrize("seed", range(10))
def test_right_probabilities_pass(seed):
    x, treated, _, own = trial(seed, 3)
    assert not objections(x, treated, own)
    assert not objections(x, treated, own.round(2).clip(0.01))
    assert not objections(x[:40], treated[:40], own[:40])
    # Two logging policies take turns, each with its own favourite among 20 actions.
    rng, n = np.random.default_rng(seed), 3000
    states = rng.integers(30, size=n)
    favourite = (states + np.arange(n) % 2) % 20
    actions = np.where(rng.random(n) < 0.1, rng.integers(20, size=n), favourite)
    assert not objections(states, actions, 0.005 + 0.9 * (actions == favourite))
    assert not objections(states, states % 20, np.ones(n))


def test_a_wrong_column_is_a_warning_whose_advice_works():
    log, coin = clinic(0), gl.StochasticPolicy(lambda group: [0.5, 0.5])
    with pytest.warns(gl.EvaluationWarning, match="probabilities do not match.*leave it out"):
        gl.evaluate_transitions(log.assign(propensity=CHANCES[log.obs]), policy=coin, one_step=True)
    low, high = gl.evaluate_transitions(log, policy=coin, one_step=True).start_interval
    assert low < 1.5 < high
