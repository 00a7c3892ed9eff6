"""Least-squares training of a perceptron, on targets that may move between passes."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from gtd_lpd._arrays import Array
from gtd_lpd._progress import stage
from gtd_lpd.features.neural.perceptron import backward, forward
from gtd_lpd.features.neural.soap import Soap

WEIGHT_DECAY = 0.03
_RATE = 0.02
_WARM_UP = 0.05  # of the steps; the rate then falls to 0 in a straight line
_BATCHES = 40  # in a pass, unless that puts their size outside the next range
_BATCH_SIZES = (32, 1024)
# Training amplifies the last bit of its data. Rounded to this share of their deviation, the data
# are the same in any units.
_RESOLUTION = 2.0**-14


class Regression(NamedTuple):
    """What one pass trains on: every row's target and present error, and the weight decay."""

    targets: Array
    errors: Array
    weight_decay: float = WEIGHT_DECAY


class Optimiser:
    """Moves a network's layers in place."""

    def __init__(self, layers: list[Array], rate: float = _RATE, **soap: Any) -> None:
        self.layers, self._rate = layers, rate
        self._soaps = [Soap(layer, **soap) for layer in layers]

    def step(self, activations: list[Array], slope: Array, pace: float, decay: float) -> None:
        """Take a step at this share of the full rate, given the loss's slope at the outputs."""
        gradients = backward(self.layers, activations, slope)
        for soap, gradient in zip(self._soaps, gradients, strict=True):
            soap.step(gradient, self._rate * pace, decay)

    def run_pass(
        self,
        x: Array,
        regression: Regression,
        rows: Array,
        paces: Array,
        rng: np.random.Generator,
        codes: sp.csr_array | None = None,
    ) -> list[Array]:
        """Take a step at each pace, on about all the rows. Return the later steps' mean layers.

        The prediction is the one output, or else the outputs' dot product with the row of `codes`.
        """
        y, count = regression.targets.astype(np.float32), len(paces)
        drawn, weights = _importance_sample(np.abs(regression.errors[rows]), rng)
        sums = [np.zeros_like(layer) for layer in self.layers]
        for i, pace in enumerate(paces.tolist()):
            batch = rows[drawn[i::count]]
            activations = forward(self.layers, x.take(batch, axis=0))
            code = 1 if codes is None else codes[batch].toarray()
            error = (activations[-1] * code).sum(axis=1) - y[batch]
            slope = (error * weights[i::count] / len(batch))[:, None] * code
            self.step(activations, slope, pace, regression.weight_decay)
            for total, layer in zip(sums, self.layers, strict=True) if i >= count // 2 else ():
                total += layer
        return [total / (count - count // 2) for total in sums]


def warm_up_and_decay(share: Any) -> Any:
    """Return the pace at this share of training: it warms up, and then falls to 0."""
    return np.minimum(share / _WARM_UP, (1 - share) / (1 - _WARM_UP))


def midpoints(n_rows: int, largest: int = _BATCH_SIZES[1]) -> Array:
    """Return, for each batch of a pass, the share of the pass that is done at its middle."""
    count = math.ceil(n_rows / np.clip(n_rows / _BATCHES, _BATCH_SIZES[0], largest))
    return (np.arange(count) + 0.5) / count


def rounded(values: Array) -> Array:
    """Return standardised values, without the digits that depend on their units."""
    return np.round(values / _RESOLUTION) * _RESOLUTION


def train(
    layers: list[Array],
    x: Array,
    regression: Callable[[float], Regression],
    *,
    rows: Array,
    passes: int,
    rng: np.random.Generator,
    codes: sp.csr_array | None = None,
) -> None:
    """Fit `layers` in place, on these rows of x. `regression` is told the share that is done."""
    optimiser, within = Optimiser(layers), midpoints(len(rows))
    with stage("learning features") as report:
        for done in range(passes):
            paces = warm_up_and_decay((done + within) / passes)
            optimiser.run_pass(x, regression(done / max(passes - 1, 1)), rows, paces, rng, codes)
            report((done + 1) / passes)


def _importance_sample(sizes: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    """Draw rows with large errors more often; return them, and the weights that undo the bias."""
    n, mean = len(sizes), sizes.mean(dtype=float)
    odds = (1 + sizes.astype(float) / mean) / 2 if mean > 0 else np.ones(n)
    drawn = np.searchsorted(np.cumsum(odds), np.arange(n) + rng.random()).clip(max=n - 1)
    rng.shuffle(drawn)
    return drawn, (1 / odds[drawn]).astype(np.float32)
