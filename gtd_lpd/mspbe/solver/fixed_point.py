"""The MSPBE with no penalty, by LPD.

If A theta = b has a solution, it is the minimiser in any metric. So the solver may rescale freely,
and may use the mirrored saddle problem, which is far better conditioned than the usual one. The
usual one takes over where that fails, as it can off-policy.
"""

from collections.abc import Callable, Iterator

import numpy as np

from gtd_lpd._arrays import Matrix, Vector
from gtd_lpd.mspbe.solver.kernels import pair_product
from gtd_lpd.mspbe.solver.metric import Metric, sandwich
from gtd_lpd.mspbe.solver.preconditioning import Preconditioned, preconditioned
from gtd_lpd.mspbe.solver.system import Form, Settings, System, reference_norm
from gtd_lpd.saddle.mirrored import PATIENCE, mirrored_run
from gtd_lpd.saddle.practical import practical_run
from gtd_lpd.saddle.problem import Point, SaddleProblem, Smooth

# Below this angle, a residual that A cannot reduce marks a least-squares minimum.
_ORTHOGONAL = 1e-10
_WHITENED_PATIENCE = 600  # iterations; after whitening, a sound problem needs far fewer


def fixed_point_forms(
    system: System, metric: Metric, settings: Settings, start: Vector, tol: float
) -> Iterator[Form]:
    """Yield the mirrored form, and then the usual one."""
    mode, W = "direct" if settings.mode == "direct" else "smoothing", metric.W
    error = system.b - system.A @ start
    reference = reference_norm(system, metric, start, error, tol)
    # Solving for the change from the start, at unit size, frees the steps of the rewards' scale.
    target, transpose = error / reference, W.T
    whitened = sandwich(W, system.A, W) if metric.dense else None
    if whitened is None:
        posed = preconditioned(system.A, metric, target)
    else:
        posed = Preconditioned(pair_product(whitened), transpose @ target, W.dot)

    def residual(x: Vector) -> float:
        if whitened is not None:
            return float(np.linalg.norm(whitened @ x - posed.c))
        reached = system.A @ posed.weights(x) if x.any() else 0.0
        return float(np.linalg.norm(transpose @ (reached - target)))

    patience = _WHITENED_PATIENCE if metric.exact else PATIENCE
    run = mirrored_run(posed.pair, posed.c, residual, mode=mode, norm=posed.norm, patience=patience)
    yield Form(run, lambda x: start + reference * posed.weights(x))

    M = sandwich(W, system.A, W) if whitened is None else whitened
    problem, misfit = _least_squares(M, transpose @ target, metric.exact, tol)
    yield Form(practical_run(problem, mode, residual=misfit), lambda x: start + reference * (W @ x))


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
