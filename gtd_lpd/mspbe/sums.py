"""All that a fit needs of the steps, as sums that add up across batches."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from gtd_lpd._arrays import Additive, Array, Matrix, Vector
from gtd_lpd.data.chain import Chain
from gtd_lpd.data.episodes import Episodes
from gtd_lpd.mspbe.basis import Basis
from gtd_lpd.mspbe.design import Design
from gtd_lpd.mspbe.moments import Moments
from gtd_lpd.mspbe.returns import Returns, cut_weights, step_returns

Equations = Callable[[Design], Any]


@dataclass(frozen=True, eq=False)
class Totals(Additive):
    """The sums over n steps, besides A, b and C, that depend on the features.

    Attributes
    ----------
    reward, stopping
        Over steps, the sums of r and of 1 - g, times the importance ratio. Their quotient is the
        best constant value.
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

    n: int
    reward: float
    stopping: float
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
        chain, rows = design.chain, design.rows
        terminal = chain.successor[chain.data.terminated]
        asked = np.ones(len(chain.states))
        asked[terminal] = 0  # A step's own obs may stand in for these.
        return cls(
            n=len(chain),
            reward=float(np.sum(design.ratio * design.rewards)),
            stopping=float(np.sum(design.ratio * (1 - design.discount))),
            starts=rows.T @ design.value_of[chain.starts].sum(axis=0),
            visits=design.gather(np.ones(len(chain))),
            endings=rows.T @ design.value_of[terminal].sum(axis=0),
            all_visits=rows.T @ (asked @ design.value_of),
            weighted_visits=design.gather(design.ratio),
            usable=design.squares.T @ np.bincount(design.now, design.ratio > 0, rows.shape[0]),
            returns=design.gather(step_returns(chain, design.gamma)),
            cuts=design.gather(cut_weights(chain, design.gamma)),
        )

    @property
    def constant(self) -> float:
        """The value that a single constant feature would get."""
        return self.reward / self.stopping if self.stopping > 0 else 0.0


@dataclass(frozen=True, eq=False)
class Sums:
    """The sums of some batches, whose featurizers may each have found new cells.

    Attributes
    ----------
    equations
        The `Moments`, or for a Newton step their residual b - A theta, times the number of steps.
    keys
        The cell of each feature, if the featurizer is a growing one.
    """

    equations: Any
    totals: Totals
    returns: Returns
    keys: Array | None

    @classmethod
    def of(cls, basis: Basis, design: Design, equations: Equations, *, later: bool = False) -> Sums:
        """Sum up the sample, or a later batch."""
        batch = design.chain.untimed
        # A policy's own returns are kept, so that its env need not be run again to complete them.
        blocks = None if basis.off_policy else batch.merged_blocks if later else batch.blocks
        returns = Returns.of(batch, basis.gamma, basis.horizon, blocks)
        keys = design.encoder.inner.keys_ if design.encoder.growing else None
        return cls(equations(design), Totals.of(design), returns, keys)

    @classmethod
    def over(cls, episodes: Episodes, basis: Basis, sample: Design, equations: Equations) -> Sums:
        """Go through all the episodes, given the design of their sample."""
        return episodes.sum(partial(_of_later, basis, equations), cls.of(basis, sample, equations))

    def __add__(self, other: Sums) -> Sums:
        a, b, keys = self, other, None
        if self.keys is not None and other.keys is not None:
            keys = np.union1d(self.keys, other.keys)
            a, b = self._renumbered(keys), other._renumbered(keys)
        return Sums(a.equations + b.equations, a.totals + b.totals, a.returns + b.returns, keys)

    def _renumbered(self, keys: Array) -> Sums:
        """Give the features the places of their cells among `keys`, which has them all."""
        assert self.keys is not None
        if len(keys) == len(self.keys):
            return self
        m, cells = self.equations, np.searchsorted(keys, self.keys)
        per_cell = len(m.b) // len(cells)
        places = (cells[:, None] * per_cell + np.arange(per_cell)).ravel()
        size = len(keys) * per_cell

        def vector(old: Vector) -> Vector:
            new = np.zeros(size)
            new[places] = old
            return new

        def matrix(old: Matrix) -> Matrix:
            if not sp.issparse(old):
                new = np.zeros((size, size))
                new[np.ix_(places, places)] = old
                return new
            starts = np.append(0, np.cumsum(vector(np.diff(old.indptr)))).astype(old.indptr.dtype)
            columns = places.astype(old.indices.dtype)[old.indices]
            return sp.csr_array((old.data, columns, starts), shape=(size, size))

        totals: dict[str, Any] = {
            k: vector(v) if np.ndim(v) else v for k, v in vars(self.totals).items()
        }
        moments = Moments(matrix(m.A), vector(m.b), matrix(m.C), m.n)
        return replace(self, equations=moments, totals=Totals(**totals), keys=keys)


def _of_later(basis: Basis, equations: Equations, batch: Chain) -> Sums:
    return Sums.of(basis, basis.grown(batch).design(batch), equations, later=True)
