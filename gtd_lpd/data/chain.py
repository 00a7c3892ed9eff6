"""The order in the data: which step follows which."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from gtd_lpd.data.transitions import Transitions

T = TypeVar("T")

FOLDS = 5  # a trial fit leaves one out
_MIN_BLOCKS = 30  # enough to estimate a variance from
_STRAY_SHARE = 0.1  # more runs than this, a step, that begin no episode mark shuffled rows
_FLOAT32_ERROR = 1e-6  # one column of a log may have been stored with fewer digits than the other
# Every batch but the sample merges its blocks into this many, so that memory stays small. They fix
# its deviation to 3 %.
_MERGED_BLOCKS = 512


@dataclass(frozen=True, eq=False)
class Chain:
    """Transitions, with each observation held once.

    Attributes
    ----------
    states
        Every step's observation, then those next observations that no step starts from.
    successor : (n,) int array
        Each step's next state.
    linked : (n,) bool array
        Whether a step continues the one before it.
    first : (n,) bool array
        Whether it begins an episode.
    horizon
        That of a `TimedChain`.
    stationary
        Whether a step could as well have come at any other time.
    """

    data: Transitions
    states: NDArray[Any]
    successor: NDArray[np.intp]
    linked: NDArray[np.bool_]
    first: NDArray[np.bool_]
    _shared: dict[Hashable, Any] = field(default_factory=dict, repr=False)
    horizon: int | None = None
    stationary: bool = True

    @classmethod
    def of(
        cls, data: Transitions, first: NDArray[np.bool_] | None = None, *, stationary: bool = True
    ) -> Chain:
        """Link up `data`. A part of a larger log needs that log's `first` for its rows."""
        n, first = len(data), data.first if first is None else first
        before, after = data.next_obs.reshape(n, -1)[:-1], data.obs.reshape(n, -1)[1:]
        linked = ~(data.first | first)
        unequal = np.unique(np.flatnonzero(before != after) // data.layout.size)
        unequal = unequal[linked[unequal + 1]]
        rtol = 0.0 if data.layout.discrete.all() else _FLOAT32_ERROR
        close = np.isclose(before[unequal], after[unequal], rtol=rtol, atol=0.0).all(axis=1)
        linked[unequal + 1] = close
        ends = np.flatnonzero(~np.append(linked[1:], False))
        successor = np.arange(1, n + 1)
        successor[ends] = n + np.arange(len(ends))
        states = np.concatenate([data.obs, data.next_obs[ends]])
        return cls(data, states, successor, linked, first, stationary=stationary)

    def __len__(self) -> int:
        return len(self.linked)

    @property
    def untimed(self) -> Chain:
        """The steps as they were logged, each once and with no clock."""
        return self

    @property
    def repeats(self) -> int:
        """How often each logged step is here."""
        return len(self) // len(self.untimed)

    @cached_property
    def heads(self) -> NDArray[np.intp]:
        """The first step of each unbroken run."""
        return np.flatnonzero(~self.linked)

    @cached_property
    def tails(self) -> NDArray[np.intp]:
        """The last step of each unbroken run."""
        return np.append(self.heads[1:], len(self)) - 1

    @cached_property
    def ages(self) -> NDArray[np.intp]:
        """How many steps of its run came before each step."""
        return np.arange(len(self)) - self.heads[np.cumsum(~self.linked) - 1]

    @cached_property
    def is_episode(self) -> NDArray[np.bool_]:
        """Which runs begin at the start of an episode."""
        return self.first[self.heads]

    @cached_property
    def starts(self) -> NDArray[np.intp]:
        """The first step of each episode."""
        return self.heads[self.is_episode]

    @property
    def in_order(self) -> bool:
        """False for shuffled rows, where nothing marks the start states."""
        return int(np.count_nonzero(~self.is_episode)) <= _STRAY_SHARE * len(self)

    @cached_property
    def blocks(self) -> NDArray[np.intp]:
        """Labels nearly independent groups of steps: the runs, cut further if they are few."""
        begins = ~self.linked
        if len(self.heads) < _MIN_BLOCKS:
            begins[:: -(-len(self) // _MIN_BLOCKS)] = True
        return np.cumsum(begins) - 1

    @property
    def merged_blocks(self) -> NDArray[np.intp]:
        """`blocks`, joined into a number that does not grow with the batch."""
        return self.blocks % _MERGED_BLOCKS

    def folds(self, count: int) -> NDArray[np.intp]:
        """Return each step's fold, by a seeded shuffle. A block's steps share one."""
        return (np.random.default_rng(0).permutation(self.blocks.max() + 1) % count)[self.blocks]

    @cached_property
    def held_out(self) -> NDArray[np.bool_]:
        """The steps that a trial fit leaves out."""
        return self.folds(FOLDS) == FOLDS - 1

    def shared(self, key: Hashable, make: Callable[[], T], *, keep: bool = True) -> T:
        """Return what `make` gives, made only once for all the fits to these steps if kept."""
        if key not in self._shared:
            if not keep:
                return make()
            self._shared[key] = make()
        return self._shared[key]
