"""Taking the luck out of a mean, by subtracting terms whose own mean is known to be zero.

This is AIVAT (Burch et al., 2018) and prediction-powered inference (Angelopoulos et al., 2023).
The terms may be as poor as they like. Their weights are found by regression, so useless ones get
none, and no weight depends on the episode that it is applied to.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import kolmogorov, ndtr

from gtd_lpd._arrays import Array, Vector
from gtd_lpd.inference.means import errors_of, never_varied, quantile, skew, skew_margins
from gtd_lpd.inference.score import ENOUGH_EPISODES, Score, norm

FOLDS = 9  # a multiple of the number of critics, so that each fold has one that left it out
_RESETS_A_STEP, _MOST_RESETS = 0.25, 1_000_000
# Values jump, so what is left of a score has rare large errors, which a run may not show. This many
# episodes are added in which the correction is of no use.
_PSEUDO_EPISODES = 2
_LEAST_GAIN = 1.25  # in steps; less may be the chance of these episodes
_THRIFT = 0.75  # of the best number of resets, which loses under 2 % of the gain
_FALSE_ALARM = 1e-3  # how often a sound run may be taken for one whose luck cannot be measured


@dataclass(frozen=True, eq=False)
class Luck:
    """What each episode's score is expected to owe to its start and to the policy's draws.

    Attributes
    ----------
    folds : (n,) int array
        Each episode's fold. Whatever is said of it was learned from the other folds.
    draws : (n, p) array
        Terms whose mean is zero as they stand.
    starts : (n, q) array
        Predictions from the start state.
    resets : (m, q) array, optional
        Predictions for further start states, by each fold in turn. Without them, the mean of
        `starts` is unknown, and they are of no use.
    """

    folds: Array
    draws: Vector
    starts: Vector
    resets: Vector | None = None

    @classmethod
    def joined(cls, lucks: Sequence[Luck]) -> Luck:
        """Return the terms of several policies on the same episodes, side by side."""
        known = [(each.starts, each.resets) for each in lucks if each.resets is not None]
        starts, resets = map(np.hstack, zip(*known, strict=True)) if known else (None, None)
        draws = np.hstack([each.draws for each in lucks])
        return cls(lucks[0].folds, draws, draws[:, :0] if starts is None else starts, resets)

    def after(self, first: int) -> Luck:
        """Return the luck of the episodes from this one on."""
        return Luck(self.folds[first:], self.draws[first:], self.starts[first:], self.resets)

    @property
    def of_starts(self) -> Vector:
        """The terms for the luck of the start."""
        if self.resets is None:
            return self.starts[:, :0]
        return self.starts - _fold_means(self.resets, _in_turn(self.resets))[self.folds]

    def shares_left(self, outcomes: Vector) -> tuple[float, float]:
        """Return the shares of the variance that stay without further resets, and with many."""
        centred = self.starts - _fold_means(self.starts, self.folds)[self.folds]
        both = np.hstack([self.draws, centred])
        shares = (
            _corrected(outcomes, terms)[0].var() / outcomes.var() for terms in (self.draws, both)
        )
        without, left = (min(share + _PSEUDO_EPISODES / len(outcomes), 1.0) for share in shares)
        return without, min(left, without)

    @staticmethod
    def most_resets(n_steps: int) -> int:
        """Return the further resets that a run of this many steps may make."""
        return min(int(_RESETS_A_STEP * n_steps), _MOST_RESETS)

    def draws_pay(self, outcomes: Vector) -> bool:
        """Whether the terms that need no further resets gain enough by themselves."""
        return can_gain(outcomes) and _LEAST_GAIN * self.shares_left(outcomes)[0] <= 1

    def is_sharp(self, outcomes: Vector, n_steps: int) -> bool:
        """Whether so little is left that the noise of the further resets would be most of it."""
        return self.shares_left(outcomes)[1] * self.most_resets(n_steps) < len(outcomes) / 3

    def resets_wanted(self, outcomes: Vector, n_steps: int) -> tuple[int, float]:
        """Return the further resets to make, if any would pay, and the gain that they promise.

        Each costs as much as a step.
        """
        without, left = self.shares_left(outcomes)
        explained = (without - left) * len(outcomes)
        best = math.sqrt(explained * n_steps / left)
        count = min(int(_THRIFT * best), self.most_resets(n_steps))
        gain = without / (left + explained / max(count, 1)) / (1 + count / n_steps)
        return (count, gain) if gain >= _LEAST_GAIN else (0, 1.0)

    def removed_from(self, plain: Score, outcomes: Vector) -> Score:
        """Return the mean of these outcomes less their luck, or `plain` if little is gained."""
        if not (can_gain(outcomes) and (self.draws.shape[1] or self.resets is not None)):
            return plain
        plain = replace(plain, luck=self)
        n, sources = len(outcomes), {}
        left, weights = _corrected(outcomes, np.hstack([self.draws, self.of_starts]))
        if self.resets is not None:
            folds = _in_turn(self.resets)
            centred = self.resets - _fold_means(self.resets, folds)[folds]
            sources["resets"] = errors_of(centred @ weights[self.draws.shape[1] :])
        sources["pseudo-episodes"] = plain.errors * math.sqrt(_PSEUDO_EPISODES / n)
        score = replace(
            plain, value=float(left.mean()), errors=errors_of(left), sources=sources, plain=plain
        )
        if _LEAST_GAIN * score.noise**2 > plain.noise**2:
            return plain
        z = quantile(n, plain.level)
        deviation = score.noise / z
        skewness = skew(score.errors) * (norm(score.errors) / deviation) ** 3
        below, above = skew_margins(skewness, n, z)
        return replace(score, tilt=(below * deviation, above * deviation))


def can_gain(outcomes: Vector) -> bool:
    """Whether there are enough episodes to learn from. Those at the commonest value do not count.

    A score that is nearly always the same keeps its exact interval.
    """
    if len(outcomes) < ENOUGH_EPISODES or never_varied(outcomes):
        return False
    commonest = np.unique(outcomes, return_counts=True)[1].max()
    return bool(2 * commonest <= len(outcomes) or len(outcomes) - commonest >= ENOUGH_EPISODES)


def _in_turn(resets: Vector) -> Array:
    return np.arange(len(resets)) % FOLDS


def _fold_means(values: Vector, folds: Array) -> Vector:
    inside = folds == np.arange(FOLDS)[:, None]
    return np.array([values[rows].sum(axis=0) / max(rows.sum(), 1) for rows in inside])


def _corrected(outcomes: Vector, terms: Vector) -> tuple[Vector, Vector]:
    """Subtract from each outcome its terms, weighed by a ridge regression on all the others.

    Also return the weights from all the episodes.
    """
    scale = np.where(np.ptp(terms, axis=0) > 0, terms.std(axis=0), math.inf)
    terms, centred = terms / scale, outcomes - outcomes.mean()
    x = terms - terms.mean(axis=0)
    solved = np.linalg.solve(x.T @ x + np.eye(x.shape[1]), x.T).T
    weights, leverage = solved.T @ centred, 1 / len(x) + np.sum(x * solved, axis=1)
    without_own = weights - solved * ((centred - x @ weights) / (1 - leverage))[:, None]
    return outcomes - np.sum(terms * without_own, axis=1), weights / scale


def centred_on_zero(terms: Vector, resets: float = math.inf) -> bool:
    """Whether the columns' means could all be 0, if they were centred by so many `resets`."""
    sizes = np.sqrt(np.sum(terms**2, axis=0) * (1 + len(terms) / resets))
    z = np.abs(terms.sum(axis=0)) / np.where(sizes > 0, sizes, 1.0)
    return bool(2 * ndtr(-z.max(initial=0.0)) * len(z) > _FALSE_ALARM)


def alike(*pairs: tuple[Vector, Vector]) -> bool:
    """Whether the two samples of each pair could be from one distribution, column by column."""
    scores = []
    for first, second in pairs:
        size = math.sqrt(len(first) * len(second) / (len(first) + len(second)))
        for a, b in zip(np.sort(first.T), np.sort(second.T), strict=True):
            points = np.append(a, b)
            below = (np.searchsorted(each, points, "right") / len(each) for each in (a, b))
            scores.append(size * np.abs(np.subtract(*below)).max())
    return bool(kolmogorov(max(scores)) * len(scores) > _FALSE_ALARM)
