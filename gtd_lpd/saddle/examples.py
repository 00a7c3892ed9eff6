"""The paper's problems, ready to build."""

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from gtd_lpd._arrays import Matrix, Vector
from gtd_lpd._checks import check_int, check_real
from gtd_lpd.saddle.linalg import as_matrix, as_vector, check_adjoint, operator
from gtd_lpd.saddle.problem import Quadratic, SaddleProblem


def random_quadratic(
    ratio: float = 2.0, *, size: int = 5, seed: int | None = None
) -> SaddleProblem:
    """Draw the paper's test problem x'Bx/2 + <y, Ax> - y'Cy/2.

    A has the singular values 1, ratio, ..., ratio^(size - 1), and B and C have their squares as
    eigenvalues, all in independent random bases. So kappa_x = kappa_y = ratio^(2 size - 2), and
    kappa_xy is its square root. The saddle point is the origin, so pass `solve` another start.

    Parameters
    ----------
    ratio : float
        The paper's r; at least 1.
    size : int
        The length of x and of y.
    seed : int, optional

    Returns
    -------
    SaddleProblem

    Examples
    --------
    After the same number of iterations, LPD is far closer than Mirror-Prox:

    >>> import numpy as np
    >>> from gtd_lpd.saddle import random_quadratic, solve
    >>> problem = random_quadratic(2.0, seed=0)
    >>> options = {"x0": np.ones(5), "y0": np.ones(5), "tol": 0, "max_iter": 300}
    >>> lpd = solve(problem, textbook=True, **options)
    >>> rival = solve(problem, method="mirror-prox", **options)
    >>> problem.gap(lpd.x, lpd.y) < problem.gap(rival.x, rival.y) / 1000
    True
    """
    ratio, size = check_real("ratio", ratio, low=1.0), check_int("size", size, minimum=1)
    if (size - 1) * np.log10(ratio) >= 6:
        raise ValueError(
            "ratio ** (size - 1) must be below 1e6, or rounding hides the strong convexity; "
            f"got ratio={ratio:g} and size={size}"
        )
    rng = np.random.default_rng(seed if seed is None else check_int("seed", seed, minimum=0))
    values = ratio ** np.arange(size)

    def basis() -> Vector:
        q, r = np.linalg.qr(rng.standard_normal((size, size)))
        return q * np.sign(np.diag(r))  # without the signs it is not uniform

    A, B_root, C_root = ((basis() * values) @ basis().T for _ in range(3))
    return SaddleProblem(A, Quadratic(B_root.T @ B_root), Quadratic(C_root.T @ C_root))


def robust_least_squares(A: Matrix, target: ArrayLike, *, penalty: float = 2.0) -> SaddleProblem:
    """Build min over x, max over y of |Ax - y|^2 - penalty |y - target|^2.

    Parameters
    ----------
    A : (m, n) matrix
        Dense, sparse or a LinearOperator. The problem is strongly convex in x only if A has full
        column rank, which is looked for up to 2,000 columns. Otherwise LPD takes direct steps.
    target : (m,) array
        The observed responses, the paper's y_0.
    penalty : float
        The paper's lambda, the price of moving y. It must exceed 1.

    Returns
    -------
    SaddleProblem

    Notes
    -----
    The maximum over y is penalty / (penalty - 1) times |Ax - target|^2. So x is the ordinary
    least-squares fit at every penalty, and only the worst-case responses y depend on it.
    """
    A = as_matrix("A", A)
    check_adjoint("A", A)
    rows, columns = A.shape
    target = as_vector("target", np.asarray(target), rows)
    if check_real("penalty", penalty, low=1.0) == 1:
        raise ValueError("penalty must exceed 1, or the maximum over y is unbounded; got 1")
    transpose = A.T

    def hessian(x: Vector) -> Vector:
        return 2 * (transpose @ (A @ x))

    tall = isinstance(A, np.ndarray) and rows >= columns
    f = Quadratic(2 * (transpose @ A) if tall else operator((columns, columns), hessian, hessian))
    mu = 2 * (penalty - 1)
    h = Quadratic(mu * sp.eye_array(rows), -2 * penalty * target, L=mu, mu=mu)
    return SaddleProblem(-2 * A, f, h)
