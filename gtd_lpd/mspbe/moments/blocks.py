"""Sums by block of episodes, from which a mean over a log of any length gets its noise."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from gtd_lpd._arrays import Vector
from gtd_lpd.data.chain import Chain
from gtd_lpd.mspbe.moments.design import Design

# Every batch but the first merges its blocks into this many, so that memory stays small. They fix
# its deviation to 3 %.
_MERGED_BLOCKS = 512


def block_labels(chain: Chain, *, merged: bool) -> NDArray[np.intp]:
    """Return each step's block."""
    return chain.blocks % _MERGED_BLOCKS if merged else chain.blocks


@dataclass(frozen=True, eq=False)
class BlockSums:
    """Each block's sum of some numbers, and how many it has. `a + b` has the blocks of both."""

    sums: Vector
    counts: Vector

    @classmethod
    def of(
        cls, labels: NDArray[np.intp], numbers: Vector, steps: NDArray[np.intp] | None = None
    ) -> BlockSums:
        """Sum a number for each step, or for each of these steps."""
        size, own = labels.max() + 1, labels if steps is None else labels[steps]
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


@dataclass(frozen=True, eq=False)
class Returns:
    """A batch's own returns, before there is a fit to complete those that were cut short.

    Attributes
    ----------
    unpaid : (blocks, d) CSR matrix
        Gives the rest of each block's returns from the weights.
    keys
        The cell of each feature, if the featurizer is a growing one.
    """

    paid: BlockSums
    unpaid: sp.csr_array
    keys: NDArray[np.int64] | None

    @classmethod
    def of(cls, design: Design, keys: NDArray[np.int64] | None) -> Returns:
        chain, weights = design.chain, design.return_weights
        labels, tails = block_labels(chain, merged=True), chain.tails[chain.is_episode]
        paid = np.add.reduceat(weights * design.rewards, chain.heads)[chain.is_episode]
        places, shape = (labels[chain.starts], tails), (labels.max() + 1, len(chain))
        ends = sp.csr_array((weights[tails], places), shape) @ design.ahead
        return cls(BlockSums.of(labels, paid, chain.starts), sp.csr_array(ends @ design.rows), keys)

    def completed(self, weights: Vector, keys: NDArray[np.int64] | None) -> BlockSums:
        """Return the whole returns, given the weights of a fit whose cells are `keys`."""
        if keys is not None and self.keys is not None:
            weights = weights.reshape(len(keys), -1)[np.searchsorted(keys, self.keys)].ravel()
        return BlockSums(self.paid.sums + self.unpaid @ weights, self.paid.counts)
