"""Hand-written controllers, for problems that have no trained agent. Each takes a batch too."""

from collections.abc import Callable
from typing import Any

import numpy as np

Controller = Callable[[Any], Any]


def reach(obs: Any) -> Any:
    """Pull Reacher's fingertip towards the goal, by the transpose of the arm's Jacobian."""
    cos1, cos2, sin1, sin2, _, _, speed1, speed2, dx, dy = np.asarray(obs).T
    cos12, sin12 = cos1 * cos2 - sin1 * sin2, sin1 * cos2 + cos1 * sin2
    elbow = 0.11 * (sin12 * dx - cos12 * dy)
    shoulder = 0.1 * (sin1 * dx - cos1 * dy) + elbow
    torques = np.array([10 * shoulder - 0.02 * speed1, 10 * elbow - 0.02 * speed2])
    return torques.T.clip(-1, 1)


def land(obs: Any) -> Any:
    """Tilt the continuous LunarLander towards the pad, and sink as it gets there."""
    x, y, vx, vy, angle, spin, left, right = np.asarray(obs).T
    flying = (left + right) == 0
    lift = np.where(flying, 5.5 * np.abs(x) - 10 * y, 0) - 10 * vy
    turn = flying * (10 * (np.clip(0.5 * x + vx, -0.4, 0.4) - angle) - 20 * spin)
    return np.array([lift - 1, -turn]).T.clip(-1, 1)


def balance(*gains: float) -> Controller:
    """Push CartPole's cart by the sign of a weighted sum of the state."""
    return lambda obs: 1 * (np.asarray(obs) @ gains > 0)


def swing(lead: float, offset: float) -> Controller:
    """Push MountainCar with its velocity, turning early or late."""
    return lambda obs: 2 * (np.asarray(obs) @ [lead, 1] + 0.5 * lead + offset >= 0)


CONTINUOUS = {"Reacher-v5": reach, "LunarLanderContinuous-v3": land}
FAMILIES = {
    "CartPole-v1": {
        "angle": balance(0, 0, 1, 0),
        "spin": balance(0, 0, 0, 1),
        "both": balance(0, 0, 1, 0.3),
        "slow": balance(0, 0, 1, 0.015),
        "drifting": balance(0, -0.3, 1, 0.3),
        "centring": balance(0.3, 0.1, 1, 0.05),
    },
    "MountainCar-v0": {
        "plain": swing(0, 0),
        "early": swing(-0.01, 0),
        "earlier": swing(-0.02, 0),
        "late": swing(0.01, 0),
        "leftward": swing(0, -0.002),
        "rightward": swing(0, 0.003),
    },
}
