"""The one trainer. What differs between its uses is the loss, the targets and the schedule."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from gtd_lpd._arrays import Array
from gtd_lpd._progress import stage
from gtd_lpd._threads import one_blas_thread
from gtd_lpd.learning.perceptron import backward, forward
from gtd_lpd.learning.soap import Soap

WEIGHT_DECAY = 0.03
LARGEST_BATCH = 1024  # rows, beyond which a step takes longer and gains no more
_RATE = 0.02
_WARM_UP = 0.05  # of the steps; the rate then falls to 0 in a straight line
_BATCHES, _SMALLEST_BATCH = 40, 32  # so that even a pass over few rows makes some progress
# Training amplifies the last bit of its data. Rounded to this share of their deviation, the data
# are the same in any units.
_RESOLUTION = 2.0**-14


class Regression(NamedTuple):
    """What one pass trains on: every row's target and present error, and how to go about it."""

    targets: Array
    errors: Array
    weight_decay: float = WEIGHT_DECAY
    largest_batch: int = LARGEST_BATCH


class Trainer:
    """Moves a network's layers in place. A *pace* is a step's share of the full learning rate."""

    def __init__(self, layers: list[Array], rate: float = _RATE, **soap: Any) -> None:
        self.layers, self.n_steps, self._rate = layers, 0, rate
        self._soaps = [Soap(layer, **soap) for layer in layers]

    def descend(
        self,
        x: Array,
        batches: Sequence[Array],
        paces: Array,
        slope: Callable[[int, Array], Array],
        weight_decay: float,
    ) -> list[Array]:
        """Take a step on each batch of rows, and return the mean layers of the later half.

        Given a batch's number and its outputs, `slope` returns the loss's gradient at them.
        """
        sums, half = [np.zeros_like(layer) for layer in self.layers], len(batches) // 2
        for i, (rows, pace) in enumerate(zip(batches, paces.tolist(), strict=True)):
            activations = forward(self.layers, x.take(rows, axis=0))
            gradients = backward(self.layers, activations, slope(i, activations[-1]))
            for soap, gradient in zip(self._soaps, gradients, strict=True):
                soap.step(gradient, self._rate * pace, weight_decay)
            for total, layer in zip(sums, self.layers, strict=True) if i >= half else ():
                total += layer
        self.n_steps += len(batches)
        return [total / (len(batches) - half) for total in sums]

    @one_blas_thread()
    def regress(
        self,
        x: Array,
        regression: Callable[[int], Regression],
        rows: Array,
        passes: int,
        rng: np.random.Generator,
        *,
        codes: sp.csr_array | None = None,
        pace: Callable[[Array], Array] | None = None,
        enough: Callable[[list[Array]], bool] | None = None,
    ) -> None:
        """Fit these rows of x by least squares, to targets that may move between passes.

        Parameters
        ----------
        regression
            Is given each pass's number.
        codes
            The prediction is the outputs' dot product with a row of these, or else the one output.
        pace
            Gives the paces from the number of passes done. By default, `warm_up_and_decay`.
        enough
            Is given what `descend` returns after each pass, and says whether to stop.
        """
        pace = pace or (lambda done: warm_up_and_decay(done / passes))
        with stage("learning features") as report:
            for done in range(passes):
                wanted = regression(done)
                count = n_batches(len(rows), wanted.largest_batch)
                paces = pace(done + (np.arange(count) + 0.5) / count)
                mean = self._least_squares(x, wanted, rows, paces, rng, codes)
                if enough and enough(mean):
                    return
                report((done + 1) / passes)

    def _least_squares(
        self,
        x: Array,
        wanted: Regression,
        rows: Array,
        paces: Array,
        rng: np.random.Generator,
        codes: sp.csr_array | None,
    ) -> list[Array]:
        y, count = wanted.targets.astype(np.float32), len(paces)
        drawn, weights = _importance_sample(np.abs(wanted.errors[rows]), rng)
        batches = [rows[drawn[i::count]] for i in range(count)]

        def slope(i: int, outputs: Array) -> Array:
            code = 1 if codes is None else codes[batches[i]].toarray()
            error = (outputs * code).sum(axis=1) - y[batches[i]]
            return (error * weights[i::count] / len(error))[:, None] * code

        return self.descend(x, batches, paces, slope, wanted.weight_decay)


def warm_up_and_decay(share: Array) -> Array:
    """Return the pace at this share of training: it warms up, and then falls to 0."""
    return np.minimum(share / _WARM_UP, (1 - share) / (1 - _WARM_UP))


def n_batches(n_rows: int, largest: int) -> int:
    """Return the number of batches in a pass."""
    return math.ceil(n_rows / np.clip(n_rows / _BATCHES, _SMALLEST_BATCH, largest))


def rounded(values: Array) -> Array:
    """Return standardised values, without the digits that depend on their units."""
    return np.round(values / _RESOLUTION) * _RESOLUTION


def _importance_sample(sizes: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    """Draw rows with large errors more often; return them, and the weights that undo the bias."""
    n, mean = len(sizes), sizes.mean(dtype=float)
    odds = (1 + sizes.astype(float) / mean) / 2 if mean > 0 else np.ones(n)
    drawn = np.searchsorted(np.cumsum(odds), np.arange(n) + rng.random()).clip(max=n - 1)
    rng.shuffle(drawn)
    return drawn, (1 / odds[drawn]).astype(np.float32)
