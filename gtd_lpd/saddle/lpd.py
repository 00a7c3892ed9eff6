"""One step of the Lifted Primal-Dual method, and the paper's way of repeating it.

Source: Thekumparampil, He and Oh, "Lifted Primal-Dual Method for Bilinearly Coupled Smooth
Minimax Optimization", AISTATS 2022, Algorithm 1. The paper divides both updates by
1 + eta_x mu_y; here each side takes its own eta and mu.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import count

import numpy as np

from gtd_lpd._arrays import Vector
from gtd_lpd.saddle.loop import Candidates, Method
from gtd_lpd.saddle.problem import Player, Point
from gtd_lpd.saddle.steps import Steps, constant_steps, curvatures, direct_steps


@dataclass(frozen=True)
class Iteration:
    """The LPD update, as a map on states.

    A state is a (3, size) array with the players side by side. Its rows are the iterate, the
    running average at which gradients are taken, and the last step's forces, which the next one
    extrapolates.

    Attributes
    ----------
    players
        x and y; or one player who stands for both, when they are known to stay equal.
    columns
        Each player's part of a state.
    leader
        The player who moves first, so that the other answers the new point. None moves both at
        once, as the paper does.
    joint_force
        For a single player: grad(average) + coupling(point), where that is cheaper in one go.
    """

    players: Sequence[Player]
    columns: Sequence[slice]
    leader: int | None = None
    joint_force: Callable[[Vector, Vector], Vector] | None = None

    @classmethod
    def of(cls, players: Sequence[Player], start: Point, leader: int | None) -> "Iteration":
        """Lay out two players."""
        return cls(players, (slice(len(start[0])), slice(len(start[0]), None)), leader)

    def start(self, point: Point) -> Vector:
        """Return the state at `point`. Its first step must have ``fresh=True``."""
        joined = np.concatenate(point)
        return np.array([joined, joined, np.zeros_like(joined)])

    def step(
        self, state: Vector, steps: Sequence[Steps], *, fresh: bool, center: Point | None = None
    ) -> Vector:
        """Return the next state.

        Any smoothing term is centred on `center`, or else follows the running average, which
        leaves the problem's own solutions as the fixed points.
        """
        new = np.empty_like(state)
        for i in (1, 0) if self.leader == 1 else range(len(self.players)):
            player, own, other, s = self.players[i], self.columns[i], self.columns[i - 1], steps[i]
            point, average, last_force = state[:, own]
            follows = self.leader not in (None, i)

            if self.joint_force is not None:
                force = self.joint_force(point, average) - s.mu * average
            else:
                force = player.grad(average) - s.mu * average
                if not follows:
                    force += player.coupling(state[0, other])
            if center is not None and s.smoothing:
                force += s.smoothing * (average - center[i])
            new[2, own] = force

            if not fresh:
                force += s.t * (force - last_force)
            if follows:
                force += player.coupling(new[0, other])
            step = 1 / (s.inverse + s.mu)
            new[0, own] = player.prox((s.inverse * point - force) * step, step)
            new[1, own] = (s.lag * average + new[0, own]) / (s.lag + 1)
        return new

    def candidates(self, state: Vector) -> Candidates:
        """Return the iterate and the running average."""
        return [tuple(row[own] for own in self.columns) for row in state[:2]]


def textbook_lpd(
    players: Sequence[Player], norm: float, start: Point, *, mode: str, tol: float
) -> Method:
    """Run the paper's iteration with the paper's step sizes."""
    iteration = Iteration.of(players, start, None)
    # The paper smooths in proportion to the accuracy wanted, and accepts the bias.
    share = max(tol / 10, 1e-12) if mode == "smoothing" else 0.0
    scales = zip(players, curvatures(players, norm), strict=True)
    smoothing = [0.0 if player.mu else share * scale for player, scale in scales]
    state = iteration.start(start)
    for k in count():
        if mode == "direct":
            steps = direct_steps(players, norm, k, alternating=False)
        elif k == 0:
            steps = constant_steps(players, norm, smoothing, alternating=False)
        state = iteration.step(state, steps, fresh=k == 0, center=start)
        yield iteration.candidates(state)
