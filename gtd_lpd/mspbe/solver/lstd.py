"""The MSPBE by a direct solve: least squares where C is whitened, and a sparse LU where not."""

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
from gtd_lpd.mspbe.solver.system import System, reference_norm
from gtd_lpd.saddle.linalg import to_dense

SOLVED = 1e-6  # a direct solve that leaves a greater relative residual has found no solution
_SHIFT = 1e-9  # makes a singular system factorisable; refinement then removes its effect
_PROGRESS = 0.9  # refinement stops once it leaves this share of the error
_GMRES = {"rtol": 1e-10, "restart": 100, "maxiter": 5}  # ample, with so close a preconditioner
_FULL_ROW, _FEW = 0.4, 0.01  # shares of the columns, and of the rows


def solve_directly(
    system: System, metric: Metric, rho: float, start: Vector
) -> tuple[Vector, float]:
    """Return the weights and their relative residual."""
    if not metric.dense:
        weights, residual = _by_lu(system, metric, rho, start)
        # If a table's A theta = b has no solution, the MSPBE still has a minimiser.
        if residual <= SOLVED or not metric.exact or metric.W.shape[1] > MAX_WHITEN:
            return weights, residual
    return _by_least_squares(system, metric.W, rho, start)


def _by_least_squares(system: System, W: Matrix, rho: float, start: Vector) -> tuple[Vector, float]:
    """Minimise the objective itself, as a dense |Mx - c|^2. The residual is its gradient."""
    if rho > 0:
        start, basis = np.zeros_like(start), np.eye(len(start))
    else:
        basis = W
    M, c = to_dense(sandwich(W, system.A, basis)), W.T @ (system.b - system.A @ start)
    if rho > 0:
        M, c = np.vstack([M, np.sqrt(rho) * basis]), np.concatenate([c, start])
    x = np.linalg.lstsq(M, c, rcond=RANK_CUTOFF)[0]
    scale = float(np.linalg.norm(M) * np.linalg.norm(c)) or 1.0
    return start + basis @ x, float(np.linalg.norm(M.T @ (M @ x - c))) / scale


def _by_lu(system: System, metric: Metric, rho: float, start: Vector) -> tuple[Vector, float]:
    """Solve A theta = b; or with rho, the optimality conditions in theta and the dual weights."""
    A, W, d = system.A, metric.W, len(start)
    if rho > 0:
        scale = (rho + W.power(-2).sum(axis=1)) ** -0.5
        B = sandwich(W, _explicit(A), sp.diags_array(scale, format="csr"))
        blocks = [[sp.diags_array(rho * scale**2), -B.T], [B, sandwich(W, _explicit(system.C), W)]]
        M, c = sp.block_array(blocks, format="csr"), np.concatenate([np.zeros(d), W.T @ system.b])
        x, error = _refined(M, c)
        return scale * x[:d], error / (float(np.linalg.norm(c)) or 1.0)
    at_start = system.b - A @ start
    if isinstance(A, Factored) and isinstance(A.K, Traced):
        # Traces make A dense, but leave it within a small factor of the sparse one-step matrix.
        near = sandwich(W, A.without_traces().explicit(), W)
        x, error = _by_gmres(sandwich(W, A, W), W.T @ at_start, near)
    else:
        x, error = _refined(sandwich(W, _explicit(A), W), W.T @ at_start)
    return start + W @ x, error / reference_norm(system, metric, start, at_start, 0.0)


def _refined(M: Matrix, c: Vector) -> tuple[Vector, float]:
    """Return x and |Mx - c|. Unlike GMRES, this stops in good time if there is no solution."""
    inverse = factorise(shifted(M, _SHIFT))
    x, error = np.zeros_like(c), c
    while True:
        trial = x + inverse(error)
        left = c - M @ trial
        if not np.linalg.norm(left) < _PROGRESS * np.linalg.norm(error):
            return x, float(np.linalg.norm(error))
        x, error = trial, left


def _by_gmres(M: Matrix, c: Vector, near: Matrix) -> tuple[Vector, float]:
    """Return x and |Mx - c|, by the factors of a matrix that is too far from M for refinement."""
    inverse = LinearOperator(M.shape, factorise(shifted(near, _SHIFT)), dtype=float)
    x = gmres(M, c, M=inverse, **_GMRES)[0]
    return x, float(np.linalg.norm(M @ x - c))


def factorise(M: Matrix) -> Callable[[Vector], Vector]:
    """Return the solve with a regular matrix.

    A dense one may be overwritten. A sparse one is not pivoted, so needs about a unit diagonal.
    """
    if not sp.issparse(M):
        return partial(lu_solve, lu_factor(M, overwrite_a=True), check_finite=False)
    M = sp.csr_array(M)
    full = np.diff(M.indptr) > _FULL_ROW * M.shape[0]
    if not 0 < full.sum() < _FEW * len(full):
        # A's pattern is nearly symmetric, and this ordering leaves far less fill than the default.
        symmetric = {"diag_pivot_thresh": 0.0, "options": {"SymmetricMode": True}}
        return splu(sp.csc_array(M), permc_spec="MMD_AT_PLUS_A", **symmetric).solve
    # A few full rows, such as a constant's, make the ordering crawl. They go in a Schur complement.
    inner, below = factorise(M[~full][:, ~full]), M[full][:, ~full]
    coupled = inner(M[~full][:, full].toarray())
    schur = lu_factor(M[full][:, full].toarray() - below @ coupled)

    def solve(c: Vector) -> Vector:
        x, rest = np.empty_like(c), inner(c[~full])
        x[full] = lu_solve(schur, c[full] - below @ rest)
        x[~full] = rest - coupled @ x[full]
        return x

    return solve


def _explicit(matrix: Matrix) -> Matrix:
    if sp.issparse(matrix) or isinstance(matrix, np.ndarray):
        return matrix
    if hasattr(matrix, "explicit"):
        return matrix.explicit()
    refuse_if_large("A as a dense matrix", 8 * matrix.shape[0] ** 2, "use solver='lpd'")
    return to_dense(matrix)
