"""Minimising the MSPBE of given A, b and C."""

import math
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse.linalg import LinearOperator
from sklearn.exceptions import ConvergenceWarning

from gtd_lpd._arrays import Matrix, Vector
from gtd_lpd._notes import warn
from gtd_lpd._threads import one_blas_thread
from gtd_lpd.mspbe.solver.fixed_point import fixed_point_forms
from gtd_lpd.mspbe.solver.lstd import SOLVED, solve_directly
from gtd_lpd.mspbe.solver.metric import ALWAYS_WHITEN, MAX_WHITEN, Metric
from gtd_lpd.mspbe.solver.penalised import penalised_forms
from gtd_lpd.mspbe.solver.system import MSPBEFit, Settings, System
from gtd_lpd.saddle.linalg import as_matrix, as_vector, to_dense
from gtd_lpd.saddle.loop import Solution, drive

_ROUGH_TOL = 1e-3  # so few digits do not repay whitening
_MAX_L1 = 1e100  # times b: it zeroes every weight, and stays finite


def solve_mspbe(
    A: Matrix,
    b: ArrayLike,
    C: Matrix,
    *,
    rho: float = 0.0,
    l1: float = 0.0,
    solver: str = "lpd",
    mode: str = "auto",
    tol: float | None = None,
    max_iter: int | None = None,
    initial_weights: ArrayLike | None = None,
) -> MSPBEFit:
    """Minimise |A theta - b|^2 / 2 in the C^+ norm + rho |theta|^2 / 2 + l1 |theta|_1.

    Parameters
    ----------
    A, C : (d, d) matrices
        Dense, sparse or a LinearOperator. C is symmetric positive semidefinite.
    b : (d,) array
    rho, l1 : float
        The penalties. Both shrink the values towards 0; even rho=1e-4 can spoil them.
    solver : {"lpd", "lstd"}
        "lstd" is the direct solve. It takes no `l1`, and ignores `mode` and `max_iter`.
    mode : {"auto", "sc-sc", "direct", "smoothing"}
        LPD's step sizes. "sc-sc" needs rho > 0.
    tol : float, optional
        The relative residual to stop at: of A theta = b with no penalty, and of the objective's
        gradient with one. By default 1e-10 where C is whitened, and 1e-4 where it is too large.
    max_iter : int, optional
        By default 200,000 where C is whitened, and 20,000 where it is not.
    initial_weights : (d,) array, optional
        Where to start; zeros by default.

    Returns
    -------
    MSPBEFit
        The weights, and how the solve went.

    Warns
    -----
    ConvergenceWarning
        If the solve stops above `tol`.

    Examples
    --------
    Two states lead to each other, and only the first pays 1. Each has a feature of its own.

    >>> import numpy as np
    >>> import gtd_lpd as gl
    >>> gamma = 0.5
    >>> A, b, C = np.array([[1, -gamma], [-gamma, 1]]) / 2, [0.5, 0.0], np.eye(2) / 2
    >>> gl.solve_mspbe(A, b, C).weights.round(3)
    array([1.333, 0.667])
    """
    settings = Settings(rho, l1, solver, mode, tol, max_iter)
    A, C = as_matrix("A", A), as_matrix("C", C)
    d = A.shape[0]
    if A.shape != (d, d) or C.shape != (d, d):
        raise ValueError(f"A and C must be square and of one size, got {A.shape} and {C.shape}")
    system = System(A, as_vector("b", b, d), C, center=np.zeros(d))
    fit = minimise(system, settings, as_vector("initial_weights", initial_weights, d))
    warn_if_unconverged(fit, settings)
    return fit


@one_blas_thread()  # so that the weights do not depend on the number of cores
def minimise(system: System, settings: Settings, start: Vector) -> MSPBEFit:
    """Solve, and only report whether it converged."""
    metric = Metric.of(system.C, whiten_up_to=_whitening_limit(system, settings))
    if metric.W.shape[1] == 0:
        raise ValueError("C is zero: every feature is 0 on every observation")
    if metric.dense and isinstance(system.A, LinearOperator):
        system = replace(system, A=to_dense(system.A))  # once, not for each product with W
    # Squares of a huge or tiny b leave the range of floats. A power of 2 rescales it exactly.
    largest = float(np.abs(system.b).max() or np.abs(start).max())
    if not math.isfinite(largest):
        raise ValueError("b is not finite: the rewards or features overflow; scale them down")
    unit = math.ldexp(0.5, math.frexp(largest)[1])
    scaled = replace(system, b=system.b / unit, center=system.center / unit)
    settings = replace(settings, l1=min(settings.l1 / unit, _MAX_L1))
    if settings.solver == "lstd":
        weights, residual = solve_directly(scaled, metric, settings.rho, start / unit)
        converged = residual <= max(settings.limits(system, metric)[0], SOLVED)
        n_iter, mode, history = 0, "lstd", np.array([[0.0, residual]])
    else:
        weights, s = solve_by_lpd(scaled, metric, settings, start / unit)
        converged, residual, history = s.converged, s.residual, s.history
        n_iter, mode = s.n_iter, str(s.mode)
    with np.errstate(over="ignore"):
        weights = unit * weights
    if not np.isfinite(weights).all():
        converged, residual = False, math.inf
    return MSPBEFit(weights, converged, n_iter, mode, residual, history, system, metric)


def _whitening_limit(system: System, settings: Settings) -> int:
    """Return the most features that are worth whitening, whose cost grows cubically."""
    if isinstance(system.C, np.ndarray):
        return MAX_WHITEN  # all is dense anyway
    # Diagonal scaling gets the first few digits sooner, if a prior keeps the problem regular.
    regular = settings.solver == "lpd" and system.floor > 0
    if settings.penalised:
        # Here the metric changes the answer, so only a rough fit goes without whitening.
        return 0 if regular and (settings.tol or system.loose_tol) >= _ROUGH_TOL else MAX_WHITEN
    if settings.mode == "direct" and not regular:
        return MAX_WHITEN
    return 0 if regular and (settings.tol or 0.0) >= _ROUGH_TOL else ALWAYS_WHITEN


def solve_by_lpd(
    system: System, metric: Metric, settings: Settings, start: Vector
) -> tuple[Vector, Solution]:
    """Run LPD on one form of the problem, and on the next if it gives up. Keep the best answer."""
    tol, max_iter = settings.limits(system, metric)
    if settings.penalised:
        forms = penalised_forms(system, metric, settings, start)
    else:
        forms = fixed_point_forms(system, metric, settings, start, tol)
    attempts, histories, n_iter = [], [], 0
    for form in forms:
        solution = drive(form.run, tol=tol, max_iter=max_iter - n_iter, on_check=settings.on_check)
        attempts.append((form.weights(solution.x), solution))
        histories.append(solution.history + np.array([n_iter, 0]))
        n_iter += solution.n_iter
        if solution.converged or n_iter == max_iter:
            break
    weights, best = min(reversed(attempts), key=lambda attempt: attempt[1].residual)
    return weights, replace(best, n_iter=n_iter, history=np.vstack(histories))


def warn_if_unconverged(fit: MSPBEFit, settings: Settings) -> None:
    """Warn with the residual, and with what to try."""
    if fit.converged:
        return
    if settings.solver == "lstd":
        message = (
            f"the direct solve left a relative residual of {fit.residual:.2g}: A theta = b has no "
            "solution; use a prior, a small rho, or fewer features"
        )
    else:
        tol, _ = settings.limits(fit._system, fit._metric)
        message = (
            f"LPD stopped after {fit.n_iter:,} iterations at a relative residual of "
            f"{fit.residual:.2g}, above tol={tol:g}; raise max_iter"
            + (", or use mode='auto'" if settings.mode != "auto" else "")
            + (", or use solver='lstd'" if settings.l1 == 0 else "")
        )
    warn(message, ConvergenceWarning)
