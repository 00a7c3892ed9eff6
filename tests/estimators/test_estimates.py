"""The cross-checks from whole episodes."""

import gymnasium as gym
import numpy as np
import pytest

import gtd_lpd as gl
from tests.oracles import changed

pytestmark = pytest.mark.usefixtures("small_networks")


def walk(seed, n_steps=6000):
    env = gym.make("gtd_lpd_envs:RandomWalk-v0").unwrapped
    data = gl.collect(env, env.behavior_policy, n_steps=n_steps, seed=seed)
    return env, data[: np.flatnonzero(data.terminated)[-1] + 1]


def test_they_match_their_textbook_formulas():
    env, data = walk(0)
    result = gl.evaluate_transitions(data, policy=env.target_policy, gamma=0.9)
    ratios = env.target_policy[data.obs, data.actions] / data.behavior_prob
    errors = data.rewards + 0.9 * ~data.terminated * result.value(data.next_obs)
    errors -= result.value(data.obs)
    episodes = np.split(np.arange(len(data)), np.flatnonzero(data.first)[1:])

    def padded(column, fill):
        width = max(map(len, episodes))
        return np.array([np.append(column[e], [fill] * (width - len(e))) for e in episodes])

    weights = padded(ratios, 1.0).cumprod(axis=1)
    discounts = 0.9 ** np.arange(weights.shape[1])
    weighted = discounts @ ((weights * padded(data.rewards, 0)).sum(axis=0) / weights.sum(axis=0))
    robust = result.value([2])[0] + np.mean((weights * padded(errors, 0)) @ discounts)
    assert result.estimates["weighted_is"].value == pytest.approx(weighted)
    assert result.estimates["doubly_robust"].value == pytest.approx(robust)
    assert result.estimates["fit"] == gl.Estimate(result.start_value, result.start_interval)
    assert "doubly robust" in str(result)


def test_their_intervals_hold_the_truth():
    held = []
    for seed in range(40):
        env, data = walk(seed, 1200)
        found = gl.evaluate_transitions(data, policy=env.target_policy, gamma=1).estimates
        held.append([e.interval[0] < env.exact_values()[2] < e.interval[1] for e in found.values()])
    assert np.shape(held) == (40, 3) and np.mean(held, axis=0).min() >= 0.85


def test_they_need_logged_probabilities():
    env, data = walk(0)
    bare = gl.evaluate_transitions(changed(data, behavior_prob=None), policy=env.target_policy)
    assert list(bare.estimates) == list(gl.evaluate_transitions(data).estimates) == ["fit"]


def test_clear_disagreement_is_a_warning():
    env, data = walk(0, 6000)
    with pytest.warns(gl.EvaluationWarning, match="disagrees with the observed returns"):
        gl.evaluate_transitions(
            changed(data, rewards=data.rewards + 5.0 * (data.obs == 2)),
            policy=env.target_policy,
            gamma=0.5,
            features=lambda obs: np.ones(len(obs)),
        )
