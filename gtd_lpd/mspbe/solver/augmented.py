"""The MSPBE with rho or l1 where C is too large to whiten, by LPD on a mirrored problem.

With the dual weights w, the minimiser is where

    rho theta + A'w + l1 sign(theta) = 0     and     Cw - A theta + b = 0.

LPD on these, the usual form, pays the square of A's condition number. Subtracting beta times the
second equation from the first keeps the solution, and gives theta the curvature of beta A. The
system is monotone as long as A's symmetric part is at least beta C / 4, so it can be mirrored.
"""

from collections.abc import Callable, Sequence

import numpy as np

from gtd_lpd._arrays import Vector
from gtd_lpd.mspbe.solver.factored import Factored, row_sums, row_values, shifted
from gtd_lpd.mspbe.solver.kernels import pair_product
from gtd_lpd.mspbe.solver.metric import Metric
from gtd_lpd.mspbe.solver.scaling import scaled_pair, scales
from gtd_lpd.mspbe.solver.system import Settings, System
from gtd_lpd.mspbe.solver.turns import PATIENCE, Attempt
from gtd_lpd.saddle import prox
from gtd_lpd.saddle.mirrored import PairProduct, least_curvature, solve_mirrored
from gtd_lpd.saddle.problem import no_prox

# With traces at 0.9 this is about the most that is monotone. Without them it is too much for the
# smoothest directions, but acceleration copes with those, and a safe value is slower.
_BETA = 0.5
_DUAL_SCALE = 0.3  # w should follow theta, and not soak up the residual that theta is to remove


def solve_augmented(
    system: System, metric: Metric, settings: Settings, start: Vector, tol: float, max_iter: int
) -> Attempt:
    """Return the weights, and how the solve went. C must be definite."""
    rho, l1, d = settings.rho, settings.l1, len(start)
    # The unknown z holds theta and then w, each divided by its scale.
    primal = (_BETA * scales(system.A, metric.diagonal)[0] ** -2 + rho) ** -0.5
    scale = np.concatenate([primal, _DUAL_SCALE * metric.diagonal**-0.5])
    blocks = _blocks(system)

    def unscaled(p: Vector, q: Vector | None) -> Vector:
        q = np.zeros_like(p) if q is None else q
        first, second = blocks((p[:d], p[d:], q[:d], q[d:]))
        return np.concatenate([first + rho * (p[:d] + q[:d]), second])

    pair, c = scaled_pair(unscaled, scale), scale * np.concatenate([_BETA * system.b, -system.b])
    shrink = prox.l1(np.concatenate([l1 * primal, np.zeros(d)])) if l1 else no_prox

    def size(z: Vector) -> float:
        error = pair(z, None) - c
        return float(np.linalg.norm(z - shrink(z - error, 1.0) if l1 else error))

    def lifted(weights: Vector) -> Vector:
        return np.concatenate([weights / primal, np.zeros(d)])

    reference = min(size(lifted(system.center)), size(np.zeros(2 * d))) or 1.0

    def residual(z: Vector) -> float:
        # A strong penalty leaves so little of theta that its own size is the stricter measure.
        return size(z) / min(reference, float(np.linalg.norm(z[:d])) or reference)

    mu = 0.0
    if settings.mode == "sc-sc":
        # The prior makes theta's term strongly convex, but its bound is too low to size steps by.
        own = pair_product(shifted(system.A, rho / _BETA))
        mu = _BETA * least_curvature(scaled_pair(own, primal), d)
    solution = solve_mirrored(
        pair,
        c,
        residual,
        tol=tol,
        max_iter=max_iter,
        patience=PATIENCE,
        mode="smoothing" if settings.mode == "auto" else settings.mode,
        mu=mu,
        start=lifted(start),
        prox=shrink,
        on_check=settings.on_check,
    )
    return Attempt(primal * solution.x[:d], solution)


def _blocks(system: System) -> Callable[[Sequence[Vector]], Sequence[Vector]]:
    """Return the pair product of [[beta A, A' - beta C], [-A, C]], on the halves of p and q."""

    def product(
        pair: PairProduct, gram: Callable[[Vector], Vector], vectors: Sequence[Vector]
    ) -> Sequence[Vector]:
        p, p_dual, q, q_dual = vectors
        mixed = _BETA * q - q_dual
        return (
            pair(_BETA * p, p_dual + mixed) - _BETA * gram(p_dual),
            pair(q - p, None) + gram(p_dual - mixed),
        )

    A, C = system.A, system.C
    if not (isinstance(A, Factored) and isinstance(C, Factored) and A.rows is C.rows):
        pair = pair_product(A)
        return lambda vectors: product(pair, C.dot, vectors)

    def shift(p: Vector, q: Vector | None) -> Vector:
        return A.shift * (p if q is None else p + q)

    # A and C share their rows, so two passes over the features do the work of nine.
    def factored(vectors: Sequence[Vector]) -> Sequence[Vector]:
        inner = product(A.inner_pair, lambda x: C.inner_pair(x, None), row_values(A.rows, vectors))
        shifts = product(shift, lambda x: C.shift * x, vectors)
        return [a + b for a, b in zip(row_sums(A.rows, inner), shifts, strict=True)]

    return factored
