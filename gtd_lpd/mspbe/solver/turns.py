"""The mirrored problem first, and the usual one if that fails."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gtd_lpd._arrays import Vector
from gtd_lpd.saddle import Solution

# Iterations that the mirrored problem gets to halve the residual. Unwhitened, its tail is slow
# by nature, and the usual form would be slower still.
PATIENCE = 5000


class Attempt(NamedTuple):
    """Weights, and the solve that found them."""

    weights: Vector
    solution: Solution


def in_turn(
    first: Callable[[int], Attempt], second: Callable[[int], Attempt], max_iter: int
) -> Attempt:
    """Give `second` the iterations that `first` leaves if it gives up, and keep the better."""
    one = first(max_iter)
    done = one.solution.n_iter
    if one.solution.converged or done == max_iter:
        return one
    other = second(max_iter - done)
    best = other if other.solution.residual <= one.solution.residual else one
    history = np.vstack([one.solution.history, other.solution.history + np.array([done, 0])])
    n_iter = done + other.solution.n_iter
    return Attempt(best.weights, replace(best.solution, n_iter=n_iter, history=history))
