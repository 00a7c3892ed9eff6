"""The MSPBE with no penalty, by LPD.

If A theta = b has a solution, it is the minimiser in any metric. So the solver may rescale freely,
and may use the mirrored saddle problem, which is far better conditioned than the usual one. The
usual one takes over where that fails, as it can off-policy.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from gtd_lpd.mspbe.solver.metric import Metric, sandwich
from gtd_lpd.mspbe.solver.products import pair_product, scaled_pair
from gtd_lpd.mspbe.solver.scaling import scales
from gtd_lpd.mspbe.solver.system import Settings, System, reference_norm
from gtd_lpd.saddle import SaddleProblem, Smooth, Solution
from gtd_lpd.saddle.linalg import Matrix, Vector
from gtd_lpd.saddle.mirrored import solve_mirrored
from gtd_lpd.saddle.problem import Point
from gtd_lpd.saddle.solver import solve_until

# Below this angle, a residual that A cannot reduce marks a least-squares minimum.
_ORTHOGONAL = 1e-10


def solve_fixed_point(
    system: System, metric: Metric, settings: Settings, start: Vector
) -> tuple[Vector, Solution]:
    """Return the weights, and how the solve went."""
    tol, max_iter = settings.limits(system, metric)
    reference = reference_norm(system, metric, start)
    # Solving for the change from the start, at unit size, frees the steps of the rewards' scale.
    target = (system.b - system.A @ start) / reference
    W = metric.W
    M = sandwich(W, system.A, W) if metric.dense else None

    first = None
    if settings.mode != "direct":
        T, first = _mirrored(system, metric, M, target, tol, max_iter)
        if first.converged or first.n_iter == max_iter:
            return start + reference * (T @ first.x), first
        max_iter -= first.n_iter

    M = sandwich(W, system.A, W) if M is None else M
    mode = "direct" if settings.mode == "direct" else "smoothing"
    second = _least_squares(M, W.T @ target, metric.exact, mode, tol, max_iter)
    if first is None:
        return start + reference * (W @ second.x), second
    best, basis = (second, W) if second.residual <= first.residual else (first, T)
    history = np.vstack([first.history, second.history + np.array([first.n_iter, 0])])
    both = replace(best, n_iter=first.n_iter + second.n_iter, history=history)
    return start + reference * (basis @ best.x), both


def _mirrored(
    system: System, metric: Metric, M: Matrix | None, target: Vector, tol: float, max_iter: int
) -> tuple[Matrix, Solution]:
    """Return the basis that was used, and the solution in it."""
    if M is not None:
        T, c, to_metric = metric.W, metric.W.T @ target, 1.0
        pair = pair_product(M)
    else:
        used, _, unit = sp.find(metric.W)
        rows, columns = (
            scale[used] for scale in scales(system.A, np.bincount(used, unit**-2, len(target)))
        )
        T = metric.W @ sp.diags_array(columns / unit)
        c, to_metric = rows * target[used], unit / rows
        pair = scaled_pair(system.A, used, rows, columns)

    def residual(x: Vector) -> float:
        return float(np.linalg.norm(to_metric * (pair(x, None) - c)))

    # Unwhitened, the tail is slow by nature, and the usual form would be slower still.
    patience = 600 if metric.exact else 5000
    return T, solve_mirrored(pair, c, residual, tol=tol, max_iter=max_iter, patience=patience)


def _least_squares(
    M: Matrix, c: Vector, exact: bool, mode: str, tol: float, max_iter: int
) -> Solution:
    """Minimise |Mx - c|^2 / 2, as the maximum over y of y'(Mx - c) - |y|^2 / 2."""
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

    return solve_until(problem, residual, mode=mode, tol=tol, max_iter=max_iter)
