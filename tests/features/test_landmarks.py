import numpy as np
import pytest
from scipy.spatial.distance import cdist

from gtd_lpd.features import LandmarkFeatures


@pytest.mark.parametrize("size", [1, 3, 30])
def test_each_set_shares_a_weight_of_one_among_near_landmarks(size):
    X = np.random.default_rng(size).normal(size=(600, size))
    features = LandmarkFeatures((0.05, 0.5)).fit(X[:500])
    rows = features.transform(X[500:]).toarray()
    sets = np.split(np.arange(rows.shape[1]), features.bounds_[1:-1])
    assert [len(columns) for columns in sets] == [25, 250]
    for columns in sets:
        np.testing.assert_allclose(rows[:, columns].sum(axis=1), 1)
        distances = cdist(X[500:], features.points_[columns])
        assert np.mean(rows[:, columns].argmax(axis=1) == distances.argmin(axis=1)) > 0.9


def test_the_weights_are_the_documented_ones():
    X = np.random.default_rng(0).normal(size=(130, 30))  # so wide that the search is exact
    features = LandmarkFeatures((1.0,)).fit(X[:100])
    distances = cdist(X[100:], features.points_)
    weights = np.maximum(1 - distances / np.sort(distances)[:, 6:7], 0) ** 3
    expected = weights / weights.sum(axis=1, keepdims=True)
    np.testing.assert_allclose(features.transform(X[100:]).toarray(), expected, atol=1e-6)


def test_support_is_low_only_away_from_the_data():
    X = np.random.default_rng(0).random((2000, 2))
    features = LandmarkFeatures().fit(X[:1000])
    assert features.support(X[1000:]).min() > 0
    assert features.support([[3.0, 3.0]]) == 0
