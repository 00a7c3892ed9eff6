"""Training a network on a policy's own steps, for no longer than it gains.

The first stage learns the returns of all but the held-out episodes at a steady rate, until the
error on those stops falling. The second carries on with every episode while the rate falls to 0.
It learns lambda-returns, which are less noisy.
"""

from __future__ import annotations

import math
from copy import copy, deepcopy
from typing import Self

import numpy as np
from numpy.typing import NDArray

from gtd_lpd._arrays import Vector
from gtd_lpd._progress import stage
from gtd_lpd._threads import in_threads, one_blas_thread
from gtd_lpd.data.chain import Chain
from gtd_lpd.features import NetworkFeatures
from gtd_lpd.features.neural.training import Optimiser, Regression, midpoints, rounded
from gtd_lpd.mspbe.fitting.learning import averaged, scaled_rewards, weight_decay
from gtd_lpd.mspbe.solver.kernels import Scan

_GAIN = 0.15  # of the held-out error; a pass that gains less is better spent in the second stage
# The updates that each stage needs, however few steps there are to learn from.
_STEADY_UPDATES, _COOLING_UPDATES = 300, 680
_WARM_UP = 0.4  # of the first pass
_SOAP = {"memory": 0.95, "refresh": 15}  # so short a run needs an optimiser that adapts quickly
# Below this unexplained share of the returns, more updates gain more than larger batches do.
_CLEAN, _CLEAN_BATCH, _NOISY_BATCH = 0.08, 512, 1024
# Above this one, a network is at the mercy of its random draws, which a mean of several evens out.
_NOISY, _ENSEMBLE = 0.45, 3
# Lambda at these shares. Each pass carries values only about 1 / (1 - lambda) steps back, so with
# few passes it stays high unless the returns are mostly noise.
_NOISE_LEVELS, _TRACE_DECAYS = (0.03, 0.1, 0.4, 0.8), (1.0, 0.95, 0.93, 0.45)
_RESCALING_DECAY = 0.97  # nearly unbiased, and still defined where no episode terminates


class Training:
    """A network, and the steps that it learns from."""

    def __init__(self, network: NetworkFeatures, chain: Chain, gamma: float) -> None:
        self.network, self._chain, self._gamma = network, chain, gamma
        self._x = network.inputs(chain.states.reshape(len(chain.states), -1)).astype(np.float32)
        self._discount = gamma * ~chain.data.terminated
        self._rewards = scaled_rewards(network, chain, gamma)
        self._optimiser = Optimiser(deepcopy(network.layers_), **_SOAP)
        self._values, self._batch, self._passes = np.zeros(len(self._x)), _CLEAN_BATCH, 0

    @one_blas_thread()
    def begin(self) -> Self:
        """Run the first stage, on `network` itself."""
        network, held = self.network, self._chain.held_out
        if not self._rewards.any():  # the constant is exact
            return self
        rng, updates, last = np.random.default_rng(network.random_state), 0, math.inf
        returns = Scan(self._gamma * self._chain.linked)
        with stage("learning features") as report:
            for done in range(network.passes):
                rows, regression = np.flatnonzero(~held), self._regression(~held, 1.0, self._values)
                paces = np.minimum((done + midpoints(len(rows), self._batch)) / _WARM_UP, 1)
                # The mean of the last steps is about what cooling down now would give.
                network.layers_ = self._optimiser.run_pass(self._x, regression, rows, paces, rng)
                self._values, updates = network.outputs(self._x), updates + len(paces)
                self._passes += 1
                missed = returns.backward(self._rewards + self._change(self._values))[held]
                error = float(np.sqrt(np.mean(missed**2))) if len(missed) else 1.0
                network.unexplained_ = min(round(error, 2), 1.0)
                self._batch = _CLEAN_BATCH if error < _CLEAN else _NOISY_BATCH
                if updates >= _STEADY_UPDATES and error > (1 - _GAIN) * last:
                    break
                last = error
                report((done + 1) / network.passes)
        return self

    def finish(self) -> NetworkFeatures:
        """Run the second stage, and return its network. That of the first stays as it was."""
        if not self._rewards.any():
            return self.network
        members = _ENSEMBLE if self.network.unexplained_ > _NOISY else 1
        return averaged(in_threads(self._cooled, range(members)))

    def _cooled(self, member: int) -> NetworkFeatures:
        network, optimiser, values = copy(self.network), deepcopy(self._optimiser), self._values
        network.layers_, every = optimiser.layers, np.ones(len(self._chain), bool)
        rng = np.random.default_rng([network.random_state, member + 1])
        rows, within = np.flatnonzero(every), midpoints(len(every), self._batch)
        # Values that took longer to learn also take longer to settle.
        passes = max(math.ceil(_COOLING_UPDATES / len(within)), 2 * self._passes)
        passes = min(passes, network.passes)
        decay = float(np.interp(network.unexplained_, _NOISE_LEVELS, _TRACE_DECAYS))
        with stage("learning features") as report:
            for done in range(passes):
                values = network.outputs(self._x) if done else values
                regression = self._regression(every, decay, values)
                paces = 1 - (done + within) / passes
                optimiser.run_pass(self._x, regression, rows, paces, rng)
                report((done + 1) / passes)
        return network

    def _regression(self, keep: NDArray[np.bool_], decay: float, values: Vector) -> Regression:
        """Return the lambda-returns of the steps in `keep`, given each state's present value."""
        n, rescaled = len(keep), self._rescaled(keep, values)
        scan = Scan(self._gamma * decay * (self._chain.linked & keep))
        targets = rescaled[:n] + scan.backward(self._rewards + self._change(rescaled))
        return Regression(targets, targets - values[:n], weight_decay(self.network, n))

    def _rescaled(self, keep: NDArray[np.bool_], values: Vector) -> Vector:
        """Return the values with the offset and scale that LSTD gives them.

        The returns of episodes that were cut off lean on the values. Without this, an error that
        all the values share would take many passes to fade.
        """
        scan = Scan(self._gamma * _RESCALING_DECAY * (self._chain.linked & keep))
        basis = np.array([np.ones(len(values)), values])
        traces = np.array([scan.forward(each[: len(keep)] * keep) for each in basis])
        A = -traces @ np.transpose([self._change(each) for each in basis])
        b = traces @ (self._rewards + self._change(values))
        return values + rounded(np.linalg.lstsq(A, b, rcond=1e-8)[0]) @ basis

    def _change(self, values: Vector) -> Vector:
        """Return each step's discounted next value less its own."""
        return self._discount * values[self._chain.successor] - values[: len(self._chain)]
