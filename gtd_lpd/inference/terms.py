"""What an estimator hands over: for each episode, its start value and its weighted residuals.

Every estimate is the mean of V(start), plus the mean of weight times residual. Estimators differ
only in how they weigh a step, and in what they set it against. A mean return is the case of V = 0.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gtd_lpd._arrays import Additive, Array, Vector


@dataclass(frozen=True, eq=False)
class BlockSums:
    """Each block's sum of some numbers, and how many it has. `a + b` has the blocks of both.

    A block is an episode, unless episodes are so few that they are cut up, or so many that they
    are joined. Blocks are taken to be independent, and keep the order of the data.
    """

    sums: Vector
    counts: Vector

    @classmethod
    def of(cls, blocks: Array, numbers: Vector, steps: Array | None = None) -> BlockSums:
        """Given each step's block, sum a number for each step, or for each of these steps."""
        size, own = blocks.max() + 1, blocks if steps is None else blocks[steps]
        return cls(np.bincount(own, numbers, size), 1.0 * np.bincount(own, minlength=size))

    def __add__(self, other: BlockSums) -> BlockSums:
        return BlockSums(np.append(self.sums, other.sums), np.append(self.counts, other.counts))

    @property
    def mean(self) -> float:
        return float(self.sums.sum() / self.counts.sum())

    @property
    def n_blocks(self) -> int:
        """The number of blocks that hold any numbers."""
        return int(np.count_nonzero(self.counts))

    @property
    def errors(self) -> Vector:
        """Each block's share in the error of the mean. Their squares add up to its variance."""
        unbiased = math.sqrt(self.n_blocks / max(self.n_blocks - 1, 1))
        return unbiased * (self.sums - self.mean * self.counts) / self.counts.sum()


class WeightedSteps(NamedTuple):
    """Each step's weight and held-out residual, and any other part of its share in the noise."""

    weights: Vector
    residuals: Vector
    other: Vector | float = 0.0


@dataclass(frozen=True, eq=False)
class Terms(Additive):
    """The sums of an estimate, by block. Those of two batches add.

    Attributes
    ----------
    starts
        Of the start states' values.
    residuals
        Of weight times residual, counted by step or by episode as the weights are scaled.
    absolute, square
        The totals of the steps' weights.
    """

    starts: BlockSums
    residuals: BlockSums
    absolute: float = 0.0
    square: float = 0.0

    @classmethod
    def of_returns(cls, returns: BlockSums) -> Terms:
        """Return the terms of a plain mean."""
        return cls(BlockSums(np.zeros_like(returns.sums), returns.counts), returns)

    @property
    def value(self) -> float:
        return self.starts.mean + self.residuals.mean

    @property
    def errors(self) -> Vector:
        """Each block's share in the error of `value`."""
        return self.starts.errors + self.residuals.errors

    @property
    def effective_size(self) -> float:
        """The number of equally weighted steps that would be as informative."""
        return self.absolute**2 / (self.square or 1.0)
