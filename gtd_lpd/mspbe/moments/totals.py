"""Small sums over steps and episodes, which pool across batches as the moments do."""

from __future__ import annotations

from dataclasses import dataclass, fields

import numpy as np

from gtd_lpd.mspbe.moments.design import Design
from gtd_lpd.mspbe.solver.scan import Scan
from gtd_lpd.saddle.linalg import Vector


@dataclass(frozen=True, eq=False)
class Totals:
    """Everything about a run, besides A, b and C, that does not depend on the weights.

    Attributes
    ----------
    reward, stopping
        Over steps, the sums of r and of 1 - g, times the importance ratio. Their quotient is the
        best constant value.
    n_episodes, n_finished, n_terminated
        Episodes begun; ended by the env; and ended by termination.
    finished_return, finished_discounted
        The sums of the finished episodes' plain and discounted returns.
    seen_return, unseen_return
        The sum of all episodes' returns, completed by the fit where they were cut short, is
        ``seen_return + unseen_return @ weights``. Off-policy it is the doubly robust estimate.
    starts, visits, endings : (d,) arrays
        The sums of the features of start states, of steps, and of terminal states.
    choices : (d,) array
        The same over all states. In a Q table it is in proportion to the target's probabilities.
    weighted_visits : (d,) array
        `visits`, with each step counted by its importance ratio.
    """

    reward: float
    stopping: float
    n_episodes: int
    n_finished: int
    n_terminated: int
    finished_return: float
    finished_discounted: float
    seen_return: float
    unseen_return: Vector
    starts: Vector
    visits: Vector
    endings: Vector
    choices: Vector
    weighted_visits: Vector

    @classmethod
    def of(cls, design: Design) -> Totals:
        chain, data, m = design.chain, design.chain.data, design.rows.shape[0]
        ended = data.terminated | (data.truncated & ~data.interrupted)
        finished = chain.is_episode & ended[chain.tails]
        discounted = Scan(design.gamma * chain.linked).backward(data.rewards)[chain.heads]
        starts = design.value_of[chain.starts].sum(axis=0)
        endings = design.value_of[chain.successor[data.terminated]].sum(axis=0)
        with np.errstate(over="ignore", invalid="ignore"):  # long products of ratios
            unseen = starts + design.ahead.T @ design.return_weights
            unseen -= np.bincount(design.now, design.return_weights, m)
            seen_return, unseen_return = (
                float(np.sum(design.return_weights * data.rewards)),
                design.rows.T @ unseen,
            )
        return cls(
            reward=float(np.sum(design.ratio * data.rewards)),
            stopping=float(np.sum(design.ratio * (1 - design.discount))),
            n_episodes=len(chain.starts),
            n_finished=int(finished.sum()),
            n_terminated=int(data.terminated.sum()),
            finished_return=float(np.add.reduceat(data.rewards, chain.heads)[finished].sum()),
            finished_discounted=float(discounted[finished].sum()),
            seen_return=seen_return,
            unseen_return=unseen_return,
            starts=design.rows.T @ starts,
            visits=design.gather(np.ones(len(chain))),
            weighted_visits=design.gather(design.ratio),
            endings=design.rows.T @ endings,
            choices=design.rows.T @ design.value_of.sum(axis=0),
        )

    def __add__(self, other: Totals) -> Totals:
        return Totals(*(getattr(self, f.name) + getattr(other, f.name) for f in fields(self)))

    @property
    def constant(self) -> float:
        """The value that a single constant feature would get."""
        return self.reward / self.stopping if self.stopping > 0 else 0.0
