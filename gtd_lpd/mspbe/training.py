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

from gtd_lpd._arrays import Array, Vector, flat
from gtd_lpd._threads import in_threads
from gtd_lpd.data.chain import Chain
from gtd_lpd.features import NetworkFeatures
from gtd_lpd.features.network import averaged
from gtd_lpd.features.scaling import shapes_if_wide
from gtd_lpd.learning.trainer import (
    LARGEST_BATCH,
    WEIGHT_DECAY,
    Regression,
    Trainer,
    n_batches,
    rounded,
)
from gtd_lpd.mspbe.returns import constant_and_spread
from gtd_lpd.mspbe.solver.kernels import Scan

# Lambda at these unexplained shares of the returns. A lower one leaves more of the network's errors
# in its targets, and less of the returns' noise.
_NOISE_LEVELS, _TRACE_DECAYS = (0.03, 0.1, 0.4, 0.8), (0.97, 0.9, 0.9, 0.35)
_COOLING_DECAYS = (1.0, 0.95, 0.93, 0.45)
MAX_OFF_POLICY_DECAY = 0.9  # since a trace adds up the advantages' errors
_RESCALING_DECAY = 0.97  # nearly unbiased, and still defined where no episode terminates
# The weight decay where the returns are all noise, at this many steps. Tuned on CartPole, where
# without it the network learns the noise by heart.
_NOISE_DECAY, _NOISE_STEPS, _MAX_DECAY = 4.0, 10_000, 1.0

_GAIN = 0.15  # of the held-out error; a pass that gains less is better spent in the second stage
# The updates that each stage needs, however few steps there are to learn from.
_STEADY_UPDATES, _COOLING_UPDATES = 300, 680
_WARM_UP = 0.4  # of the first pass
_SOAP = {"memory": 0.95, "refresh": 15}  # so short a run needs an optimiser that adapts quickly
# Below this unexplained share of the returns, more updates gain more than larger batches do.
_CLEAN, _CLEAN_BATCH = 0.08, 512
# Above this one, a network is at the mercy of its random draws, which a mean of several evens out.
_NOISY, _ENSEMBLE = 0.45, 3


def started(
    network: NetworkFeatures, chain: Chain, gamma: float, n_heads: int = 0
) -> NetworkFeatures:
    """Set up `network` for these steps, so that it gives every state the best constant value."""
    if network.shapes is None:
        network.set_params(shapes=shapes_if_wide(chain.untimed.data.layout))
    constant, spread = constant_and_spread(chain, gamma)
    # Returns that vary only by rounding have nothing to learn from.
    scale = spread if spread > 1e-12 * abs(constant) else abs(constant) or 1.0
    return network.start(flat(chain.data.obs), constant, scale, n_heads)


def trace_decay(network: NetworkFeatures) -> float:
    """Return the lambda that suits the noise in the returns."""
    decay = float(np.interp(network.unexplained_, _NOISE_LEVELS, _TRACE_DECAYS))
    has_heads = network.layers_[-1].shape[1] > 1
    return min(decay, MAX_OFF_POLICY_DECAY) if has_heads else decay


class ScaledSteps:
    """Steps as a started network sees them: its inputs, and rewards on the scale of its outputs."""

    def __init__(self, network: NetworkFeatures, chain: Chain, gamma: float) -> None:
        self.chain, self.gamma, self.discount = chain, gamma, gamma * ~chain.data.terminated
        self.x = network.inputs(flat(chain.states)).astype(np.float32)
        unexplained = chain.data.rewards - network.offset_ * (1 - self.discount)
        self.rewards = rounded(unexplained / network.scale_)

    def change(self, values: Vector) -> Vector:
        """Return each step's discounted next value less its own."""
        return self.discount * values[self.chain.successor] - values[: len(self.chain)]

    def trace(self, decay: float | Vector, keep: Array | bool = True) -> Scan:
        """Return the recurrence that turns the TD errors of these steps into lambda-returns."""
        return Scan(self.gamma * decay * (self.chain.linked & keep))

    def weight_decay(self, network: NetworkFeatures) -> float:
        """Return the weight decay that suits the noise in the returns."""
        for_noise = _NOISE_DECAY * network.unexplained_**4 * (_NOISE_STEPS / len(self.chain)) ** 0.5
        return min(WEIGHT_DECAY + for_noise, _MAX_DECAY)


def record_miss(network: NetworkFeatures, missed: Vector) -> float:
    """Set the network's `unexplained_` from its held-out errors, and return their size."""
    error = float(np.sqrt(np.mean(missed**2))) if len(missed) else 1.0
    network.unexplained_ = min(round(error, 2), 1.0)
    return error


class Training:
    """A network, and the steps that it learns from."""

    def __init__(self, network: NetworkFeatures, chain: Chain, gamma: float) -> None:
        self.network, self._steps = network, ScaledSteps(network, chain, gamma)
        self._trainer = Trainer(deepcopy(network.layers_), **_SOAP)
        self._values, self._batch = np.zeros(len(chain.states)), _CLEAN_BATCH
        self._errors = [math.inf]  # on the held-out returns, before each pass and after the last

    def begin(self) -> Self:
        """Run the first stage, on `network` itself."""
        keep = ~self._steps.chain.held_out
        if self._steps.rewards.any():  # or else the constant is exact
            self._trainer.regress(
                self._steps.x,
                lambda done: self._regression(keep, 1.0, self._values),
                np.flatnonzero(keep),
                self.network.passes,
                np.random.default_rng(self.network.random_state),
                pace=lambda done: np.minimum(done / _WARM_UP, 1),
                enough=self._has_stalled,
            )
        return self

    def finish(self) -> NetworkFeatures:
        """Run the second stage, and return its network. That of the first stays as it was."""
        if not self._steps.rewards.any():
            return self.network
        members = _ENSEMBLE if self.network.unexplained_ > _NOISY else 1
        return averaged(in_threads(self._cooled, range(members)))

    def _has_stalled(self, mean_layers: list[Array]) -> bool:
        network, steps = self.network, self._steps
        network.layers_ = mean_layers  # about what cooling down now would give
        self._values = network.outputs(steps.x)
        missed = steps.trace(1.0).backward(steps.rewards + steps.change(self._values))
        last, error = self._errors[-1], record_miss(network, missed[steps.chain.held_out])
        self._errors.append(error)
        self._batch = _CLEAN_BATCH if error < _CLEAN else LARGEST_BATCH
        return self._trainer.n_steps >= _STEADY_UPDATES and error > (1 - _GAIN) * last

    def _cooled(self, member: int) -> NetworkFeatures:
        network, trainer, x = copy(self.network), deepcopy(self._trainer), self._steps.x
        network.layers_, n = trainer.layers, len(self._steps.chain)
        # Values that took longer to learn also take longer to settle.
        passes = math.ceil(_COOLING_UPDATES / n_batches(n, self._batch))
        passes = min(max(passes, 2 * (len(self._errors) - 1)), network.passes)
        decay = float(np.interp(network.unexplained_, _NOISE_LEVELS, _COOLING_DECAYS))
        trainer.regress(
            x,
            lambda done: self._regression(
                True, decay, network.outputs(x) if done else self._values
            ),
            np.arange(n),
            passes,
            np.random.default_rng([network.random_state, member + 1]),
            pace=lambda done: 1 - done / passes,
        )
        return network

    def _regression(self, keep: Array | bool, decay: float, values: Vector) -> Regression:
        """Return the lambda-returns of the steps in `keep`, given each state's present value."""
        steps, rescaled = self._steps, self._rescaled(keep, values)
        errors = steps.trace(decay, keep).backward(steps.rewards + steps.change(rescaled))
        targets = rescaled[: len(errors)] + errors
        errors = targets - values[: len(errors)]
        return Regression(targets, errors, steps.weight_decay(self.network), self._batch)

    def _rescaled(self, keep: Array | bool, values: Vector) -> Vector:
        """Return the values with the offset and scale that LSTD gives them.

        The returns of episodes that were cut off lean on the values. Without this, an error that
        all the values share would take many passes to fade.
        """
        steps, basis = self._steps, np.array([np.ones(len(values)), values])
        scan = steps.trace(_RESCALING_DECAY, keep)
        traces = np.array([scan.forward(each[: len(steps.chain)] * keep) for each in basis])
        A = -traces @ np.transpose([steps.change(each) for each in basis])
        b = traces @ (steps.rewards + steps.change(values))
        return values + rounded(np.linalg.lstsq(A, b, rcond=1e-8)[0]) @ basis
