"""The record of a start value. Intervals, differences and rankings are arithmetic on it."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from gtd_lpd.saddle.linalg import Vector
from gtd_lpd.trust.coverage import Coverage
from gtd_lpd.trust.estimates import Estimate, quantile

# Similar policies part ways rarely but then widely, which a short run may not show. As in the
# "plus four" interval of a proportion, up to this many episodes are added in which they differ.
_PSEUDO_EPISODES = 4
_COLUMNS = 1_000_003  # a prime, and far more than there are actions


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
        Noise and coverage aside, the truth less `value` lies in this range.
    coverage
    bounds : (low, high)
        The returns that the rewards allow.
    behaviour : CSR matrix or None
        What the policy does, a row for each logged step or for each episode in an env.
    length
        The rows of `behaviour` that an episode would have.
    learned
        Whether a network was trained for this policy.
    unpaired
        The variance that a few episodes would add, if no other policy shared their noise.
    """

    value: float
    errors: Vector
    bias: tuple[float, float] = (0.0, 0.0)
    coverage: Coverage = Coverage()  # noqa: RUF009
    bounds: tuple[float, float] = (-math.inf, math.inf)
    behaviour: sp.csr_array | None = None
    length: float = 1.0
    learned: bool = False
    unpaired: float = 0.0

    @classmethod
    def from_episodes(cls, estimate: Estimate, paid: Vector, unpaid: Vector) -> Score:
        """Return the score of returns, given the fit's values where they were cut short."""
        returns, count = paid + unpaid, len(paid)
        errors = (returns - returns.mean()) / math.sqrt(count * (count - 1))
        # Episodes that were paid the same, to the last bit, are taken to have gone the same way.
        ways = labelled_rows(np.ones(count), paid.view(np.int64), np.arange(count + 1))
        unpaired = _PSEUDO_EPISODES * float(errors @ errors) / count
        return cls(estimate.value, errors, behaviour=ways, unpaired=unpaired).spanning(
            estimate.interval
        )

    @property
    def noise(self) -> float:
        """Half of the interval that sampling error alone would give."""
        variance = self.errors @ self.errors + self.coverage.variance
        return quantile(len(self.errors)) * math.sqrt(variance)

    @property
    def interval(self) -> tuple[float, float]:
        """The 95 % interval, before it is held within `bounds`."""
        reach = self.noise + self.coverage.gap
        return self.value + min(self.bias[0] - reach, 0), self.value + max(self.bias[1] + reach, 0)

    @property
    def estimate(self) -> Estimate:
        """What is reported."""
        return Estimate(self.value, self.interval).within(self.bounds)

    def widened(self, below: float, above: float) -> Score:
        """Return the score with more allowance for bias."""
        return replace(self, bias=(self.bias[0] - below, self.bias[1] + above))

    def spanning(self, *intervals: tuple[float, float]) -> Score:
        """Return the score whose allowance makes its interval just hold these, and the value."""
        if math.isinf(reach := self.noise + self.coverage.gap):
            return self
        ends = [0.0, *(end - self.value for interval in intervals for end in interval)]
        return replace(self, bias=(min(ends) + reach, max(ends) - reach))

    def disagreement(self, other: Score) -> float:
        """Return the share of their behaviour in which two policies differ; 1 if it is unknown."""
        mine, theirs = self.behaviour, other.behaviour
        if mine is None or theirs is None or mine.shape != theirs.shape:
            return 1.0
        return float(abs(mine - theirs).sum() / (abs(mine).sum() + abs(theirs).sum() or 1.0))


def labelled_rows(entries: Vector, labels: NDArray[Any], starts: NDArray[Any]) -> sp.csr_array:
    """Return a matrix whose columns stand for any whole numbers, so that two can be compared."""
    return sp.csr_array((entries, labels % _COLUMNS, starts), (len(starts) - 1, _COLUMNS))
