"""The default features, which are learned from the data."""

import os
from contextlib import redirect_stderr

import numpy as np
import pytest

import gtd_lpd as gl
from gtd_lpd.features import LearnedFeatures, NetworkFeatures
from tests.oracles import changed, rms, steered, steered_value

SMALL = LearnedFeatures(NetworkFeatures(width=16, depth=2, passes=5))


@pytest.fixture(scope="module")
def data():
    return steered(0, episodes=80)


@pytest.fixture(scope="module")
def default(data):
    return gl.evaluate_transitions(data, gamma=0.9)


@pytest.fixture(scope="module")
def small(data):
    return gl.evaluate_transitions(data[:2000], gamma=0.9, features=SMALL)


def test_values_match_the_closed_form(data, default):
    truth = steered_value(data.obs[:, 0], 0.0)
    assert rms(default.value(data.obs) - truth) < 0.25 * truth.std()
    assert default.converged and not default.diagnostics


def test_the_same_data_give_the_same_weights_and_a_file_holds_them(data, default, tmp_path):
    np.testing.assert_array_equal(gl.evaluate_transitions(data, gamma=0.9).weights, default.weights)
    default.save(tmp_path / "run.npz")
    loaded = gl.load(tmp_path / "run.npz")
    np.testing.assert_array_equal(loaded.value(data.obs), default.value(data.obs))
    assert loaded.estimates == default.estimates


@pytest.mark.usefixtures("small_networks")
@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("features", ["auto", "tile", "pca"])
def test_a_fit_does_not_depend_on_units_or_offsets(data, features, seed):
    rng = np.random.default_rng(seed)
    (stretch, scale), (shift, offset) = 10 ** rng.uniform(-9, 9, 2), rng.normal(0, 1e4, 2)
    obs, next_obs = (stretch * (each + shift) for each in (data.obs, data.next_obs))
    other = changed(data, obs=obs, next_obs=next_obs, rewards=scale * (data.rewards + offset))
    plain, moved = (gl.evaluate_transitions(d, gamma=0.9, features=features) for d in (data, other))
    values = moved.value(obs) / scale - offset / (1 - 0.9)
    assert rms(values - plain.value(data.obs)) < 0.01 * values.std()


@pytest.mark.parametrize(
    "options",
    [
        {"mode": "direct"},
        {"mode": "smoothing"},
        {"mode": "sc-sc", "rho": 1e-7},
        {"l1": 1e-6},
        {"solver": "lstd"},
    ],
    ids=str,
)
def test_every_mode_works_on_them(data, small, options):
    result = gl.evaluate_transitions(data[:2000], gamma=0.9, features=SMALL, **options)
    assert result.converged and result.mode == options.get("mode", result.mode)
    values = small.value(data.obs)
    assert rms(result.value(data.obs) - values) < 0.03 * values.std()


def test_the_solve_improves_on_the_network_where_nothing_is_random():
    data = gl.collect("MountainCar-v0", lambda obs: 2 * (obs[1] >= 0), n_steps=12_000, seed=0)
    stop = np.flatnonzero(data.terminated)[[-20, -1]] + 1
    result, fresh = gl.evaluate_transitions(data[: stop[0]]), data[stop[0] : stop[1]]
    ends = np.flatnonzero(fresh.terminated)
    left = ends[np.searchsorted(ends, np.arange(len(fresh)))] - np.arange(len(fresh)) + 1
    truth = -(1 - 0.99**left) / 0.01
    alone = result.featurizer.network_values(fresh.obs)
    assert rms(result.value(fresh.obs) - truth) < rms(alone - truth) < 0.1 * truth.std()


def test_the_start_value_is_the_mean_of_complete_returns():
    data = gl.collect("CartPole-v1", "random", n_steps=3000, seed=0)
    data = data[: np.flatnonzero(data.terminated)[-1] + 1]
    result = gl.evaluate_transitions(data, features=SMALL)
    assert result.start_value == pytest.approx(result.monte_carlo_return)


def test_passes_that_would_gain_nothing_are_not_made(data):
    def first_stage(passes):
        features = LearnedFeatures(NetworkFeatures(width=16, depth=1, passes=passes))
        return gl.evaluate_transitions(data, gamma=0.9, features=features).holdout_error

    # The trial sees only the first stage, so equal errors mean that it stopped at the same pass.
    assert first_stage(12) == first_stage(16) != first_stage(2)


def test_later_batches_bring_the_weights_near_those_of_one_solve(data, default, monkeypatch):
    long = steered(1, episodes=320)
    options = {"gamma": 0.9, "features": default.featurizer, "prior": 20}
    whole = gl.evaluate_transitions(long, **options)
    alone = gl.evaluate_transitions(long[: len(long) // 4], **options)
    monkeypatch.setattr("gtd_lpd.data.episodes.MAX_BATCH", len(long) // 4)
    streamed = gl.evaluate_transitions(long, **options)
    near, far = (rms(r.value(data.obs) - whole.value(data.obs)) for r in (streamed, alone))
    assert near < 0.5 * far
    assert streamed.n_transitions == len(long) and streamed.settings["trace_decay"] > 0
    assert streamed.start_value == pytest.approx(whole.start_value, abs=0.05 * whole.noise)


def test_words_are_categories_with_no_order():
    rng = np.random.default_rng(0)
    pay = dict(zip("abcdefgh", rng.normal(size=8), strict=True))
    rows = [
        (str(word), x) for word, x in zip(rng.choice([*pay], 3000), rng.random(3000), strict=True)
    ]
    rewards = np.array([pay[word] + x for word, x in rows])
    log = {"obs": rows, "reward": rewards}
    result = gl.evaluate_transitions(log, one_step=True)
    assert rms(result.value(rows) - rewards) < 0.05 * rewards.std()


def test_a_network_of_ones_own_choosing_is_trained_on_a_copy(data):
    features = LearnedFeatures(NetworkFeatures(width=16, depth=1, passes=3), shares=(0.01,))
    result = gl.evaluate_transitions(data, gamma=0.9, features=features)
    assert len(result.weights) == 2 + 32 and not hasattr(features, "network_")


@pytest.mark.skipif(not hasattr(os, "openpty"), reason="needs a terminal")
def test_a_bar_is_drawn_on_a_terminal_only(data, capsys, monkeypatch):
    monkeypatch.setattr("gtd_lpd._progress._QUIET_SECONDS", 0)
    gl.evaluate_transitions(data, gamma=0.9, features=SMALL)
    assert capsys.readouterr().err == ""
    screen, terminal = os.openpty()
    pytest.importorskip("termios").tcsetwinsize(terminal, (24, 80))
    os.set_blocking(screen, False)
    with open(screen, "rb") as shown, open(terminal, "w") as stream, redirect_stderr(stream):
        gl.evaluate_transitions(data, gamma=0.9, features=SMALL)
        assert b"learning features" in shown.read()
