"""Cross-fitting: each row is judged by a model that did not learn from its fold."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np

from gtd_lpd._arrays import Array

M = TypeVar("M")

MEMBERS = 3  # folds where each trains a network; more would cost more than they gain


@dataclass(frozen=True, eq=False)
class CrossFit(Generic[M]):
    """A model for each fold, which was learned from the other folds."""

    members: tuple[M, ...]

    @classmethod
    def learn(cls, learn: Callable[[Array, int], M], folds: Array, count: int) -> CrossFit[M]:
        """Call `learn(keep, fold)` for each fold, with a mask of the rows that it may use.

        If all the rows are in one fold, its member has nothing else to learn from, and gets them.
        """
        masks = (folds != fold for fold in range(count))
        return cls(tuple(learn(keep | ~keep.any(), fold) for fold, keep in enumerate(masks)))

    def held_out(self, predict: Callable[[M, Array], Array], folds: Array) -> Array:
        """Return, for each row, what `predict(member, rows)` gives with its own fold's member."""
        present = np.unique(folds) if len(folds) else [0]
        parts = [predict(self.members[fold], np.flatnonzero(folds == fold)) for fold in present]
        return np.concatenate(parts)[np.argsort(np.argsort(folds, kind="stable"))]

    def each(self, predict: Callable[[M], Array]) -> Array:
        """Return every member's prediction, along a first axis."""
        return np.array([predict(member) for member in self.members])
