"""Intervals for the differences between policies whose errors come from the same episodes."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import stdtr

from gtd_lpd._arrays import Vector
from gtd_lpd.inference.luck import Luck
from gtd_lpd.inference.means import (
    UNBOUNDED,
    Range,
    is_rate,
    never_varied,
    quantile,
    skew,
    skew_margins,
    unseen_share,
)
from gtd_lpd.inference.score import Estimate, Score, between_runs, less_variance, norm, pooled_count

_DRAWS = 20_000  # of the multiplier bootstrap, which fix its quantile to about 1 %
_RESOLUTION = 1e-6  # relative; values that are closer may differ only by the solver's rounding
# Similar policies part ways rarely but then widely, which a short run may not show. As in the
# "plus four" interval of a proportion, up to this many episodes are added in which they differ.
_PSEUDO_EPISODES = 4


@dataclass(frozen=True)
class Difference:
    """One score less another.

    Attributes
    ----------
    deviation
        The standard error, with the scores' probes.
    shift, allowance
        Noise aside, the truth is within `allowance` of `value + shift`.
    count
        The size of the sample that the deviation comes from.
    skewness, unseen, bounds
        In an env: the skewness of the mean; if the episodes' differences never varied, how far off
        another might be; and the differences that are possible.
    """

    value: float
    deviation: float
    shift: float
    allowance: float
    count: float
    skewness: float = 0.0
    unseen: float = 0.0
    bounds: Range = UNBOUNDED

    @classmethod
    def of(cls, a: Score, b: Score) -> Difference:
        """Return `a` less `b`. Pairing cancels much luck, so what is left is taken out anew."""
        if len(a.runs) or len(b.runs):
            return cls._of(a, b)
        lucks = [score.luck for score in (a, b) if score.luck]
        a, b = a.plain or a, b.plain or b
        found, count = cls._of(a, b), len(a.errors)
        if not lucks or found.unseen:
            return found
        gaps = a.value - b.value + (a.errors - b.errors) * math.sqrt(count * (count - 1))
        plain = Score.of_outcomes(gaps, a.level)
        if (better := Luck.joined(lucks).removed_from(plain, gaps)).plain is None:
            return found
        own = norm(better.errors), *map(norm, better.sources.values())
        deviation = math.sqrt(found.deviation**2 - norm(plain.errors) ** 2 + math.hypot(*own) ** 2)
        skewness = skew(better.errors) * (own[0] / deviation) ** 3
        return replace(found, value=better.value, deviation=deviation, skewness=skewness)

    @classmethod
    def _of(cls, a: Score, b: Score) -> Difference:
        value, count = a.estimate.value - b.estimate.value, min(len(a.errors), len(b.errors))
        (shift_a, bias_a), (shift_b, bias_b) = _bias(a), _bias(b)
        uncovered, gap = (
            a.coverage.uncovered + b.coverage.uncovered,
            a.coverage.gap + b.coverage.gap,
        )
        if not math.isfinite(bias_a + bias_b + gap):
            # Only the rewards bound the difference.
            low, high = np.subtract(a.estimate.interval, b.estimate.interval[::-1]).tolist()
            shift = (low + high) / 2 - value if math.isfinite(high - low) else 0.0
            return cls(value, 0.0, shift, (high - low) / 2, count)
        sizes, noise = (norm(a.errors), norm(b.errors)), _apart(a.errors, b.errors)
        # A bias is the features' misfit, weighed by step as the TD errors are, so two biases are
        # taken to be as correlated as the noises, and no more so than the policies agree.
        differing = a.pairing.disagreement(b.pairing)
        apart = (noise**2 - (sizes[0] - sizes[1]) ** 2) / (2 * math.prod(sizes) or math.inf)
        unshared = max(differing, min(apart, 1.0))
        # Where the log has a gap, the policies' values differ only if their actions do.
        if a.coverage.covered and b.coverage.covered:
            gap *= min(differing * a.pairing.length / (uncovered or 1.0), 1.0)
        elif differing:
            unshared = 2.0  # the worst case: opposite errors
        else:
            gap = 0.0
        less, more = sorted([a.coverage.variance, b.coverage.variance])
        unseen = more - less + 2 * unshared * less
        in_env = a.pairing.outcomes is not None and b.pairing.outcomes is not None
        if in_env:
            # Episodes that went alike are the sign of policies that part ways only now and then.
            unseen += math.sqrt(1 - differing) * _PSEUDO_EPISODES * math.hypot(*sizes) ** 2 / count
        others = *_each_apart(a.probes, b.probes), *_each_apart(a.sources, b.sources)
        shared = less_variance(noise, a.in_runs + b.in_runs)
        deviation = math.hypot(shared, math.sqrt(unseen), *others, *between_runs(a.runs, b.runs))
        bias = math.sqrt((bias_a - bias_b) ** 2 + 2 * unshared * bias_a * bias_b)
        rounding = _RESOLUTION * max(abs(a.estimate.value), abs(b.estimate.value))
        shift, freedom = shift_a - shift_b, pooled_count(shared, count, a.runs, b.runs)
        found = cls(value, deviation, shift, max(bias, abs(shift)) + gap + rounding, freedom)
        if not (in_env or len(a.runs) or len(b.runs)):
            return found
        found = replace(found, bounds=(a.bounds[0] - b.bounds[1], a.bounds[1] - b.bounds[0]))
        if noise > rounding:
            return replace(
                found, skewness=skew(a.errors - b.errors) * (shared / (deviation or 1.0)) ** 3
            )
        # Another episode might go the other way by as much, as in a sign test.
        tied = abs(value) <= rounding
        return replace(found, unseen=_unseen_size(a) if tied else 2 * abs(value))

    def at(self, level: float) -> Estimate:
        """Return the value, with its interval at this level."""
        return self.estimate(quantile(self.count, level))

    def estimate(self, z: float) -> Estimate:
        """Return the value, with an interval that allows this many standard errors."""
        level = 2 * stdtr(max(self.count - 1, 1), z) - 1
        margin = self.allowance + (self.unseen and self.unseen * unseen_share(self.count, level))
        sides = skew_margins(self.skewness, self.count, z)
        below, above = (margin + (z + side) * self.deviation for side in sides)
        ends = min(self.shift - below, 0.0), max(self.shift + above, 0.0)
        return Estimate(self.value, (self.value + ends[0], self.value + ends[1])).within(
            self.bounds
        )

    def __neg__(self) -> Difference:
        mirrored = replace(self, value=0.0 - self.value, shift=-self.shift, skewness=-self.skewness)
        return replace(mirrored, bounds=(0.0 - self.bounds[1], 0.0 - self.bounds[0]))


def _unseen_size(score: Score) -> float:
    """Return how far two policies that always tied might part, if their outcomes give no hint."""
    outcomes = score.pairing.outcomes
    outcomes = score.runs if outcomes is None else outcomes
    if not (len(outcomes) and never_varied(outcomes)):
        return 0.0
    return 1.0 if is_rate(outcomes) else abs(score.value)


def _each_apart(first: Mapping[str, Vector], second: Mapping[str, Vector]) -> list[float]:
    names, none = sorted(first.keys() | second.keys()), np.zeros(0)
    return [_apart(first.get(name, none), second.get(name, none)) for name in names]


def _apart(first: Vector, second: Vector) -> float:
    """Return the size of the difference, or its worst case if the entries do not match."""
    return norm(first - second) if len(first) == len(second) else norm(first) + norm(second)


def _bias(score: Score) -> tuple[float, float]:
    """Return the middle of the allowance for bias, and half of its width."""
    low, high = score.bias
    return (low + high) / 2, max(high - low, 0.0) / 2


def joint_quantile(policies: Sequence[Score]) -> float | None:
    """Return the standard errors within which all the differences lie at once, at their level.

    This is Tukey's range for any covariance, by a Gaussian multiplier bootstrap. It is None unless
    there are several pairs, whose errors all come from the same episodes.
    """
    if len(policies) < 3 or any(len(each.runs) for each in policies):
        return None
    count, level = min(len(each.errors) for each in policies), policies[0].level
    if any(len(each.errors) > count for each in policies):
        return None
    rng, freedom = np.random.default_rng(0), max(count - 1, 1)
    # A triangular factor has the errors' covariance, in as many rows as there are policies.
    factor = np.asarray(np.linalg.qr(np.column_stack([each.errors for each in policies]), "r"))
    draws, largest = rng.standard_normal((_DRAWS, len(factor))), np.zeros(_DRAWS)
    for first in range(len(policies) - 1):
        contrasts = factor[:, first + 1 :] - factor[:, [first]]
        sizes = np.linalg.norm(contrasts, axis=0)
        distinct = sizes > _RESOLUTION * np.linalg.norm(factor)
        scores = np.abs(draws @ (contrasts[:, distinct] / sizes[distinct]))
        largest = np.maximum(largest, scores.max(axis=1, initial=0.0))
    largest /= np.sqrt(rng.chisquare(freedom, _DRAWS) / freedom)
    return max(float(np.quantile(largest, level)), quantile(count, level))


def improvement(a: Vector, b: Vector) -> float:
    """Return the chance that a run from `a` scores higher than one from `b`. A tie counts half."""
    return float(np.mean(np.sign(a[:, None] - b)) + 1) / 2


def robustness(a: Score, b: Score) -> float:
    """Return how strong a hidden cause of the actions would have to be to erase the gap.

    Let it explain a share c of what the observations leave unexplained, both in the outcome and in
    the steps' weights. Then it biases the gap by at most c sigma nu / sqrt(1 - c), where sigma is
    the residuals' deviation and nu the weights' root mean square (Chernozhukov, Cinelli, Newey,
    Sharma and Syrgkanis, 2022). Over several steps, the cause is taken to be new at each.
    """
    first, second = a.pairing.steps, b.pairing.steps
    if first is None or second is None:
        return 1.0
    gap, both = abs(a.estimate.value - b.estimate.value), (first, second)
    n = min(len(steps.weights) for steps in both)
    nu = math.sqrt(np.mean((first.weights[:n] - second.weights[:n]) ** 2))
    # A fit says nothing of the steps that it gives no weight.
    squares = np.fmax(*(np.where(s.weights, s.residuals**2, np.nan)[:n] for s in both))
    sigma = math.sqrt(np.nansum(squares) / max(np.isfinite(squares).sum(), 1))
    # The root of c^2 (sigma nu)^2 = (1 - c) gap^2, in a form that holds where nu is 0.
    return 2 * gap / (gap + math.hypot(gap, 2 * sigma * nu)) if gap else 0.0
