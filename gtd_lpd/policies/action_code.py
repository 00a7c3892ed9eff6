"""Actions as numbers that a value can depend on."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from gtd_lpd.data import Layout
from gtd_lpd.features.cells import binary_rows

# An entry with more values counts as a number. Several entries with no more combinations than
# this count as one Discrete action, so that their interactions are fitted.
_MAX_CATEGORIES = 64


@dataclass(frozen=True, eq=False)
class ActionCode:
    """What each entry of an action is: one of `counts` categories from `low` on, or a number.

    Attributes
    ----------
    counts : (size,) int array
        0 for a number.
    scale : (size,) array
        A number's deviation in the log.
    ids
        If Discrete actions are numbers with gaps, those in order. They then count from 0.
    """

    layout: Layout
    low: NDArray[np.float64]
    counts: NDArray[np.int64]
    scale: NDArray[np.float64]
    ids: tuple[int, ...] = ()

    @classmethod
    def discrete(cls, layout: Layout, start: int, count: int) -> ActionCode:
        """Describe a Discrete space."""
        return cls(layout, np.array([float(start)]), np.array([count]), np.ones(1))

    @classmethod
    def spanning(cls, layout: Layout, actions: NDArray[Any]) -> ActionCode:
        """Describe any other space, with these actions standing in for unknown bounds."""
        flat = actions.reshape(len(actions), -1).astype(float)
        low = np.where(np.isfinite(layout.low), layout.low, flat.min(axis=0))
        counts = np.where(np.isfinite(layout.high), layout.high, flat.max(axis=0)) - low + 1
        named = np.array([words is not None for words in layout.labels])
        categorical = named | layout.discrete & (counts <= _MAX_CATEGORIES) & ~(flat % 1).any(0)
        scale = np.where(np.ptp(flat, axis=0) > 0, flat.std(axis=0), 1.0)
        return cls(layout, low, np.where(categorical, counts, 0).astype(np.int64), scale)

    @property
    def n_actions(self) -> int:
        """The number of actions if they count as Discrete, and otherwise 0."""
        count = math.prod(self.counts.tolist())
        return count if len(self.counts) == 1 or count <= _MAX_CATEGORIES else 0

    def indices(self, actions: NDArray[Any]) -> NDArray[np.intp]:
        """Number Discrete actions from 0."""
        return np.ravel_multi_index(tuple(self._places(actions).T), self.counts)

    def one_hot(self, actions: NDArray[Any]) -> sp.csr_array:
        """Return a row with one 1 for each Discrete action."""
        return binary_rows(self.indices(actions).astype(np.int32)[:, None], self.n_actions)

    def around(self, actions: NDArray[Any], centres: NDArray[Any]) -> NDArray[np.float64]:
        """Return each number's distance from its centre and half its square, then categories.

        Last come a sharp dip and a smooth one at the centre, for a peak that a parabola would miss.
        """
        numbers = self.counts == 0
        d = ((actions.reshape(centres.shape) - centres) / self.scale)[:, numbers]
        places = zip(self._places(actions).T, self.counts[~numbers], strict=True)
        categories = (p[:, None] == np.arange(n) for p, n in places)
        dips = -np.expm1(-2 * np.abs(d)), -np.expm1(-d * d / 2)
        return np.hstack([d, d * d / 2, *categories, *dips])

    @property
    def numbers(self) -> NDArray[np.int64]:
        """What each Discrete action is called, in order."""
        return np.array(self.ids or int(self.low[0]) + np.arange(self.n_actions))

    def _places(self, actions: NDArray[Any]) -> NDArray[np.intp]:
        if self.ids:
            given = actions.reshape(-1, 1)
            if not (known := np.isin(given, self.ids)).all():
                raise ValueError(f"the action {given[~known][0]} is not among the logged ones")
            return np.searchsorted(self.ids, given)
        categorical = self.counts > 0
        places = (actions.reshape(len(actions), len(self.counts)) - self.low)[:, categorical]
        outside = ((places < 0) | (places >= self.counts[categorical]) | (places % 1 != 0)).any(1)
        if outside.any():
            raise ValueError(
                f"the action {actions[outside.argmax()].tolist()} is outside the fit's actions, "
                f"the whole numbers from {self.low[categorical].astype(int).tolist()} to "
                f"{(self.low + self.counts - 1)[categorical].astype(int).tolist()}"
            )
        return places.astype(np.intp)

    def to_json(self) -> dict[str, Any]:
        """Return the code as values that `json` can write."""
        arrays = {name: getattr(self, name).tolist() for name in ("low", "counts", "scale")}
        return {"layout": self.layout.to_json(), **arrays, "ids": self.ids}

    @classmethod
    def from_json(cls, state: Mapping[str, Any]) -> ActionCode:
        """Undo `to_json`."""
        low, counts, scale = (np.array(state[name]) for name in ("low", "counts", "scale"))
        ids = tuple(state.get("ids", ()))
        return cls(Layout.from_json(state["layout"]), low, counts, scale, ids)
