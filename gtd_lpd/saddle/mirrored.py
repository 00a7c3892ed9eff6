"""A linear system Mx = b as a saddle problem whose two players stay equal.

Split M into its symmetric part S and its skew part N. With f = h = x'Sx/2 - b'x and the coupling
-N, the saddle point is x = y = the solution. LPD started from x = y keeps them equal, so one
player does the work of both. Unlike least squares, this does not square M's condition number.
It is a convex problem only if S is positive semidefinite. If both players also pay a non-smooth
F, the solution has b - Mx among F's subgradients.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy.linalg import eigvalsh_tridiagonal

from gtd_lpd._arrays import Vector
from gtd_lpd.saddle.accelerated import accelerated, restarted
from gtd_lpd.saddle.loop import Check, Method, OnCheck, Solution, drive
from gtd_lpd.saddle.lpd import Iteration
from gtd_lpd.saddle.problem import Player, Prox, no_prox
from gtd_lpd.saddle.steps import constant_steps, shared_direct_steps

# Steps are sized for these shares of M's norm, as L and as |N|. Acceleration deals with the few
# stiffer directions in fewer iterations than steps that are safe for them would take.
_BULK, _SKEW = 0.2, 0.5
_CYCLE = 4  # direct steps between restarts; acceleration gains less from longer cycles
_POWER_STEPS, _MARGIN = 4, 1.2  # so few steps find most of the norm, and the margin the rest
_LANCZOS_STEPS = 8  # they find the bottom of the spectrum's bulk, not its few outliers

PairProduct = Callable[[Vector, Vector | None], Vector]  # (p, q) -> Mp + M'q; None is 0


def solve_mirrored(
    pair: PairProduct,
    b: Vector,
    residual: Callable[[Vector], float],
    *,
    tol: float,
    max_iter: int,
    patience: int,
    mode: str = "smoothing",
    mu: float = 0.0,
    norm: float | None = None,
    start: Vector | None = None,
    prox: Prox = no_prox,
    on_check: OnCheck | None = None,
) -> Solution:
    """Solve Mx = b by accelerated LPD, from 0 by default.

    It gives up when `patience` iterations fail to halve the residual. The sc-sc steps need
    `mu`, which may be an estimate: it changes the steps, but not their fixed point. `norm` is
    M's `rough_norm`, if the caller has it already.
    """
    zero = np.zeros_like(b)
    first = Check(0, (zero if start is None else start,), math.inf)

    def force(point: Vector, average: Vector) -> Vector:
        forward = (average + point) * 0.5
        return pair(forward, forward - point) - b

    def method() -> Method:
        if mode == "sc-sc" and not mu > 0:
            return
        size = norm or rough_norm(pair, len(b))
        L, skew = max(_BULK * size, mu), _SKEW * size
        player = Player(lambda x: force(zero, x), L, mu, lambda x: force(x, zero) + b, prox)
        iteration = Iteration([player], [slice(None)], joint_force=force)
        if mode == "direct":
            schedule = [shared_direct_steps(L, skew, k) for k in range(_CYCLE)]
            yield from restarted(iteration, schedule, first, patience)
        else:
            smoothing = L if mode == "smoothing" else 0.0
            steps = constant_steps([player], skew, [smoothing], alternating=False)
            yield from accelerated(iteration, steps, first, patience)

    return drive(
        method(),
        first.point,
        lambda point: residual(point[0]),
        tol=tol,
        max_iter=max_iter,
        mode=mode,
        keep_best=True,
        on_check=on_check,
    )


def rough_norm(pair: PairProduct, size: int) -> float:
    """Bound |S| and |N| from a few power steps. Acceleration forgives a loose bound."""
    vector, zero, norm = np.random.default_rng(0).random(size), np.zeros(size), 0.0
    for k in range(_POWER_STEPS):
        vector /= np.linalg.norm(vector) or 1.0
        vector = pair(zero, vector) if k % 2 else pair(vector, None)
        norm = float(np.linalg.norm(vector))
        if not math.isfinite(norm):
            return math.inf
    return _MARGIN * norm or 1.0


def least_curvature(pair: PairProduct, size: int) -> float:
    """Estimate S's least eigenvalue, from above, by Lanczos steps."""
    vector, last = np.random.default_rng(0).standard_normal(size), np.zeros(size)
    diagonal: list[float] = []
    lengths = []
    while len(diagonal) < min(_LANCZOS_STEPS, size) and (length := np.linalg.norm(vector)):
        vector = vector / length
        image = pair(vector, vector) / 2 - length * last
        diagonal.append(float(vector @ image))
        lengths.append(length)
        vector, last = image - diagonal[-1] * vector, vector
    return float(eigvalsh_tridiagonal(diagonal, lengths[1:])[0])
