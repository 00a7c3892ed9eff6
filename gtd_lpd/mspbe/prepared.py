"""The part of a fit that does not depend on the policy: the clock, batches and featurizers."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gtd_lpd._arrays import flat
from gtd_lpd.data import Transitions
from gtd_lpd.data.chain import FOLDS, Chain
from gtd_lpd.data.episodes import Episodes
from gtd_lpd.features.auto import featurizers, must_learn, takes_shrunken
from gtd_lpd.features.encoder import Encoder
from gtd_lpd.features.scaling import WIDE
from gtd_lpd.learning.crossfit import CrossFit
from gtd_lpd.mspbe.plan import Plan

# Squares of rewards beyond these leave the range of floats.
_REWARD_RANGE = (1e-100, 1e100)
_BATCH_ENTRIES, _SMALLEST_BATCH = 60_000_000, 1000  # features held at once, and steps

_FEWEST = 10  # episodes of one length; fewer may tie by chance
_CERTAIN = 0.9  # the share of the episodes that reach a step which must terminate there
_FORESEEN = 0.85  # the chance that a tree gives those endings, if the observations show them
_CHANCE = 1e-4  # that a process with no clock would end so many on one step
_TREE_CELLS = 200_000  # steps times entries, which a tree learns from in about a second


@dataclass(frozen=True, eq=False)
class Prepared:
    """Episodes with the featurizers to try on them. Fits of several policies can share it.

    Attributes
    ----------
    encoders
        By whether the fit is off-policy. They are fitted, unless they learn from the rewards.
    """

    plan: Plan
    episodes: Episodes
    encoders: dict[bool, list[Encoder]]

    @classmethod
    def of(cls, plan: Plan, episodes: Episodes, *, off_policy: Sequence[bool]) -> Prepared:
        """Prepare for these kinds of fit."""
        _check_rewards(episodes.held)
        # A target must be shown whole images.
        if not any(off_policy) and takes_shrunken(plan.features):
            episodes = episodes.shrink()
        if episodes.stationary and _ends_by_the_clock(episodes.held):
            horizon = min(int(_ages(episodes.held).max()) + 1, plan.horizon or len(episodes.held))
            plan = replace(plan, horizon=horizon)
            episodes = replace(episodes.changed(partial(_up_to, horizon)), stationary=False)
        return cls.as_they_are(plan, episodes, off_policy=off_policy)

    @classmethod
    def as_they_are(cls, plan: Plan, episodes: Episodes, *, off_policy: Sequence[bool]) -> Prepared:
        """Only fit the featurizers, and cut the batches to suit them."""
        found = cache(partial(_encoders, plan, episodes))
        # Only the automatic choice depends on the kind.
        encoders = {kind: found(kind and plan.features == "auto") for kind in off_policy}
        fixed = [e for each in encoders.values() for e in each if not must_learn(e.inner)]
        size = min((batch_size(e, episodes.held) for e in fixed), default=episodes.batch_size)
        if len(episodes.sample) > size:
            episodes = replace(episodes, batch_size=size)
        return cls(plan, episodes, encoders)

    @property
    def sample(self) -> Chain:
        return self.episodes.sample

    def share_rows(self) -> None:
        """Work out the fixed features of the sample now, for all the fits to come."""
        for encoder in self.encoders[True]:
            if not must_learn(encoder.inner):
                self.sample.shared(encoder, partial(encoder.merged, self.sample.states))


def batch_size(encoder: Encoder, data: Transitions) -> int:
    """Return how many steps' features may be held at once."""
    width = encoder.transform(data.obs[:2]).size / min(len(data), 2)
    return max(int(_BATCH_ENTRIES // max(width, 1)), _SMALLEST_BATCH)


def _encoders(plan: Plan, episodes: Episodes, off_policy: bool) -> list[Encoder]:
    sample, layout = episodes.sample, episodes.held.layout
    return [
        Encoder(layout, each)
        if must_learn(each)
        else Encoder.fitted(each, layout, sample.states, len(sample))
        for each in featurizers(
            plan.features, sample.data, episodes.shrunken, off_policy=off_policy
        )
    ]


def _check_rewards(data: Transitions) -> None:
    size, (least, most) = float(np.abs(data.rewards).max()), _REWARD_RANGE
    if size and not least <= size <= most:
        raise ValueError(
            f"the largest reward has size {size:.3g}, and a fit needs it from {least:g} to "
            f"{most:g}: rescale the rewards, and the values scale with them"
        )


def _ages(data: Transitions) -> NDArray[np.intp]:
    return np.arange(len(data)) - np.flatnonzero(data.first)[np.cumsum(data.first) - 1]


def _ends_by_the_clock(data: Transitions) -> bool:
    """Whether episodes terminate at a step that obs does not show, as a trial of four visits does.

    A fit would take such an ending for a random one, so the step then has to be part of the state.
    """
    ages = _ages(data)
    reached, ended = np.bincount(ages), np.bincount(ages, data.terminated)
    certain = np.flatnonzero((ended >= _FEWEST) & (ended >= _CERTAIN * reached))
    if not len(certain) or certain[0] == 0:
        return False
    # Few runs get this far, and these are slow to import.
    from scipy.stats import rankdata
    from sklearn.tree import DecisionTreeRegressor

    inputs = flat(data.obs)[:, :: data.layout.size // WIDE + 1]
    inputs = np.column_stack([inputs, data.actions.reshape(len(data), data.action_layout.size)])
    last, episode = data.terminated & (ages == certain[0]), np.cumsum(data.first) - 1
    # All through the log, and at least as many episodes as it takes to be sure.
    stride = min(inputs.size // _TREE_CELLS, int(last.sum()) // (FOLDS * _FEWEST)) + 1
    rows = np.random.default_rng(0).permutation(episode[-1] + 1)[episode]
    rows, folds = rows % stride == 0, rows // stride % FOLDS
    ranks = rankdata(inputs[rows], axis=0)  # A tree works in float32, which would merge large ids.
    ends, folds = data.terminated[rows] * 1.0, folds[rows]

    def learn(keep: NDArray[np.bool_], fold: int) -> Any:
        return DecisionTreeRegressor(random_state=0).fit(ranks[keep], ends[keep])

    trees = CrossFit.learn(learn, folds, FOLDS)
    chance = trees.held_out(lambda tree, own: tree.predict(ranks[own]), folds)[last[rows]]
    foreseen = max(chance.mean(), 1 / (certain[0] + 1))
    return bool(foreseen < _FORESEEN and foreseen ** last.sum() < _CHANCE)


def _up_to(horizon: int, data: Transitions) -> Transitions:
    """Drop the later steps, which say nothing of the earlier ones here."""
    ages = _ages(data)
    if ages.max() < horizon:
        return data
    cut = data.truncated | (ages == horizon - 1) & ~data.terminated
    return replace(data, truncated=cut)[ages < horizon]
