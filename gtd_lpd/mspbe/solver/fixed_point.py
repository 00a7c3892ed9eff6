"""The MSPBE with no penalty, by LPD.

If A theta = b has a solution, it is the minimiser in any metric. So the solver may rescale freely,
and may use the mirrored saddle problem, which is far better conditioned than the usual one. The
usual one takes over where that fails, as it can off-policy.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from gtd_lpd._arrays import Matrix, Vector
from gtd_lpd.mspbe.solver.kernels import as_csr, pair_product, triangular_solves
from gtd_lpd.mspbe.solver.metric import Metric, sandwich
from gtd_lpd.mspbe.solver.scaling import equilibrated, scaled_pair, scales
from gtd_lpd.mspbe.solver.sweeps import Swept
from gtd_lpd.mspbe.solver.system import Settings, System, reference_norm
from gtd_lpd.mspbe.solver.turns import PATIENCE, Attempt, in_turn
from gtd_lpd.saddle import SaddleProblem, Smooth
from gtd_lpd.saddle.mirrored import PairProduct, solve_mirrored
from gtd_lpd.saddle.problem import Point
from gtd_lpd.saddle.solver import solve_until

# Below this angle, a residual that A cannot reduce marks a least-squares minimum.
_ORTHOGONAL = 1e-10
_WHITENED_PATIENCE = 600  # iterations; after whitening, a sound problem needs far fewer


class Preconditioned(NamedTuple):
    """A theta = b as Mx = c, in variables that suit LPD."""

    pair: PairProduct
    c: Vector
    weights: Callable[[Vector], Vector]  # from x
    norm: float | None = None  # M's, if it is known


def solve_fixed_point(system: System, metric: Metric, settings: Settings, start: Vector) -> Attempt:
    """Return the weights, and how the solve went."""
    tol, max_iter = settings.limits(system, metric)
    mode, W = "direct" if settings.mode == "direct" else "smoothing", metric.W
    error = system.b - system.A @ start
    reference = reference_norm(system, metric, start, error, tol)
    # Solving for the change from the start, at unit size, frees the steps of the rewards' scale.
    target = error / reference
    whitened = sandwich(W, system.A, W) if metric.dense else None

    def mirrored(budget: int) -> Attempt:
        if whitened is not None:
            problem = Preconditioned(pair_product(whitened), W.T @ target, W.dot)
        else:
            problem = preconditioned(system.A, metric, target)

        transpose = W.T

        def residual(x: Vector) -> float:
            if whitened is not None:
                return float(np.linalg.norm(whitened @ x - problem.c))
            reached = system.A @ problem.weights(x) if x.any() else 0.0
            return float(np.linalg.norm(transpose @ (reached - target)))

        solution = solve_mirrored(
            problem.pair,
            problem.c,
            residual,
            mode=mode,
            norm=problem.norm,
            tol=tol,
            max_iter=budget,
            patience=_WHITENED_PATIENCE if metric.exact else PATIENCE,
            on_check=settings.on_check,
        )
        return Attempt(start + reference * problem.weights(solution.x), solution)

    def usual(budget: int) -> Attempt:
        M = sandwich(W, system.A, W) if whitened is None else whitened
        problem, residual = _least_squares(M, W.T @ target, metric.exact, tol)
        solution = solve_until(
            problem, residual, mode=mode, tol=tol, max_iter=budget, on_check=settings.on_check
        )
        return Attempt(start + reference * (W @ solution.x), solution)

    return in_turn(mirrored, usual, max_iter)


def preconditioned(A: Matrix, metric: Metric, target: Vector) -> Preconditioned:
    """Pose A theta = target where there is no dense whitening."""
    # A table gets its own scales, which keep its symmetric part positive off-policy.
    if sp.issparse(A) and not metric.exact:
        A = as_csr(A)
        rows = columns = equilibrated(A, metric.diagonal)
        if sweep := triangular_solves(A, rows):
            swept = Swept(sweep, rows, A.diagonal())
            return Preconditioned(swept.pair, swept.left(target), swept.right, swept.norm)
    else:
        rows, columns = scales(A, metric.diagonal)
    if np.array_equal(rows, columns):
        pair = scaled_pair(pair_product(A), rows)
    else:
        pair = pair_product(sp.csr_array(sp.diags_array(rows) @ A @ sp.diags_array(columns)))
    return Preconditioned(pair, rows * target, partial(np.multiply, columns))


def _least_squares(
    M: Matrix, c: Vector, exact: bool, tol: float
) -> tuple[SaddleProblem, Callable[[Point], float]]:
    """Pose |Mx - c|^2 / 2 as the maximum over y of y'(Mx - c) - |y|^2 / 2, with its residual."""
    problem = SaddleProblem(M, h=Smooth(lambda y: y + c, L=1.0, mu=1.0))

    def residual(point: Point) -> float:
        error = M @ point[0] - c
        size = float(np.linalg.norm(error))
        # Without the true metric, a minimum that is not a solution is not the MSPBE's.
        if exact and size > tol:
            slope = np.linalg.norm(M.T @ error)
            if slope <= _ORTHOGONAL * problem.norm_A * size:
                return min(tol, _ORTHOGONAL)
        return size

    return problem, residual
