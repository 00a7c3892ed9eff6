"""Graph, from the COBS benchmark of off-policy evaluation (Voloshin et al., 2019)."""

from typing import Any

import numpy as np

from gtd_lpd_envs._checks import check_integer, check_number
from gtd_lpd_envs.finite.base import FiniteMDP
from gtd_lpd_envs.finite.model import Model, Outcome


class Graph(FiniteMDP):
    """Two rows of states, crossed in a fixed number of steps.

    An episode starts in state 0. After t steps it is in the top state 2t - 1 or the bottom state
    2t. Action 0 heads for the top, which pays +1, and action 1 for the bottom, which pays -1. The
    last step pays by the state that it leaves, and ends in state ``2 * length - 1``. The behaviour
    policy takes action 0 with probability 0.2, and the target with 0.8.

    Parameters
    ----------
    length : int, default 16
        The steps in an episode.
    slip : float, default 0.25
        The probability of entering the other row.
    reward_noise : float, default 1
        The deviation of the Gaussian noise on each reward. `P` holds the mean rewards.
    """

    def __init__(self, *, length: int = 16, slip: float = 0.25, reward_noise: float = 1.0) -> None:
        n = 2 * check_integer("length", length, minimum=2)
        if not 0 <= check_number("slip", slip) <= 1:
            raise ValueError(f"slip must be from 0 to 1, got {slip}")
        if check_number("reward_noise", reward_noise) < 0:
            raise ValueError(f"reward_noise must be at least 0, got {reward_noise}")

        def outcomes(state: int, upwards: float) -> list[Outcome]:
            top = state + 1 + state % 2
            if top < n - 1:
                return [(upwards, top, 1.0, False), (1 - upwards, top + 1, -1.0, False)]
            return [(1.0, n - 1, 0.0 if state == n - 1 else 1.0 if state % 2 else -1.0, True)]

        super().__init__(
            Model.from_table([[outcomes(s, 1 - slip), outcomes(s, slip)] for s in range(n)]),
            features=np.eye(n),
            gamma=0.98,
            behavior_policy=np.tile([0.2, 0.8], (n, 1)),
            target_policy=np.tile([0.8, 0.2], (n, 1)),
            start_distribution=np.eye(n)[0],
        )
        self.reward_noise = float(reward_noise)

    def step(self, action: Any) -> tuple[int, float, bool, bool, dict[str, Any]]:
        """Draw one of the action's outcomes, and add noise to its reward."""
        state, reward, terminated, truncated, info = super().step(action)
        return state, self.np_random.normal(reward, self.reward_noise), terminated, truncated, info
