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
from gtd_lpd.saddle.acceleration import accelerated, restarted
from gtd_lpd.saddle.loop import Measured, Method, SaddleRun
from gtd_lpd.saddle.lpd import Sizes, States, StepSizes, sc_sc_sizes, update
from gtd_lpd.saddle.problem import Prox, no_prox

# Steps are sized for these shares of M's norm, as L and as |N|. Acceleration deals with the few
# stiffer directions in fewer iterations than steps that are safe for them would take.
_BULK, _SKEW = 0.2, 0.5
_CYCLE = 4  # direct steps between restarts; acceleration gains less from longer cycles
_POWER_STEPS, _MARGIN = 4, 1.2  # so few steps find most of the norm, and the margin the rest
# Iterations in which to halve the residual. Unless M is whitened, the tail is slow by nature, and
# least squares would be slower still.
PATIENCE = 5000
_LANCZOS_STEPS = 8  # they find the bottom of the spectrum's bulk, not its few outliers

PairProduct = Callable[[Vector, Vector | None], Vector]  # (p, q) -> Mp + M'q; None is 0


def mirrored_run(
    pair: PairProduct,
    b: Vector,
    residual: Callable[[Vector], float],
    *,
    patience: int = PATIENCE,
    mode: str = "smoothing",
    mu: float = 0.0,
    norm: float | None = None,
    start: Vector | None = None,
    prox: Prox = no_prox,
) -> SaddleRun:
    """Set up accelerated LPD on Mx = b, from 0 by default.

    It gives up when `patience` iterations fail to halve the residual. The sc-sc steps need
    `mu`, which may be an estimate: it changes the steps, but not their fixed point. `norm` is
    M's `rough_norm`, if the caller has it already.
    """
    first = Measured(0, (np.zeros_like(b) if start is None else start,), math.inf)

    def step(states: States, sizes: Sizes) -> States:
        ((x, x_bar, _),) = states
        # The gradient S x_bar - b and the coupling N x, in one pass over M.
        middle = (x_bar + x) * 0.5
        force = pair(middle, middle - x) - b - sizes[0].mu * x_bar
        return [update(states[0], force, sizes[0], prox)]

    def method() -> Method:
        if mode == "sc-sc" and not mu > 0:
            return
        size = norm or rough_norm(pair, len(b))
        L, skew = max(_BULK * size, mu), _SKEW * size
        if mode == "direct":
            schedule = [_direct_sizes(L, skew, k) for k in range(_CYCLE)]
            yield from restarted(step, schedule, first, patience)
        else:
            # Smoothing that is centred on the running average changes the steps, but no gradient.
            high, low = (L + L, mu + L) if mode == "smoothing" else (L, mu)
            sizes = sc_sc_sizes(high, low, high, low, skew)[:1]
            yield from accelerated(step, sizes, first, patience, damped=prox is not no_prox)

    return SaddleRun(method(), first.point, lambda point: residual(point[0]), mode, keep_best=True)


def _direct_sizes(L: float, norm: float, k: int) -> Sizes:
    """Return the direct step sizes for two players who mirror each other, and so share one step.

    The paper lengthens one player's step with k and shortens the other's. Their product, which is
    what the coupling limits, stays the same; here each gets its root.
    """
    return [StepSizes(k / (k + 1), 2 * L / (k + 1) + 2 * norm, k / 2, 0.0)]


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
