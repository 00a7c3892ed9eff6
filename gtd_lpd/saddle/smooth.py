"""The smooth convex terms f and h."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gtd_lpd._arrays import Matrix, Vector
from gtd_lpd._checks import check_real
from gtd_lpd.saddle.linalg import as_matrix, as_vector, norm_bound, to_dense

EIGEN_SIZE = 2000


@dataclass(frozen=True, eq=False)
class Smooth:
    """A smooth convex function, known by its gradient.

    Parameters
    ----------
    grad : callable
        Maps a point to the gradient there.
    L : float
        An upper bound on the gradient's Lipschitz constant.
    mu : float
        A lower bound on the strong convexity; 0 if the function is merely convex.
    """

    grad: Callable[[Vector], Vector]
    L: float
    mu: float = 0.0

    def __post_init__(self) -> None:
        if not callable(self.grad):
            raise TypeError(f"grad must be a function from a point to a vector, got {self.grad!r}")
        if check_real("mu", self.mu) > check_real("L", self.L):
            raise ValueError(f"mu cannot exceed L, got mu={self.mu} and L={self.L}")


class Quadratic(Smooth):
    """The function x'Qx/2 + c'x, which finds its own constants.

    Parameters
    ----------
    Q : (n, n) matrix
        Symmetric positive semidefinite; dense, sparse or a LinearOperator.
    c : (n,) array, optional
    L, mu : float, optional
        By default Q's extreme eigenvalues. Past 2,000 rows, L is estimated and mu is 0.
    """

    Q: Matrix
    c: Vector

    def __init__(
        self,
        Q: Matrix,
        c: ArrayLike | None = None,
        *,
        L: float | None = None,
        mu: float | None = None,
    ) -> None:
        Q = as_matrix("Q", Q)
        if Q.shape[0] != Q.shape[1]:
            raise ValueError(f"Q must be square, got shape {Q.shape}")
        self.__dict__.update(Q=Q, c=as_vector("c", c, Q.shape[0]))
        if L is None or mu is None:
            low, high = _spectrum(Q)
            L, mu = (high if L is None else L), (low if mu is None else mu)
        super().__init__(self._gradient, L, mu)

    def __repr__(self) -> str:
        return f"Quadratic(size={len(self.c)}, L={self.L:g}, mu={self.mu:g})"

    def _gradient(self, x: Vector) -> Vector:
        return self.Q @ x + self.c

    @cached_property
    def _eigen(self) -> tuple[Vector, Vector]:
        return np.linalg.eigh(to_dense(self.Q))

    def regret(self, x: Vector, pull: Vector) -> float:
        """Return how far this function plus <pull, .> is above its minimum at x."""
        values, vectors = self._eigen
        slope = vectors.T @ (self.grad(x) + pull)
        curved = values > 1e-12 * values[-1]
        rounding = 1e-8 * (np.linalg.norm(pull) + np.linalg.norm(self.c))
        if np.linalg.norm(vectors[:, ~curved].T @ (self.c + pull)) > rounding:
            return np.inf
        return float(np.sum(slope[curved] ** 2 / values[curved]) / 2)


def _spectrum(Q: Any) -> tuple[float, float]:
    if Q.shape[0] > EIGEN_SIZE:
        return 0.0, norm_bound(Q)
    dense = to_dense(Q)
    if np.abs(dense - dense.T).max() > 1e-8 * np.abs(dense).max():
        raise ValueError("Q must be symmetric; (Q + Q.T) / 2 gives the same function")
    values = np.linalg.eigvalsh(dense)
    low, high = float(values[0]), float(values[-1])
    if low < -1e-8 * abs(high):
        raise ValueError(f"Q must be positive semidefinite, but it has the eigenvalue {low:g}")
    return (low if low > 1e-12 * high else 0.0), high
