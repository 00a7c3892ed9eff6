"""Which route is taken, and the simulator's values against exact ones."""

import json

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest

import gtd_lpd as gl
from gtd_lpd.cli import main
from gtd_lpd.estimators.simulator.model import Simulator
from gtd_lpd.mspbe.solver.system import Settings
from gtd_lpd_envs import exact_values, reference_policy
from tests.oracles import changed, ignoring, random_chain, rms, steered, steered_value

PUSH = gl.BatchPolicy(lambda obs: np.full((len(obs), 1), 0.2))


def holds(result, truth):
    return result.start_interval[0] < truth < result.start_interval[1]


@pytest.fixture(scope="module")
def log():
    return steered(0, episodes=100)


def test_predictable_steps_get_the_simulator_and_the_summary_says_why(log):
    simulated = gl.evaluate_transitions(log, policy=PUSH, gamma=0.9)
    assert holds(simulated, steered_value(0, 0.2)) and simulated.covered
    assert rms(simulated.value(log.obs) - steered_value(log.obs[:, 0], 0.2)) < 0.3
    assert simulated.n_iter > 0 and simulated.converged
    text = " ".join(str(simulated).split())
    assert "route simulator, as a model leaves" in text and "(under 20%)" in text
    assert set(simulated.estimates) == {"fit", "simulator"}
    # These describe the log, and not the simulation.
    assert (simulated.n_transitions, simulated.n_episodes) == (4000, 100)
    assert simulated.mean_episode_return == pytest.approx(log.rewards.sum() / 100)


@pytest.mark.usefixtures("small_networks")
@pytest.mark.parametrize("options", [{"tol": 1e-5}, {"solver": "lstd"}], ids=str)
def test_solver_options_keep_the_fallback_to_a_stronger_prior(log, options, monkeypatch):
    def fit(**given):
        return gl.evaluate_transitions(log, policy=PUSH, gamma=0.9, off_policy="direct", **given)

    weakest = fit(**options).settings["prior"]
    # No prior but the last, which has no such limit, can be solved in one iteration.
    monkeypatch.setattr("gtd_lpd.mspbe.fit.ROUGH", Settings(max_iter=1))
    default, given = fit(), fit(**options)
    assert given.settings["prior"] == default.settings["prior"] > weakest
    assert given.start_value == pytest.approx(default.start_value, abs=0.01 * default.noise)


def test_states_that_jump_get_a_direct_fit():
    rng, n = np.random.default_rng(0), 3000
    actions, centres = rng.integers(2, size=n), rng.normal(size=(8, 5))
    states = np.append(0, rng.integers(4, size=n) + 4 * actions)
    obs = rng.normal(centres[states], 0.05)
    steps = {"obs": obs[:-1], "next_obs": obs[1:], "action": actions, "reward": states[1:] / 7}
    steps |= {"terminated": np.zeros(n, bool), "truncated": np.arange(n) % 30 == 29}
    result = gl.evaluate_transitions(steps, policy=lambda obs: 1, gamma=0.5)
    assert result.settings["route"] == "direct" and "(over 20%)" in result.settings["reason"]
    assert holds(result, 2 * 5.5 / 7) and "simulator" not in result.estimates


@pytest.mark.usefixtures("small_networks")
@pytest.mark.parametrize(
    ("features", "route"), [("auto", "table"), (lambda obs: np.c_[obs**0, obs], "fixed features")]
)
def test_tables_and_named_features_are_fitted_to_the_log(features, route):
    with ignoring("disagrees"):
        result = gl.evaluate_transitions(
            random_chain(0, n=2000), policy="random", features=features
        )
    assert result.settings["route"] == route and "simulator" not in result.estimates


@pytest.mark.usefixtures("small_networks")
@pytest.mark.parametrize("features", ["auto", "tile"])
def test_a_finite_env_in_a_simulator(features):
    env, states = gym.make("FrozenLake-v1"), np.arange(16)
    target = reference_policy("FrozenLake-v1").batch_probabilities(states)
    log = gl.collect(env, 0.5 * target + 0.125, n_steps=8000, seed=0)
    options = {"gamma": 0.9, "off_policy": "simulator", "features": features}
    with ignoring("disagrees"):
        result = gl.evaluate_transitions(log, policy=target, **options)
    assert holds(result, exact_values(env, target, 0.9)[0]) and np.ptp(result.start_interval) < 0.1
    assert set(result.estimates) >= {"simulator", "doubly_robust"}


@pytest.mark.usefixtures("small_networks")
def test_words_in_states_and_actions_with_a_horizon():
    # A tank gains 1 when filled, loses 0.5 a step while its pump is on, and pays its level.
    rng, rows = np.random.default_rng(0), []
    for tank in range(300):
        level, pump = rng.uniform(0, 4), rng.choice(["on", "off"])
        for _ in range(8):
            action = rng.choice(["fill", "switch"])
            before = level, pump
            level += (action == "fill") - 0.5 * (pump == "on")
            pump = pump if action == "fill" else {"on": "off", "off": "on"}[pump]
            rows.append((tank, *before, action, before[0], level, pump))
    table = pd.DataFrame(
        rows, columns=["episode", "level", "pump", "action", "reward", "then", "pump then"]
    )
    result = gl.evaluate_transitions(
        table,
        policy=lambda obs: "switch" if obs[1] == "on" else "fill",
        columns={"obs": ["level", "pump"], "next_obs": ["then", "pump then"]},
        last_row="truncated",
        gamma=1,
        horizon=4,
    )
    assert result.settings["route"] == "simulator"
    assert holds(result, 4 * 2 + (6 + 1.5) / 2) and np.ptp(result.start_interval) < 2.5
    values = result.value([(2.0, "off"), (2.0, "on"), (2.0, "off")], t=[0, 0, 2])
    np.testing.assert_allclose(values, [14, 9.5, 5], atol=0.5)


@pytest.mark.usefixtures("small_networks")
def test_dict_actions():
    log = steered(0, size=2, episodes=100)
    switch = np.random.default_rng(1).integers(2, size=len(log))
    log = changed(log, actions={"push": log.actions, "fee": switch}, rewards=log.rewards - switch)
    result = gl.evaluate_transitions(
        log, policy=lambda obs: {"push": [0.2, 0.2], "fee": 1}, gamma=0.9, off_policy="simulator"
    )
    assert holds(result, steered_value(0, 0.2) - 10) and np.ptp(result.start_interval) < 2


@pytest.mark.usefixtures("small_networks")
def test_real_steps_correct_a_wrong_simulator(log, monkeypatch):
    step = Simulator.step

    def generous(self, *arguments):
        found = step(self, *arguments)
        return found._replace(reward=found.reward + 0.5)

    monkeypatch.setattr(Simulator, "step", generous)
    result = gl.evaluate_transitions(log, policy=PUSH, gamma=0.9)
    assert result.settings["correction"] == pytest.approx(-0.5 / (1 - 0.9), abs=0.4)
    assert result.start_value == pytest.approx(steered_value(0, 0.2), abs=0.4)


@pytest.mark.usefixtures("small_networks")
def test_a_comparison_learns_once_and_matches_separate_calls(log, monkeypatch):
    log = log[:2000]
    alone = gl.evaluate_transitions(log, policy=PUSH, gamma=0.9)
    calls, learn = [], Simulator.learn
    monkeypatch.setattr(Simulator, "learn", lambda *given: calls.append(1) or learn(*given))
    found = gl.compare_policies(log, {"push": PUSH, "pull": lambda obs: [-0.2]}, gamma=0.9)
    assert len(calls) == 1 and found.ranking == ["push", "logged", "pull"]
    assert found.results["push"].to_dict() == alone.to_dict() and found.winner == "push"
    assert "Route: simulator, as a model leaves" in str(found)
    low, high = found.difference("push", "pull").interval
    assert low < steered_value(0, 0.4) < high


@pytest.mark.usefixtures("small_networks")
def test_a_target_that_knows_only_logged_states_falls_back(log):
    known = {float(x): [0.2] for x in np.append(log.obs, log.next_obs)}
    options = {"policy": lambda obs: known[float(obs[0])], "gamma": 0.9}
    result = gl.evaluate_transitions(log, **options)
    assert result.settings["route"] == "direct" and "KeyError" in result.settings["reason"]
    assert holds(result, steered_value(0, 0.2))
    with pytest.raises(ValueError, match=r"policy failed in a simulated state \(KeyError"):
        gl.evaluate_transitions(log[:400], off_policy="simulator", **options)


def test_a_target_that_never_ends_has_no_value_at_gamma_1():
    log = steered(0, episodes=30, actions=lambda rng, shape: rng.integers(-1, 2, shape))
    log = changed(log, terminated=log.actions == 1, truncated=log.truncated & (log.actions != 1))
    # It is an error if no simulated episode ends, and a warning if few do.
    with pytest.raises((ValueError, gl.EvaluationWarning), match="episodes had not ended"):
        gl.evaluate_transitions(log, policy=lambda obs: 0, gamma=1, off_policy="simulator")


@pytest.mark.usefixtures("small_networks")
def test_the_flag(log, tmp_path, capsys):
    log[:800].save(tmp_path / "log.csv")
    (tmp_path / "rule.py").write_text("def push(obs):\n    return 0.1 + 0 * obs\n")
    flags = ["--policy", f"{tmp_path}/rule.py:push", "--gamma", "0.5", "--json"]
    main(["fit", str(tmp_path / "log.csv"), *flags, "--off-policy", "direct"])
    printed = json.loads(capsys.readouterr().out)
    assert printed["settings"]["route"] == "direct" and printed["covered"] is True


def test_bad_routes(log):
    with pytest.raises(ValueError, match=r"off_policy must be .*'simulator'"):
        gl.evaluate_transitions(log, policy=PUSH, off_policy="model")
    with pytest.raises(ValueError, match="pass policy,"):
        gl.evaluate_transitions(log, off_policy="simulator")
    with pytest.raises(ValueError, match="pass behavior_policy,"):
        gl.evaluate_policy("FrozenLake-v1", "random", off_policy="direct")
    with pytest.raises(ValueError, match="off_policy does not apply"):
        gl.compare_policies("FrozenLake-v1", dict.fromkeys("ab", "random"), off_policy="direct")
    wide = np.random.default_rng(0).random((200, 501))
    with pytest.raises(ValueError, match="cannot take images"):
        images = changed(log[:200], obs=wide, next_obs=wide[::-1])
        gl.evaluate_transitions(images, policy=PUSH, off_policy="simulator")


@pytest.mark.usefixtures("small_networks")
@pytest.mark.parametrize("logged", [True, False])
def test_lpd_converges_quickly_on_a_log_by_two_policies(logged):
    # Each policy keeps to its own action for a whole episode, so the ratios do not average out.
    def two_habits(rng, shape):
        return (np.arange(shape[0])[:, None] + (rng.random(shape) < 0.03)) % 2

    data = steered(0, episodes=60, length=150, actions=two_habits)
    # The state follows a wave, and shows nothing of which policy is acting.
    phases = np.random.default_rng(0).uniform(0, 2 * np.pi, 60).repeat(150)
    x, ahead = (np.sin(phases + 0.05 * (np.arange(len(data)) % 150 + k))[:, None] for k in (0, 1))
    data = changed(data, obs=x, next_obs=ahead, rewards=x[:, 0] + data.actions)
    data = changed(data, behavior_prob=np.full(len(data), 0.5) if logged else None)
    with ignoring("disagrees"):
        result = gl.evaluate_transitions(
            data, policy=lambda obs: 1, gamma=0.95, off_policy="direct", trace_decay=0.9
        )
    assert result.converged and result.n_iter < 500
    assert result.start_value == pytest.approx(20 + result.monte_carlo_return - 10, abs=2)
