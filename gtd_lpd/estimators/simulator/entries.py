"""The entries of observations or actions, as the simulator's networks see them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gtd_lpd._arrays import Array
from gtd_lpd.data import Layout
from gtd_lpd.features.base import robust_range
from gtd_lpd.learning.trainer import rounded

_APART = 2.0  # deviations; two categories are about as far apart as a number's extremes
_OVERSHOOT = 0.2  # of the log's range, since a better policy goes faster or farther than any logged
_AT_A_WALL = 3  # rows with exactly the same extreme value show a limit, and not chance


@dataclass(frozen=True, eq=False)
class Entries:
    """Numbers are standardised, and each category gets a column of its own.

    A `Standardiser` will not do. It flattens what lies beyond the log's range, and any entry that
    the log holds constant, and those are the very steps that must show as guesses. Nor can it turn
    a prediction back into an observation.

    Attributes
    ----------
    numbers : int array
        Which entries are amounts.
    low, high, mean, scale, whole
        Their range without wild outliers, their mean and deviation, and whether they are integers.
    floor, ceiling
        The range that simulated numbers are held within.
    owners, values : arrays
        For each category, the entry that it belongs to and the value that it stands for.
    """

    numbers: Array
    low: Array
    high: Array
    mean: Array
    scale: Array
    whole: Array
    floor: Array
    ceiling: Array
    owners: Array
    values: Array

    @classmethod
    def of(cls, rows: NDArray[Any], layout: Layout, named: NDArray[np.bool_]) -> Entries:
        """Describe these flat rows. Entries that are `named`, or only 0 or 1, are categories."""
        named = named | ((rows == 0) | (rows == 1)).all(axis=0)
        amounts = rows[:, ~named].astype(float)
        low, high = robust_range(amounts)
        amounts = amounts.clip(low, high)
        scale = np.where(high > low, amounts.std(axis=0), np.maximum(np.abs(high), 1.0))
        found = [np.unique(column) for column in rows.T[named]]
        owners = np.repeat(np.flatnonzero(named), list(map(len, found)))
        whole, values = ~(amounts % 1).any(axis=0), np.concatenate([rows[:0, 0], *found])
        floor = np.maximum(-_ceiling(-amounts, whole), layout.low[~named])
        ceiling = np.minimum(_ceiling(amounts, whole), layout.high[~named])
        ranges = (
            low,
            high,
            amounts.mean(axis=0),
            scale,
            whole,
            np.minimum(floor, low),
            np.maximum(ceiling, high),
        )
        return cls(np.flatnonzero(~named), *ranges, owners, values)

    @property
    def groups(self) -> Array:
        """The first category of each entry that has them."""
        return np.flatnonzero(np.diff(self.owners, prepend=-1))

    def amounts(self, rows: NDArray[Any]) -> Array:
        """Return the standardised numbers. They may pass the range, but not wildly."""
        room = self.high - self.low + self.scale
        return (
            rows[:, self.numbers].clip(self.low - room, self.high + room) - self.mean
        ) / self.scale

    def categories(self, rows: NDArray[Any]) -> NDArray[np.bool_]:
        """Return which categories each row is in."""
        return rows[:, self.owners] == self.values

    def inputs(self, rows: NDArray[Any]) -> Array:
        """Return the rows as a network takes them."""
        parts = rounded(self.amounts(rows)), _APART * self.categories(rows)
        return np.hstack(parts, dtype=np.float32)

    def rows(self, amounts: Array, chances: Array, rng: np.random.Generator) -> list[Array]:
        """Return the numbers, held within their range, and a drawn value of each other entry."""
        numbers = (self.mean + self.scale * amounts).clip(self.floor, self.ceiling)
        edges = np.cumsum(chances, axis=1)
        # Each entry's chances add up to 1, so the k-th entry's edges lie between k and k + 1.
        draws = np.arange(len(self.groups)) + rng.random((len(chances), len(self.groups)))
        sizes = np.diff(self.groups, append=len(self.owners))
        passed = edges < np.repeat(draws, sizes, axis=1)
        places = np.add.reduceat(passed, self.groups, axis=1) if len(sizes) else draws.astype(int)
        drawn = self.values[self.groups + np.minimum(places, sizes - 1)]
        return [np.where(self.whole, numbers.round(), numbers), drawn]


def _ceiling(amounts: Array, whole: Array) -> Array:
    """Return the most that each number may be. Whole ones may index a table, and signs are kept."""
    high = amounts.max(axis=0)
    open_ended = ~whole & ((amounts == high).sum(axis=0) < _AT_A_WALL)
    beyond = high + _OVERSHOOT * np.ptp(amounts, axis=0) * open_ended
    return np.where(high <= 0, np.minimum(beyond, high / 2), beyond)
