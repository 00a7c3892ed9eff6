"""Ready-made prox operators. Each function returns a ``prox(point, step) -> point``."""

import numpy as np
from numpy.typing import ArrayLike

from gtd_lpd._arrays import Vector
from gtd_lpd._checks import check_real
from gtd_lpd.saddle.problem import Prox

__all__ = ["ball", "box", "l1", "nonnegative", "simplex"]


def box(low: ArrayLike, high: ArrayLike) -> Prox:
    """Constrain to low <= z <= high. The bounds are numbers or vectors, and may be infinite."""
    lower, upper = np.asarray(low, dtype=float), np.asarray(high, dtype=float)
    if not (lower <= upper).all():
        raise ValueError(f"box needs low <= high, got low={low!r} and high={high!r}")
    return lambda point, step: np.clip(point, lower, upper)


def nonnegative() -> Prox:
    """Constrain to z >= 0."""
    return box(0.0, np.inf)


def ball(radius: float = 1.0, *, center: ArrayLike = 0.0) -> Prox:
    """Constrain to |z - center| <= radius, in the Euclidean norm."""
    radius = check_real("radius", radius)
    middle = np.asarray(center, dtype=float)

    def project(point: Vector, step: float) -> Vector:
        distance = np.linalg.norm(point - middle)
        return point if distance <= radius else middle + (point - middle) * (radius / distance)

    return project


def simplex(total: float = 1.0) -> Prox:
    """Constrain to z >= 0 with sum(z) = total."""
    total = check_real("total", total)

    def project(point: Vector, step: float) -> Vector:
        point = point - np.max(point)  # or a far point would round the total away
        # Of the shifts that would make the k largest entries sum to total, the greatest is right.
        sums = np.cumsum(np.sort(point)[::-1])
        shift = np.max((sums - total) / np.arange(1, len(point) + 1))
        return np.maximum(point - shift, 0.0)

    return project


def l1(weight: ArrayLike = 1.0) -> Prox:
    """Penalise by sum(weight * |z|). The weight is a number or a vector."""
    weights = np.asarray(weight, dtype=float)
    if not (np.isfinite(weights) & (weights >= 0)).all():
        raise ValueError(f"weight must be finite and at least 0, got {weight!r}")
    return lambda point, step: point - np.clip(point, -step * weights, step * weights)
