import pickle

import numpy as np
import pytest
from sklearn.base import clone
from sklearn.decomposition import PCA
from sklearn.exceptions import NotFittedError
from sklearn.kernel_approximation import RBFSampler
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import (
    KBinsDiscretizer,
    OneHotEncoder,
    PolynomialFeatures,
    StandardScaler,
)

import gtd_lpd as gl
from tests.oracles import changed, dense, linear_system, moments_by_loop, random_chain, rms


def test_it_behaves_as_a_scikit_learn_estimator():
    estimator = clone(gl.MSPBEEstimator(gamma=0.5)).set_params(gamma=0.9)
    assert repr(estimator) == "MSPBEEstimator(gamma=0.9)"
    with pytest.raises(NotFittedError):
        estimator.predict([0])
    states = np.arange(12)
    values = estimator.fit(random_chain(0)).predict(states)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(estimator)).predict(states), values)
    np.testing.assert_allclose(estimator.featurizer_.transform(states) @ estimator.weights_, values)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("features", ["auto", "onehot", OneHotEncoder()])
def test_one_hot_equals_solving_the_counted_model(seed, features):
    data = random_chain(seed)
    moves = np.zeros((12, 12))
    np.add.at(moves, (data.obs, data.next_obs), ~data.terminated)
    visits, pay = np.bincount(data.obs), np.bincount(data.obs, data.rewards)
    expected = np.linalg.solve(np.diag(visits) - 0.9 * moves, pay)
    values = gl.MSPBEEstimator(gamma=0.9, features=features).fit(data).predict(np.arange(12))
    np.testing.assert_allclose(values, expected, rtol=1e-6)


@pytest.mark.parametrize("decay", [0.0, 0.6])
@pytest.mark.parametrize("solver", ["lpd", "lstd"])
@pytest.mark.parametrize("n_tiles", [5, 22])
def test_the_prior_is_pseudo_visits_at_the_best_constant(car, decay, solver, n_tiles):
    data = car[:700]
    options = {"prior": 0.5, "trace_decay": decay, "solver": solver, "tol": 1e-9}
    fit = gl.MSPBEEstimator(features=gl.TileCoder(8, n_tiles), **options).fit(data)
    A, b, _ = moments_by_loop(data, fit.featurizer_.transform, 0.99, decay)
    constant = data.rewards.sum() / (1 - 0.99 * ~data.terminated).sum()
    expected = np.linalg.solve(700 * A + 0.5 * np.eye(len(b)), 700 * b + 0.5 * constant / 8)
    np.testing.assert_allclose(fit.weights_, expected, atol=1e-4)


def test_unvisited_tiles_predict_the_constant(car):
    fit = gl.MSPBEEstimator(features=gl.TileCoder(low=-20, high=20, n_tiles=40)).fit(car)
    constant = car.rewards.sum() / (1 - 0.99 * ~car.terminated).sum()
    assert fit.predict([[15.0, 15.0]]) == pytest.approx(constant)


def test_full_traces_give_the_mean_of_the_returns():
    data = random_chain(0)
    data = changed(data, terminated=data.terminated | data.truncated | (np.arange(600) == 599))
    returns, total = np.zeros(600), 0.0
    for t in reversed(range(600)):
        returns[t] = total = data.rewards[t] + 0.9 * total * (not data.terminated[t])
    values = gl.MSPBEEstimator(gamma=0.9, trace_decay=1.0).fit(data).predict(np.arange(12))
    np.testing.assert_allclose(values, np.bincount(data.obs, returns) / np.bincount(data.obs), 1e-6)


@pytest.mark.parametrize(
    "features",
    [
        PolynomialFeatures(2),
        make_pipeline(StandardScaler(), PolynomialFeatures(2, include_bias=False), PCA()),
        RBFSampler(gamma=0.2, n_components=40, random_state=0),
        KBinsDiscretizer(12, strategy="uniform"),
    ],
    ids=lambda features: type(features).__name__,
)
def test_scikit_learn_transformers_work_as_features(features):
    data, truth = linear_system(2, seed=0)
    fit = gl.MSPBEEstimator(gamma=0.9, features=features).fit(data)
    assert rms(fit.predict(data.obs) - truth(data.obs)) < 0.3 * truth(data.obs).std()
    values = fit.featurizer_.transform(data.obs) @ fit.weights_
    np.testing.assert_allclose(values, fit.predict(data.obs))
    assert not hasattr(features, "n_features_in_")


def test_streaming_one_long_episode_invents_no_start_states(monkeypatch):
    data = random_chain(0, n=5000)
    data = changed(
        data, next_obs=np.roll(data.obs, -1), terminated=[0] * 5000, truncated=[0] * 5000
    )
    monkeypatch.setattr("gtd_lpd.data.episodes.MAX_BATCH", 1000)
    with pytest.warns(gl.EvaluationWarning, match="No episode finished"):
        result = gl.evaluate_transitions(data, gamma=0.5)
    assert result.n_transitions == 5000
    assert result.start_value == pytest.approx(result.value(data.obs[:1])[0])


def test_a_fitted_featurizer_is_used_as_it_is(car):
    coder = gl.TileCoder(2, 4).fit(car.obs[:10])
    assert gl.MSPBEEstimator(features=coder).fit(car).featurizer_ is coder


@pytest.mark.parametrize(("size", "episodes"), [(17, 200), (100, 300)])
def test_auto_features_in_many_dimensions(size, episodes):
    data, truth = linear_system(size, seed=1, episodes=episodes)
    fresh = data.obs[-3000:]
    values = gl.MSPBEEstimator(gamma=0.9).fit(data[:-3000]).predict(fresh)
    assert rms(values - truth(fresh)) < 0.4 * truth(fresh).std()


def test_auto_features_find_the_two_dimensions_that_matter(car):
    noise = np.random.default_rng(0).normal(size=(len(car) + 1, 15))
    noisy = changed(car, obs=np.c_[car.obs, noise[:-1]], next_obs=np.c_[car.next_obs, noise[1:]])
    plain = gl.MSPBEEstimator(features=gl.TileCoder(8, 24)).fit(car).predict(car.obs)
    assert rms(gl.MSPBEEstimator().fit(noisy).predict(noisy.obs) - plain) < 0.15 * plain.std()


@pytest.mark.parametrize(
    ("features", "decay"),
    [
        (gl.TileCoder(4, 12, [-1.2, -0.07], [0.6, 0.07]), 0.0),
        (gl.TileCoder(4, 6, [-1.2, -0.07], [0.6, 0.07]), 0.5),
        (gl.TileCoder(8, 40, [-1.2, -0.07], [0.6, 0.07]), 0.5),
        (lambda obs: np.c_[np.ones(len(obs)), obs, obs**2], 0.5),
    ],
)
def test_streaming_equals_fitting_at_once(car, monkeypatch, features, decay):
    estimator = gl.MSPBEEstimator(features=features, trace_decay=decay, solver="lstd")
    whole = clone(estimator).fit(car)
    monkeypatch.setattr("gtd_lpd.data.episodes.MAX_BATCH", 6000)
    streamed = clone(estimator).fit(car)
    assert dense(streamed.weights_).shape == whole.weights_.shape
    np.testing.assert_allclose(streamed.predict(car.obs), whole.predict(car.obs), atol=1e-6)


def test_every_entry_point_sees_an_ending_that_obs_does_not_show():
    """Each episode ends after four steps, of which the last three pay 1 nine times in ten."""
    rng, n = np.random.default_rng(0), 3000
    good = np.c_[np.zeros(n, int), rng.random((n, 4)) < 0.9]
    last, obs = np.arange(4 * n) % 4 == 3, good[:, :-1].ravel()
    steps = {"obs": obs, "actions": None, "rewards": 1.0 * obs, "next_obs": good[:, 1:].ravel()}
    data = gl.Transitions(**steps, terminated=last, truncated=last & False)
    fitted = gl.MSPBEEstimator(gamma=0.5).fit(data)
    alone = fitted.predict([0])
    assert fitted.horizon_ == 4
    assert alone == pytest.approx(0.9 * (0.5 + 0.25 + 0.125), abs=0.01)
    assert alone == pytest.approx(gl.evaluate_transitions(data, gamma=0.5).value([0]))
