"""The MSPBE with rho or l1, by LPD.

With theta = Tx and w = Wy, the saddle problem has f = rho |Tx|^2 / 2, F = l1 |Tx|_1, the coupling
W'AT and h = y'(W'CW)y / 2 + (W'b)'y. The penalties stay on theta, so the minimiser is unchanged.
"""

from functools import partial

import numpy as np
import scipy.sparse as sp
from scipy.linalg import cholesky, solve_triangular

from gtd_lpd._arrays import Matrix, Vector
from gtd_lpd.mspbe.solver.augmented import solve_augmented
from gtd_lpd.mspbe.solver.metric import MAX_WHITEN, Metric, diagonal_of, sandwich
from gtd_lpd.mspbe.solver.system import Settings, System
from gtd_lpd.mspbe.solver.turns import Attempt, in_turn
from gtd_lpd.saddle import SaddleProblem, Smooth, prox
from gtd_lpd.saddle.linalg import norm_bound
from gtd_lpd.saddle.problem import Point
from gtd_lpd.saddle.solver import solve_until

_JITTER = 1e-10  # of the diagonal; it makes a singular Hessian factorisable
# SC-SC steps are sized for the weakest direction, and crawl past this |A|^2 / (mu_x mu_y).
_MAX_COUPLING = 1e5


def solve_penalised(system: System, metric: Metric, settings: Settings, start: Vector) -> Attempt:
    """Return the weights, and how the solve went."""
    tol, max_iter = settings.limits(system, metric)
    usual = partial(_solve_usual, system, metric, settings, start, tol)
    if metric.exact or system.floor == 0:
        return usual(max_iter)
    return in_turn(partial(solve_augmented, system, metric, settings, start, tol), usual, max_iter)


def _solve_usual(
    system: System, metric: Metric, settings: Settings, start: Vector, tol: float, max_iter: int
) -> Attempt:
    W, rho = metric.W, settings.rho
    whitened = sandwich(W, system.A, sp.eye_array(len(start), format="csr"))
    if metric.dense and settings.l1 == 0:
        T, x0, f = _dense_basis(system, whitened, W, rho, start)
        shrink = None
    else:
        scale = _column_scale(system, whitened, rho)
        T, x0, curvature = sp.diags_array(scale, format="csr"), start / scale, rho * scale**2
        f = Smooth(lambda x: curvature * x, L=curvature.max(), mu=curvature.min())
        shrink = prox.l1(settings.l1 * scale) if settings.l1 else None
    B, c = sandwich(W, system.A, T), W.T @ system.b
    problem = SaddleProblem(B, f, _dual_term(system, metric, c), prox_x=shrink)

    def slope(x: Vector) -> float:
        gradient = f.grad(x) + B.T @ (B @ x - c)
        return float(np.linalg.norm(gradient if shrink is None else x - shrink(x - gradient, 1.0)))

    reference = max(float(np.linalg.norm(B.T @ c)), slope(x0)) or 1.0

    def residual(point: Point) -> float:
        return slope(point[0]) / reference

    solution = solve_until(
        problem,
        residual if metric.exact else None,
        mode=_mode(settings.mode, problem),
        tol=tol,
        max_iter=max_iter,
        start=(x0, B @ x0 - c if metric.exact else np.zeros_like(c)),
        on_check=settings.on_check,
    )
    return Attempt(T @ solution.x, solution)


def _dense_basis(
    system: System, whitened: Vector, W: Vector, rho: float, start: Vector
) -> tuple[Vector, Vector, Smooth]:
    """Whiten theta by a multiple of C, which stands in for the MSPBE's Hessian, plus rho."""
    identity = np.eye(len(start))
    C = sandwich(identity, system.C, identity)
    hessian = norm_bound(whitened @ W) ** 2 * C + rho * identity
    hessian[np.diag_indices_from(C)] *= 1 + _JITTER
    factor = cholesky(hessian)
    T = solve_triangular(factor, identity)
    Q = rho * (T.T @ T)
    return T, factor @ start, Smooth(lambda x: Q @ x, L=1.0, mu=min(rho / norm_bound(hessian), 1.0))


def _column_scale(system: System, whitened: Matrix, rho: float) -> Vector:
    """Scale each weight by the objective's curvature along it. The L1 prox allows no more."""
    if sp.issparse(whitened) or isinstance(whitened, np.ndarray):
        curvature = (whitened * whitened).sum(axis=0)
    else:
        curvature = diagonal_of(system.C)
    curvature = np.ones(whitened.shape[1]) if curvature is None else curvature + rho
    return np.where(curvature > 0, curvature, 1.0) ** -0.5


def _dual_term(system: System, metric: Metric, c: Vector) -> Smooth:
    if metric.exact:
        return Smooth(lambda y: y + c, L=1.0, mu=1.0)
    C = sandwich(metric.W, system.C, metric.W)
    return Smooth(lambda y: C @ y + c, L=norm_bound(C), mu=system.floor * metric.W.data.min() ** 2)


def _mode(mode: str, problem: SaddleProblem) -> str:
    assert problem.f is not None and problem.h is not None
    strengths = problem.f.mu, problem.h.mu
    if (mode == "sc-sc" and not all(strengths)) or (mode == "direct" and not any(strengths)):
        raise ValueError(
            f"mode={mode!r} needs a lower bound on C's eigenvalues, and C has over "
            f"{MAX_WHITEN:,} rows, too many to find one; use mode="
            + ("'direct' or 'smoothing'" if any(strengths) else "'smoothing'")
        )
    if mode != "auto":
        return mode
    firm = problem.norm_A**2 < _MAX_COUPLING * strengths[0] * strengths[1]
    return "sc-sc" if firm else "smoothing"
