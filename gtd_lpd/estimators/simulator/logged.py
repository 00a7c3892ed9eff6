"""The simulators of a log, each learned once for all the targets."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from gtd_lpd._arrays import Array, flat
from gtd_lpd.estimators.simulator.model import Simulator
from gtd_lpd.estimators.simulator.support import Support
from gtd_lpd.features.scaling import WIDE, categorical_columns
from gtd_lpd.learning.crossfit import MEMBERS
from gtd_lpd.mspbe.prepared import Prepared

_PILOT_STEPS = 6000  # enough to see how predictable the steps are, in a second or two
_MAX_ENTRIES = 10_000_000  # of the inputs that a simulator trains on, to bound its memory
_MAX_WIDTH = 1000  # inputs, which leaves room for the states of a small table
_CALIBRATION_STEPS = 20_000  # that set the limits of the support
_FADED = 0.02  # the discount at which a simulated episode is cut, and completed by the fit


@dataclass(frozen=True, eq=False)
class Simulators:
    """A log, and which entries of its actions are `named` categories."""

    log: Prepared
    named: Array

    @property
    def possible(self) -> bool:
        """Whether a simulator would be small enough."""
        return self.log.sample.data.layout.size <= WIDE and self._width() <= _MAX_WIDTH

    def pilot(self) -> Support:
        """Return a quick simulator, learned from a few of the steps."""
        return self._learned(_PILOT_STEPS)

    def full(self) -> Support:
        """Return the simulator that is learned from all the sample, as far as memory allows."""
        return self._learned(_MAX_ENTRIES // self._width())

    def episode_limit(self, longest: int) -> int:
        """Return where to cut simulated episodes, if it is no later than `longest`."""
        gamma, horizon = self.log.plan.gamma, self.log.plan.horizon
        faded = math.ceil(math.log(_FADED, gamma)) if 0 < gamma < 1 else longest if gamma else 1
        # With a horizon, the values at its last steps are wanted too.
        return min(longest, horizon or faded)

    def usual_length(self, longest: int) -> float:
        """Guess how long such episodes will last: as the logged ones, if those mostly terminate."""
        chain, limit = self.log.sample, self.episode_limit(longest)
        ending = chain.data.terminated.sum() > len(chain.heads) / 2
        return min(len(chain) / len(chain.heads), limit) if ending else limit

    def _width(self) -> int:
        """Return about how many inputs a simulator would have."""
        data = self.log.sample.data

        def count() -> int:
            states = flat(data.obs).T[categorical_columns(data.layout)]
            named = [*states, *flat(data.actions).T[self.named]]
            return data.layout.size + sum(len(np.unique(column)) for column in named)

        return self.log.sample.shared(("width", *self.named), count)

    def _learned(self, most: int) -> Support:
        chain = self.log.sample
        count = min(len(chain), most)

        def learn() -> Support:
            rows = sample_of(len(chain), count)
            simulator = Simulator.learn(chain.data[rows], chain.folds(MEMBERS)[rows], self.named)
            rows = sample_of(len(chain), min(count, _CALIBRATION_STEPS), seed=1)
            return Support.of(simulator, chain, rows, self.log.plan.gamma)

        return chain.shared(("simulator", count, *self.named), learn)


def sample_of(n: int, count: int, seed: int = 0) -> Array:
    """Return up to `count` of n rows, at random but in order."""
    return np.sort(np.random.default_rng(seed).permutation(n)[:count])
