"""An MSPBE problem, and what a solver is asked and answers."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse.linalg import cg

from gtd_lpd._arrays import Matrix, Vector
from gtd_lpd._checks import check_choice, check_int, check_real
from gtd_lpd.mspbe.solver.metric import Metric, sandwich
from gtd_lpd.saddle.loop import OnCheck, SaddleRun
from gtd_lpd.saddle.lpd import MODES

_TIGHT_TOL, _LOOSE_TOL = 1e-10, 1e-4  # many digits come cheaply only after whitening
_WHITENED_MAX_ITER, _MAX_ITER = 200_000, 20_000
# For the same error in the values, the residual of both optimality conditions is larger than that
# of A theta = b at a short horizon, and no larger at a long one, where tol is already small. So
# a tol past the first number grows with its square, up to the second.
_SHORT_HORIZON_TOL, _MAX_PENALISED_TOL = 7.5e-5, 1.5e-3
_ROUNDING = 1e-13  # of b; no residual is asked to be smaller
_ESTIMATE = {"rtol": 0.1, "maxiter": 30}  # gives the two digits of a reported MSPBE, as its square


@dataclass(frozen=True, eq=False)
class System:
    """The data of |A theta - b|^2 in the C^+ norm.

    Attributes
    ----------
    center
        The weights whose residual `tol` is a share of.
    floor
        A known lower bound on C's eigenvalues.
    tight_tol, loose_tol
        The default `tol` if C is whitened, and if it is too large for that. With a prior and a
        `loose_tol` of 1e-3 or more, a penalised problem is never whitened.
    """

    A: Matrix
    b: Vector
    C: Matrix
    center: Vector
    floor: float = 0.0
    tight_tol: float = _TIGHT_TOL
    loose_tol: float = _LOOSE_TOL


@dataclass(frozen=True)
class Settings:
    """The checked options of a solve. `solve_mspbe` explains them.

    `on_check(n_iter, residual, tol)` is called at each of LPD's residual checks, with the least
    residual so far. Both start again if the usual form takes over from the mirrored one.
    """

    rho: float = 0.0
    l1: float = 0.0
    solver: str = "lpd"
    mode: str = "auto"
    tol: float | None = None
    max_iter: int | None = None
    on_check: OnCheck | None = field(default=None, compare=False, repr=False)

    def __post_init__(self) -> None:
        self.__dict__.update(
            rho=check_real("rho", self.rho),
            l1=check_real("l1", self.l1),
            tol=None if self.tol is None else check_real("tol", self.tol),
        )
        check_choice("solver", self.solver, ("lpd", "lstd"))
        check_choice("mode", self.mode, MODES)
        if self.max_iter is not None:
            self.__dict__["max_iter"] = check_int("max_iter", self.max_iter, minimum=1)
        if self.solver == "lstd" and self.l1 > 0:
            raise ValueError(f"l1={self.l1:g} has no direct solve; use solver='lpd'")
        if self.solver == "lpd" and self.mode == "sc-sc" and self.rho == 0:
            raise ValueError(
                "mode='sc-sc' needs rho > 0; at rho=0 use mode='direct' or 'smoothing'"
            )

    @property
    def penalised(self) -> bool:
        return self.rho > 0 or self.l1 > 0

    def limits(self, system: System, metric: Metric) -> tuple[float, int]:
        """Return tol and max_iter."""
        tol = system.tight_tol if metric.exact else system.loose_tol
        if self.penalised and not metric.exact and system.floor > 0:
            tol = max(tol, min(tol**2 / _SHORT_HORIZON_TOL, _MAX_PENALISED_TOL))
        max_iter = _WHITENED_MAX_ITER if metric.exact else _MAX_ITER
        return tol if self.tol is None else self.tol, self.max_iter or max_iter


class Form(NamedTuple):
    """A saddle problem with the MSPBE's minimiser, ready for LPD."""

    run: SaddleRun
    weights: Callable[[Vector], Vector]  # from the solution's x


@dataclass(frozen=True, eq=False)
class MSPBEFit:
    """The outcome of `solve_mspbe`.

    Attributes
    ----------
    weights : (d,) array
    converged : bool
    n_iter : int
    mode : str
        The LPD mode that ran, or "lstd".
    residual : float
        The relative residual that was compared with `tol`.
    history : (checks, 2) array
        The iteration and the residual at each check.
    """

    weights: Vector = field(repr=False)
    converged: bool
    n_iter: int
    mode: str
    residual: float
    history: Vector = field(repr=False)
    _system: System = field(repr=False)
    _metric: Metric = field(repr=False)

    @cached_property
    def mspbe(self) -> float:
        """|A weights - b|^2 in the C^+ norm, with no penalty and no factor of 1/2.

        Where C is too large to factorise, this is a conjugate-gradient estimate from below.
        """
        system, W = self._system, self._metric.W
        error = W.T @ (system.A @ self.weights - system.b)
        if self._metric.exact or not error.any():
            return float(error @ error)
        return float(error @ cg(sandwich(W, system.C, W), error, **_ESTIMATE)[0])


def reference_norm(
    system: System, metric: Metric, start: Vector, at_start: Vector, tol: float
) -> float:
    """Return the size that the residual of A theta = b is compared with, given it at the start."""
    same = np.array_equal(start, system.center)
    at_center = at_start if same else system.b - system.A @ system.center
    # The centre may be right to rounding, which is no scale to ask for more digits of.
    rounding = system.b * (_ROUNDING / max(tol, _TIGHT_TOL))
    return (
        float(max(np.linalg.norm(metric.W.T @ r) for r in (at_start, at_center, rounding))) or 1.0
    )
