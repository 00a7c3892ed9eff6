"""The MSPBE with rho or l1, by LPD.

The penalties stay on theta in every form, so the minimiser is unchanged.
"""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
import scipy.sparse as sp
from scipy.linalg import cholesky, solve_triangular

from gtd_lpd._arrays import Matrix, Vector
from gtd_lpd.mspbe.solver.factored import Factored, row_sums, row_values, shifted
from gtd_lpd.mspbe.solver.kernels import pair_product
from gtd_lpd.mspbe.solver.metric import MAX_WHITEN, Metric, diagonal_of, sandwich
from gtd_lpd.mspbe.solver.preconditioning import scaled_pair, scales
from gtd_lpd.mspbe.solver.system import Form, Settings, System
from gtd_lpd.saddle import SaddleProblem, Smooth, prox
from gtd_lpd.saddle.linalg import norm_bound
from gtd_lpd.saddle.mirrored import PairProduct, least_curvature, mirrored_run
from gtd_lpd.saddle.practical import practical_run
from gtd_lpd.saddle.problem import Point, no_prox

_JITTER = 1e-10  # of the diagonal; it makes a singular Hessian factorisable
# SC-SC steps are sized for the weakest direction, and crawl past this |A|^2 / (mu_x mu_y).
_MAX_COUPLING = 1e5
# With traces at 0.9 this is about the most that is monotone. Without them it is too much for the
# smoothest directions, but acceleration copes with those, and a safe value is slower.
_BETA = 0.5
_DUAL_SCALE = 0.3  # w should follow theta, and not soak up the residual that theta is to remove


def penalised_forms(
    system: System, metric: Metric, settings: Settings, start: Vector
) -> Iterator[Form]:
    """Yield the mirrored form if C is definite but too large to whiten, and then the usual one."""
    if system.floor > 0 and not metric.exact:
        yield _mirrored_form(system, metric, settings, start)
    yield _usual_form(system, metric, settings, start)


def _usual_form(system: System, metric: Metric, settings: Settings, start: Vector) -> Form:
    """Pose the paper's problem, with theta = Tx and w = Wy.

    It has f = rho |Tx|^2 / 2, F = l1 |Tx|_1, the coupling W'AT and h = y'(W'CW)y / 2 + (W'b)'y.
    """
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

    run = practical_run(
        problem,
        _mode(settings.mode, problem),
        start=(x0, B @ x0 - c if metric.exact else np.zeros_like(c)),
        residual=residual if metric.exact else None,
    )
    return Form(run, lambda x: T @ x)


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


def _mirrored_form(system: System, metric: Metric, settings: Settings, start: Vector) -> Form:
    """Pose both optimality conditions as one linear system. With the dual weights w, they are

        rho theta + A'w + l1 sign(theta) = 0     and     Cw - A theta + b = 0.

    LPD on these, the usual form, pays the square of A's condition number. Subtracting beta times
    the second from the first keeps the solution, and gives theta the curvature of beta A. The
    system is monotone as long as A's symmetric part is at least beta C / 4, so it can be mirrored.
    """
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
    mode = "smoothing" if settings.mode == "auto" else settings.mode
    run = mirrored_run(pair, c, residual, mode=mode, mu=mu, start=lifted(start), prox=shrink)
    return Form(run, lambda z: primal * z[:d])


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
