"""What the episodes were paid. It needs no features, until a fit completes those that were cut."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gtd_lpd._arrays import Additive, Array, Vector
from gtd_lpd.data.chain import Chain
from gtd_lpd.inference.bounds import RewardRange
from gtd_lpd.inference.terms import BlockSums
from gtd_lpd.mspbe.solver.kernels import Scan

Values = Callable[[Array, Array], Vector]  # of observations, at these steps


class _Cut(NamedTuple):
    """One batch's episodes that were cut off: where, after how long, and in which block."""

    last_obs: Array
    lengths: Array
    discounts: Vector
    blocks: Array
    n_blocks: int

    def unpaid(self, values: Values) -> Vector:
        later = values(self.last_obs, self.lengths) if len(self.lengths) else 0.0
        return np.bincount(self.blocks, self.discounts * later, self.n_blocks)


@dataclass(frozen=True, eq=False)
class Returns(Additive):
    """The episodes of some batches, each up to any horizon.

    Attributes
    ----------
    n_episodes, n_finished, n_terminated
        Episodes begun; ended by the env or the horizon; and terminated by the env.
    finished_plain, finished_discounted
        The sums of the finished episodes' returns.
    paid
        The discounted rewards of all the episodes, by block. It is empty if no blocks were given.
    """

    n_steps: int
    n_episodes: int
    n_finished: int
    n_terminated: int
    finished_plain: float
    finished_discounted: float
    rewards: RewardRange
    paid: BlockSums
    _cuts: tuple[_Cut, ...]

    @classmethod
    def of(
        cls, chain: Chain, gamma: float, horizon: int | None, blocks: Array | None = None
    ) -> Returns:
        """Sum up steps that have no clock. Only with their `blocks` can they be `completed`."""
        data, tails = chain.data, chain.tails[chain.is_episode]
        lengths, counted = tails - chain.starts + 1, chain.ages < (horizon or math.inf)
        plain, discounted = (
            np.add.reduceat(weights * data.rewards, chain.heads)[chain.is_episode]
            for weights in (counted, gamma**chain.ages * counted)
        )
        cut = ~data.terminated[tails] & (lengths < (horizon or math.inf))
        finished = ~cut | (data.truncated & ~data.interrupted)[tails]
        paid, cuts = BlockSums(np.zeros(0), np.zeros(0)), []
        if blocks is not None:
            paid, ends, lengths = (
                BlockSums.of(blocks, discounted, chain.starts),
                tails[cut],
                lengths[cut],
            )
            places = blocks[chain.starts[cut]], len(paid.sums)
            cuts.append(_Cut(data.next_obs[ends], lengths, gamma**lengths, *places))
        return cls(
            n_steps=len(chain),
            n_episodes=len(tails),
            n_finished=int(finished.sum()),
            n_terminated=int(data.terminated.sum()),
            finished_plain=float(plain[finished].sum()),
            finished_discounted=float(discounted[finished].sum()),
            rewards=RewardRange.of(data.rewards, data.terminated),
            paid=paid,
            _cuts=tuple(cuts),
        )

    def unpaid(self, values: Values) -> Vector:
        """Return what each block's episodes would have gone on to earn, by these values."""
        return np.concatenate([cut.unpaid(values) for cut in self._cuts])

    def completed(self, values: Values) -> BlockSums:
        """Return the whole returns."""
        return BlockSums(self.paid.sums + self.unpaid(values), self.paid.counts)


def step_returns(chain: Chain, gamma: float) -> Vector:
    """Return the discounted rewards from each step to the end of its run."""
    return Scan(gamma * chain.linked).backward(chain.data.rewards)


def cut_weights(chain: Chain, gamma: float) -> Vector:
    """Return the discount that is left for what `step_returns` lacks, where a run was cut off."""
    ends = np.zeros(len(chain))
    ends[chain.tails] = gamma * ~chain.data.terminated[chain.tails]
    return Scan(gamma * chain.linked).backward(ends)


def constant_and_spread(chain: Chain, gamma: float) -> tuple[float, float]:
    """Return the best constant value, and the deviation of the steps' returns about it."""
    rewards, stopping = chain.data.rewards, 1 - gamma * ~chain.data.terminated
    constant = rewards.sum() / stopping.sum() if stopping.any() else 0.0
    return constant, Scan(gamma * chain.linked).backward(rewards - constant * stopping).std()
