"""The record of a start value. Intervals, differences and rankings are arithmetic on it."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from gtd_lpd._arrays import Vector
from gtd_lpd._options import LEVEL
from gtd_lpd.mspbe.moments.blocks import BlockSums
from gtd_lpd.trust.coverage import Coverage
from gtd_lpd.trust.estimates import Estimate, norm, quantile
from gtd_lpd.trust.tally import Steps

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
        Noise, coverage and probes aside, the truth less `value` lies in this range.
    probes
        By name, how the value moves when the learned parts are changed. They add to the variance
        as `errors` do, and have signs so that what two policies share cancels.
    coverage
    bounds : (low, high)
        The returns that the rewards allow.
    behaviour : CSR matrix or None
        What the policy does, a row for each logged step or for each episode in an env.
    length
        The rows of `behaviour` that an episode would have.
    unpaired
        The variance that a few episodes would add, if no other policy shared their noise.
    steps
        From a log, each step's weight in the value, and its residual.
    level
        Of the interval.
    """

    value: float
    errors: Vector
    bias: tuple[float, float] = (0.0, 0.0)
    probes: Mapping[str, Vector] = field(default_factory=dict)
    coverage: Coverage = Coverage()  # noqa: RUF009
    bounds: tuple[float, float] = (-math.inf, math.inf)
    behaviour: sp.csr_array | None = None
    length: float = 1.0
    unpaired: float = 0.0
    steps: Steps | None = None
    level: float = LEVEL

    def by_episode(self, paid: Vector, unpaid: Vector) -> Score:
        """Return the score with each return as a block, given the fit's values for cut-off ones."""
        count, estimate = len(paid), self.estimate
        errors = BlockSums(paid + unpaid, np.ones(count)).errors
        # Episodes that were paid the same, to the last bit, are taken to have gone the same way.
        ways = labelled_rows(np.ones(count), paid.view(np.int64), np.arange(count + 1))
        unpaired = _PSEUDO_EPISODES * float(errors @ errors) / count
        found = Score(estimate.value, errors, level=self.level, behaviour=ways, unpaired=unpaired)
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
    def _reach(self) -> float:
        probed = self._half(*map(norm, self.probes.values()))
        return math.hypot(self.noise, probed) + self.coverage.gap

    def _half(self, *deviations: float) -> float:
        return quantile(len(self.errors), self.level) * math.hypot(*deviations)

    @property
    def estimate(self) -> Estimate:
        """What is reported."""
        return Estimate(self.value, self.interval).within(self.bounds)

    def widened(self, below: float, above: float) -> Score:
        """Return the score with more allowance for bias."""
        return replace(self, bias=(self.bias[0] - below, self.bias[1] + above))

    def spanning(self, *intervals: tuple[float, float]) -> Score:
        """Return the score whose allowance makes its interval just hold these, and the value."""
        if math.isinf(reach := self._reach):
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
