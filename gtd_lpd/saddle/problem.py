"""The saddle problem: its smooth terms, and each player's view of it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gtd_lpd._arrays import Matrix, Vector
from gtd_lpd._checks import check_real
from gtd_lpd.saddle.linalg import as_matrix, as_vector, check_adjoint, norm_bound, to_dense

EIGEN_SIZE = 2000  # rows; past this, a Quadratic's eigenvalues cost too much
FAINT = 1e-8  # a mu below this share of its L is no guide to steps or weights

Prox = Callable[[Vector, float], Vector]
Point = tuple[Vector, ...]  # one vector a player

NAMES = (("f", "prox_x"), ("h", "prox_y"))  # each player's arguments, for messages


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


@dataclass(frozen=True, eq=False, init=False)
class SaddleProblem:
    """min over x, max over y of F(x) + f(x) + <y, Ax> - h(y) - H(y).

    Parameters
    ----------
    A : (m, n) matrix
        Dense, sparse or a LinearOperator. x has n entries and y has m.
    f, h : Smooth, optional
        None means 0.
    prox_x, prox_y : callable, optional
        ``prox(point, step)`` returns the minimiser of F(z) + |z - point|^2 / (2 step), and
        likewise for H. For a constraint that is the projection. See `gtd_lpd.saddle.prox`.
    norm_A : float, optional
        An upper bound on A's spectral norm. Found from A by default.
    """

    A: Matrix
    f: Smooth | None
    h: Smooth | None
    prox_x: Prox | None
    prox_y: Prox | None
    norm_A: float

    def __init__(
        self,
        A: Matrix,
        f: Smooth | None = None,
        h: Smooth | None = None,
        *,
        prox_x: Prox | None = None,
        prox_y: Prox | None = None,
        norm_A: float | None = None,
    ) -> None:
        A = as_matrix("A", A)
        for name, term in (("f", f), ("h", h)):
            if term is not None and not isinstance(term, Smooth):
                raise TypeError(f"{name} must be a Smooth, a Quadratic or None, got {term!r}")
        for name, prox in (("prox_x", prox_x), ("prox_y", prox_y)):
            if prox is not None and not callable(prox):
                raise TypeError(f"{name} must be a function (point, step) -> point, got {prox!r}")
        for name, term, size in (("f", f, A.shape[1]), ("h", h, A.shape[0])):
            if isinstance(term, Quadratic) and len(term.c) != size:
                raise ValueError(
                    f"{name} has {len(term.c)} variables, but A of shape {A.shape} needs {size}"
                )
        check_adjoint("A", A)
        norm_A = norm_bound(A) if norm_A is None else check_real("norm_A", norm_A)
        self.__dict__.update(A=A, f=f, h=h, prox_x=prox_x, prox_y=prox_y, norm_A=norm_A)

    def gap(self, x: ArrayLike, y: ArrayLike) -> float:
        """Return the exact primal-dual gap, max phi(x, .) - min phi(., y).

        It needs `Quadratic` f and h and no prox terms. It is infinite where a best response is
        unbounded, which takes a singular Q.
        """
        if self.prox_x is not None or self.prox_y is not None:
            raise ValueError("the exact gap is known only without prox_x and prox_y")
        if not (isinstance(self.f, Quadratic) and isinstance(self.h, Quadratic)):
            raise TypeError("the exact gap needs f and h to be Quadratic")
        x, y = as_vector("x", x, self.A.shape[1]), as_vector("y", y, self.A.shape[0])
        return self.f.regret(x, self.A.T @ y) + self.h.regret(y, -(self.A @ x))


@dataclass(frozen=True)
class Player:
    """One side, as a minimiser. The maximiser y minimises h(y) + H(y) - <y, Ax>.

    Attributes
    ----------
    grad, L, mu
        The smooth term.
    coupling
        Maps the other player's point to the coupling's gradient: A'y for x, and -Ax for y.
    prox
        Of the non-smooth term; the identity if there is none.
    """

    grad: Callable[[Vector], Vector]
    L: float
    mu: float
    coupling: Callable[[Vector], Vector]
    prox: Prox


def no_prox(point: Vector, step: float) -> Vector:
    """The prox of the zero function."""
    return point


def players_of(problem: SaddleProblem) -> tuple[Player, Player]:
    """Return the two sides, x first."""
    A, transpose = problem.A, problem.A.T

    def player(
        term: Smooth | None, coupling: Callable[[Vector], Vector], prox: Prox | None
    ) -> Player:
        term = term or Smooth(np.zeros_like, 0.0)
        return Player(term.grad, float(term.L), float(term.mu), coupling, prox or no_prox)

    return (
        player(problem.f, lambda y: transpose @ y, problem.prox_x),
        player(problem.h, lambda x: -(A @ x), problem.prox_y),
    )


def curvatures(players: Sequence[Player], norm: float) -> tuple[float, float]:
    """Return a curvature for each player that follows any rescaling of x, y or the objective."""
    x, y = players
    own = [player.mu or player.L for player in players]
    if not any(own):
        return norm or 1.0, norm or 1.0
    if x.mu > 0 and y.mu > 0:
        return x.mu, y.mu
    # A weak player feels the coupling through the other's best response.
    if y.mu > 0 or (x.mu == 0 and y.L > 0):
        return (x.L + norm**2 / own[1]) or 1.0, own[1]
    return own[0], (y.L + norm**2 / own[0]) or 1.0
