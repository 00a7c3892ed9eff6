"""Measuring how far a point is from a saddle point.

The gradients and products that this takes also show up a wrong oracle or constant.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from gtd_lpd._arrays import Vector
from gtd_lpd.saddle.loop import DivergenceError
from gtd_lpd.saddle.problem import FAINT, NAMES, Player, Point, curvatures, no_prox

_ROUNDING = 4 * np.finfo(float).eps
_SLACK = 3  # a constant that is wrong by less often still works
_NOISE = 1e-5  # relative; it lets single-precision oracles through


def nearest_feasible(players: Sequence[Player], point: Point) -> Point:
    """Project onto the constraints: a prox with a vanishing step does nothing else."""
    return tuple(
        _check_oracle(prox, player.prox(own.copy(), 1e-100), own)
        for player, own, (_, prox) in zip(players, point, NAMES, strict=True)
    )


class ProxResidual:
    """The norm of both players' prox-gradients, relative to its size at the origin.

    It is 0 exactly at a saddle point. The reference does not depend on the start, so a good start
    stops at once and a bad one loosens nothing. With constraints, the origin is the feasible point
    nearest to it. Where that is itself a solution, the start sets the scale.
    """

    def __init__(self, players: Sequence[Player], norm: float, start: Point) -> None:
        self._players = players
        # Weighed by a faint mu, one player would drown out the other.
        floored = [replace(p, mu=p.mu and max(p.mu, FAINT * p.L)) for p in players]
        self._scales = curvatures(floored, norm)
        self._audit = _Audit(players, norm)
        for player, own, (term, _) in zip(players, start, NAMES, strict=True):
            _check_oracle(f"the gradient of {term}", player.grad(own), own)
        origin = nearest_feasible(players, tuple(np.zeros_like(own) for own in start))
        # Only the start is promised to lie where the gradients are finite.
        with np.errstate(all="ignore"):
            at_origin = self._absolute(origin)
        at_start = self._absolute(start)
        forces = self._forces(origin)
        usable = 1e-13 * forces < at_origin < math.inf
        self._reference = max(at_origin if usable else at_start, 1e-5 * forces) or 1.0

    def __call__(self, point: Point) -> float:
        return self._absolute(point) / self._reference

    def _forces(self, origin: Point) -> float:
        """Size up the terms that may cancel at a constrained origin, leaving only rounding."""
        rng, sizes = np.random.default_rng(0), []
        for i, (player, scale) in enumerate(zip(self._players, self._scales, strict=True)):
            coupling = player.coupling(origin[1 - i] * rng.standard_normal(len(origin[1 - i])))
            size = player.mu * np.linalg.norm(origin[i]) + np.linalg.norm(coupling)
            sizes.append(size / math.sqrt(scale))
        return math.hypot(*sizes)

    def _absolute(self, point: Point) -> float:
        sizes = []
        for i, (player, scale) in enumerate(zip(self._players, self._scales, strict=True)):
            own, other = point[i], point[1 - i]
            gradient = np.array(player.grad(own), dtype=float)
            coupling = np.array(player.coupling(other), dtype=float)
            self._audit.observe(i, _OracleValue(own, gradient), _OracleValue(other, coupling))
            slope = gradient + coupling
            size = float(np.linalg.norm(slope))
            if player.prox is not no_prox:
                step = 1 / max(scale, player.L)
                moved = float(np.linalg.norm(own - player.prox(own - step * slope, step)))
                # A step that is lost in the point's rounding is no sign of a solution.
                blur = _ROUNDING * float(np.linalg.norm(own))
                size = min(size, blur / step) if moved <= blur else moved / step
            sizes.append(size / math.sqrt(scale))
        return math.hypot(*sizes)


class _OracleValue(NamedTuple):
    """A map's value at a point."""

    point: Vector
    value: Vector


def _check_oracle(name: str, result: Any, point: Vector) -> Vector:
    """Return a copy of what an oracle gave for `point`, if it is a finite vector of that shape."""
    if np.shape(result) != point.shape:
        raise ValueError(f"{name} must have shape {point.shape} to fit A, got {np.shape(result)}")
    if not np.isfinite(result).all():
        raise ValueError(f"{name} is not finite at the starting point")
    return np.array(result, dtype=float)


class _Audit:
    """Holds L, mu and norm_A to the change between one residual check and the next."""

    def __init__(self, players: Sequence[Player], norm: float) -> None:
        self._players, self._norm = players, norm
        self._seen: dict[int, tuple[_OracleValue, _OracleValue]] = {}

    def observe(self, i: int, gradient: _OracleValue, coupling: _OracleValue) -> None:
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


def _secant(old: _OracleValue, new: _OracleValue, bound: float) -> tuple[Vector, Vector, float]:
    """Return the move's direction, the value's change per unit of it, and that one's noise."""
    move = new.point - old.point
    distance = float(np.linalg.norm(move))
    # Squares of shorter moves underflow.
    if not distance > 1e-100:
        return move, np.zeros_like(new.value), np.inf
    size = sum(np.linalg.norm(s.value) + bound * np.linalg.norm(s.point) for s in (old, new))
    return move / distance, (new.value - old.value) / distance, _NOISE * float(size) / distance
