"""Episodes that end by the clock, and episodes that are censored."""

import numpy as np
import pandas as pd
import pytest

import gtd_lpd as gl

pytestmark = pytest.mark.usefixtures("small_networks")


def trial(seed, visits=4, pay=lambda visit, well: well, dying=0.0, patients=1500):
    """A patient is well after a visit with chance 0.9 if treated, and otherwise 0.1."""
    rng, rows = np.random.default_rng(seed), []
    for patient in range(patients):
        well = 0
        for visit in range(visits):
            treat = rng.integers(2)
            after = int(rng.random() < 0.1 + 0.8 * treat)
            rows.append((patient, well, treat, pay(visit, after)))
            well = after
            if rng.random() < dying:
                break
    return pd.DataFrame(rows, columns=["episode", "obs", "action", "reward"])


def treating(log, **options):
    options = {"gamma": 1, "last_row": "terminated"} | options
    return gl.evaluate_transitions(log, policy=lambda obs: 1, **options)


def holds(result, truth, width):
    low, high = result.start_interval
    return low - (high - low) / 4 <= truth <= high + (high - low) / 4 and high - low < width


@pytest.mark.parametrize(
    ("shape", "options", "truth"),
    [
        ({}, {}, 3.6),
        ({}, {"horizon": 4}, 3.6),
        ({}, {"horizon": 2}, 1.8),
        ({}, {"horizon": 10}, 3.6),
        ({}, {"gamma": 0.5}, 0.9 * 1.875),
        ({}, {"features": "tile"}, 3.6),
        ({"visits": 2}, {}, 1.8),
        ({"pay": lambda visit, well: 4 * well * (visit == 3)}, {}, 3.6),
        ({"dying": 0.2}, {}, 0.9 * (1 + 0.8 + 0.64 + 0.512)),
    ],
)
@pytest.mark.parametrize("logged", [{}, {"propensity": 0.5}])
def test_a_fixed_number_of_visits(shape, options, truth, logged):
    assert holds(treating(trial(0, **shape).assign(**logged), **options), truth, 0.6)


def test_values_by_visit(tmp_path):
    log = trial(1)
    extra = pd.concat([log[:4].assign(episode=-1), log[:1].assign(episode=-1), log])
    treating(extra).save(tmp_path / "run.npz")
    result = gl.load(tmp_path / "run.npz")
    assert result.value([0] * 4, t=range(4)) == pytest.approx([3.6, 2.7, 1.8, 0.9], abs=0.1)
    assert "terminate at one step number" in result.diagnostics[0]
    assert result.covers([0, 1]).tolist() == [True, False]  # Nobody is well at the first visit.


def test_visits_with_measurements():
    log = trial(2, visits=3, patients=800)
    log["obs"] += np.random.default_rng(0).normal(0, 0.2, len(log))
    assert holds(treating(log), 2.7, 0.4)


def test_visits_that_the_observations_count_need_no_clock():
    log = trial(3)
    result = treating(log.assign(obs=log["obs"] + 2 * log.groupby("episode").cumcount()))
    assert result.value([0, 6]) == pytest.approx([3.6, 0.9], abs=0.1) and not result.diagnostics


def test_episodes_that_tie_for_a_reason_need_no_clock():
    falling = gl.collect("CartPole-v1", lambda obs: 0, n_steps=3000, seed=0)
    assert gl.evaluate_transitions(falling, features="tile").settings["horizon"] is None


def test_visits_in_a_long_log(tmp_path, monkeypatch):
    log = trial(4).assign(advice=1)
    log.to_parquet(tmp_path / "log.parquet", row_group_size=500)
    whole = treating(log, horizon=3)
    monkeypatch.setattr("gtd_lpd.data.episodes.MAX_BATCH", 1000)
    monkeypatch.setattr("gtd_lpd.logs.batches.BATCH_ROWS", 1000)
    options = {"gamma": 1, "horizon": 3, "last_row": "terminated"}
    long = gl.evaluate_transitions(tmp_path, policy=gl.ColumnPolicy("advice"), **options)
    assert long.start_value == pytest.approx(whole.start_value, rel=1e-4)
    assert np.ptp(long.start_interval) == pytest.approx(np.ptp(whole.start_interval), rel=0.2)


def follow_up(seed, lose, patients=3000):
    """Patients get frail for good, and the frail die sooner. A period survived pays 1."""
    rng, rows = np.random.default_rng(seed), []
    for patient in range(patients):
        frail, died, lost, t = 0, False, False, 0
        while not (died or lost):
            died, t = rng.random() < 0.05 + 0.25 * frail, t + 1
            lost = not died and rng.random() < lose(frail, t)
            rows.append((patient, frail, float(not died), died, lost))
            frail |= rng.random() < 0.3
    return pd.DataFrame(rows, columns=["episode", "obs", "reward", "terminated", "truncated"])


FRAIL = 0.7 / (1 - 0.95 * 0.7)
SURVIVAL = 0.95 * (1 + 0.95 * 0.3 * FRAIL) / (1 - 0.95 * 0.95 * 0.7)


@pytest.mark.parametrize(
    "lose", [lambda frail, t: 0.2, lambda frail, t: 0.5 * (not frail), lambda frail, t: t == 3]
)
@pytest.mark.parametrize("options", [{}, {"last_row": "truncated"}])
def test_censoring_does_not_bias_survival(lose, options):
    log = follow_up(0, lose)
    with pytest.warns(UserWarning, match="taken from the most similar step"):
        result = gl.evaluate_transitions(log, gamma=0.95, **options)
    assert result.n_transitions == len(log) and holds(result, SURVIVAL, 0.5)


def test_a_last_step_does_not_stay_put():
    log = trial(0, visits=3).assign(reward=lambda log: log["obs"])
    with pytest.warns(UserWarning, match="taken from the most similar step"):
        result = treating(log, gamma=0.8, last_row="truncated")
    assert result.start_value == pytest.approx(0.9 * 0.8 / 0.2, abs=0.1)


def test_a_borrowed_step_keeps_what_does_not_change():
    rng, (episode, t) = np.random.default_rng(0), np.divmod(np.arange(3000), 5)
    log = pd.DataFrame({"obs:age": rng.integers(20, 90, 600)[episode], "episode": episode})
    log["obs:size"] = rng.random(600)[episode] + t / 100
    log = log.assign(reward=1, terminated=(t == 4) & (episode % 2 == 0), truncated=False)
    with pytest.warns(UserWarning, match="most similar step"):
        data = gl.read_transitions(log)
    moves = (data.next_obs - data.obs)[data.interrupted]
    np.testing.assert_allclose(moves, np.tile([0, 0.01], (300, 1)), atol=1e-6)


@pytest.mark.parametrize("paid", [0.0, 0.5])
def test_autoreset_rows_that_show_only_by_paying_nothing(paid):
    rng, t = np.random.default_rng(0), np.arange(4400) % 11
    x, rewards = (
        rng.random(4401),
        1.0 * (t < 10) * ((rng.random(4400) >= paid) | (np.arange(4400) == 0)),
    )
    log = {
        "obs": x[:-1],
        "next_obs": x[1:],
        "reward": rewards,
        "terminated": t < 0,
        "truncated": t == 9,
    }
    with pytest.warns(UserWarning, match="autoreset"):
        gl.read_transitions(log)
