"""Where the log supports a simulator, and where the simulator is guessing."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gtd_lpd._arrays import Array, Vector
from gtd_lpd.data.chain import Chain
from gtd_lpd.estimators.simulator.model import Simulator
from gtd_lpd.features.pca import whitening

_USUAL = 0.99  # the share of logged steps that set the limit of each kind of doubt
_RIDGE = 1e-4  # of a standardised feature's variance; a direction with less is taken as unexplored
_ROUNDING = 1e-8  # a disagreement this small is none


def _features(simulator: Simulator, x: Array) -> Array:
    """Return the networks' inputs, the last hidden layer of the moves, and a constant."""
    return np.hstack([x, simulator.moves.hidden(x), np.ones((len(x), 1))])


@dataclass(frozen=True, eq=False)
class Support:
    """Two kinds of doubt about a step, each with the level that logged steps seldom pass.

    The members may disagree on the next state. They may also agree by luck, as on a straight line
    beyond the data, which the step's leverage in a regression on the networks' features shows.
    """

    simulator: Simulator
    whitener: Array
    limits: Vector

    @classmethod
    def of(
        cls, simulator: Simulator, chain: Chain, rows: NDArray[np.intp], gamma: float
    ) -> Support:
        """Set the limits on these logged steps, half of them weighed as in a start value."""
        obs, actions = chain.data.obs[rows], chain.data.actions[rows]
        logged = _features(simulator, simulator.inputs(obs, actions))
        found = cls(simulator, whitening(logged, ridge=_RIDGE), np.zeros(2))
        # Drawn noise puts even the logging policy in states a little unlike the real ones.
        if (later := chain.linked[rows]).any():
            before = chain.data[rows[later] - 1]
            obs[later] = simulator.step(before.obs, before.actions, np.random.default_rng(0))[0]
        x, early = simulator.inputs(obs, actions), gamma ** chain.ages[rows] + np.finfo(float).tiny
        weights, limits = 1 / len(x) + early / early.sum(), []
        for doubt in found._doubts(x):
            order = np.argsort(doubt)
            limits.append(doubt[order][np.searchsorted(np.cumsum(weights[order]), 2 * _USUAL)])
        return replace(found, limits=np.array(limits) + _ROUNDING)

    def guesses(self, obs: NDArray[Any], actions: NDArray[Any]) -> NDArray[np.bool_]:
        """Return, for each kind of doubt, the steps that pass its limit."""
        return np.array(self._doubts(self.simulator.inputs(obs, actions))) > self.limits[:, None]

    def _doubts(self, x: Array) -> list[Vector]:
        moves = self.simulator.moves
        scale = moves.regressors.each(lambda member: member.scale).mean(axis=0) + _ROUNDING**0.25
        guesses = moves.each(x)
        outcomes = [np.hstack([g.means / scale, moves.chances(g.logits)]) for g in guesses]
        leverage = ((_features(self.simulator, x) @ self.whitener) ** 2).sum(axis=1)
        return [np.var(outcomes, axis=0).mean(axis=1), leverage]
