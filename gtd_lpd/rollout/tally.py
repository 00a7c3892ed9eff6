"""A row for each episode of a run: its scores, and how it began and ended."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import IntEnum
from functools import reduce
from operator import add
from typing import NamedTuple

import numpy as np

from gtd_lpd._arrays import Array, Vector
from gtd_lpd.data import Transitions
from gtd_lpd.inference.bounds import RewardRange

_BY_ROW = ("endings", "starts", "lasts", "draws")


class Ending(IntEnum):
    """Why an episode stopped. Only the library itself interrupts one."""

    TERMINATED, HORIZON, TRUNCATED, INTERRUPTED = range(4)


@dataclass(frozen=True, eq=False)
class Tally:
    """Episodes in order.

    Attributes
    ----------
    columns
        Each score, and "seed" if one replays the episode. Success is NaN where it was not reported.
    endings
        An `Ending` for each.
    starts, lasts
        The first and the last observation, which are empty unless values are to be fitted.
    draws : (n, p) array
        The luck of the policy's draws, if that has been measured.
    rewards
        Of all the steps.
    """

    columns: dict[str, Array]
    endings: Array
    starts: Array
    lasts: Array
    draws: Vector
    rewards: RewardRange

    def __len__(self) -> int:
        return len(self.endings)

    def __getitem__(self, rows: slice | Array) -> Tally:
        columns = {name: column[rows] for name, column in self.columns.items()}
        return replace(self, columns=columns, **{n: getattr(self, n)[rows] for n in _BY_ROW})

    @classmethod
    def joined(cls, parts: Sequence[Tally]) -> Tally:
        """Return the episodes of several tallies, with the columns that all of them have."""
        names = [name for name in parts[0].columns if all(name in p.columns for p in parts)]
        return cls(
            columns={name: np.concatenate([p.columns[name] for p in parts]) for name in names},
            rewards=reduce(add, (part.rewards for part in parts)),
            **{name: np.concatenate([getattr(p, name) for p in parts]) for name in _BY_ROW},
        )

    @property
    def n_steps(self) -> int:
        return int(self.columns["length"].sum())

    @property
    def cut_off(self) -> Array:
        """Which episodes would have gone on to earn more that counts."""
        return self.endings >= Ending.TRUNCATED

    def longest(self, time_limit: int | None) -> float:
        """Return the most steps that an episode can last, as far as is known."""
        limited = self.endings != Ending.TERMINATED
        seen = int(self.columns["length"].max(initial=0))
        return max(time_limit, seen) if time_limit else seen if limited.any() else math.inf


class Part(NamedTuple):
    """What some episodes gave: their steps if those are kept, and their tally if one is."""

    data: Transitions | None
    tally: Tally | None

    @classmethod
    def joined(cls, parts: Sequence[Part]) -> Part:
        data = [part.data for part in parts if part.data is not None]
        tallies = [part.tally for part in parts if part.tally is not None]
        return cls(
            Transitions.concatenate(data) if data else None,
            Tally.joined(tallies) if tallies else None,
        )
