import json
import pickle
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
from sklearn.decomposition import PCA

import gtd_lpd as gl
from gtd_lpd.features import SmoothFeatures
from tests.oracles import changed, ignoring, linear_system, random_chain

SAVED = Path(__file__).parent / "format_1"
LATER = sorted(Path(__file__).parent.glob("format_[2-9]/*.npz"))


@pytest.fixture(scope="module")
def result(car):
    return gl.evaluate_transitions(car, features="tile")


def test_the_summary_has_the_figures(result):
    text = str(result)
    for part in (
        f"{result.start_value:.4g}",
        "95% interval",
        "8 tilings of 10 x 10",
        "20,000 steps",
    ):
        assert part in text
    assert f"LPD in {result.mode} mode, converged" in text


def test_held_out_error_sees_overfitting(car):
    noisy = changed(car, rewards=np.random.default_rng(0).normal(size=len(car)))
    with pytest.warns(gl.EvaluationWarning) as caught:
        fine = gl.evaluate_transitions(noisy, gamma=0.0, features=gl.TileCoder(2, 200), prior=0.01)
    assert fine.holdout_error > 1.15 * fine.holdout_spread
    assert any("outside the rest of the data" in str(warning.message) for warning in caught)
    coarse = gl.evaluate_transitions(noisy, gamma=0.0, features=gl.TileCoder(1, 3))
    assert coarse.holdout_error == pytest.approx(1.0, abs=0.03)


@pytest.mark.usefixtures("small_networks")
def test_a_scalar_observation_outside_the_data_is_flagged():
    data, _ = linear_system(1, seed=0, episodes=15)
    scalar = changed(data, obs=data.obs[:, 0], next_obs=data.next_obs[:, 0])
    result = gl.evaluate_transitions(scalar, gamma=0.9)
    np.testing.assert_array_equal(result.covers([0.0, 50.0]), [True, False])


def test_an_empty_batch_has_no_values(result):
    assert result.value(np.zeros((0, 2))).shape == (0,)


def test_states_outside_the_data_are_flagged(result):
    obs = [[-0.5, 0.0], [5.0, 0.0], [0.5, -0.07]]
    np.testing.assert_array_equal(result.covers(obs), [True, False, False])
    with pytest.warns(gl.EvaluationWarning, match="2 of 3 observations are outside the data"):
        assert np.isfinite(result.value(obs)).all()


@pytest.mark.parametrize(
    ("obs", "message"),
    [
        ([-0.5, 0.0], r"obs: expected a batch of shape \(n, 2\), got \(2,\); put a single one in"),
        (np.zeros((4, 3)), r"got \(4, 3\)"),
        ([[0.0, 0.0], [np.nan, 0.0]], "obs must be finite, but observation 1"),
    ],
)
def test_bad_observations(result, obs, message):
    with pytest.raises(ValueError, match=message):
        result.value(obs)


@pytest.mark.usefixtures("small_networks")
@pytest.mark.parametrize("features", ["auto", "tile", "pca", SmoothFeatures(50)])
def test_a_saved_result_works_alone(car, features, tmp_path):
    with ignoring("disagrees"):
        result = gl.evaluate_transitions(car[:5000], features=features)
    result.save(tmp_path / "run")
    assert [path.name for path in tmp_path.iterdir()] == ["run"]
    for copy in (gl.load(tmp_path / "run"), pickle.loads(pickle.dumps(result))):
        np.testing.assert_array_equal(copy.value(car.obs[:5000]), result.value(car.obs[:5000]))
        assert copy.to_dict() == result.to_dict() and str(copy) == str(result)


@pytest.mark.parametrize("path", sorted(SAVED.glob("*.npz")), ids=lambda path: path.stem)
def test_files_of_format_1_still_open(path):
    expected = json.loads((SAVED / "values.json").read_text())[path.stem]
    result = gl.load(path)
    np.testing.assert_allclose(result.value(expected["obs"]), expected["values"], rtol=1e-9)
    assert "start value" in str(result)


@pytest.mark.parametrize("path", LATER, ids=lambda path: path.stem)
def test_files_of_later_formats_still_open(path, tmp_path):
    then = json.loads((path.parent / "values.json").read_text())[path.stem]
    policy = then["actions"] and (lambda obs: then["action"])
    gl.load(path).save(tmp_path / "again.npz")
    for result in (gl.load(each, policy=policy) for each in (path, tmp_path / "again.npz")):
        obs = then["obs"] or result._samples.states[:2]  # images are not written out twice
        np.testing.assert_allclose(result.value(obs), then["values"], rtol=1e-6)
        if policy:
            np.testing.assert_allclose(
                result.q_value(then["obs"], then["actions"]), then["q"], 1e-6
            )
        assert (result.start_value, result.covered) == (then["start"], then["covered"])
        assert (result.level, result.noise) == (then.get("level", 0.95), then.get("noise"))
        assert list(result.allowance or ()) == then.get("allowance", [])
        assert result.observational == ("hidden cause" in str(result))
        assert "start value" in str(result)


def test_own_features_are_taken_back(tmp_path):
    data, _ = linear_system(3, seed=0, episodes=50)
    path, pca = tmp_path / "run.npz", PCA(2).fit(data.obs)
    result = gl.evaluate_transitions(data, gamma=0.9, features=pca)
    result.save(path)
    bare = gl.load(path)
    np.testing.assert_array_equal(bare.weights, result.weights)
    bare.plot(tmp_path / "run.png")
    with pytest.raises(ValueError, match=r"load\(path, features=...\)"):
        bare.value(data.obs)
    for features in (pca, result.featurizer):
        values = gl.load(path, features=features).value(data.obs)
        np.testing.assert_array_equal(values, result.value(data.obs))
    with pytest.raises(ValueError, match="does not reproduce the values"):
        gl.load(path, features=lambda obs: obs)
    with pytest.raises(ValueError, match="gave 6 columns, but the fit has 3"):
        gl.load(path, features=lambda obs: np.c_[obs, obs])


def test_files_that_are_not_results(result, tmp_path):
    path = tmp_path / "run.npz"
    result.save(path)
    whole, arrays = path.read_bytes(), dict(np.load(path))
    for content in (b"", b"obs,reward\n", whole[: len(whole) // 2], whole[:200] + whole[300:]):
        path.write_bytes(content)
        with pytest.raises(ValueError, match=r"run\.npz is not a saved result"):
            gl.load(path)
    cases = [
        (arrays | {"format": 6}, "has format 6, and this gtd-lpd reads up to 5"),
        (arrays | {"settings": "{}"}, "damaged"),
        (arrays | {"weights": np.array([{}])}, "allow_pickle"),
    ]
    for content, message in cases:
        np.savez(path, **content)
        with pytest.raises(ValueError, match=message):
            gl.load(path)
    random_chain(0).save(path)
    with pytest.raises(ValueError, match="for a log, use read_transitions"):
        gl.load(path)


def test_the_plot_shows_the_results_own_numbers(result):
    figure = result.plot()
    surface, _, curve = figure.axes[:3]
    values = surface.collections[0].get_array()
    assert values.min() < result.start_value < values.max() and values.mask.any()
    np.testing.assert_array_equal(curve.lines[0].get_xydata(), result.history)
    plt.close(figure)


def test_plot_arguments(result, tmp_path):
    assert result.plot(tmp_path / "a.svg", dims=(1, 0)).axes[0].get_xlabel() == "obs[1]"
    assert b"<svg" in (tmp_path / "a.svg").read_bytes()
    with pytest.raises(ValueError, match="dims must be two indices from 0 to 1"):
        result.plot(dims=(0, 2))
    with pytest.raises(ValueError, match=r"use \.png"):
        result.plot(tmp_path / "a.doc")
