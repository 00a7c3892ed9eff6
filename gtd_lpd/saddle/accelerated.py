"""LPD under Anderson acceleration. That has no guarantee, so a stretch ends if it fails."""

import math
from collections.abc import Generator, Sequence
from dataclasses import dataclass

import numpy as np

from gtd_lpd._arrays import Vector
from gtd_lpd.saddle.anderson import Anderson
from gtd_lpd.saddle.loop import Candidates, Check
from gtd_lpd.saddle.lpd import Iteration
from gtd_lpd.saddle.problem import no_prox
from gtd_lpd.saddle.steps import Steps

# A stretch of iterations, which returns the best point that it knows of.
Stretch = Generator[Candidates, Check | None, Check]

_RUNAWAY = 1e4  # times the least move so far; a sound mix overshoots by far less


@dataclass
class _Watch:
    """Keeps the best point, and tells when acceleration has stalled or run away."""

    best: Check
    patience: int
    milestone: float
    waited: int = 0
    least_move: float = math.inf

    def stalled(self, check: Check | None) -> bool:
        """Count an iteration. True if `patience` of them have not halved the residual."""
        self.waited += 1
        if check is None:
            return False
        self.best = min(self.best, check, key=lambda c: c.residual)
        if self.best.residual < self.milestone / 2:
            self.milestone, self.waited = self.best.residual, 0
        return self.waited > self.patience

    def ran_away(self, move: Vector) -> bool:
        length = math.sqrt(move @ move)
        self.least_move = min(self.least_move, length)
        return not length <= _RUNAWAY * self.least_move


def accelerated(
    iteration: Iteration, steps: Sequence[Steps], best: Check, patience: int
) -> Stretch:
    """Take constant steps, and mix the states after each."""
    state = output = iteration.step(iteration.start(best.point), steps, fresh=True)
    # Weigh each row of the state by how far it moves the next iterate, in the steps' own norm.
    weights = np.empty_like(state)
    for own, s in zip(iteration.columns, steps, strict=True):
        stiffness = s.inverse + s.mu
        weights[:, own] = math.sqrt(stiffness) * np.array([[1.0], [1.0], [1 / stiffness]])
    # A single player's mix can do without the forces' row. The iterate's alone lets it stall.
    single, size = len(steps) == 1, state.shape[1]
    kinked = single and iteration.players[0].prox is not no_prox
    anderson = Anderson(
        state.size, 2 * size if single else state.size, size, lean=single, damped=kinked
    )
    watch = _Watch(best, patience, best.residual)
    while not watch.stalled((yield iteration.candidates(output))):
        last, output = output, iteration.step(state, steps, fresh=False)
        move = (output[:2] - state[:2] if single else (output - state) * weights).ravel()
        if watch.ran_away(move):
            yield iteration.candidates(last)  # the discarded step still counts as an iteration
            break
        state = anderson.mix(output.ravel(), move).reshape(state.shape)
    return watch.best


def restarted(
    iteration: Iteration, schedule: Sequence[Sequence[Steps]], best: Check, patience: int
) -> Stretch:
    """Run through a single player's schedule again and again, and mix the restart points."""
    (point,) = best.point
    anderson = Anderson(len(point), len(point), len(point), lean=True)
    watch = _Watch(best, patience, best.residual)
    while True:
        state = iteration.start((point,))
        for k, steps in enumerate(schedule):
            state = iteration.step(state, steps, fresh=k == 0)
            if watch.stalled((yield iteration.candidates(state))):
                return watch.best
        move = state[0] - point
        if watch.ran_away(move):
            return watch.best
        point = anderson.mix(state[0], move)
