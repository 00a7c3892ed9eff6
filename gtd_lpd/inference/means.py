"""Intervals for the mean, a quantile and the worst share of independent outcomes."""

from __future__ import annotations

import math

import numpy as np
from scipy.special import bdtr, betaincinv, stdtrit

from gtd_lpd._arrays import Vector

Range = tuple[float, float]
UNBOUNDED = (-math.inf, math.inf)

# A smaller sample understates its skew, because it has often missed the long tail altogether.
_LARGE_SAMPLE = 200
# Of the t-interval's half. The series behind the correction fails once one outlier makes the skew.
_MOST_SKEW = 0.55
_ROUNDING = 1e-9  # relative; outcomes that are closer count as one
_DRAWS, _GROUPS = 4000, 500  # of the Bayesian bootstrap, and of the sorted outcomes in it


def quantile(count: float, level: float) -> float:
    """Return the standard errors in half an interval, estimated from `count` samples."""
    return float(stdtrit(max(count - 1, 1), (1 + level) / 2))


def mean_interval(values: Vector, level: float, bounds: Range = UNBOUNDED) -> Range:
    """Return an interval for the mean of outcomes that cannot leave `bounds`.

    A rate gets Clopper and Pearson's exact interval, and so do outcomes that never varied. Others
    get Student's, corrected for skew.
    """
    n, mean, (least, most) = len(values), float(values.mean()), _span(values, bounds)
    high = np.isclose(values, most, rtol=_ROUNDING, atol=0)
    if is_rate(values):
        return _exact(int(high.sum()), n, level)
    if n < 2:
        return bounds
    if never_varied(values):
        unseen = unseen_share(n, level)
        return mean - unseen * (mean - least), mean + unseen * (most - mean)
    errors, z = errors_of(values), quantile(n, level)
    deviation = float(np.linalg.norm(errors))
    below, above = (deviation * (z + side) for side in skew_margins(skew(errors), n, z))
    ends = [mean - below, mean + above]
    if (high | (values == least)).all():  # a rate on another scale
        ends += [least + (most - least) * end for end in _exact(int(high.sum()), n, level)]
    return max(min(ends), bounds[0]), min(max(ends), bounds[1])


def errors_of(values: Vector) -> Vector:
    """Return each outcome's share in the error of the mean. The squares add up to its variance."""
    return (values - values.mean()) / math.sqrt(len(values) * max(len(values) - 1, 1))


def is_rate(values: Vector) -> bool:
    """Whether every outcome is 0 or 1."""
    return bool(((values == 0) | (values == 1)).all())


def never_varied(values: Vector) -> bool:
    """Whether the outcomes are all the same, but for rounding."""
    return bool(np.ptp(values) <= _ROUNDING * np.abs(values).max())


def unseen_share(count: float, level: float) -> float:
    """Return how common an outcome may be that never came in `count` tries."""
    return 1 - float((1 - level) / 2) ** (1 / count)


def skew(errors: Vector) -> float:
    """Return the skewness of a mean, from each outcome's share in its error."""
    size = float(np.linalg.norm(errors))
    return float(np.sum((errors / size) ** 3)) if 0 < size < math.inf else 0.0


def skew_margins(skewness: float, count: float, z: float) -> Range:
    """Return the standard errors to add below and above an interval that reaches `z` either way.

    A large sample's interval is shifted towards the long tail (Johnson, 1978). A small one's only
    reaches further on that side, by twice as much, so it always holds Student's.
    """
    small = count < _LARGE_SAMPLE
    shift = float(
        np.clip((1 + small) * skewness * (2 * z * z + 1) / 6 / z, -_MOST_SKEW, _MOST_SKEW)
    )
    return (max(-shift, 0.0) * z, max(shift, 0.0) * z) if small else (-shift * z, shift * z)


def quantile_interval(values: Vector, q: float, level: float, bounds: Range) -> Range:
    """Return two of the sorted outcomes that hold the q-quantile between them, or else `bounds`."""
    n, tail = len(values), (1 - level) / 2
    ordered = np.concatenate([bounds[:1], np.sort(values), bounds[1:]])
    at_most = bdtr(np.arange(n + 1), n, q)  # the chance that so many outcomes lie under it
    return float(ordered[np.sum(at_most <= tail)]), float(ordered[np.sum(at_most < 1 - tail) + 1])


def tail_mean(ordered: Vector, weights: Vector, share: float) -> Vector:
    """Return the mean of the lowest `share` of sorted outcomes, for each row of their weights."""
    inside = np.minimum(np.cumsum(weights, axis=-1) / weights.sum(axis=-1, keepdims=True), share)
    return np.diff(inside, prepend=0.0) @ ordered / share


def tail_interval(
    values: Vector, share: float, level: float, bounds: Range, *, highest: bool = False
) -> Range:
    """Return an interval for the mean of the lowest `share` of the outcomes, or of the `highest`.

    It is a Bayesian bootstrap with one more outcome, as bad or as good as one could be expected to
    be (Gaffke, 2005). For a rate, that is the exact interval.
    """
    if highest:
        top = float(is_rate(values))  # mirrored about its middle, a rate is still one
        low, high = tail_interval(top - values, share, level, (top - bounds[1], top - bounds[0]))
        return top - high, top - low
    ordered, (least, most) = np.sort(values), _span(values, bounds)
    in_tail = max(round(share * len(values)), 1)
    if not (is_rate(values) or never_varied(values)):
        # In an exponential tail, the next worst outcome is seldom worse by twice the mean excess.
        excess = ordered[min(in_tail, len(values) - 1)] - ordered[:in_tail].mean()
        least = max(least - 2 * excess, bounds[0])
    # Only the outcomes that a draw may put in the tail need groups of their own.
    reached = min(len(values), 2 * in_tail + _GROUPS // 10)
    firsts = np.unique(np.linspace(0, reached, _GROUPS).astype(int).clip(max=len(values) - 1))
    counts = np.diff(firsts, append=len(values))
    means, rng = np.add.reduceat(ordered, firsts) / counts, np.random.default_rng(0)
    weights, extra = rng.gamma(counts, size=(_DRAWS, len(counts))), rng.gamma(1, size=(_DRAWS, 1))
    lows = tail_mean(np.append(least, means), np.hstack([extra, weights]), share)
    highs = tail_mean(np.append(means, most), np.hstack([weights, extra]), share)
    low_end, high_end = np.quantile(lows, (1 - level) / 2), np.quantile(highs, (1 + level) / 2)
    # With less than one outcome in it, the tail has not been seen.
    return bounds[0] if share * len(values) < 1 else float(low_end), float(high_end)


def _span(values: Vector, bounds: Range) -> Range:
    """Return the range of the outcomes. If they show none, another may be off by their own size."""
    if is_rate(values):
        return 0.0, 1.0
    least, most = float(values.min()), float(values.max())
    if never_varied(values):
        return max(least - abs(least), bounds[0]), min(most + abs(most), bounds[1])
    return least, most


def _exact(hits: int, n: int, level: float) -> Range:
    low = betaincinv(hits, n - hits + 1, (1 - level) / 2) if hits else 0.0
    high = betaincinv(hits + 1, n - hits, (1 + level) / 2) if hits < n else 1.0
    return float(low), float(high)
