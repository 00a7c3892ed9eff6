"""Correcting a simulated start value by the real steps.

Let V be the target's values in the simulator, and w a logged step's weight under the target. The
sum over the log of w (r + gamma V(s') - the simulator's mean of the same) is what the simulator
has the start value wrong by. With it, the estimate is right if either the simulator or the weights
are. Each step is judged by the member that did not train on it.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gtd_lpd._arrays import Array, Vector, flat
from gtd_lpd.data import Transitions
from gtd_lpd.data.clock import with_steps_left
from gtd_lpd.estimators.coverage import Visits
from gtd_lpd.estimators.simulator.model import Simulator
from gtd_lpd.features.neighbours import Neighbours
from gtd_lpd.inference.score import deviations
from gtd_lpd.inference.terms import Terms, WeightedSteps
from gtd_lpd.learning.crossfit import MEMBERS
from gtd_lpd.mspbe.basis import Basis
from gtd_lpd.mspbe.design import Predictions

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


@dataclass(frozen=True, eq=False)
class Residuals:
    """Sets a fit to simulated steps against any batch of real ones. Workers are sent this."""

    simulator: Simulator
    visits: Visits
    basis: Basis
    value_weights: Vector

    def __call__(self, values: Predictions) -> WeightedSteps:
        return self.with_distances(values)[0]

    def with_distances(self, values: Predictions) -> tuple[WeightedSteps, Vector]:
        """Weigh and judge the steps. Also return each visit's distance from its matches."""
        chain, data = values.design.chain, values.design.chain.data
        weights, distances = self._matched(data)
        rows, residuals = np.flatnonzero(weights), np.zeros(len(weights))
        real = data.rewards + values.design.discount * values.states[chain.successor]
        residuals[rows] = real[rows] - self.backups(data[rows], chain.folds(MEMBERS)[rows])
        return WeightedSteps(weights, residuals), distances

    def correction(self, terms: Terms, distances: Vector) -> tuple[float, dict[str, Vector]]:
        """Return what to add to the start value, and the probes of the bias that is left."""
        change, errors, members = terms.residuals.mean, terms.residuals.errors, self._by_member()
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
        return change, probes

    def backups(self, steps: Transitions, folds: Array | None = None) -> Vector:
        """Return the simulator's mean of r + gamma V(s') for logged steps, with any clock."""
        draws = int(np.clip(_DRAWN_STEPS // len(steps), 1, _MOST_DRAWS))
        states, clock = self._parts(steps.obs)[0], self._parts(steps.next_obs)[1]
        return self._backups(states, steps.actions, clock, draws, folds)

    def _by_member(self) -> Array:
        """Return each member's backup at each visit, on the scale of the start value."""
        visits = self.visits
        clock = self._parts(with_steps_left(visits.obs, visits.times + 1, self.basis.horizon))[1]
        folds = (np.full(len(clock), k) for k in range(MEMBERS))
        found = [self._backups(visits.obs, visits.actions, clock, 1, each) for each in folds]
        return visits.length * np.array(found)

    def _backups(
        self, states: NDArray[Any], actions: NDArray[Any], clock: Array, draws: int, folds: Any
    ) -> Vector:
        def later(after: NDArray[Any]) -> Vector:
            inputs = np.hstack([flat(after), clock]) if self.basis.horizon else after
            values = self.basis.encoder.map_rows(inputs, lambda rows: rows @ self.value_weights)
            return self.basis.gamma * values * clock.all(axis=1)

        return self.simulator.backup(states, actions, later, draws, folds)

    def _matched(self, data: Transitions) -> tuple[Vector, Vector]:
        """Share each visit among the nearest steps. Return their weights, and its distance."""
        visits, rng = self.visits, np.random.default_rng(0)
        seen = with_steps_left(visits.obs, visits.times, self.basis.horizon)
        logged, wanted = (
            places + _JITTER * rng.standard_normal(places.shape, np.float32)
            for places in (self._places(data.obs, data.actions), self._places(seen, visits.actions))
        )
        distances, near = Neighbours(logged, exact=True).nearest(wanted, _MATCHES[-1])
        for count in _MATCHES:
            uses = np.bincount(near[:, :count].ravel(), minlength=len(data))
            if uses.sum() ** 2 >= _ENOUGH_MATCHED * (uses @ uses):
                break
        return uses * len(data) * visits.length / uses.sum(), distances[:, :count].mean(axis=1)

    def _places(self, obs: NDArray[Any], actions: NDArray[Any]) -> Array:
        states, clock = self._parts(obs)
        taken = _ACTION_WEIGHT * self.simulator.actions.inputs(flat(actions))
        left = 2 * (clock / (self.basis.horizon or 1))  # with a deviation of about 1
        return np.hstack([self.simulator.states.inputs(states), taken, left], dtype=np.float32)

    def _parts(self, obs: NDArray[Any]) -> list[NDArray[Any]]:
        """Return the state, and the clock, which is empty if there is no horizon."""
        return np.hsplit(flat(obs), [len(self.simulator.fixed)])
