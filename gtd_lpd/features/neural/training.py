"""Least-squares training of a perceptron, on targets that may move between passes."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from gtd_lpd._progress import stage
from gtd_lpd.features.neural.perceptron import Array, backward, forward
from gtd_lpd.features.neural.soap import Soap

WEIGHT_DECAY = 0.03
_RATE = 0.02
_WARM_UP = 0.05  # of the steps; the rate then falls to 0 in a straight line
_BATCHES = 40  # in a pass, unless that puts their size outside the next range
_BATCH_SIZES = (32, 1024)
# Training amplifies the last bit of its data. Rounded to this share of their deviation, the data
# are the same in any units.
_RESOLUTION = 2.0**-14


class Lesson(NamedTuple):
    """What one pass trains on: every row's target and present error, and the weight decay."""

    targets: Array
    errors: Array
    weight_decay: float = WEIGHT_DECAY


class Descent:
    """Moves a network's layers in place, at a rate that warms up and then falls to 0."""

    def __init__(self, layers: list[Array], rate: float) -> None:
        self._layers, self._rate = layers, rate
        self._optimisers = [Soap(layer) for layer in layers]

    def step(self, activations: list[Array], slope: Array, share: float, decay: float) -> None:
        """Take a step, given the loss's slope at the outputs and the share of training done."""
        rate = self._rate * min(share / _WARM_UP, (1 - share) / (1 - _WARM_UP))
        gradients = backward(self._layers, activations, slope)
        for optimiser, gradient in zip(self._optimisers, gradients, strict=True):
            optimiser.step(gradient, rate, decay)


def rounded(values: Array) -> Array:
    """Return standardised values, without the digits that depend on their units."""
    return np.round(values / _RESOLUTION) * _RESOLUTION


def train(
    layers: list[Array],
    x: Array,
    lesson: Callable[[float], Lesson],
    *,
    rows: Array,
    passes: int,
    rng: np.random.Generator,
    codes: sp.csr_array | None = None,
) -> None:
    """Fit `layers` in place, on the given rows of x.

    `lesson` is told the share of the passes that are done. The prediction is the one output, or
    else the outputs' dot product with the row of `codes`.
    """
    count = math.ceil(len(rows) / np.clip(len(rows) / _BATCHES, *_BATCH_SIZES))
    descent = Descent(layers, _RATE)
    with stage("learning features") as report:
        for done in range(passes):
            targets, errors, weight_decay = lesson(done / max(passes - 1, 1))
            y = targets.astype(np.float32)
            drawn, weights = _importance_sample(np.abs(errors[rows]), rng)
            for i in range(count):
                batch, share = rows[drawn[i::count]], (done + (i + 0.5) / count) / passes
                activations = forward(layers, x[batch])
                code = 1 if codes is None else codes[batch].toarray()
                error = (activations[-1] * code).sum(axis=1) - y[batch]
                slope = (error * weights[i::count] / len(batch))[:, None] * code
                descent.step(activations, slope, share, weight_decay)
            report((done + 1) / passes)


def _importance_sample(sizes: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    """Draw rows with large errors more often; return them, and the weights that undo the bias."""
    n, mean = len(sizes), sizes.mean(dtype=float)
    odds = (1 + sizes.astype(float) / mean) / 2 if mean > 0 else np.ones(n)
    drawn = np.searchsorted(np.cumsum(odds), np.arange(n) + rng.random()).clip(max=n - 1)
    rng.shuffle(drawn)
    return drawn, (1 / odds[drawn]).astype(np.float32)
