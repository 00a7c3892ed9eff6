from itertools import pairwise

import numpy as np
import pytest

from gtd_lpd.features import NetworkFeatures
from gtd_lpd.learning.perceptron import backward, forward, input_gradients, mean_of
from tests.oracles import rms


def random_network(rng, sizes=(3, 5, 4, 2)):
    return [rng.normal(size=(a + 1, b)) for a, b in pairwise(sizes)]


@pytest.mark.parametrize("seed", range(3))
def test_gradients_match_finite_differences(seed):
    rng = np.random.default_rng(seed)
    layers, x, slope = random_network(rng), rng.normal(size=(7, 3)), rng.normal(size=(7, 2))
    moves, step = random_network(rng), 1e-7
    moved = [layer + step * move for layer, move in zip(layers, moves, strict=True)]
    change = np.sum(slope * (forward(moved, x)[-1] - forward(layers, x)[-1])) / step
    gradients = backward(layers, forward(layers, x), slope)
    assert sum(map(np.vdot, gradients, moves)) == pytest.approx(change, rel=1e-4)

    along = rng.normal(size=3)
    change = (forward(layers, x + step * along)[-1] - forward(layers, x)[-1])[:, 0] / step
    np.testing.assert_allclose(input_gradients(layers, x) @ along, change, atol=1e-4)


def test_merged_networks_give_their_mean():
    rng = np.random.default_rng(0)
    networks, x = [random_network(rng) for _ in range(3)], rng.normal(size=(7, 3))
    each = [forward(network, x)[-1] for network in networks]
    np.testing.assert_allclose(forward(mean_of(networks), x)[-1], np.mean(each, axis=0))


def test_training_makes_features_for_a_curved_function():
    X = np.random.default_rng(0).normal(size=(5000, 3))
    y = np.sin(2 * X[:, 0]) * X[:, 1]
    features = NetworkFeatures().fit(X[:4000], y[:4000]).transform(X)
    weights = np.linalg.lstsq(features[:4000], y[:4000], rcond=None)[0]
    assert rms(features[4000:] @ weights - y[4000:]) < 0.15 * y.std()
