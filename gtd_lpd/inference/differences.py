"""Intervals for the differences between policies whose errors come from the same episodes."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gtd_lpd._arrays import Vector
from gtd_lpd.inference.score import Estimate, Score, norm, quantile

_DRAWS = 20_000  # of the multiplier bootstrap, which fix its quantile to about 1 %
_RESOLUTION = 1e-6  # relative; values that are closer may differ only by the solver's rounding


@dataclass(frozen=True)
class Difference:
    """One start value less another.

    Attributes
    ----------
    deviation
        The standard error, with the scores' probes.
    shift, allowance
        Noise aside, the truth is within `allowance` of `value + shift`.
    """

    value: float
    deviation: float
    shift: float
    allowance: float

    @classmethod
    def of(cls, a: Score, b: Score) -> Difference:
        value = a.estimate.value - b.estimate.value
        (shift_a, bias_a), (shift_b, bias_b) = _bias(a), _bias(b)
        uncovered, gap = (
            a.coverage.uncovered + b.coverage.uncovered,
            a.coverage.gap + b.coverage.gap,
        )
        if not math.isfinite(bias_a + bias_b + gap):
            # Only the rewards bound the difference.
            low, high = np.subtract(a.estimate.interval, b.estimate.interval[::-1]).tolist()
            bounded = math.isfinite(high - low)
            return cls(value, 0.0, (low + high) / 2 - value if bounded else 0.0, (high - low) / 2)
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
        # Episodes that went alike are the sign of policies that part ways only now and then.
        unseen += math.sqrt(max(1 - differing, 0.0)) * (a.pairing.unpaired + b.pairing.unpaired)
        names, none = sorted(a.probes.keys() | b.probes.keys()), np.zeros(0)
        probed = (_apart(a.probes.get(name, none), b.probes.get(name, none)) for name in names)
        deviation = math.hypot(noise, math.sqrt(unseen), *probed)
        bias = math.sqrt((bias_a - bias_b) ** 2 + 2 * unshared * bias_a * bias_b)
        rounding = _RESOLUTION * max(abs(a.estimate.value), abs(b.estimate.value))
        shift = shift_a - shift_b
        return cls(value, deviation, shift, max(bias, abs(shift)) + gap + rounding)

    def estimate(self, deviations: float) -> Estimate:
        """Return the value, with an interval that allows this many standard errors."""
        middle, half = self.value + self.shift, self.allowance + deviations * self.deviation
        return Estimate(self.value, (middle - half, middle + half))

    def __neg__(self) -> Difference:
        return Difference(0.0 - self.value, self.deviation, -self.shift, self.allowance)


def _apart(first: Vector, second: Vector) -> float:
    """Return the size of the difference, or its worst case if the entries do not match."""
    return norm(first - second) if len(first) == len(second) else norm(first) + norm(second)


def _bias(score: Score) -> tuple[float, float]:
    """Return the middle of the allowance for bias, and half of its width."""
    low, high = score.bias
    return (low + high) / 2, max(high - low, 0.0) / 2


def joint_quantile(policies: Sequence[Score]) -> float:
    """Return the standard errors within which all the differences lie at once, at their level.

    This is Tukey's range for any covariance, by a Gaussian multiplier bootstrap.
    """
    count, level = min(len(each.errors) for each in policies), policies[0].level
    n_pairs = math.comb(len(policies), 2)
    if n_pairs < 2 or any(len(each.errors) > count for each in policies):
        return quantile(count, 1 - (1 - level) / max(n_pairs, 1))  # Bonferroni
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
