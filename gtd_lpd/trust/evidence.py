"""A start value's interval taken apart, so that what two policies share can cancel."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from gtd_lpd.mspbe.fitting.fit import ValueFit
from gtd_lpd.saddle.linalg import Vector
from gtd_lpd.trust.diagnostics import is_covered
from gtd_lpd.trust.estimates import Estimate, quantile
from gtd_lpd.trust.interval import StartEstimate
from gtd_lpd.trust.table_coverage import Coverage

_COMPARED_STEPS = 15_000  # on which two policies' actions are compared, for every pair
# Similar policies part ways rarely but then widely, which a short run may not show. As in the
# "plus four" interval of a proportion, up to this many episodes are added in which they differ.
_PSEUDO_EPISODES = 4
_COLUMNS = 1_000_003  # a prime, and far more than there are actions


@dataclass(frozen=True, eq=False)
class Evidence:
    """What is known of one policy's start value.

    Attributes
    ----------
    estimate
    errors : (blocks,) array
        Each block's share in the sampling error. The blocks are the same for every policy.
    conduct : CSR matrix or None
        What the policy does, a row for each logged step or for each episode in an env.
    length
        The rows of `conduct` that an episode would have.
    coverage, gap
        What the log lacks, and what the interval allows for its uncovered share.
    covered
        False if the log lacks too much.
    learned
        Whether a network was trained for this policy.
    unpaired
        The variance that a few episodes would add, if no other policy shared their noise.
    """

    estimate: Estimate
    errors: Vector
    conduct: sp.csr_array | None
    length: float = 1.0
    coverage: Coverage = Coverage()  # noqa: RUF009
    gap: float = 0.0
    covered: bool = True
    learned: bool = False
    unpaired: float = 0.0

    @classmethod
    def from_log(cls, fit: ValueFit, start: StartEstimate) -> Evidence:
        """Return the evidence of a fit to a log that other policies are fitted to as well."""
        return cls(
            start.estimate,
            start.errors,
            _actions(fit),
            fit.n_logged / fit.totals.n_episodes,
            start.coverage or Coverage(),
            start.gap,
            is_covered(fit, start),
            fit.prior.is_learned,
        )

    @classmethod
    def from_episodes(cls, estimate: Estimate, paid: Vector, unpaid: Vector) -> Evidence:
        """Return the evidence of returns, given the fit's values where they were cut short."""
        returns, count = paid + unpaid, len(paid)
        errors = (returns - returns.mean()) / math.sqrt(count * (count - 1))
        # Episodes that were paid the same, to the last bit, are taken to have gone the same way.
        ways = _rows(np.ones(count), paid.view(np.int64), np.arange(count + 1))
        return cls(estimate, errors, ways, unpaired=_PSEUDO_EPISODES * (errors @ errors) / count)

    @property
    def shift(self) -> float:
        """How far the middle of the interval is from the value."""
        return sum(self.estimate.interval) / 2 - self.estimate.value

    @property
    def bias(self) -> float:
        """Half the interval, less what it allows for noise and for the gap."""
        low, high = self.estimate.interval
        deviation = math.sqrt(self.errors @ self.errors + self.coverage.variance)
        rest = (high - low) / 2 - quantile(len(self.errors)) * deviation - self.gap
        return max(rest, 0.0)

    def disagreement(self, other: Evidence) -> float:
        """Return the share of their conduct in which two policies differ; 1 if it is unknown."""
        mine, theirs = self.conduct, other.conduct
        if mine is None or theirs is None or mine.shape != theirs.shape:
            return 1.0
        return float(abs(mine - theirs).sum() / (abs(mine).sum() + abs(theirs).sum() or 1.0))


def _actions(fit: ValueFit) -> sp.csr_array | None:
    """Return the target's probabilities, or else the logged actions' codes about the target's."""
    choices, n = fit.design.choices, len(fit.design.chain.untimed)
    if choices is None or fit.correction is None:
        return None
    steps = np.arange(0, n, n // _COMPARED_STEPS + 1)
    if choices.policy is None:
        return choices.taken[steps]
    # Two policies may each add actions of their own to the logged ones.
    policy, first = choices.policy[steps], np.int64(fit.correction.target.code.low[0])
    return _rows(policy.data, policy.indices + first, policy.indptr)


def _rows(entries: Vector, labels: NDArray[Any], starts: NDArray[Any]) -> sp.csr_array:
    return sp.csr_array((entries, labels % _COLUMNS, starts), (len(starts) - 1, _COLUMNS))
