"""The returns that the logged rewards allow."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from gtd_lpd._arrays import Array
from gtd_lpd.inference.means import is_rate


@dataclass(frozen=True)
class RewardRange:
    """The least and the greatest reward: of steps that went on, and of terminating ones."""

    least: tuple[float, float]
    most: tuple[float, float]

    @classmethod
    def of(cls, rewards: Array, terminated: Array) -> RewardRange:
        on, end = rewards[~terminated], rewards[terminated]
        return cls(
            (on.min(initial=np.inf), end.min(initial=np.inf)),
            (on.max(initial=-np.inf), end.max(initial=-np.inf)),
        )

    def __add__(self, other: RewardRange) -> RewardRange:
        least, most = np.minimum(self.least, other.least), np.maximum(self.most, other.most)
        return RewardRange((least[0], least[1]), (most[0], most[1]))


def return_bounds(
    rewards: RewardRange, gamma: float, *, unlogged: bool, horizon: int | None = None
) -> tuple[float, float]:
    """Return the least and the greatest return that such rewards can add up to.

    If every reward was the same, nothing hints at the size of others, and there are no bounds.
    Steps that are `unlogged` need not end the episode where they pay, if a discount bounds that.
    """
    if min(rewards.least) == max(rewards.most):
        return -math.inf, math.inf
    if math.isinf(rewards.least[0]):  # every episode is one step long
        return rewards.least[1], rewards.most[1]
    if horizon is not None:
        least = -_greatest_within(horizon, -rewards.least[0], -rewards.least[1], gamma, unlogged)
        return least, _greatest_within(horizon, *rewards.most, gamma, unlogged)
    if unlogged and gamma < 1:
        return min(*rewards.least, 0) / (1 - gamma), max(*rewards.most, 0) / (1 - gamma)
    return -_greatest(-rewards.least[0], -rewards.least[1], gamma), _greatest(*rewards.most, gamma)


def own_bounds(rewards: RewardRange, gamma: float, limit: int | None) -> tuple[float, float]:
    """Return the bounds on the returns of a policy's own episodes, of at most `limit` steps.

    If every reward was the same, any other is taken to be 0; or if that was the one, to be 1.
    """
    if (only := min(rewards.least)) != max(rewards.most):
        return return_bounds(rewards, gamma, unlogged=False, horizon=limit)
    if not only:
        return 0.0, 1.0
    steps = 1.0 if math.isinf(rewards.least[0]) else limit or math.inf
    total = only * (steps if gamma == 1 else (1 - gamma**steps) / (1 - gamma))
    return min(total, 0.0), max(total, 0.0)


def sign_bounds(outcomes: Array) -> tuple[float, float]:
    """Return the bounds on a score of which nothing is known but its outcomes.

    It keeps to their sign. A rate stays one, and a score that never varied may be at its limit.
    """
    least, most = float(outcomes.min()), float(outcomes.max())
    if is_rate(outcomes):
        return 0.0, 1.0
    if least == most and len(outcomes) > 1:
        return min(least, 0.0), max(most, 0.0)
    return 0.0 if least >= 0 else -math.inf, 0.0 if most <= 0 else math.inf


def _greatest_within(
    horizon: int, going_on: float, ending: float, gamma: float, unlogged: bool
) -> float:
    """The best is to end at once or at the horizon, where any step may be the last."""
    best = max(going_on, ending)
    going_on = best if unlogged else going_on
    earlier = horizon - 1 if gamma == 1 else (1 - gamma ** (horizon - 1)) / (1 - gamma)
    return max(best, going_on * earlier + gamma ** (horizon - 1) * best)


def _greatest(going_on: float, ending: float, gamma: float) -> float:
    """The best is to end at once or never, given the best reward of each kind of step."""
    if gamma < 1:
        return max(going_on / (1 - gamma), ending if math.isfinite(ending) else 0.0)
    return math.inf if going_on > 0 else max(ending, 0.0 if going_on == 0 else -math.inf)
