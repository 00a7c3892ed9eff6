"""The saddle problem, and each player's view of it."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from gtd_lpd._arrays import Matrix, Vector
from gtd_lpd._checks import check_real
from gtd_lpd.saddle.linalg import as_matrix, as_vector, check_adjoint, norm_bound
from gtd_lpd.saddle.smooth import Quadratic, Smooth

Prox = Callable[[Vector, float], Vector]
Point = tuple[Vector, ...]  # one vector a player

NAMES = (("f", "prox_x"), ("h", "prox_y"))  # each player's arguments, for messages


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
