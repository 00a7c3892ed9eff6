"""The record of a start value or another score, and its interval."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import numpy as np

from gtd_lpd._arrays import Array, Vector
from gtd_lpd._options import LEVEL
from gtd_lpd.inference.coverage import Coverage
from gtd_lpd.inference.means import UNBOUNDED, Range, errors_of, mean_interval, quantile
from gtd_lpd.inference.terms import Terms, WeightedSteps

if TYPE_CHECKING:
    from scipy.sparse import csr_array

    from gtd_lpd.inference.luck import Luck

ENOUGH_EPISODES = 30  # for a mean and its deviation to be near their limits
FEWEST_EPISODES = 5  # for their deviation to mean anything
_COLUMNS = 1_000_003  # a prime, and far more than there are actions
# A gap counts if it exceeds the noise, held within these shares of the values.
_VISIBLE = (0.001, 0.02)


@dataclass(frozen=True)
class Estimate:
    """A number with its confidence interval.

    Attributes
    ----------
    value : float
    interval : (low, high)
    """

    value: float
    interval: tuple[float, float]

    @classmethod
    def around(cls, value: float, half_width: float) -> Estimate:
        """Return the estimate with a symmetric interval."""
        return cls(float(value), (float(value - half_width), float(value + half_width)))

    def within(self, bounds: tuple[float, float]) -> Estimate:
        """Return the estimate, held within these bounds."""
        value, low, high = np.clip([self.value, *self.interval], *bounds).tolist()
        return Estimate(value, (low, high))


@dataclass(frozen=True, eq=False)
class Pairing:
    """What is needed only to set a policy beside another.

    Attributes
    ----------
    behaviour : CSR matrix or None
        From a log, what the policy does, a row for each step.
    length
        The rows of `behaviour` that an episode would have.
    outcomes
        In an env, what each episode was paid. Two that were paid the same, to the last bit, are
        taken to have gone the same way.
    steps
        From a log, each step's weight in the value, and its residual.
    """

    behaviour: csr_array | None = None
    length: float = 1.0
    outcomes: Vector | None = None
    steps: WeightedSteps | None = None

    def disagreement(self, other: Pairing) -> float:
        """Return the share of their behaviour in which two policies differ; 1 if it is unknown."""
        if self.outcomes is not None and other.outcomes is not None:
            return float(np.mean(self.outcomes != other.outcomes))
        mine, theirs = self.behaviour, other.behaviour
        if mine is None or theirs is None or mine.shape != theirs.shape:
            return 1.0
        return float(abs(mine - theirs).sum() / (abs(mine).sum() + abs(theirs).sum() or 1.0))


@dataclass(frozen=True, eq=False)
class Score:
    """What is known of one policy's start value or other score, however it was found.

    Attributes
    ----------
    value
    errors : (blocks,) array
        Each block of episodes' share in the sampling error, whose variance is their sum of
        squares. The blocks are the same for every policy, so shared noise cancels in a difference.
    bias : (low, high)
        Noise, coverage and probes aside, the truth less `value` lies in this range.
    probes
        By name, how the value moves when the learned parts are changed. They add to the variance
        as `errors` do, and have signs so that what two policies share cancels.
    bounds : (low, high)
        The returns that the rewards allow.
    level
        Of the interval.
    tilt : (below, above)
        What the outcomes' shape adds to the noise: their skew, or that some were never seen.
    sources
        By name, the errors of other samples than the episodes. They have signs as `errors` do.
    runs, in_runs
        If this is the mean over several training runs: each one's value, and the variance in
        `errors` that is each run's own, and so shows in the spread of those values too.
    luck, plain
        Each episode's luck, if that was measured; and if it was taken out, the score before.
    """

    value: float
    errors: Vector
    bias: tuple[float, float] = (0.0, 0.0)
    probes: Mapping[str, Vector] = field(default_factory=dict)
    coverage: Coverage = field(default_factory=Coverage)
    bounds: Range = UNBOUNDED
    pairing: Pairing = field(default_factory=Pairing)
    level: float = LEVEL
    tilt: Range = (0.0, 0.0)
    sources: Mapping[str, Vector] = field(default_factory=dict)
    runs: Vector = field(default_factory=lambda: np.zeros(0))
    in_runs: float = 0.0
    luck: Luck | None = None
    plain: Score | None = None

    @classmethod
    def of(cls, value: float, terms: Terms, level: float, state_values: Vector) -> Score:
        """Return a score with the noise of the start states and of the steps.

        One episode cannot show how start states vary, so it is then as much as `state_values` do.
        """
        score, starts = cls(value, terms.errors, level=level), terms.starts
        if starts.n_blocks >= ENOUGH_EPISODES:
            return score
        spread = norm(starts.errors) * quantile(starts.n_blocks, level)
        if starts.n_blocks == 1:
            spread = state_values.std() * quantile(len(state_values), level)
        of_steps = replace(score, errors=terms.residuals.errors).noise
        more = math.hypot(spread, of_steps) - score.noise
        return score.widened(more, more)

    @classmethod
    def of_outcomes(cls, outcomes: Vector, level: float, bounds: Range = UNBOUNDED) -> Score:
        """Return the mean of the episodes' outcomes."""
        return cls(
            float(outcomes.mean()),
            errors_of(outcomes),
            bounds=bounds,
            pairing=Pairing(outcomes=outcomes),
            level=level,
            tilt=tilt_of(outcomes, level, bounds),
        )

    @classmethod
    def of_runs(cls, scores: Sequence[Score]) -> Score:
        """Return the score of an algorithm, given those of its runs on the same episodes."""

        def mean(part: str) -> Vector:
            return np.mean([getattr(each, part) for each in scores], axis=0)

        lows, highs = zip(*(each.bounds for each in scores), strict=True)
        sources = {
            name: np.sum([each.sources[name] for each in scores if name in each.sources], axis=0)
            for name in sorted({name for each in scores for name in each.sources})
        }
        return cls(
            float(mean("value")),
            mean("errors"),
            bias=tuple(mean("bias").tolist()),
            bounds=(min(lows), max(highs)),
            level=scores[0].level,
            tilt=tuple(mean("tilt").clip(min=0).tolist()),
            sources={name: total / len(scores) for name, total in sources.items()},
            runs=np.array([each.value for each in scores]),
            in_runs=float(np.var([s.errors for s in scores], axis=0, ddof=1).sum() / len(scores)),
        )

    @property
    def noise(self) -> float:
        """Half of the interval that sampling error alone would give."""
        others = *map(norm, self.sources.values()), *between_runs(self.runs)
        return self._half(self._shared_noise, math.sqrt(self.coverage.variance), *others)

    @property
    def allowance(self) -> tuple[float, float]:
        """What the interval adds to the noise, below and above, for bias and missing coverage."""
        low, high = self.interval
        if math.isinf(self.noise):
            return 0.0, 0.0
        return max(self.value - low - self.noise, 0.0), max(high - self.value - self.noise, 0.0)

    @property
    def interval(self) -> tuple[float, float]:
        """The confidence interval, before it is held within `bounds`."""
        below, above = (self._reach + side for side in self.tilt)
        return self.value + min(self.bias[0] - below, 0), self.value + max(self.bias[1] + above, 0)

    @property
    def estimate(self) -> Estimate:
        """What is reported."""
        return Estimate(self.value, self.interval).within(self.bounds)

    def widened(self, below: float, above: float) -> Score:
        """Return the score with more allowance for bias."""
        plain = self.plain and self.plain.widened(below, above)
        return replace(self, bias=(self.bias[0] - below, self.bias[1] + above), plain=plain)

    def shifted(self, shift: float) -> Score:
        """Allow for the truth to be anywhere from the value to the value plus `shift`."""
        return self.widened(max(-shift, 0.0), max(shift, 0.0))

    def spanning(self, *intervals: tuple[float, float]) -> Score:
        """Return the score whose interval, but for any tilt, just holds these and the value."""
        if math.isinf(reach := self._reach):
            return self
        ends = [0.0, *(end - self.value for interval in intervals for end in interval)]
        return replace(self, bias=(min(ends) + reach, max(ends) - reach))

    @property
    def _shared_noise(self) -> float:
        return less_variance(norm(self.errors), self.in_runs)

    @property
    def _reach(self) -> float:
        probed = self._half(*map(norm, self.probes.values()))
        return math.hypot(self.noise, probed) + self.coverage.gap

    def _half(self, *deviations: float) -> float:
        count = pooled_count(self._shared_noise, len(self.errors), self.runs)
        return quantile(count, self.level) * math.hypot(*deviations)


def tilt_of(outcomes: Vector, level: float, bounds: Range) -> Range:
    """Return how much further than Student's interval that of these outcomes reaches."""
    (low, high), mean = mean_interval(outcomes, level, bounds), float(outcomes.mean())
    half = quantile(len(outcomes), level) * norm(errors_of(outcomes))
    return mean - low - half, high - mean - half


def less_variance(deviation: float, variance: float) -> float:
    """Return a deviation without this much of its variance."""
    return math.sqrt(max(deviation**2 - variance, 0.0)) if variance else deviation


def between_runs(*runs: Vector) -> list[float]:
    """Return the standard error of each mean over training runs."""
    return [norm(errors_of(each)) for each in runs if len(each)]


def pooled_count(noise: float, count: int, *runs: Vector) -> float:
    """Return the size of one sample whose variance is as well known as that of all (Welch)."""
    variances = np.square([noise, *between_runs(*runs)])
    if not variances[1:].any():
        return count
    freedom = np.array([max(count, 2), *filter(None, map(len, runs))]) - 1
    return 1 + float(1 / np.sum((variances / variances.sum()) ** 2 / freedom))


def norm(vector: Vector) -> float:
    """Return the root of the sum of the squares."""
    return float(np.linalg.norm(vector))


def deviations(members: Vector) -> Vector:
    """Return several models' values as a probe, whose size is their standard deviation."""
    return (members - members.mean()) / np.sqrt(len(members) - 1)


def labelled_rows(entries: Vector, labels: Array, starts: Array) -> csr_array:
    """Return a matrix whose columns stand for any whole numbers, so that two can be compared."""
    import scipy.sparse as sp  # here, since scores alone do not need it

    return sp.csr_array((entries, labels % _COLUMNS, starts), (len(starts) - 1, _COLUMNS))


def visibly_apart(value: float, other: float, noise: float) -> bool:
    """Whether a reader would wonder why these two differ."""
    size = max(abs(value), abs(other))
    return abs(value - other) > min(max(noise, _VISIBLE[0] * size), _VISIBLE[1] * size)
