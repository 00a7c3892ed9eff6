"""The MSPBE by a direct solve."""

from collections.abc import Callable
from functools import partial

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lu_factor, lu_solve
from scipy.sparse.linalg import LinearOperator, gmres, splu

from gtd_lpd._arrays import Matrix, Vector
from gtd_lpd._checks import refuse_if_large
from gtd_lpd.mspbe.solver.factored import Factored, Traced, shifted
from gtd_lpd.mspbe.solver.metric import MAX_WHITEN, RANK_CUTOFF, Metric, sandwich
from gtd_lpd.mspbe.solver.system import Settings, System, reference_norm
from gtd_lpd.saddle.linalg import to_dense

# Makes a singular system factorisable. Refinement then removes its effect.
_SHIFT = 1e-9
SOLVED = 1e-6  # a direct solve that leaves a greater relative residual has found no solution
_GMRES = {"rtol": 1e-10, "restart": 100, "maxiter": 5}  # ample, with so close a preconditioner
_FULL_ROW, _FEW = 0.4, 0.01  # shares of the columns, and of the rows
_MAX_REFINEMENTS, _PROGRESS = 20, 0.9  # refinement stops once it leaves this share of the error


def solve_directly(
    system: System, metric: Metric, settings: Settings, start: Vector
) -> tuple[Vector, float]:
    """Return the weights and their relative residual."""
    W, rho, d = metric.W, settings.rho, len(start)
    if rho > 0 and metric.dense:
        stacked = np.vstack([sandwich(W, system.A, np.eye(d)), np.sqrt(rho) * np.eye(d)])
        return _least_squares(stacked, np.concatenate([W.T @ system.b, np.zeros(d)]))
    if rho > 0:
        scale = (rho + W.power(-2).sum(axis=1)) ** -0.5
        B = sandwich(W, _explicit(system.A), sp.diags_array(scale, format="csr"))
        C = sandwich(W, _explicit(system.C), W)
        blocks = [[sp.diags_array(rho * scale**2), -B.T], [B, C]]
        right = np.concatenate([np.zeros(d), W.T @ system.b])
        solution, error = _refined(sp.block_array(blocks, format="csr"), right)
        return scale * solution[:d], error / (float(np.linalg.norm(right)) or 1.0)

    at_start = system.b - system.A @ start
    c, reference = W.T @ at_start, reference_norm(system, metric, start, at_start, 0.0)
    if not metric.dense and isinstance(system.A, Factored) and isinstance(system.A.K, Traced):
        # Traces make A dense, but leave it within a small factor of the sparse one-step matrix.
        M = sandwich(W, system.A, W)
        inverse = _inverse(sandwich(W, system.A.without_traces().explicit(), W))
        close = LinearOperator(M.shape, inverse, dtype=float)
        change = gmres(M, c, M=close, **_GMRES)[0]
        return start + W @ change, float(np.linalg.norm(M @ change - c)) / reference
    M = sandwich(W, _explicit(system.A), W)
    if metric.dense:
        change, residual = _least_squares(M, c)
    else:
        change, error = _refined(M, c)
        residual = error / reference
        if residual > SOLVED and metric.exact and len(c) <= MAX_WHITEN:
            change, residual = _least_squares(to_dense(M), c)
    return start + W @ change, residual


def _explicit(matrix: Matrix) -> Matrix:
    if sp.issparse(matrix) or isinstance(matrix, np.ndarray):
        return matrix
    if hasattr(matrix, "explicit"):
        return matrix.explicit()
    refuse_if_large("A as a dense matrix", 8 * matrix.shape[0] ** 2, "use solver='lpd'")
    return to_dense(matrix)


def _least_squares(M: Vector, c: Vector) -> tuple[Vector, float]:
    x = np.linalg.lstsq(M, c, rcond=RANK_CUTOFF)[0]
    scale = float(np.linalg.norm(M) * np.linalg.norm(c)) or 1.0
    return x, float(np.linalg.norm(M.T @ (M @ x - c))) / scale


def _inverse(M: Matrix) -> Callable[[Vector], Vector]:
    """Factorise M, which has about a unit diagonal."""
    M = shifted(M, _SHIFT)
    if not sp.issparse(M):
        return partial(lu_solve, lu_factor(M, overwrite_a=True), check_finite=False)
    M = sp.csr_array(M)
    full = np.diff(M.indptr) > _FULL_ROW * M.shape[0]
    if not 0 < full.sum() < _FEW * len(full):
        # A's pattern is nearly symmetric, and this ordering leaves far less fill than the default.
        symmetric = {"diag_pivot_thresh": 0.0, "options": {"SymmetricMode": True}}
        return splu(sp.csc_array(M), permc_spec="MMD_AT_PLUS_A", **symmetric).solve
    # A few full rows, such as a constant's, make the ordering crawl. They go in a Schur complement.
    inner, below = _inverse(M[~full][:, ~full]), M[full][:, ~full]
    coupled = inner(M[~full][:, full].toarray())
    schur = lu_factor(M[full][:, full].toarray() - below @ coupled)

    def solve(c: Vector) -> Vector:
        x, rest = np.empty_like(c), inner(c[~full])
        x[full] = lu_solve(schur, c[full] - below @ rest)
        x[~full] = rest - coupled @ x[full]
        return x

    return solve


def _refined(M: Matrix, c: Vector) -> tuple[Vector, float]:
    """Solve Mx = c. Return x and |Mx - c|."""
    inverse = _inverse(M)
    x, error = np.zeros_like(c), c
    for _ in range(_MAX_REFINEMENTS):
        trial = x + inverse(error)
        left = c - M @ trial
        if not np.linalg.norm(left) < _PROGRESS * np.linalg.norm(error):
            break
        x, error = trial, left
    return x, float(np.linalg.norm(error))
