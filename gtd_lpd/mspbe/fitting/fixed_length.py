"""Finding episodes that terminate by the clock, as a trial of four visits does.

If the observations do not show the step, a fit would take such an ending for a random one. The step
then has to be part of the state.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.stats import rankdata
from sklearn.model_selection import PredefinedSplit, cross_val_predict
from sklearn.tree import DecisionTreeRegressor

from gtd_lpd._arrays import flat
from gtd_lpd.data import Transitions
from gtd_lpd.data.chain import FOLDS
from gtd_lpd.data.episodes import Stream
from gtd_lpd.features.standard import WIDE
from gtd_lpd.mspbe.fitting.plan import Plan

_FEWEST = 10  # episodes of one length; fewer may tie by chance
_CERTAIN = 0.9  # the share of the episodes that reach a step which must terminate there
_FORESEEN = 0.85  # the chance that a tree gives those endings, if the observations show them
_CHANCE = 1e-4  # that a process with no clock would end so many on one step
_TREE_CELLS = 200_000  # steps times entries, which a tree learns from in about a second


def by_the_clock(
    plan: Plan, data: Transitions, more: Stream | None
) -> tuple[Plan, Transitions, Stream | None]:
    """If episodes end so, return a plan whose values depend on the step, and the steps for it."""
    ages = _ages(data)
    if not _ends_by_the_clock(data, ages):
        return plan, data, more
    horizon = min(int(ages.max()) + 1, plan.horizon or len(data))
    plan = replace(plan, horizon=horizon, stationary=False)

    def shortened(reduce: Any) -> Any:
        assert more is not None
        return more(partial(_reduce_up_to, horizon, reduce))

    return plan, _up_to(horizon, data), more and shortened


def _ages(data: Transitions) -> NDArray[np.intp]:
    return np.arange(len(data)) - np.flatnonzero(data.first)[np.cumsum(data.first) - 1]


def _ends_by_the_clock(data: Transitions, ages: NDArray[np.intp]) -> bool:
    reached, ended = np.bincount(ages), np.bincount(ages, data.terminated)
    certain = np.flatnonzero((ended >= _FEWEST) & (ended >= _CERTAIN * reached))
    if not len(certain) or certain[0] == 0:
        return False
    inputs = flat(data.obs)[:, :: data.layout.size // WIDE + 1]
    inputs = np.column_stack([inputs, data.actions.reshape(len(data), data.action_layout.size)])
    last, episode = data.terminated & (ages == certain[0]), np.cumsum(data.first) - 1
    # All through the log, and at least as many episodes as it takes to be sure.
    stride = min(inputs.size // _TREE_CELLS, int(last.sum()) // (FOLDS * _FEWEST)) + 1
    rows = np.random.default_rng(0).permutation(episode[-1] + 1)[episode]
    rows, folds = rows % stride == 0, rows // stride % FOLDS
    ranks = rankdata(inputs[rows], axis=0)  # A tree works in float32, which would merge large ids.
    tree, split = DecisionTreeRegressor(random_state=0), PredefinedSplit(folds[rows])
    chance = cross_val_predict(tree, ranks, data.terminated[rows] * 1.0, cv=split)[last[rows]]
    foreseen = max(chance.mean(), 1 / (certain[0] + 1))
    return bool(foreseen < _FORESEEN and foreseen ** last.sum() < _CHANCE)


def _up_to(horizon: int, data: Transitions) -> Transitions:
    """Drop the later steps, which say nothing of the earlier ones here."""
    ages = _ages(data)
    if ages.max() < horizon:
        return data
    cut = data.truncated | (ages == horizon - 1) & ~data.terminated
    return replace(data, truncated=cut)[ages < horizon]


def _reduce_up_to(horizon: int, reduce: Any, data: Transitions) -> Any:
    return reduce(_up_to(horizon, data))
