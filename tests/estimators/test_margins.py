"""An interval's level, and its two parts: noise from every row, and the allowance for bias."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import gtd_lpd as gl
from gtd_lpd.cli import main
from gtd_lpd.logs import batches
from tests.oracles import ignoring

COIN = gl.StochasticPolicy(lambda state: [0.5, 0.5])


def bandit(seed, n):
    rng = np.random.default_rng(seed)
    obs, action = rng.integers(3, size=n), rng.integers(2, size=n)
    return pd.DataFrame({"obs": obs, "action": action, "reward": rng.normal(obs + action)})


@pytest.mark.parametrize("level", [0.5, 0.9, 0.999])
def test_the_level_gives_students_interval(level):
    log = bandit(0, 400)
    result = gl.evaluate_transitions(log, one_step=True, level=level)
    wanted = stats.ttest_1samp(log.reward, 0).confidence_interval(level)
    np.testing.assert_allclose(result.start_interval, wanted, atol=1e-3)
    assert result.noise == pytest.approx(np.ptp(wanted) / 2, rel=0.01) and result.level == level
    assert max(result.allowance) < 1e-3


def test_the_level_reaches_every_interval_and_every_label(tmp_path):
    log, arms = bandit(0, 2000).assign(behavior_prob=0.5), {"a": lambda s: 1, "b": lambda s: 0}
    usual, loose = (gl.compare_policies(log, arms, one_step=True, level=p) for p in (0.95, 0.8))

    def widths(found):
        every = [found.difference("a", "b"), *found.results["a"].estimates.values()]
        return np.array([np.ptp(estimate.interval) for estimate in every])

    assert len(widths(usual)) == 4
    np.testing.assert_allclose(widths(loose) / widths(usual), 1.2816 / 1.96, rtol=0.02)
    for shown in (loose, loose.results["a"]):
        shown.report(tmp_path / "report.html")
        for text in (str(shown), (tmp_path / "report.html").read_text()):
            assert "80% interval" in text and "95% " not in text
            assert "noise" in text and "allowance for bias" in text
    assert "80% interval" in loose.plot(tmp_path / "plot.png").axes[0].get_xlabel()


def test_the_flag_and_the_saved_file(tmp_path, capsys):
    bandit(0, 300).to_csv(path := tmp_path / "log.csv", index=False)
    flags = ["--one-step", "--policy", "random", "--json", "--out", str(tmp_path / "run.npz")]
    assert main(["fit", str(path), *flags, "--level", "0.9"]) == 0
    printed, loaded = json.loads(capsys.readouterr().out), gl.load(tmp_path / "run.npz")
    assert (loaded.level, loaded.noise, loaded.observational) == (0.9, printed["noise"], True)
    assert loaded.allowance == tuple(printed["allowance"])
    assert main(["fit", str(path), *flags, "--level", "95"]) == 1
    assert "--level must be between 0 and 1" in capsys.readouterr().err


@pytest.mark.parametrize("level", [0, 1, 95, -0.1, float("nan"), "0.9", None])
def test_bad_levels(level):
    with pytest.raises((ValueError, TypeError), match="level must"):
        gl.evaluate_transitions(bandit(0, 50), one_step=True, level=level)


@pytest.fixture
def small_batches(monkeypatch):
    monkeypatch.setattr("gtd_lpd.data.episodes.MAX_BATCH", 500)
    monkeypatch.setattr(batches, "BATCH_ROWS", 700)


@pytest.mark.usefixtures("small_batches")
@pytest.mark.parametrize("policy", [None, COIN])
@pytest.mark.parametrize("row", [10, 1700, 3999])
def test_a_rare_reward_is_in_the_noise_wherever_it_lies(tmp_path, policy, row):
    log = bandit(0, 4000)
    log.loc[row, "reward"] = 4000.0
    log.to_parquet(tmp_path / "log.parquet")
    for source in log, tmp_path / "log.parquet":
        with ignoring("disagrees"):
            result = gl.evaluate_transitions(source, policy=policy, one_step=True)
        assert result.noise == pytest.approx(1.96 * stats.sem(log.reward), rel=0.1)


@pytest.mark.usefixtures("small_batches")
def test_one_lucky_row_names_no_winner(tmp_path):
    log = bandit(0, 4000)
    log.loc[log.index[log.action == 0][-1], "reward"] = 6000.0
    log.to_parquet(tmp_path / "log.parquet")
    arms = {"lucky": lambda state: 0, "better": lambda state: 1}
    with ignoring("disagrees"):
        found = gl.compare_policies(tmp_path / "log.parquet", arms, one_step=True)
    assert found.ranking[0] == "lucky" and not found.beats("lucky", "better")


@pytest.mark.usefixtures("small_batches")
@pytest.mark.parametrize("horizon", [None, 10])
def test_a_long_run_has_the_noise_of_all_its_episodes(monkeypatch, horizon):
    monkeypatch.setattr("gtd_lpd.data.episodes.MAX_BATCH", 500)
    run = {"n_steps": 6000, "seed": 0}
    options = {"behavior_policy": "random", "gamma": 0.9, "horizon": horizon}
    walk = np.tile([0.1, 0.4, 0.4, 0.1], (16, 1))
    with ignoring("disagrees|coverage"):
        streamed = gl.evaluate_policy("FrozenLake-v1", walk, **run, **options)
        monkeypatch.undo()
        whole = gl.evaluate_policy("FrozenLake-v1", walk, **run, **options)
    assert streamed.start_value == pytest.approx(whole.start_value, rel=0.01)
    assert streamed.noise == pytest.approx(whole.noise, rel=0.1)


def test_the_allowance_holds_the_bias_of_features_that_are_too_coarse():
    # The target keeps to the states that pay, and a constant cannot tell them from the others.
    rng, n = np.random.default_rng(0), 2000
    actions = rng.integers(2, size=n)
    episode, stage = np.divmod(np.arange(n), 2)
    x = rng.normal(stage * np.roll(actions, 1), 0.1)
    log = {"episode": episode, "obs": np.c_[stage, x], "action": actions, "reward": x}
    options = {"policy": lambda obs: 1, "gamma": 1, "last_row": "terminated"}
    with ignoring("disagrees"):
        result = gl.evaluate_transitions(
            log, features=lambda obs: np.ones((len(obs), 1)), **options
        )
    assert result.start_value + result.noise < 1 - 0.1
    assert result.start_interval[1] > 1 and result.allowance[1] > result.allowance[0]
    assert "Richer ones give" in result.diagnostics[-1]


def test_a_peaked_response_is_found_and_more_data_narrow_both_margins():
    def fit(n):
        rng = np.random.default_rng(0)
        x = rng.uniform(-1, 1, (n, 2))
        dose = rng.normal(0, 0.5, n)
        log = {
            "obs": x,
            "action": dose,
            "reward": rng.normal(x[:, 1] - 10 * abs(dose - x[:, 0] / 2)),
        }
        best = gl.BatchPolicy(lambda obs: obs[:, 0] / 2)
        return gl.evaluate_transitions(log, policy=best, one_step=True)

    few, many = fit(600), fit(6000)
    assert abs(few.start_value) < 0.5 and abs(many.start_value) < 0.15
    assert many.noise < few.noise / 2 and sum(many.allowance) < sum(few.allowance)
    assert np.ptp(many.start_interval) < np.ptp(few.start_interval) / 2
