"""The actions of an env or a log: what a policy may answer, and how a fit encodes them."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from gtd_lpd.data import Layout
from gtd_lpd.policies.answers import ActionCheck, count_actions

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# An entry with more values counts as a number. Several entries with no more combinations than
# this count as one Discrete action, so that their interactions are fitted.
_MAX_CATEGORIES = 64
# While the number of actions is unknown, one beyond this is a fault, not a reason to allocate.
_MAX_OPEN_ENDED = 100_000
_INTEGER = Layout.infer(np.zeros(1, np.int64))


@dataclass(frozen=True, eq=False)
class ActionSpace:
    """What each entry of an action is: one of `counts` categories from `low` on, or a number.

    Attributes
    ----------
    layout : Layout
        Of the actions as they are recorded.
    counts : (size,) int array
        0 for a number.
    scale : (size,) array
        A number's deviation in the log.
    ids
        If Discrete actions are numbers with gaps, those in order. They then count from 0.
    open_ended : bool
        The actions are Discrete, but only a policy's answers can tell how many there are.
    """

    layout: Layout
    low: NDArray[np.float64]
    counts: NDArray[np.int64]
    scale: NDArray[np.float64]
    ids: tuple[int, ...] = ()
    open_ended: bool = False

    @classmethod
    def of(cls, layout: Layout) -> ActionSpace:
        """Describe actions by their layout alone: as Discrete if it says so, or else as numbers."""
        if count := count_actions(layout):
            return cls.discrete(layout, int(layout.low[0]), count)
        return cls(layout, layout.low, np.zeros(layout.size, np.int64), np.ones(layout.size))

    @classmethod
    def discrete(cls, layout: Layout | None, start: int, count: int | None) -> ActionSpace:
        """Describe Discrete actions, perhaps of unknown number. By default they are integers."""
        low, counts = np.array([float(start)]), np.array([count or _MAX_OPEN_ENDED])
        return cls(layout or _INTEGER, low, counts, np.ones(1), open_ended=count is None)

    @classmethod
    def listed(cls, layout: Layout, ids: Sequence[int]) -> ActionSpace:
        """Describe Discrete actions that go by these ids."""
        return replace(cls.discrete(layout, 0, len(ids)), ids=tuple(ids))

    @classmethod
    def spanning(cls, layout: Layout, actions: NDArray[Any]) -> ActionSpace:
        """Describe any other space, with these actions standing in for unknown bounds."""
        flat = actions.reshape(len(actions), -1).astype(float)
        low = np.where(np.isfinite(layout.low), layout.low, flat.min(axis=0))
        counts = np.where(np.isfinite(layout.high), layout.high, flat.max(axis=0)) - low + 1
        named = np.array([words is not None for words in layout.labels])
        categorical = named | layout.discrete & (counts <= _MAX_CATEGORIES) & ~(flat % 1).any(0)
        scale = np.where(np.ptp(flat, axis=0) > 0, flat.std(axis=0), 1.0)
        return cls(layout, low, np.where(categorical, counts, 0).astype(np.int64), scale)

    @property
    def numbered(self) -> bool:
        """Whether an action is one category, so that a policy may give probabilities."""
        return len(self.counts) == 1 and bool(self.counts[0])

    @property
    def start(self) -> int:
        """The first action if they are `numbered`, and otherwise 0."""
        return int(self.low[0]) if self.numbered else 0

    @property
    def count(self) -> int | None:
        """The length of a policy's row of probabilities, if it may give one and that is known."""
        return self.n_actions if self.numbered and not self.open_ended else None

    @property
    def n_actions(self) -> int:
        """The number of actions if a fit takes them as Discrete, and otherwise 0."""
        count = math.prod(self.counts.tolist())
        return count if len(self.counts) == 1 or count <= _MAX_CATEGORIES else 0

    @property
    def numbers(self) -> NDArray[np.int64]:
        """What each Discrete action is called, in order."""
        return np.array(self.ids or int(self.low[0]) + np.arange(self.n_actions))

    @cached_property
    def check(self) -> ActionCheck:
        """What packs a policy's actions, and rejects those outside the space."""
        layout = self.layout
        if self.numbered and any(layout.labels):
            layout = replace(layout, shape=())
        elif self.numbered:
            layout = replace(_INTEGER, low=self.low, high=self.low + self.counts - 1)
        elif (guessed := layout.discrete & np.isinf(layout.high)).any():
            # A log's whole numbers may be doses, which a target may split.
            layout = replace(layout, dtype=np.dtype(float), discrete=layout.discrete & ~guessed)
        return ActionCheck(layout, self.ids)

    def indices(self, actions: NDArray[Any]) -> NDArray[np.intp]:
        """Number Discrete actions from 0."""
        return np.ravel_multi_index(tuple(self._places(actions).T), self.counts)

    def one_hot(self, actions: NDArray[Any]) -> csr_array:
        """Return a row with one 1 for each Discrete action."""
        import scipy.sparse as sp  # here, so that workers start without it

        columns = self.indices(actions).astype(np.int32)
        n = len(columns)
        starts = np.arange(n + 1, dtype=np.int32)
        return sp.csr_array((np.ones(n), columns, starts), (n, self.n_actions))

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
        """Return the space as values that `json` can write."""
        arrays = {name: getattr(self, name).tolist() for name in ("low", "counts", "scale")}
        return {"layout": self.layout.to_json(), **arrays, "ids": self.ids}

    @classmethod
    def from_json(cls, state: Mapping[str, Any]) -> ActionSpace:
        """Undo `to_json`."""
        low, counts, scale = (np.array(state[name]) for name in ("low", "counts", "scale"))
        ids = tuple(state.get("ids", ()))
        return cls(Layout.from_json(state["layout"]), low, counts, scale, ids)
