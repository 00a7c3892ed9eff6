"""Checking the logged probabilities against how often the actions were taken.

Each test rests on a quantity whose mean is at most 1 if the probabilities are right, however the
logging policy changed along the way. Betting on it to be larger then multiplies a stake by K with a
chance of at most 1 / K (Ville's inequality), whatever the ratios' tails.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gtd_lpd._arrays import Vector
from gtd_lpd._notes import Finding
from gtd_lpd.data.chain import Chain
from gtd_lpd.features import OneHotFeatures
from gtd_lpd.features.neighbours import Neighbours
from gtd_lpd.features.scaling import scale_for
from gtd_lpd.policies.action_space import ActionSpace

_FALSE_ALARMS = 1e-4  # the most that each test gives, as a share of clean logs
_BETS = 0.5 ** np.arange(1, 11)  # shares of the stake, for large mismatches down to slight ones
_REGIONS = 16  # of the states, since errors may cancel over the whole log
# What rounding, or a fair model of the logging policy, may be off by: as a factor of a small
# probability, and as a step from a large one.
_FACTOR, _STEP = 1.1, 0.02
_WELL_VISITED = 30  # steps in a state, by which a logging policy that changes would show it


def check_probabilities(chain: Chain, space: ActionSpace) -> list[Finding]:
    """Object if the probabilities of Discrete actions cannot be those that the log was made by."""
    if chain.data.behavior_prob is None or not space.n_actions:
        return []
    evidence = chain.shared("probabilities", lambda: next(_mismatches(chain, space), None))
    text = (
        f"The logged probabilities do not match how often the actions were taken: {evidence}. "
        "Each behavior_prob must be the probability of its own row's action, and not, say, of "
        "treatment. Mend that column, or leave it out of the log, since the fit needs none."
    )
    return [Finding(text, serious=True)] if evidence else []


def _mismatches(chain: Chain, space: ActionSpace) -> Iterator[str]:
    data = chain.data
    assert data.behavior_prob is not None
    chances, actions = data.behavior_prob.astype(float), space.indices(data.actions)
    flat, same = data.obs.reshape(len(data), -1), np.zeros_like(actions)
    places = scale_for(data.layout).fit_transform(flat)
    centres = np.random.default_rng(0).choice(places, _REGIONS)
    # An action of probability p is taken once in 1 / p steps, and so is a state's one favourite.
    favourites = np.where(chances > 0.5 + _STEP, 1 / chances, 0.0)
    for regions in (same, Neighbours(centres, exact=True).nearest(places, 1)[1][:, 0]):
        if _too_large(1 / chances / _FACTOR, regions, actions):
            yield "an action was taken more often than they allow"
        if _too_large(favourites / (1 + _STEP), regions, same):
            yield "they call too many of the logged actions the likeliest one"
    if (total := _largest_total(flat, actions, chances)) > _FACTOR:
        yield f"in one state they add up to {total:.3g}"


def _too_large(payoffs: Vector, regions: NDArray[Any], actions: NDArray[Any]) -> bool:
    """Bet on each action in each region, and say whether any bet won more than luck would."""
    rows, bets = _pairs(regions, actions)
    lost = np.bincount(regions)[regions[rows]] - np.bincount(bets)
    gains = [np.bincount(bets, np.log1p(b * (payoffs - 1))) + lost * np.log1p(-b) for b in _BETS]
    return bool(np.max(gains) > np.log(np.size(gains) / _FALSE_ALARMS))


def _largest_total(flat: NDArray[Any], actions: NDArray[Any], chances: Vector) -> float:
    """Return the most that a well-visited state's probabilities add up to, if they never change."""
    states = OneHotFeatures().fit_transform(flat).indices
    rows, pairs = _pairs(states, actions)
    if not np.allclose(chances, chances[rows][pairs]):
        return 0.0
    totals = np.bincount(states[rows], chances[rows])
    return float(totals[np.bincount(states) >= _WELL_VISITED].max(initial=0.0))


def _pairs(groups: NDArray[Any], actions: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any]]:
    """Number the pairs that occur. Return a row of each, and each row's number."""
    keys = groups.astype(np.int64) * (actions.max() + 1) + actions
    return np.unique(keys, return_index=True, return_inverse=True)[1:]
