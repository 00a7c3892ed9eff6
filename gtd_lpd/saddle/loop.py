"""Running any method to a tolerance: measuring, recording and deciding when to stop."""

import math
from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from gtd_lpd._arrays import Vector
from gtd_lpd.saddle.problem import Point


class Measured(NamedTuple):
    """A point whose residual has been measured."""

    n_iter: int
    point: Point
    residual: float


# A method yields its iterate and its running average after each step. It is sent the result of
# the check that followed, if there was one. It may give up by returning.
Method = Generator[Sequence[Point], Measured | None, Any]
OnCheck = Callable[[int, float, float], object]  # is told n_iter, the residual and tol

# A check costs about as much as a step, so checks thin out as a run grows: the gap between them
# is this share of the run so far, within these bounds.
_GAP_SHARE, _MIN_GAP, _MAX_GAP = 0.05, 10, 100
_DIVERGED = 1e12  # times the first residual; no convergent run swings that far


class DivergenceError(ValueError):
    """A constant or an oracle is wrong, so that the iterates ran away or were bound to."""


@dataclass(frozen=True, eq=False)
class Iterate:
    """What a callback receives after each iteration.

    Attributes
    ----------
    n_iter : int
        Iterations done so far.
    x, y : arrays
    x_avg, y_avg : arrays
        The running averages. The gap bounds of the textbook LPD and the rivals are for these.
    """

    n_iter: int
    x: Vector
    y: Vector
    x_avg: Vector
    y_avg: Vector


@dataclass(frozen=True, eq=False)
class Solution(Iterate):
    """The outcome of `solve`: the fields of `Iterate`, and these.

    Attributes
    ----------
    converged : bool
        Whether `residual` reached `tol`.
    residual : float
        The relative residual at (x, y).
    history : (checks, 2) array
        The iteration and the residual at each check.
    mode : str or None
        The LPD mode that ran; None for other methods.
    """

    converged: bool
    residual: float
    history: Vector
    mode: str | None


class SaddleRun(NamedTuple):
    """A method that is ready to go, and how it is judged.

    Attributes
    ----------
    mode
        LPD's; None for other methods.
    keep_best
        Return the best point checked, not the last.
    judge_average
        Check the running average as well as the iterate.
    """

    method: Method
    start: Point
    residual: Callable[[Point], float]
    mode: str | None
    keep_best: bool = False
    judge_average: bool = False


def drive(
    run: SaddleRun,
    *,
    tol: float,
    max_iter: int,
    callback: Callable[[Iterate], object] | None = None,
    on_check: OnCheck | None = None,
) -> Solution:
    """Iterate until the residual reaches `tol`, or the method gives up."""
    method, start, residual, mode, keep_best, judge_average = run
    chosen = Measured(0, start, residual(start))
    history = [(0, chosen.residual)]
    limit = _DIVERGED * max(chosen.residual, 1.0)
    candidates: Sequence[Point] = (start, start)
    check, n_iter, due = None, 0, _MIN_GAP
    stop = tol > 0 and chosen.residual <= tol
    while not stop:
        # Overflow is reported below, with its likely cause.
        with np.errstate(over="ignore", invalid="ignore"):
            try:
                candidates = method.send(check)
            except StopIteration:
                break
        n_iter += 1
        finite = all(math.isfinite(vector.sum()) for vector in candidates[0])
        stop = n_iter == max_iter or not finite
        if callback is not None and finite:
            answer = callback(Iterate(n_iter, *_copies(*candidates)))
            stop |= isinstance(answer, bool | np.bool_) and bool(answer)
        check = None
        if n_iter >= due or stop:
            due = n_iter + min(max(int(_GAP_SHARE * n_iter), _MIN_GAP), _MAX_GAP)
            with np.errstate(over="ignore", invalid="ignore"):
                checks = [Measured(n_iter, p, residual(p)) for p in candidates[: 1 + judge_average]]
            check = min(checks, key=lambda c: c.residual)
            if not check.residual <= limit:
                raise DivergenceError(
                    f"the iterates diverged after {n_iter} iterations: L must bound each "
                    "gradient's Lipschitz constant from above, mu its strong convexity from "
                    "below, and norm_A the norm of A; gradients and prox must stay finite"
                )
            history.append((n_iter, check.residual))
            if not keep_best or check.residual <= chosen.residual:
                chosen = check
            if on_check is not None:
                on_check(n_iter, chosen.residual, tol)
            stop |= tol > 0 and chosen.residual <= tol
    return Solution(
        n_iter,
        *_copies(chosen.point, candidates[1]),
        converged=bool(chosen.residual <= tol),
        residual=chosen.residual,
        history=np.array(history, dtype=float),
        mode=mode,
    )


def _copies(point: Point, average: Point) -> tuple[Vector, Vector, Vector, Vector]:
    return point[0].copy(), point[-1].copy(), average[0].copy(), average[-1].copy()
