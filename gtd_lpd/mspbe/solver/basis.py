"""Coordinates for a problem that is too large to whiten."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import brentq

from gtd_lpd.saddle.linalg import Matrix, Vector
from gtd_lpd.saddle.mirrored import PairProduct, solve_mirrored

_MAX_DOMINANT = 8  # each takes a short solve of its own
_DOMINANCE = 10  # the ratio of mean squares that sets them apart from all other features
_FIT_STEPS = 20  # a rough fit removes nearly all of the overlap
_ROUNDING = 1e-12  # of the terms of a sum


@dataclass(frozen=True, eq=False)
class Basis:
    """The matrix T of theta = Tx: a scale for each feature, and a shear for a few.

    Many local features can nearly reproduce one that is active everywhere, such as a network's
    value. Trading the one for the others is a direction so flat that it would take most of the
    iterations. So such a dominant feature's coordinate stands for what the others miss of it.

    Attributes
    ----------
    scale : (d,) array
    dominant : (k,) int array
    shear : (k, d) array
        How the other coordinates follow each dominant one, before they are scaled.
    """

    scale: Vector
    dominant: NDArray[np.intp]
    shear: Vector

    @classmethod
    def diagonal(cls, scale: Vector) -> Basis:
        """Return the basis that only scales."""
        return cls(scale, np.zeros(0, np.intp), np.zeros((0, len(scale))))

    @classmethod
    def of(cls, scale: Vector, C: Matrix, diagonal: Vector, *, single: bool = False) -> Basis:
        """Shear the dominant features of a positive definite C; one at most if `single`."""
        order = np.argsort(-diagonal)[: 1 + (1 if single else _MAX_DOMINANT)]
        gaps = np.flatnonzero(diagonal[order[:-1]] > _DOMINANCE * diagonal[order[1:]])
        if not gaps.size:
            return cls.diagonal(scale)
        dominant, others, scale = order[: gaps[-1] + 1], diagonal**-0.5, scale.copy()
        others[dominant] = 0.0
        shear = np.zeros((len(dominant), len(scale)))
        for row, feature in zip(shear, dominant, strict=True):
            missed = _missed(C, others, feature)
            size = np.sqrt(missed @ (C @ missed) / diagonal[feature])
            scale[feature] /= size
            row[:] = missed * scale[feature] / scale
        shear[:, dominant] = 0.0
        return cls(scale, dominant, shear)

    def __matmul__(self, x: Vector) -> Vector:
        return self.scale * (x + x[self.dominant] @ self.shear if self.dominant.size else x)

    def transposed(self, gradient: Vector) -> Vector:
        """Return T' gradient."""
        scaled = self.scale * gradient
        if self.dominant.size:
            scaled[self.dominant] += self.shear @ scaled
        return scaled

    def coordinates(self, weights: Vector) -> Vector:
        """Return the x with Tx = weights."""
        x = weights / self.scale
        return x - x[self.dominant] @ self.shear

    def weights(self, x: Vector) -> Vector:
        """Return Tx, with the zeros that `shrink` made kept exact."""
        weights = self @ x
        return np.where(np.abs(weights) <= _ROUNDING * np.abs(self.scale * x), 0.0, weights)

    def around(self, pair: PairProduct) -> PairProduct:
        """Return the pair product of T'AT, given that of A."""
        return lambda p, q: self.transposed(pair(self @ p, None if q is None else self @ q))

    def shrink(self, x: Vector, weight: float) -> Vector:
        """Return the prox of weight |Tx|_1. There must be at most one dominant feature."""
        limit = weight * self.scale
        if not self.dominant.size:
            return x - np.clip(x, -limit, limit)
        (feature,), (shear,) = self.dominant, self.shear

        # Given the dominant coordinate, the others are soft-thresholded. That leaves one equation.
        def slope(own: float, penalty: float) -> float:
            return own - x[feature] + shear @ np.clip(x + own * shear, -limit, limit) + penalty

        own, at_zero = 0.0, slope(0.0, 0.0)
        if limit[feature] < abs(at_zero) < np.inf:
            penalty = -np.sign(at_zero) * limit[feature]
            # The slope grows at a rate of at least 1, which brackets its root.
            own = brentq(slope, 0.0, -2 * at_zero, (penalty,), _ROUNDING * abs(at_zero), disp=False)
        result = x - np.clip(x + own * shear, -limit, limit)
        result[feature] = own
        return result


def _missed(C: Matrix, scale: Vector, feature: int) -> Vector:
    """Return the weights of a feature minus its rough least-squares fit by those with a scale."""
    unit = np.zeros(len(scale))
    unit[feature] = 1.0
    target = -scale * (C @ unit)

    def pair(p: Vector, q: Vector | None) -> Vector:
        return scale * (C @ (scale * (p if q is None else p + q)))

    def residual(x: Vector) -> float:
        return float(np.linalg.norm(pair(x, None) - target))

    fit = solve_mirrored(pair, target, residual, tol=0, max_iter=_FIT_STEPS, patience=_FIT_STEPS)
    return unit + scale * fit.x
