"""Finite horizons, against backward induction on known models and against real episodes."""

from functools import cache

import gymnasium as gym
import numpy as np
import pytest
from numpy.testing import assert_allclose

import gtd_lpd as gl
from gtd_lpd.cli import main
from gtd_lpd_envs import reference_policy
from scripts import graph
from tests.oracles import backward_induction, changed, from_table, ignoring, random_chain, rms
from tests.results.pages import panels

LAKE = gym.make("FrozenLake-v1")
TARGET = reference_policy("FrozenLake-v1").batch_probabilities(np.arange(16))
FROZEN = np.array([0, 1, 2, 3, 4, 6, 8, 9, 10, 13, 14])


@cache
def lake_log(form):
    acting = TARGET if form == "on-policy" else 0.7 * TARGET + 0.3 / 4
    data = from_table(LAKE, acting, 60_000)
    return changed(data, behavior_prob=None) if form == "Q fit" else data


def drift(seed, *, discrete=False, episodes=300, length=20):
    """x' = 0.8 x + a + noise, which pays x. Actions are random, about 0."""
    rng, n = np.random.default_rng(seed), episodes * length
    x, size = rng.normal(0, 0.5, (episodes, length + 1)), (episodes, length)
    actions = rng.integers(2, size=size) if discrete else rng.normal(0, 0.3, size)
    for t in range(length):
        push = 0.4 * actions[:, t] - 0.2 if discrete else actions[:, t]
        x[:, t + 1] = 0.8 * x[:, t] + push + rng.normal(0, 0.1, episodes)
    return gl.Transitions(
        obs=x[:, :-1].reshape(n, 1),
        actions=actions.reshape(n) if discrete else actions.reshape(n, 1),
        rewards=x[:, :-1].ravel(),
        next_obs=x[:, 1:].reshape(n, 1),
        terminated=np.zeros(n, bool),
        truncated=np.arange(n) % length == length - 1,
    )


def drift_value(x, left, push=0.0):
    carried = (1 - 0.8**left) / 0.2
    return carried * x + push * (left - carried) / 0.2


def line(obs):
    return np.c_[np.ones(len(obs)), obs]


@pytest.mark.parametrize("form", ["on-policy", "ratios", "Q fit"])
@pytest.mark.parametrize("gamma", [1.0, 0.9])
def test_frozen_lake_matches_backward_induction_at_every_step(form, gamma):
    policy = None if form == "on-policy" else TARGET
    result = gl.evaluate_transitions(lake_log(form), policy=policy, gamma=gamma, horizon=30)
    q = backward_induction(LAKE, TARGET, gamma, 30)
    truth = (q * TARGET).sum(axis=2)
    for t in range(30):
        assert_allclose(result.value(np.arange(16), t=t), truth[t], atol=0.04)
    low, high = result.start_interval
    assert low < truth[0, 0] < high < low + 0.07
    assert (result.settings["horizon"], result.n_transitions) == (30, 60_000)
    assert result.mode == "backward induction" and result.converged
    if form == "Q fit":
        assert rms(result.q_value(FROZEN, t=25) - q[25, FROZEN]) < 0.03


@pytest.mark.parametrize("options", [{"mode": "sc-sc"}, {"tol": 0.1}, {"max_iter": 3}], ids=str)
def test_induction_warns_of_the_options_that_it_ignores(options):
    data, fit = drift(0), {"features": "tile", "horizon": 7, "rho": 1e-6}
    ((name, value),) = options.items()
    with pytest.warns(UserWarning, match=f"backward induction.* ignores {name}={value!r}"):
        result = gl.evaluate_transitions(data, **fit, **options)
    plain = gl.evaluate_transitions(data, **fit, solver="lstd")
    assert_allclose(result.weights, plain.weights)
    assert len(result.diagnostics) == 1 and not plain.diagnostics


@pytest.mark.usefixtures("small_networks")
@pytest.mark.parametrize(("seed", "rho"), [(0, 0), (1, 0.01)])
def test_induction_is_a_weighted_regression_for_each_step(seed, rho):
    rng = np.random.default_rng(seed)
    data = changed(random_chain(seed, n=1000), behavior_prob=np.full(1000, 0.5))
    target, table = rng.dirichlet([3, 3], 12), np.c_[np.ones(12), rng.normal(size=(12, 3))]
    with ignoring("disagrees"):
        result = gl.evaluate_transitions(
            data, policy=target, gamma=0.9, horizon=6, rho=rho, features=table.__getitem__
        )
    phi, values = table[data.obs], np.zeros(12)
    lead = phi.T * target[data.obs, data.actions] / 0.5 / 1000
    for t in reversed(range(6)):
        backup = data.rewards + 0.9 * ~data.terminated * values[data.next_obs]
        values = table @ np.linalg.solve(lead @ phi + rho * np.eye(4), lead @ backup)
        assert_allclose(result.value(np.arange(12), t=t), values, rtol=1e-7)


@pytest.mark.usefixtures("small_networks")
@pytest.mark.parametrize("horizon", [1, 7, 20])
@pytest.mark.parametrize("features", ["auto", "tile", line])
def test_returns_stop_at_the_horizon_and_gamma_1_needs_no_termination(horizon, features):
    data, x = drift(0), np.linspace(-0.7, 0.7, 9)
    result = gl.evaluate_transitions(data, gamma=1, horizon=horizon, features=features)
    returns = data.rewards.reshape(300, 20)[:, :horizon].sum(axis=1)
    assert result.monte_carlo_return == pytest.approx(returns.mean()) == result.mean_episode_return
    assert (result.n_episodes, result.n_transitions, result.diagnostics) == (300, 6000, ())
    assert result.start_interval[0] < 0 < result.start_interval[1]
    assert np.ptp(result.start_interval) < 5 * returns.std() / 300**0.5 + 0.05
    for t in {0, horizon // 2, horizon - 1}:
        assert rms(result.value(x[:, None], t=t) - drift_value(x, horizon - t)) < 0.4


@pytest.mark.usefixtures("small_networks")
@pytest.mark.parametrize(
    ("features", "discrete"), [("auto", False), ("auto", True), ("tile", True), (line, False)]
)
def test_off_policy_with_any_features_and_actions_and_their_files(features, discrete, tmp_path):
    def policy(obs):
        return np.tile([0.25, 0.75], (len(obs), 1)) if discrete else np.full((len(obs), 1), 0.1)

    policy = gl.StochasticPolicy(policy, batch=True) if discrete else gl.BatchPolicy(policy)
    data, x = drift(1, discrete=discrete, episodes=150, length=12), np.linspace(-0.4, 0.6, 6)
    result = gl.evaluate_transitions(data, policy=policy, gamma=1, horizon=10, features=features)
    low, high = result.start_interval
    assert low < drift_value(0, 10, 0.1) < high < low + 5
    times, actions = np.array([0, 2, 4, 6, 8, 9]), data.actions[:6]
    assert rms(result.value(x[:, None], t=times) - drift_value(x, 10 - times, 0.1)) < 0.4
    push = 0.4 * actions - 0.2 if discrete else actions[:, 0]
    q = x + drift_value(0.8 * x + push, 9 - times, 0.1)
    assert rms(result.q_value(x[:, None], actions, t=times) - q) < 0.45
    assert result.covers([[0.0], [50.0]], t=9).tolist() == [True, False]

    result.save(tmp_path / "run.npz")
    loaded = gl.load(
        tmp_path / "run.npz", policy=policy, features=line if features is line else None
    )
    for method, arguments in ("value", ()), ("q_value", (actions,)):
        old, new = (getattr(r, method)(x[:, None], *arguments, t=times) for r in (result, loaded))
        assert_allclose(new, old)
    assert "horizon 10" in str(loaded)
    assert "step 0" in panels(loaded)[0].get_title()


@pytest.mark.parametrize("options", [{"l1": 1e-6}, {"trace_decay": 0.5}])
def test_l1_and_traces_use_lpd(options):
    result = gl.evaluate_transitions(drift(0), gamma=1, horizon=10, features=line, **options)
    assert result.n_iter > 0
    assert_allclose(result.value([[1.0]] * 3, t=[0, 5, 9]), drift_value(1, np.r_[10, 5, 1]), 0.1)


@pytest.mark.parametrize("form", ["on-policy", "ratios", "Q fit"])
@pytest.mark.parametrize("spread", [1, 1000])
def test_batches_give_what_the_whole_log_gives(form, spread, monkeypatch):
    # Without a known range the table grows as batches find new states.
    data = lake_log(form)[:12_000]
    if spread > 1:
        data = changed(data, obs=spread * data.obs, next_obs=spread * data.next_obs)
    policy = gl.StochasticPolicy(lambda obs: TARGET[obs // spread], batch=True)
    options = {"policy": None if form == "on-policy" else policy, "gamma": 1, "horizon": 12}
    whole = gl.evaluate_transitions(data, **options)
    monkeypatch.setattr("gtd_lpd.mspbe.prepared.batch_size", lambda *_: 1500)
    parts = gl.evaluate_transitions(data, **options)
    assert_allclose(parts.weights, whole.weights, atol=1e-9)
    for name in "start_value", "monte_carlo_return", "n_episodes", "n_transitions":
        assert getattr(parts, name) == pytest.approx(getattr(whole, name))


@pytest.mark.usefixtures("small_networks")
def test_learned_features_in_batches(monkeypatch):
    monkeypatch.setattr("gtd_lpd.data.episodes.MAX_BATCH", 2500)
    data, x = drift(0), np.linspace(-0.7, 0.7, 9)
    result = gl.evaluate_transitions(data, gamma=1, horizon=10)
    assert (result.n_episodes, result.n_transitions) == (300, 6000)
    assert rms(result.value(x[:, None], t=7) - drift_value(x, 3)) < 0.3


def test_the_estimator_and_the_command(capsys):
    data = lake_log("on-policy")
    estimator = gl.MSPBEEstimator(gamma=1, horizon=9).fit(data)
    truth = (backward_induction(LAKE, TARGET, 1, 9) * TARGET).sum(axis=2)
    assert_allclose(estimator.predict(FROZEN, t=6), truth[6, FROZEN], atol=0.04)
    flags = ["--policy", "reference", "--horizon", "9", "--n-steps", "5000", "--seed", "0"]
    main(["evaluate", "FrozenLake-v1", *flags])
    summary = capsys.readouterr().out
    assert "horizon 9" in summary and "direct solve (backward induction)" in summary


def test_graph():
    table = graph.measure(4)
    sampling = table.pop("weighted importance sampling")[0]
    for error, covered, _, _ in table.values():
        assert error < 0.05 < sampling and covered >= 0.75


@pytest.mark.usefixtures("small_networks")
@pytest.mark.parametrize("features", ["auto", line])
def test_a_horizon_beyond_the_episodes_warns(features):
    with pytest.warns(gl.EvaluationWarning, match="horizon of 40 .* at most 20"):
        result = gl.evaluate_transitions(drift(0), gamma=1, horizon=40, features=features)
    assert -5 < result.start_interval[0] < 0 < result.start_interval[1] < 5


def test_but_not_if_they_terminate_or_the_discount_has_faded():
    assert not gl.evaluate_transitions(drift(0), gamma=0.5, horizon=40, features=line).diagnostics
    env = gym.make("gtd_lpd_envs:BoyanChain-v0")
    result = gl.evaluate_policy(env, lambda obs: 0, gamma=1, horizon=500, n_steps=3000, seed=0)
    assert not result.diagnostics and result.start_value == pytest.approx(-24, abs=0.5)


@pytest.mark.usefixtures("small_networks")
def test_an_ending_seen_only_after_the_horizon_might_come_before_it():
    rng = np.random.default_rng(0)
    lengths = 10 + rng.geometric(0.02, 40)
    ends, obs = np.zeros(lengths.sum(), bool), rng.normal(size=(lengths.sum() + 1, 1))
    ends[lengths.cumsum() - 1] = True
    steps = {"obs": obs[:-1], "next_obs": obs[1:], "actions": None, "rewards": np.ones(len(ends))}
    data = gl.Transitions(**steps, terminated=ends, truncated=np.zeros_like(ends))
    with ignoring("disagrees"):
        low, high = gl.evaluate_transitions(data, gamma=1, horizon=10).start_interval
    assert 9 < low < 9.9 and high >= 10


@pytest.mark.parametrize("kind", ["words", "dict", "large ids", "flags", "images"])
def test_any_observations(kind, tmp_path):
    convert = {
        "words": lambda s: [f"s{i}" for i in s],
        "dict": lambda s: {"row": s // 4, "column": s % 4},
        "large ids": lambda s: 2**60 + s,
        "flags": lambda s: np.eye(12, dtype=bool)[s],
        "images": lambda s: np.eye(12, dtype=np.uint8)[s].repeat(48, axis=1).reshape(-1, 24, 24),
    }[kind]
    data, states = random_chain(0, n=1500), np.arange(12)
    other = changed(data, obs=convert(data.obs), next_obs=convert(data.next_obs))
    plain, result = (gl.evaluate_transitions(d, gamma=0.9, horizon=300) for d in (data, other))
    result.save(tmp_path / "run.npz")
    values = gl.load(tmp_path / "run.npz").value(convert(states), t=297)
    assert_allclose(values, plain.value(states, t=297), rtol=1e-4)


def test_bad_input():
    data = random_chain(0)
    for horizon, error in (0, ValueError), (2.5, TypeError), (True, TypeError), (10**9, ValueError):
        with pytest.raises(error, match="horizon"):
            gl.evaluate_transitions(data, horizon=horizon)
    with pytest.raises(ValueError, match="horizon=H"):
        gl.evaluate_transitions(drift(0), gamma=1, features=line)
    result = gl.evaluate_transitions(data, horizon=5)
    for t in -1, 5, [0, 7]:
        with pytest.raises(ValueError, match="t must be from 0 to 4"):
            result.value([0, 1], t=t)
    for t in 1.5, None, True, "1":
        with pytest.raises(TypeError, match="t must be an integer"):
            result.covers([0, 1], t=t)
    with pytest.raises(ValueError, match="2 observations, but t has shape"):
        result.value([0, 1], t=[0, 1, 2])
    assert result.value([], t=1).shape == (0,)
    with pytest.raises(ValueError, match="t needs a fit with horizon"):
        gl.evaluate_transitions(data).value([0], t=1)


def test_the_allowance_matches_the_bias_from_reusing_steps():
    # In each of 150 states, a step pays 1 and ends with chance 0.3, or else stays.
    truth, found = 1 - 0.7**10, []
    for seed in range(8):
        rng = np.random.default_rng(seed)
        ended = rng.random(3000) < 0.3
        ended[-1] = True
        obs = rng.integers(150, size=3000)[np.cumsum(ended) - ended]
        log = {"obs": obs, "next_obs": obs, "action": 0 * obs, "reward": 1.0 * ended}
        result = gl.evaluate_transitions(
            log | {"terminated": ended}, policy=lambda obs: 0, gamma=1, horizon=10
        )
        found.append((truth - result.start_value, result.allowance[1]))
    bias, allowance = np.mean(found, axis=0)
    assert 0 < bias / 2 < allowance < bias + 0.02
