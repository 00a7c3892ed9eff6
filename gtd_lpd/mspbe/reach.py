"""How far ahead of a state the data see, when episodes stop at the horizon.

A state that is first met at step 30 is followed for 30 steps fewer than the horizon. Its value at
step 0 then rests on states that no episode reached, unless episodes stop among familiar ones.
"""

import numpy as np
from scipy.spatial import KDTree

from gtd_lpd._arrays import Array, Vector
from gtd_lpd.data.chain import Chain
from gtd_lpd.features.scaling import WIDE

_KEPT = 2000  # states, which a saved result holds
_UNSEEN_WEIGHT = 0.05  # of a return's discounted weight, as in the warning about time limits
# States are alike within a few times the usual gap between episodes. The least radius, in standard
# deviations, is for episodes that repeat each other.
_GAPS, _LEAST_RADIUS = 3, 0.1
# A new episode may get somewhere sooner than any kept one, so the best of several states counts,
# and may be late by a share of the horizon.
_NEIGHBOURS, _SLACK = 10, 0.05


def reach_of(chain: Chain, horizon: int, gamma: float) -> Vector:
    """Return rows of a state and the most steps left at which it has a value, or none if all do."""
    size, nothing = chain.data.layout.size, np.zeros((0, 0))
    cut = chain.tails[
        ~chain.data.terminated[chain.tails] & (chain.ages[chain.tails] >= horizon - 1)
    ]
    if size > WIDE or len(cut) <= _UNSEEN_WEIGHT * len(chain.tails):
        return nothing
    spread = np.random.default_rng(0).permutation(len(chain))[:_KEPT]
    kept = np.union1d(spread, chain.starts[: _KEPT // 10])
    flat = chain.states.reshape(-1, size)
    states, ages = flat[kept].astype(float), chain.ages[kept]
    scale = _scale(states)
    points, early = states / scale, ages <= horizon // 2
    odd = np.searchsorted(chain.heads, kept, "right") % 2 == 1
    if not ((early & odd).any() and (early & ~odd).any()):
        return nothing
    gap = np.median(KDTree(points[early & odd]).query(points[early & ~odd])[0])
    radius = max(_GAPS * float(gap), _LEAST_RADIUS)
    lasts = flat[cut[:_KEPT]] / scale
    if np.median(KDTree(points[early]).query(lasts)[0]) <= radius:
        return nothing
    earliest = np.array(
        [ages[near].min() for near in KDTree(points).query_ball_point(points, radius)]
    )
    weights = np.append(0, np.cumsum(gamma ** np.arange(horizon)))
    seen = weights[np.clip(horizon - earliest + int(_SLACK * horizon), 0, horizon)]
    most = np.searchsorted(weights, seen / (1 - _UNSEEN_WEIGHT), "right") - 1
    return np.column_stack([states, most])


def within_reach(reach: Vector, flat: Array, steps_left: Array | int) -> Array:
    """Return which states the data follow for that many steps."""
    states, most = reach[:, :-1], reach[:, -1]
    scale = _scale(states)
    ranks = np.arange(min(_NEIGHBOURS, len(states))) + 1
    return most[KDTree(states / scale).query(flat / scale, ranks)[1]].max(axis=1) >= steps_left


def _scale(states: Vector) -> Vector:
    return np.where(np.ptp(states, axis=0) > 0, states.std(axis=0), 1.0)
