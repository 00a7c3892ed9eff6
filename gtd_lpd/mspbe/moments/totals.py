"""Small sums over steps and episodes, which pool across batches as the moments do."""

from __future__ import annotations

from dataclasses import dataclass, fields

import numpy as np

from gtd_lpd._arrays import Vector
from gtd_lpd.data import Transitions
from gtd_lpd.mspbe.moments.design import Design
from gtd_lpd.mspbe.solver.kernels import Scan


@dataclass(frozen=True)
class RewardRange:
    """The least and the greatest reward: of steps that went on, and of terminating ones."""

    least: tuple[float, float]
    most: tuple[float, float]

    @classmethod
    def of(cls, data: Transitions) -> RewardRange:
        on, end = data.rewards[~data.terminated], data.rewards[data.terminated]
        return cls(
            (on.min(initial=np.inf), end.min(initial=np.inf)),
            (on.max(initial=-np.inf), end.max(initial=-np.inf)),
        )

    def __add__(self, other: RewardRange) -> RewardRange:
        least, most = np.minimum(self.least, other.least), np.maximum(self.most, other.most)
        return RewardRange((least[0], least[1]), (most[0], most[1]))


@dataclass(frozen=True, eq=False)
class Totals:
    """Everything about a run, besides A, b and C, that does not depend on the weights.

    Attributes
    ----------
    reward, stopping
        Over steps, the sums of r and of 1 - g, times the importance ratio. Their quotient is the
        best constant value.
    n_episodes, n_finished, n_terminated
        Episodes begun; ended by the env or the horizon; and terminated by the env.
    finished_return, finished_discounted
        The sums of the finished episodes' plain and discounted returns.
    start_baseline
        The sum of the design's baseline over the start states.
    starts, visits, endings : (d,) arrays
        The sums of the features of start states, of steps, and of terminal states.
    all_visits : (d,) array
        The same over all states. In a Q table it is in proportion to the target's probabilities.
    weighted_visits : (d,) array
        `visits`, with each step counted by its importance ratio.
    usable : (d,) array
        The sums of the features' squares, over the steps whose ratio is not 0.
    returns, cuts : (d,) arrays
        `visits`, with each step counted by its logged return, and by the discount left where that
        return was cut short.
    """

    reward: float
    stopping: float
    rewards: RewardRange
    n_episodes: int
    n_finished: int
    n_terminated: int
    finished_return: float
    finished_discounted: float
    start_baseline: float
    starts: Vector
    visits: Vector
    endings: Vector
    all_visits: Vector
    weighted_visits: Vector
    usable: Vector
    returns: Vector
    cuts: Vector

    @classmethod
    def of(cls, design: Design) -> Totals:
        chain, data, m = design.chain, design.chain.data, design.rows.shape[0]
        ended = data.terminated | (data.truncated & ~data.interrupted)
        finished = chain.is_episode & ended[chain.tails]
        returns = Scan(design.gamma * chain.linked).backward(data.rewards)
        starts = design.value_of[chain.starts].sum(axis=0)
        endings = design.value_of[chain.successor[data.terminated]].sum(axis=0)
        asked = np.ones(len(chain.states))
        asked[chain.successor[data.terminated]] = 0  # A step's own obs may stand in for these.
        return cls(
            reward=float(np.sum(design.ratio * design.rewards)),
            stopping=float(np.sum(design.ratio * (1 - design.discount))),
            rewards=RewardRange.of(data),
            n_episodes=len(chain.starts),
            n_finished=int(finished.sum()),
            n_terminated=int(chain.untimed.data.terminated.sum()),
            finished_return=float(np.add.reduceat(data.rewards, chain.heads)[finished].sum()),
            finished_discounted=float(returns[chain.heads][finished].sum()),
            start_baseline=float(design.baseline[chain.starts].sum()),
            starts=design.rows.T @ starts,
            visits=design.gather(np.ones(len(chain))),
            weighted_visits=design.gather(design.ratio),
            usable=design.squares.T @ np.bincount(design.now, design.ratio > 0, m),
            returns=design.gather(returns),
            cuts=design.gather(design.cut_weights),
            endings=design.rows.T @ endings,
            all_visits=design.rows.T @ (asked @ design.value_of),
        )

    def __add__(self, other: Totals) -> Totals:
        return Totals(*(getattr(self, f.name) + getattr(other, f.name) for f in fields(self)))

    def start_value(self, weights: Vector) -> float:
        """Return the fit's mean over the start states."""
        return float(self.starts @ weights + self.start_baseline) / self.n_episodes

    @property
    def constant(self) -> float:
        """The value that a single constant feature would get."""
        return self.reward / self.stopping if self.stopping > 0 else 0.0
