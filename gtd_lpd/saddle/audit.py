"""Catching wrong oracles and constants, from values that the residual needs anyway."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from gtd_lpd._arrays import Vector
from gtd_lpd.saddle.loop import DivergenceError
from gtd_lpd.saddle.problem import NAMES, Player

_SLACK = 3  # a constant that is wrong by less often still works
_NOISE = 1e-5  # relative; it lets single-precision oracles through


class Sample(NamedTuple):
    """A map's value at a point."""

    point: Vector
    value: Vector


def check_oracle(name: str, result: Any, point: Vector) -> Vector:
    """Return a copy of what an oracle gave for `point`, if it is a finite vector of that shape."""
    if np.shape(result) != point.shape:
        raise ValueError(f"{name} must have shape {point.shape} to fit A, got {np.shape(result)}")
    if not np.isfinite(result).all():
        raise ValueError(f"{name} is not finite at the starting point")
    return np.array(result, dtype=float)


class Audit:
    """Holds L, mu and norm_A to the change between one residual check and the next."""

    def __init__(self, players: Sequence[Player], norm: float) -> None:
        self._players, self._norm = players, norm
        self._seen: dict[int, tuple[Sample, Sample]] = {}

    def observe(self, i: int, gradient: Sample, coupling: Sample) -> None:
        """Raise if player i's gradient or coupling changed as the constants forbid."""
        seen, self._seen[i] = self._seen.get(i), (gradient, coupling)
        if seen is None:
            return
        name, L, mu = NAMES[i][0], self._players[i].L, self._players[i].mu
        direction, change, noise = _secant(seen[0], gradient, L)
        rate, curvature = np.linalg.norm(change), change @ direction
        if rate > _SLACK * L + noise:
            raise DivergenceError(
                f"the steps would diverge: {name} has L={L:g}, but its gradient changes at a rate "
                f"of {rate:.3g}; give an L of at least that"
            )
        if curvature < -noise:
            raise DivergenceError(
                f"the steps would diverge: {name} must be convex, but it has a curvature of "
                f"{curvature:.3g}; check its gradient's sign: the objective is f + <y, Ax> - h"
            )
        if curvature < mu / _SLACK - noise:
            raise DivergenceError(
                f"the steps could diverge: {name} has mu={mu:g}, but its curvature falls to "
                f"{max(curvature, 0):.3g}; give a mu of at most that"
            )
        _, change, noise = _secant(seen[1], coupling, self._norm)
        rate = np.linalg.norm(change)
        if rate > _SLACK * self._norm + noise:
            raise DivergenceError(
                f"the steps would diverge: norm_A={self._norm:g}, but A stretches a vector by "
                f"{rate:.3g}; give a norm_A of at least that, or leave it out"
            )


def _secant(old: Sample, new: Sample, bound: float) -> tuple[Vector, Vector, float]:
    """Return the move's direction, the value's change per unit of it, and that one's noise."""
    move = new.point - old.point
    distance = float(np.linalg.norm(move))
    # Squares of shorter moves underflow.
    if not distance > 1e-100:
        return move, np.zeros_like(new.value), np.inf
    size = sum(np.linalg.norm(s.value) + bound * np.linalg.norm(s.point) for s in (old, new))
    return move / distance, (new.value - old.value) / distance, _NOISE * float(size) / distance
