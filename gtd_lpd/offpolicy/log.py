"""A log, with what is learned from it once for all the targets."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from gtd_lpd._arrays import flat
from gtd_lpd.data import Transitions
from gtd_lpd.data.chain import MEMBERS, Chain
from gtd_lpd.data.episodes import Stream
from gtd_lpd.features.auto import categorical_columns
from gtd_lpd.features.standard import WIDE
from gtd_lpd.mspbe.fitting.plan import Plan
from gtd_lpd.mspbe.fitting.prepared import Prepared
from gtd_lpd.offpolicy.simulator.model import Simulator
from gtd_lpd.offpolicy.simulator.support import Support

_PILOT_STEPS = 6000  # enough to see how predictable the steps are, in a second or two
_MAX_ENTRIES = 10_000_000  # of the inputs that a simulator trains on, to bound its memory
_MAX_WIDTH = 1000  # inputs, which leaves room for the states of a small table
_CALIBRATION_STEPS = 20_000  # that set the limits of the support
_FADED = 0.02  # the discount at which a simulated episode is cut, and completed by the fit


@dataclass(frozen=True, eq=False)
class Log:
    """The steps in memory, a stream of any others, and the options of the fits to them."""

    plan: Plan
    data: Transitions
    more: Stream | None
    prepared: Prepared

    @classmethod
    def of(
        cls, plan: Plan, data: Transitions, more: Stream | None, *, off_policy: Sequence[bool]
    ) -> Log:
        """Prepare for these kinds of fit."""
        return cls(plan, data, more, Prepared.of(plan, data, off_policy=off_policy))

    @property
    def chain(self) -> Chain:
        """The steps that everything is learned from."""
        return self.prepared.chain

    def can_simulate(self, named_actions: NDArray[np.bool_]) -> bool:
        """Whether a simulator would be small enough, given which action entries are categories."""
        return self.data.layout.size <= WIDE and self._width(named_actions) <= _MAX_WIDTH

    def pilot(self, named_actions: NDArray[np.bool_]) -> Support:
        """Return a quick simulator, learned from a few of the steps."""
        return self._learned(named_actions, _PILOT_STEPS)

    def simulator(self, named_actions: NDArray[np.bool_]) -> Support:
        """Return the simulator that is learned from all the steps, as far as memory allows."""
        return self._learned(named_actions, _MAX_ENTRIES // self._width(named_actions))

    def episode_limit(self, longest: int) -> int:
        """Return where to cut simulated episodes, if it is no later than `longest`."""
        gamma, horizon = self.plan.gamma, self.plan.horizon
        faded = math.ceil(math.log(_FADED, gamma)) if 0 < gamma < 1 else longest if gamma else 1
        # With a horizon, the values at its last steps are wanted too.
        return min(longest, horizon or faded)

    def usual_length(self, longest: int) -> float:
        """Guess how long such episodes will last: as the logged ones, if those mostly terminate."""
        chain, limit = self.chain, self.episode_limit(longest)
        ending = chain.data.terminated.sum() > len(chain.heads) / 2
        return min(len(chain) / len(chain.heads), limit) if ending else limit

    def _width(self, named_actions: NDArray[np.bool_]) -> int:
        """Return about how many inputs a simulator would have."""
        data = self.chain.data

        def count() -> int:
            states = flat(data.obs).T[categorical_columns(data.layout)]
            named = [*states, *flat(data.actions).T[named_actions]]
            return data.layout.size + sum(len(np.unique(column)) for column in named)

        return self.chain.shared(("width", *named_actions), count)

    def _learned(self, named_actions: NDArray[np.bool_], most: int) -> Support:
        chain = self.chain
        count = min(len(chain), most)

        def learn() -> Support:
            rows = sample_of(len(chain), count)
            simulator = Simulator.learn(chain.data[rows], chain.folds(MEMBERS)[rows], named_actions)
            rows = sample_of(len(chain), min(count, _CALIBRATION_STEPS), seed=1)
            return Support.of(simulator, chain, rows, self.plan.gamma)

        return chain.shared(("simulator", count, *named_actions), learn)


def sample_of(n: int, count: int, seed: int = 0) -> NDArray[np.intp]:
    """Return up to `count` of n rows, at random but in order."""
    return np.sort(np.random.default_rng(seed).permutation(n)[:count])
