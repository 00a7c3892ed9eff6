"""Correcting a simulated start value by the real steps.

Let V be the target's values in the simulator, and w a logged step's weight under the target. The
sum over the log of w (r + gamma V(s') - the simulator's mean of the same) is what the simulator
has the start value wrong by. With it, the estimate is right if either the simulator or the weights
are. Each step is judged by the member that did not train on it.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from sklearn.neighbors import NearestNeighbors

from gtd_lpd._arrays import Array, Vector, flat
from gtd_lpd.data import Transitions
from gtd_lpd.data.chain import MEMBERS, Chain
from gtd_lpd.data.clock import with_clock, with_steps_left
from gtd_lpd.features.encoder import Encoder
from gtd_lpd.mspbe.fitting.fit import ValueFit
from gtd_lpd.mspbe.moments.correction import Correction
from gtd_lpd.mspbe.moments.design import Design
from gtd_lpd.mspbe.moments.totals import Totals
from gtd_lpd.offpolicy.coverage import Visits
from gtd_lpd.offpolicy.log import Log
from gtd_lpd.offpolicy.scoring import deviations
from gtd_lpd.offpolicy.simulator.model import Simulator
from gtd_lpd.trust.tally import Steps, Tally

# The logged steps that share a visit's weight: the second number, if the first leaves an effective
# sample size under the next line's.
_MATCHES = (20, 100)
_ENOUGH_MATCHED = 200
_ACTION_WEIGHT = 0.5  # in distances; a model's errors depend more on where it is than on the action
_JITTER = 0.1  # deviations, so that a target that rests in one place does not lean on 20 steps
# The distance, in deviations, from which a logged step says nothing of the error at a visit. It
# was set on the benchmarks, where 3 let some intervals miss.
_UNRELATED = 2.0
_DRAWN_STEPS, _MOST_DRAWS = 50_000, 8  # few steps get several draws of each next state


class Augmentation(NamedTuple):
    """What to add to the start value, the sums that it comes from, and the probes of its bias."""

    change: float
    tally: Tally
    probes: dict[str, Vector]


@dataclass(frozen=True, eq=False)
class Residuals:
    """Sets a fit to simulated steps against any batch of real ones. Workers are sent this.

    Attributes
    ----------
    encoder, value_weights
        Of the fit.
    correction
        What the log's design is made with.
    """

    simulator: Simulator
    visits: Visits
    encoder: Encoder
    value_weights: Vector
    gamma: float
    horizon: int | None
    correction: Correction

    @classmethod
    def of(
        cls, simulator: Simulator, visits: Visits, fit: ValueFit, correction: Correction
    ) -> Residuals:
        values = fit.encoder, fit.solve.weights, fit.design.gamma, fit.horizon
        return cls(simulator, visits, *values, correction)

    def over(self, log: Log, fit: ValueFit) -> tuple[ValueFit, Augmentation]:
        """Go through the whole log. Return the fit with the real steps in place of its own."""
        design, rest = self._design(log.chain), log.prepared.rest(log.data, log.more)
        steps, distances = self._steps(design)
        totals, tally = Totals.of(design), Tally.of(design, design.rows @ self.value_weights, steps)
        for later in rest.map(self._sums) if rest else []:
            totals, tally = totals + later[0], tally + later[1]
        real: dict[str, Any] = {"design": design, "totals": totals}
        n = round(tally.steps.counts.sum())
        fit = replace(fit, correction=self.correction, pooled=None, n=n, **real)

        change, errors, members = tally.steps.mean, tally.steps.errors, self._by_member()
        doubts = members.std(axis=0, ddof=1)
        # The correction may be noisier than the simulator is wrong. So it is shrunk, taking that
        # error to be the members' doubt and whatever is beyond two standard errors.
        variance = float(errors @ errors)
        wrong = float(doubts.mean()) ** 2 + max(change**2 - 4 * variance, 0.0)
        change *= wrong / (wrong + variance) if variance else 1.0
        # As much again may be left, and so may the doubts that no nearby step could settle. Each
        # of these is a bound, so it counts as two deviations.
        unsettled = float(np.mean(doubts * np.minimum(distances / _UNRELATED, 1)))
        # Two policies share those doubts as far as they share the steps that correct them.
        shared = errors / math.sqrt(variance) if variance else np.ones(1)
        probes = {
            "correction": np.array([change / 2]),
            "unsettled": unsettled / 2 * shared,
            "members": deviations(members.mean(axis=1)),
        }
        return fit, Augmentation(change, tally, probes)

    def backups(self, steps: Transitions, folds: Array | None = None) -> Vector:
        """Return the simulator's mean of r + gamma V(s') for logged steps, with any clock."""
        draws = int(np.clip(_DRAWN_STEPS // len(steps), 1, _MOST_DRAWS))
        states, clock = self._parts(steps.obs)[0], self._parts(steps.next_obs)[1]
        return self._backups(states, steps.actions, clock, draws, folds)

    def _sums(self, chain: Chain) -> tuple[Totals, Tally]:
        design = self._design(chain)
        values, steps = design.rows @ self.value_weights, self._steps(design)[0]
        return Totals.of(design), Tally.of(design, values, steps, later=True)

    def _design(self, chain: Chain) -> Design:
        return self.correction.design(with_clock(chain, self.horizon), self.encoder, self.gamma)

    def _steps(self, design: Design) -> tuple[Steps, Vector]:
        """Weigh and judge the steps. Also return each visit's distance from its matches."""
        chain, data = design.chain, design.chain.data
        values = design.state_values(design.rows @ self.value_weights)
        weights, distances = self._matched(data)
        rows, residuals = np.flatnonzero(weights), np.zeros(len(weights))
        real = data.rewards + design.discount * values[chain.successor]
        residuals[rows] = real[rows] - self.backups(data[rows], chain.folds(MEMBERS)[rows])
        return Steps(weights, residuals), distances

    def _by_member(self) -> Array:
        """Return each member's backup at each visit, on the scale of the start value."""
        visits = self.visits
        clock = self._parts(with_steps_left(visits.obs, visits.times + 1, self.horizon))[1]
        folds = (np.full(len(clock), k) for k in range(MEMBERS))
        found = [self._backups(visits.obs, visits.actions, clock, 1, each) for each in folds]
        return visits.length * np.array(found)

    def _backups(
        self, states: NDArray[Any], actions: NDArray[Any], clock: Array, draws: int, folds: Any
    ) -> Vector:
        def later(after: NDArray[Any]) -> Vector:
            inputs = np.hstack([flat(after), clock]) if self.horizon else after
            values = self.encoder.map_rows(inputs, lambda rows: rows @ self.value_weights)
            return self.gamma * values * clock.all(axis=1)

        return self.simulator.backup(states, actions, later, draws, folds)

    def _matched(self, data: Transitions) -> tuple[Vector, Vector]:
        """Share each visit among the nearest steps. Return their weights, and its distance."""
        visits, rng = self.visits, np.random.default_rng(0)
        seen = with_steps_left(visits.obs, visits.times, self.horizon)
        logged, wanted = (
            places + _JITTER * rng.standard_normal(places.shape, np.float32)
            for places in (self._places(data.obs, data.actions), self._places(seen, visits.actions))
        )
        index = NearestNeighbors(algorithm="brute").fit(logged)
        distances, near = index.kneighbors(wanted, min(_MATCHES[-1], len(data)))
        for count in _MATCHES:
            uses = np.bincount(near[:, :count].ravel(), minlength=len(data))
            if uses.sum() ** 2 >= _ENOUGH_MATCHED * (uses @ uses):
                break
        return uses * len(data) * visits.length / uses.sum(), distances[:, :count].mean(axis=1)

    def _places(self, obs: NDArray[Any], actions: NDArray[Any]) -> Array:
        states, clock = self._parts(obs)
        taken = _ACTION_WEIGHT * self.simulator.actions.inputs(flat(actions))
        left = 2 * (clock / (self.horizon or 1))  # with a deviation of about 1
        return np.hstack([self.simulator.states.inputs(states), taken, left], dtype=np.float32)

    def _parts(self, obs: NDArray[Any]) -> list[NDArray[Any]]:
        """Return the state, and the clock, which is empty if there is no horizon."""
        return np.hsplit(flat(obs), [len(self.simulator.fixed)])
