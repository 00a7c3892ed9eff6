"""A multilayer perceptron with ReLUs: its outputs and its gradients.

It is a list of layers. Each is an (inputs + 1, outputs) array whose last row holds the biases.
"""

from collections.abc import Iterator, Sequence
from functools import lru_cache
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from gtd_lpd._arrays import Array

_CHUNK = 1024  # rows whose activations stay in the cache
_KINK_SPREAD = 0.5  # of the first biases, so that the kinks do not all pass through the mean


def initial_layers(sizes: Sequence[int], rng: np.random.Generator) -> list[Array]:
    """Return a random float32 network whose outputs are 0."""
    layers = [np.zeros((fan_in + 1, fan_out), np.float32) for fan_in, fan_out in pairwise(sizes)]
    for layer in layers[:-1]:
        layer[:-1] = rng.normal(0, (len(layer) - 1) ** -0.5, layer[:-1].shape)
    layers[0][-1] = rng.normal(0, _KINK_SPREAD, sizes[1])
    return layers


def mean_of(networks: Sequence[Sequence[Array]]) -> list[Array]:
    """Return one wider network whose outputs are the mean of these networks'."""
    merged = []
    for depth, layers in enumerate(zip(*networks, strict=True)):
        weights, biases = [layer[:-1] for layer in layers], [layer[-1] for layer in layers]
        if depth == len(networks[0]) - 1:
            merged.append(np.vstack([*weights, np.sum(biases, axis=0)]) / len(layers))
        else:
            joined = block_diag(*weights) if depth else np.hstack(weights)
            merged.append(np.vstack([joined, np.concatenate(biases)]))
    return merged


def forward(layers: Sequence[Array], x: Array) -> list[Array]:
    """Return the input, each hidden layer's activations, and the outputs, in x's precision."""
    activations = [x]
    for layer in layers:
        z = activations[-1] @ layer[:-1]
        z += layer[-1]
        if layer is not layers[-1]:
            np.maximum(z, _zeros(z.shape, z.dtype) if len(z) <= _CHUNK else 0, out=z)
        activations.append(z)
    return activations


@lru_cache(maxsize=8)
def _zeros(shape: tuple[int, ...], dtype: Any) -> Array:
    """NumPy takes the maximum with an array several times as fast as with a number."""
    return np.zeros(shape, dtype)


def in_chunks(layers: Sequence[Array], x: Array) -> Iterator[tuple[slice, list[Array]]]:
    """Yield `forward` of a few rows at a time, with their place in x."""
    layers = [layer.astype(x.dtype, copy=False) for layer in layers]
    for start in range(0, len(x), _CHUNK):
        rows = slice(start, start + _CHUNK)
        yield rows, forward(layers, x[rows])


def backward(layers: Sequence[Array], activations: list[Array], slope: Array) -> list[Array]:
    """Return a loss's gradient for each layer, given its `slope` at the outputs."""
    gradients, ones = [], np.ones(len(slope), slope.dtype)
    for i in reversed(range(len(layers))):
        gradient = np.empty_like(layers[i])
        np.matmul(activations[i].T, slope, out=gradient[:-1])
        gradient[-1] = ones @ slope
        gradients.append(gradient)
        if i:
            weights = layers[i][:-1]
            # BLAS is slow at an outer product.
            slope = slope * weights.T if slope.shape[1] == 1 else slope @ weights.T
            slope *= activations[i] > 0
    return gradients[::-1]


def input_gradients(layers: Sequence[Array], x: Array) -> Array:
    """Return the first output's gradient at each row of x."""
    slope = layers[-1][:-1, 0]
    for layer, hidden in zip(layers[-2::-1], forward(layers, x)[-2:0:-1], strict=True):
        slope = (slope * (hidden > 0)) @ layer[:-1].T
    return slope
