import gymnasium as gym
import numpy as np
import pytest

import gtd_lpd as gl
from tests.oracles import ignoring


def chain(seed, n, limit, ending):
    """A two-state chain that stays with probability 0.8, and pays the state's number."""
    rng = np.random.default_rng(seed)
    terminated, flips, fresh = rng.random(n) < ending, rng.random(n) < 0.2, rng.integers(2, size=n)
    obs, truncated, state, age = np.zeros(n, int), np.zeros(n, bool), fresh[-1], 0
    for t in range(n):
        obs[t], age = state, age + 1
        truncated[t] = age == limit and not terminated[t]
        state, age = (fresh[t], 0) if terminated[t] or truncated[t] else (state ^ flips[t], age)
    columns = {"obs": obs, "actions": 0 * obs, "rewards": obs, "next_obs": obs ^ flips}
    return gl.Transitions(**columns, terminated=terminated, truncated=truncated)


@pytest.mark.parametrize(
    ("limit", "ending", "features"),
    [
        (None, 0.1, "auto"),
        (None, 0.1, lambda obs: 1.0 + obs),  # biased
        (5, 0.0, "auto"),  # every return is cut short
        (300, 0.0, "auto"),  # a handful of episodes
        (None, 0.0, "auto"),  # one
    ],
)
def test_coverage(limit, ending, features):
    truth, hits = 0.5 / (1 - 0.9 * (1 - ending)), []
    for seed in range(60):
        with ignoring(""):
            result = gl.evaluate_transitions(
                chain(seed, 1500, limit, ending), gamma=0.9, features=features
            )
        low, high = result.start_interval
        hits.append(low <= truth <= high)
        assert high - low < truth
    assert np.mean(hits) >= 0.9


def test_it_holds_the_truth_when_the_features_are_useless(car):
    good = gl.evaluate_transitions(car, features="tile")
    with pytest.warns(gl.EvaluationWarning, match="disagrees with the observed returns"):
        poor = gl.evaluate_transitions(car, features=lambda obs: np.ones(len(obs)))
    assert poor.start_value > good.start_value + 10
    assert poor.start_interval[0] < good.monte_carlo_return < poor.start_interval[1]


def test_it_is_wide_when_the_goal_was_never_seen(car):
    with pytest.warns(gl.EvaluationWarning, match="No episode finished"):
        result = gl.evaluate_transitions(car[:60])
    assert result.start_value == pytest.approx(-100)
    assert result.start_interval[1] > -71


def test_it_shrinks_with_the_root_of_the_data():
    env = gym.make("gtd_lpd_envs:BoyanChain-v0")
    few, many = (gl.evaluate_policy(env, "random", n_steps=n, seed=0) for n in (1000, 16_000))
    assert np.ptp(few.start_interval) / np.ptp(many.start_interval) == pytest.approx(4, rel=0.25)


def test_shuffled_rows_have_no_start_value(car):
    shuffled = car[np.random.default_rng(0).permutation(len(car))]
    with pytest.warns(gl.EvaluationWarning, match="not in time order"):
        result = gl.evaluate_transitions(shuffled, features="tile")
    assert result.start_interval == (-np.inf, np.inf)
    np.testing.assert_allclose(
        result.value(car.obs),
        gl.evaluate_transitions(car, features="tile").value(car.obs),
        atol=0.1,
    )


def test_held_out_episodes_that_happen_to_be_alike_raise_no_alarm():
    episode, t = np.divmod(np.arange(600), 3)
    log = {"episode": episode, "obs": t, "reward": 1.0 * (t == 2) * (episode % 5 == 0)}
    assert not gl.evaluate_transitions(log, last_row="terminated").diagnostics
