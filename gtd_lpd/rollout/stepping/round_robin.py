"""Which of a vector env's steps to keep."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

# Summing this many episodes' lengths costs about as much as a batched step.
_REVIEW_COST = 1_000


class RoundRobin:
    """Keeps the first `quota` steps, with episodes ordered by round and then by lane.

    Episode k of lane i has slot `k * width + i`. Whether a slot is kept depends only on the slots
    before it, never on how soon it finishes, so the result is distributed like one env's run.
    Keeping the steps that happen first would favour short episodes, and the beginnings of all.

    A lane whose episode reaches `longest` steps is retired, since not every vector env can reset
    one lane. With `longest * width >= quota`, the quota is met even if all retire.

    Attributes
    ----------
    needed : (width,) bool array
        The lanes whose next step might be kept.
    recorded : int
        Steps added and not pruned.
    """

    def __init__(self, width: int, quota: int, longest: int) -> None:
        self.width, self.quota, self.longest = width, quota, longest
        self.needed = np.ones(width, bool)
        self.recorded = 0
        self._slot = np.arange(width)
        self._lengths = np.zeros(4 * width, np.intp)
        self._slots: list[NDArray[np.intp]] = []
        self._ages: list[NDArray[np.intp]] = []
        self._next_review = 0

    def add(self, active: NDArray[np.intp], ended: NDArray[np.intp]) -> None:
        """Count one step in each `active` lane; the lanes `ended` then begin new episodes."""
        slots = self._slot.take(active)
        ages = self._lengths.take(slots)
        self._lengths[slots] = ages + 1
        self._slots.append(slots)
        self._ages.append(ages)
        self.recorded += len(active)
        if len(ended):
            self._slot[ended] += self.width
            if self._slot.max() >= len(self._lengths):
                self._lengths = np.concatenate([self._lengths, np.zeros_like(self._lengths)])
        ticks = len(self._slots)
        if ticks >= self.longest:
            self.needed &= self._lengths[self._slot] < self.longest
        if self.recorded >= self.quota and ticks >= self._next_review:
            # Lengths only grow, so a lane that is past the quota stays past it.
            self.needed &= self._lengths.cumsum()[self._slot] < self.quota
            self._next_review = ticks + 1 + len(self._lengths) // _REVIEW_COST

    def prune(self) -> list[NDArray[np.bool_]]:
        """Forget the steps already pushed past the quota. Return, for each `add`, which stay."""
        starts = self._lengths.cumsum() - self._lengths
        masks = []
        for tick, (slots, ages) in enumerate(zip(self._slots, self._ages, strict=True)):
            masks.append(stay := starts[slots] + ages < self.quota)
            self._slots[tick], self._ages[tick] = slots[stay], ages[stay]
        self.recorded = sum(map(len, self._slots))
        return masks

    def place(self, lane: int) -> str:
        """Say where a lane is, for an error: its row in the data is not known until the end."""
        slot = self._slot[lane]
        return f"step {self._lengths[slot]} of episode {slot // self.width} in sub-env {lane}"

    def select(self) -> tuple[NDArray[np.intp], NDArray[np.bool_]]:
        """Return the kept steps in order, numbered as added, and which of them retired a lane."""
        ages = np.concatenate(self._ages)
        rows = (self._lengths.cumsum() - self._lengths)[np.concatenate(self._slots)] + ages
        kept = (rows < self.quota).nonzero()[0]
        order = np.empty(self.quota, np.intp)
        order[rows[kept]] = kept
        return order, ages[order] == self.longest - 1
