import re

import gymnasium as gym
import numpy as np
import pytest

import gtd_lpd as gl
from gtd_lpd.cli import main
from gtd_lpd.features import LearnedFeatures
from tests.oracles import ignoring


def toil(lengths, ending="truncated"):
    """Episodes that cost about 1 a step, wherever they are."""
    rng, n = np.random.default_rng(0), sum(lengths)
    last, states = np.isin(np.arange(n), np.cumsum(lengths) - 1), rng.integers(3, size=n + 1)
    ends = {
        "terminated": last & (ending == "terminated"),
        "truncated": last & (ending != "terminated"),
    }
    steps = {"obs": states[:-1], "next_obs": states[1:], "actions": rng.integers(2, size=n)}
    return gl.Transitions(**steps, rewards=rng.normal(-1, 0.1, n), **ends)


def brief():
    return gym.make("MountainCar-v0", max_episode_steps=10)


def advised_horizon(shown):
    found = re.findall(r"horizon=(\d+)", str(shown))
    assert len(found) <= 1
    return int(found[0]) if found else None


@pytest.mark.parametrize("options", [{}, {"policy": "random"}, {"features": "tile"}], ids=str)
def test_following_the_line_on_a_time_limit_closes_the_gap(options, tmp_path):
    log = toil([20] * 40)
    result = gl.evaluate_transitions(log, **options)
    assert result.start_value < 5 * result.monte_carlo_return and not result.diagnostics
    result.save(tmp_path / "run.npz")
    assert advised_horizon(result) == advised_horizon(gl.load(tmp_path / "run.npz")) == 20
    within = gl.evaluate_transitions(log, horizon=20, **options)
    assert within.start_value == pytest.approx(result.monte_carlo_return, rel=0.01)
    assert "time limit" not in str(within)


@pytest.mark.parametrize(
    ("lengths", "ending", "options", "limit"),
    [
        ([20] * 40, "truncated", {"gamma": 0.5}, None),  # the discount has faded by then
        ([20] * 40, "truncated", {"horizon": 10}, None),
        ([20] * 40, "truncated", {"horizon": 30}, 20),
        ([20] * 40, "terminated", {}, None),
        ([*range(5, 25)] * 2, "truncated", {}, None),  # no one horizon would close this gap
    ],
)
def test_only_a_time_limit_that_explains_a_gap_is_named(lengths, ending, options, limit):
    with ignoring("longer than the data"):
        assert advised_horizon(gl.evaluate_transitions(toil(lengths, ending), **options)) == limit


def test_a_gap_between_two_policies_is_not_put_down_to_the_limit():
    log = toil([20] * 40)
    log.rewards[log.actions == 1] = 0
    result = gl.evaluate_transitions(log, policy=lambda obs: 1)
    assert result.start_value - result.monte_carlo_return > 5 and not advised_horizon(result)


@pytest.mark.usefixtures("no_matplotlib")
def test_a_streamed_run_and_a_comparison_name_the_limit(monkeypatch, tmp_path):
    monkeypatch.setattr("gtd_lpd.data.episodes.MAX_BATCH", 400)
    run, right, left = {"n_steps": 800, "seed": 0, "features": "pca"}, lambda obs: 2, lambda obs: 0
    streamed = gl.evaluate_policy(brief, right, **run)
    for shown in streamed, gl.compare_policies(brief, {"right": right, "left": left}, **run):
        shown.report(tmp_path / "a.html")
        assert advised_horizon(shown) == 10 and "horizon=10" in (tmp_path / "a.html").read_text()


def test_the_command_names_the_flag(tmp_path, capsys):
    toil([20] * 40).save(log := tmp_path / "log.npz")
    for command in ["fit"], ["compare", "--policy", "random"]:
        assert main([*command, str(log)]) == 0
        out, err = capsys.readouterr()
        assert "pass --horizon 20." in " ".join(out.split()) and not err


def figures(result):
    """Return the summary's estimates and returns, by name."""
    return {k: float(v) for k, v in re.findall(r"(?m)^  (\S.*?)  +(\S+)  \((?!RMSE)", str(result))}


@pytest.mark.usefixtures("small_networks")
def test_the_fits_own_start_value_stands_beside_the_returns():
    log = gl.collect("CartPole-v1", "random", n_steps=1000, seed=0)
    rough = gl.evaluate_transitions(log, features=LearnedFeatures(), trace_decay=0)
    shown = figures(rough)
    assert list(shown) == ["start value", "fit's start value", "mean episode return"]
    assert shown["start value"] == pytest.approx(rough.monte_carlo_return, rel=0.02)
    starts = rough.value(log.obs[log.first]).mean()
    assert shown["fit's start value"] == pytest.approx(starts, rel=1e-3)


@pytest.mark.parametrize(
    ("policy", "names"),
    [
        (None, []),
        ("random", []),
        (lambda obs: 1, ["importance sampling", "Monte Carlo return"]),
    ],
)
def test_numbers_that_coincide_by_construction_are_shown_once(policy, names):
    rng, n = np.random.default_rng(0), 500
    obs, action = rng.integers(3, size=n), rng.integers(2, size=n)
    log = {"obs": obs, "action": action, "reward": rng.normal(obs + action)}
    log["behavior_prob"] = np.full(n, 0.5)
    result = gl.evaluate_transitions(log, policy=policy, one_step=True)
    assert list(figures(result)) == ["start value", *names]


def test_what_is_left_of_arithmetic_is_shown_as_zero():
    result = gl.evaluate_policy(brief, "random", n_steps=500, seed=0, features="tile")
    assert "held-out error 0 (RMSE; returns vary by 0)" in " ".join(str(result).split())
