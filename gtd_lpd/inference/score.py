"""The record of a start value, and its interval."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import scipy.sparse as sp
from scipy.special import stdtrit

from gtd_lpd._arrays import Array, Vector
from gtd_lpd._options import LEVEL
from gtd_lpd.inference.coverage import Coverage
from gtd_lpd.inference.terms import BlockSums, Terms, WeightedSteps

ENOUGH_EPISODES = 30  # for a mean and its deviation to be near their limits
# Similar policies part ways rarely but then widely, which a short run may not show. As in the
# "plus four" interval of a proportion, up to this many episodes are added in which they differ.
_PSEUDO_EPISODES = 4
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
        What the policy does, a row for each logged step or for each episode in an env.
    length
        The rows of `behaviour` that an episode would have.
    unpaired
        The variance that a few episodes would add, if no other policy shared their noise.
    steps
        From a log, each step's weight in the value, and its residual.
    """

    behaviour: sp.csr_array | None = None
    length: float = 1.0
    unpaired: float = 0.0
    steps: WeightedSteps | None = None

    def disagreement(self, other: Pairing) -> float:
        """Return the share of their behaviour in which two policies differ; 1 if it is unknown."""
        mine, theirs = self.behaviour, other.behaviour
        if mine is None or theirs is None or mine.shape != theirs.shape:
            return 1.0
        return float(abs(mine - theirs).sum() / (abs(mine).sum() + abs(theirs).sum() or 1.0))


@dataclass(frozen=True, eq=False)
class Score:
    """What is known of one policy's start value, however it was found.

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
    """

    value: float
    errors: Vector
    bias: tuple[float, float] = (0.0, 0.0)
    probes: Mapping[str, Vector] = field(default_factory=dict)
    coverage: Coverage = field(default_factory=Coverage)
    bounds: tuple[float, float] = (-math.inf, math.inf)
    pairing: Pairing = field(default_factory=Pairing)
    level: float = LEVEL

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

    def by_episode(self, paid: Vector, unpaid: Vector) -> Score:
        """Return the score with each return as a block, given the fit's values for cut-off ones."""
        count, estimate = len(paid), self.estimate
        errors = BlockSums(paid + unpaid, np.ones(count)).errors
        # Episodes that were paid the same, to the last bit, are taken to have gone the same way.
        ways = labelled_rows(np.ones(count), paid.view(np.int64), np.arange(count + 1))
        pairing = Pairing(ways, unpaired=_PSEUDO_EPISODES * float(errors @ errors) / count)
        found = Score(estimate.value, errors, level=self.level, pairing=pairing)
        return found.spanning(estimate.interval)

    @property
    def noise(self) -> float:
        """Half of the interval that sampling error alone would give."""
        return self._half(norm(self.errors), math.sqrt(self.coverage.variance))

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
        reach = self._reach
        return self.value + min(self.bias[0] - reach, 0), self.value + max(self.bias[1] + reach, 0)

    @property
    def estimate(self) -> Estimate:
        """What is reported."""
        return Estimate(self.value, self.interval).within(self.bounds)

    def widened(self, below: float, above: float) -> Score:
        """Return the score with more allowance for bias."""
        return replace(self, bias=(self.bias[0] - below, self.bias[1] + above))

    def shifted(self, shift: float) -> Score:
        """Allow for the truth to be anywhere from the value to the value plus `shift`."""
        return self.widened(max(-shift, 0.0), max(shift, 0.0))

    def spanning(self, *intervals: tuple[float, float]) -> Score:
        """Return the score whose allowance makes its interval just hold these, and the value."""
        if math.isinf(reach := self._reach):
            return self
        ends = [0.0, *(end - self.value for interval in intervals for end in interval)]
        return replace(self, bias=(min(ends) + reach, max(ends) - reach))

    @property
    def _reach(self) -> float:
        probed = self._half(*map(norm, self.probes.values()))
        return math.hypot(self.noise, probed) + self.coverage.gap

    def _half(self, *deviations: float) -> float:
        return quantile(len(self.errors), self.level) * math.hypot(*deviations)


def quantile(count: int, level: float) -> float:
    """Return the standard errors in half an interval, estimated from `count` samples."""
    return float(stdtrit(max(count - 1, 1), (1 + level) / 2))


def norm(vector: Vector) -> float:
    """Return the root of the sum of the squares."""
    return float(np.linalg.norm(vector))


def deviations(members: Vector) -> Vector:
    """Return several models' values as a probe, whose size is their standard deviation."""
    return (members - members.mean()) / np.sqrt(len(members) - 1)


def labelled_rows(entries: Vector, labels: Array, starts: Array) -> sp.csr_array:
    """Return a matrix whose columns stand for any whole numbers, so that two can be compared."""
    return sp.csr_array((entries, labels % _COLUMNS, starts), (len(starts) - 1, _COLUMNS))


def visibly_apart(value: float, other: float, noise: float) -> bool:
    """Whether a reader would wonder why these two differ."""
    size = max(abs(value), abs(other))
    return abs(value - other) > min(max(noise, _VISIBLE[0] * size), _VISIBLE[1] * size)
