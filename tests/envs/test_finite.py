"""The registered envs, against values derived on paper and against their own roll-outs."""

import subprocess
import sys

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from numpy.testing import assert_allclose, assert_array_equal

from gtd_lpd_envs import reference_policy

NAMES = ["BoyanChain", "BairdStar", "RandomWalk", "RandomMDP", "Graph"]
SMALL = {"RandomMDP": {"n_states": 6, "n_actions": 3}, "BairdStar": {"reward": 1.0}}


def make(name, **options):
    return gym.make(f"gtd_lpd_envs:{name}-v0", **options).unwrapped


@pytest.mark.parametrize("name", NAMES)
def test_check_env_and_attributes(name):
    env = make(name)
    check_env(env)
    n, n_actions = env.observation_space.n, env.action_space.n
    assert len(env.features) == len(env.start_distribution) == len(env.exact_values()) == n
    assert env.start_distribution.sum() == pytest.approx(1)
    for table in env.behavior_policy, env.target_policy:
        assert table.shape == (n, n_actions)
        assert_allclose(table.sum(axis=1), 1)
    policy = reference_policy(f"gtd_lpd_envs:{name}-v0")
    assert_array_equal(policy.batch_probabilities(np.arange(n)), env.target_policy)
    continuing = name in ("BairdStar", "RandomMDP")
    assert (gym.spec(f"{name}-v0").max_episode_steps is not None) == continuing


def test_the_prefix_is_enough_and_gtd_lpd_is_not_imported():
    code = (
        "import sys, gymnasium; gymnasium.make('gtd_lpd_envs:BoyanChain-v0').reset();"
        "assert not {'gtd_lpd', 'scipy', 'sklearn'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-W", "error", "-c", code], check=True)


def test_boyan_chain():
    env = make("BoyanChain")
    assert env.reset(seed=0)[0] == 0
    assert_allclose(env.exact_values(), np.arange(-24, 1, 2))
    assert_allclose(env.features[1], [0.75, 0.25, 0, 0])
    assert_allclose(env.features @ [-24, -16, -8, 0], np.arange(-24, 1, 2))


def test_random_walk_is_the_gamblers_ruin():
    env, place = make("RandomWalk"), np.arange(1, 6)
    # The chance of leaving on the right is place / 6 for a fair walk, and this for odds of 2 to 3.
    win = (1 - (2 / 3) ** place) / (1 - (2 / 3) ** 6)
    assert_allclose(env.exact_values(), 2 * win - 1)
    assert_allclose(env.exact_values(env.behavior_policy), 2 * place / 6 - 1, atol=1e-12)
    assert_allclose(env.exact_values(gamma=0), [-0.4, 0, 0, 0, 0.6])


def test_baird_star_values():
    assert_array_equal(make("BairdStar").exact_values(), np.zeros(7))
    # The hub pays 2 for ever, so it is worth 200; any state pays once and then is at the hub.
    expected = 2 * np.arange(1, 8) / 7 + 0.99 * 200
    assert_allclose(make("BairdStar", reward=2).exact_values(), expected)


def test_semi_gradient_td_diverges_on_baird_star():
    env = make("BairdStar")
    phi, weights = env.features, env.initial_weights.copy()
    assert_array_equal(phi @ weights, [3] * 6 + [12])
    for _ in range(1000):
        # The expected update: the behaviour visits all states alike, the target goes to the hub.
        weights += 0.1 * phi.T @ (env.gamma * phi[6] @ weights - phi @ weights) / 7
    assert np.abs(phi @ weights).max() > 1e6


def test_graph():
    env = make("Graph")
    # The target enters the top with probability 0.65, so each step pays 0.3 on average.
    assert env.exact_values()[0] == pytest.approx(0.3 * (1 - 0.98**16) / 0.02)
    assert_allclose(env.exact_values()[-3:], [1, -1, 0])
    env.reset(seed=0)
    noise = [(env.reset(), env.step(0))[1] for _ in range(2000)]
    assert np.std([r - (1 if s == 1 else -1) for s, r, *_ in noise]) == pytest.approx(1, abs=0.06)

    plain = make("Graph", length=3, slip=0, reward_noise=0)
    plain.reset(seed=0)
    steps = [plain.step(action)[:3] for action in (0, 1, 0)]
    assert steps == [(1, 1, False), (4, -1, False), (5, -1, True)]
    for name, value in ("length", 1), ("slip", 1.5), ("reward_noise", -1):
        with pytest.raises(ValueError, match=f"{name} must be"):
            make("Graph", **{name: value})


def test_random_mdp_is_fixed_by_its_own_seed():
    env = make("RandomMDP")
    assert (env.features.shape, env.action_space.n, env.gamma) == ((400, 201), 10, 0.95)
    assert_array_equal(env.features[:, -1], 1)
    values = env.exact_values()
    # The mean reward is 0.5, give or take about 1 % from one drawn problem to the next.
    assert values.mean() == pytest.approx(0.5 / (1 - 0.95), rel=0.05)
    assert "P" not in vars(env)
    assert not np.allclose(make("RandomMDP", mdp_seed=1).exact_values(), values)
    assert_array_equal(make("RandomMDP", n_features=3).exact_values(), values)


@pytest.mark.parametrize("name", NAMES)
def test_values_satisfy_the_bellman_equation_of_the_table(name):
    env = make(name, **SMALL.get(name, {}))
    values = env.exact_values(env.behavior_policy)
    for s, value in enumerate(values):
        backup = sum(
            env.behavior_policy[s, a] * p * (reward + (0 if end else env.gamma * values[to]))
            for a, outcomes in env.P[s].items()
            for p, to, reward, end in outcomes
        )
        assert backup == pytest.approx(value)


@pytest.mark.parametrize("name", NAMES)
def test_start_value_matches_monte_carlo(name):
    env, rng = make(name, **SMALL.get(name, {})), np.random.default_rng(1)
    gamma = 1.0 if env.gamma == 1 else 0.5
    policy = env.behavior_policy if name == "BairdStar" else env.target_policy
    cumulative = policy.cumsum(axis=1)
    env.reset(seed=0)
    returns = np.zeros(1000)
    for episode in range(len(returns)):
        state, discount, terminated = env.reset()[0], 1.0, False
        while not terminated and discount > 1e-4:
            state, reward, terminated, _, _ = env.step(cumulative[state].searchsorted(rng.random()))
            returns[episode] += discount * reward
            discount *= gamma
    exact = env.start_distribution @ env.exact_values(policy, gamma)
    assert returns.mean() == pytest.approx(exact, abs=4 * returns.std() / len(returns) ** 0.5)


def test_bad_input():
    env = make("RandomWalk")
    with pytest.raises(gym.error.ResetNeeded):
        env.step(0)
    env.reset(seed=0)
    for action in -1, 2, 0.5:
        with pytest.raises(ValueError, match=f"from 0 to 1, got {action}"):
            env.step(action)
    with pytest.raises(ValueError, match="n_states must be at least 1"):
        make("RandomMDP", n_states=0)
    with pytest.raises(TypeError, match="reward must be a number"):
        make("BairdStar", reward="1")
