"""The entry point: checks the arguments, and hands a method to the loop."""

from collections.abc import Callable
from dataclasses import replace

from numpy.typing import ArrayLike

from gtd_lpd._checks import check_choice, check_int, check_real
from gtd_lpd.saddle.linalg import as_vector
from gtd_lpd.saddle.loop import Iterate, SaddleRun, Solution, drive
from gtd_lpd.saddle.lpd import MODES, choose_mode, textbook_lpd
from gtd_lpd.saddle.practical import practical_run
from gtd_lpd.saddle.problem import SaddleProblem, players_of
from gtd_lpd.saddle.residual import ProxResidual, nearest_feasible
from gtd_lpd.saddle.rivals import RIVALS


def solve(
    problem: SaddleProblem,
    *,
    method: str = "lpd",
    mode: str = "auto",
    x0: ArrayLike | None = None,
    y0: ArrayLike | None = None,
    tol: float = 1e-9,
    max_iter: int = 100_000,
    textbook: bool = False,
    callback: Callable[[Iterate], object] | None = None,
) -> Solution:
    """Find a saddle point.

    Parameters
    ----------
    problem : SaddleProblem
    method : str
        "lpd", or a rival with its theory's step sizes: "mirror-prox", "balanced-mirror-prox",
        "relative-mirror-prox", "ogda" or "primal-dual".
    mode : {"auto", "sc-sc", "direct", "smoothing"}
        LPD's step sizes. "sc-sc" needs mu > 0 on both sides, "direct" on one, and "smoothing" on
        neither. "auto" takes the first of these that applies; unless `textbook`, it counts a mu
        below 1e-8 L as 0.
    x0, y0 : arrays, optional
        The starting point; zeros by default. It is first projected onto any constraints.
    tol : float
        Stop when the prox-gradient residual falls to this share of its size at the origin, or at
        the start if the origin is a solution. With 0, run exactly `max_iter` iterations.
    max_iter : int
    textbook : bool
        Run the paper's iteration with the paper's step sizes, and return the last iterate. The
        rivals always run that way.
    callback : callable, optional
        Called with an `Iterate` after every iteration. Returning True stops the solve.

    Returns
    -------
    Solution
        Running out of iterations sets ``converged=False`` and does not warn.

    Raises
    ------
    DivergenceError
        If the iterates run away, or the gradients and products contradict L, mu or norm_A.

    Examples
    --------
    The best mixed strategy in a zero-sum game:

    >>> import numpy as np
    >>> from gtd_lpd.saddle import SaddleProblem, prox, solve
    >>> payoff = np.array([[2.0, -1.0], [-1.0, 1.0]])
    >>> game = SaddleProblem(payoff, prox_x=prox.simplex(), prox_y=prox.simplex())
    >>> solve(game).x.round(3)
    array([0.4, 0.6])
    """
    if not isinstance(problem, SaddleProblem):
        raise TypeError(f"problem must be a SaddleProblem, got {type(problem).__name__}")
    check_choice("method", method, ("lpd", *RIVALS))
    check_choice("mode", mode, MODES)
    tol, max_iter = check_real("tol", tol), check_int("max_iter", max_iter, minimum=1)
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function of one Iterate, got {callback!r}")
    if method != "lpd" and mode != "auto":
        raise ValueError(f"mode={mode!r} belongs to method='lpd'; leave it out for {method!r}")

    players, norm, (m, n) = players_of(problem), problem.norm_A, problem.A.shape
    start = nearest_feasible(players, (as_vector("x0", x0, n), as_vector("y0", y0, m)))
    practical = method == "lpd" and not textbook
    if practical:
        run = practical_run(problem, mode, start=start)
    elif method == "lpd":
        mode = choose_mode(mode, players)
        steps = textbook_lpd(players, norm, start, mode=mode, tol=tol)
        run = SaddleRun(steps, start, ProxResidual(players, norm, start), mode)
    else:
        steps = RIVALS[method](problem, start)
        run = SaddleRun(steps, start, ProxResidual(players, norm, start), mode=None)
    solution = drive(run, tol=tol, max_iter=max_iter, callback=callback)
    if not practical:
        return solution
    # Acceleration extrapolates the averages, which can take them past a constraint.
    x_avg, y_avg = nearest_feasible(players, (solution.x_avg, solution.y_avg))
    return replace(solution, x_avg=x_avg, y_avg=y_avg)
