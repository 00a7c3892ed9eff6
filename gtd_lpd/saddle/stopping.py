"""Measuring how far a point is from a saddle point."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gtd_lpd.saddle.audit import Audit, Sample, check_oracle
from gtd_lpd.saddle.problem import NAMES, Player, Point, no_prox
from gtd_lpd.saddle.steps import FAINT, curvatures

_ROUNDING = 4 * np.finfo(float).eps


def nearest_feasible(players: Sequence[Player], point: Point) -> Point:
    """Project onto the constraints: a prox with a vanishing step does nothing else."""
    return tuple(
        check_oracle(prox, player.prox(own.copy(), 1e-100), own)
        for player, own, (_, prox) in zip(players, point, NAMES, strict=True)
    )


class Residual:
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
        self._audit = Audit(players, norm)
        for player, own, (term, _) in zip(players, start, NAMES, strict=True):
            check_oracle(f"the gradient of {term}", player.grad(own), own)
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
            self._audit.observe(i, Sample(own, gradient), Sample(other, coupling))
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
