"""A policy's answers: checking its actions, or checking its probabilities and drawing from them."""

from __future__ import annotations

import reprlib
from bisect import bisect_right
from collections.abc import Sequence
from itertools import accumulate, zip_longest
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gtd_lpd.data import Layout
from gtd_lpd.policies.tensors import category_probabilities, is_distribution, without_tensors

_USUAL, _WHOLE = (int, np.ndarray, np.generic), (int, np.integer)
_SCORES = (
    ". For Q-values, return their .argmax(-1). For probabilities, pass "
    "StochasticPolicy(f), with batch=True for batches; for logits, have f return their softmax"
)
# Loose enough for a float32 softmax, or for thirds written as 0.3333.
_SUM_TOLERANCE = 1e-3


class Rejected(Exception):
    """A bad answer in row `row` of a batch. The caller knows which step that is."""

    def __init__(self, answer: str, problem: str, row: int = 0) -> None:
        super().__init__(answer, problem, row)
        self.answer, self.problem, self.row = answer, problem, int(row)

    def at(self, place: str) -> ValueError:
        """Return the error for the user."""
        return ValueError(f"policy gave {self.answer} at {place}, {self.problem}")


def count_actions(layout: Layout) -> int | None:
    """Return the size of a Discrete action space, and None for any other or an unknown one."""
    if layout.shape == () and layout.discrete[0] and np.isfinite([layout.low, layout.high]).all():
        return int(layout.high[0] - layout.low[0]) + 1
    return None


class ActionCheck:
    """Packs actions into the dtype of their space, and rejects those outside it.

    With `ids`, the actions are those numbers, and each is packed as its place among them.
    """

    def __init__(self, layout: Layout, ids: Sequence[int] = ()) -> None:
        self.layout, self.ids = layout, {number: place for place, number in enumerate(ids)}
        self.count = count_actions(layout)
        self.start = int(layout.low[0]) if self.count else 0
        self.stop = self.start + (self.count or 0)
        self.whole = bool(layout.discrete.any())
        # Finite bounds make one comparison reject infinities too.
        largest = np.finfo(np.float64).max
        self.low = np.maximum(layout.low, -largest)
        self.high = np.minimum(layout.high, largest)
        self.box = not (self.whole or layout.parts or ids) and len(layout.shape) == 1
        self.labelled = any(layout.labels)
        self.spelled = any(word.isdigit() for words in layout.labels for word in words or ())
        self.bounds = list(zip(self.low.tolist(), self.high.tolist(), strict=True))

    def one(self, action: Any) -> Any:
        """Return one action packed: an int if Discrete, else a new array."""
        if self.box and type(action) is np.ndarray and action.dtype.kind == "f":
            # The usual continuous action is so short that Python compares it quicker than NumPy.
            flat = (action if action.ndim == 1 else action.ravel()).astype(self.layout.dtype)
            if len(flat) == len(self.bounds):
                for value, (low, high) in zip(flat.tolist(), self.bounds):  # noqa: B905
                    if not low <= value <= high:
                        break
                else:
                    return flat
        if not isinstance(action, _USUAL):
            action = self._plain(action)
        if self.ids:
            return self._place(action)
        if self.labelled:
            action = self._code(action)
        if isinstance(action, _WHOLE) and self.start <= action < self.stop:
            return int(action)
        try:
            if self.layout.parts and isinstance(action, tuple | dict):
                row = _flatten(self.layout, action)
            else:
                row = np.asarray(action)
            row = row.reshape(1, self.layout.size)
        except (KeyError, IndexError, TypeError, ValueError):
            raise self._outside(action, 0) from None
        if row.dtype.kind not in "biuf":
            raise self._outside(action, 0)
        packed = self._within(row)
        return int(packed[0]) if self.count else packed[0]

    def many(self, actions: Any, n: int) -> NDArray[Any]:
        """Return `n` actions as a new packed array."""
        if is_distribution(actions):
            actions = self._plain(actions)
        # A number is the label that it spells, in an array as in a list.
        if (self.ids or self.spelled) and hasattr(actions, "tolist"):
            actions = actions.tolist()
        try:
            packed = None if self.ids else self.layout.pack(actions)
        except (TypeError, ValueError):
            packed = None
        if packed is not None and len(packed) == n:
            return self._within(packed.reshape(n, self.layout.size))
        if self.labelled and packed is None and np.ndim(actions):
            actions = np.asarray(actions, dtype=object).tolist()
        if not (isinstance(actions, list) and len(actions) == n):
            shape = getattr(actions, "shape", None)
            raise Rejected(
                f"actions of shape {tuple(shape)}" if shape else reprlib.repr(actions),
                f"but a batch of {n} observations needs actions of shape {(n, *self.layout.shape)}"
                + _SCORES * (shape == (n, self.count)),
            )
        rows = []
        for row, action in enumerate(actions):
            try:
                rows.append(self.one(action))
            except Rejected as error:
                raise Rejected(error.answer, error.problem, row) from None
        return np.array(rows, dtype=self.layout.dtype)

    def from_distribution(self, distribution: Any, point: Any) -> Any:
        """Return the action, or the batch of them, that a point of a distribution stands for."""
        values = without_tensors(point)
        if self.count and (rows := category_probabilities(distribution)) is not None:
            places = (values.argmax(-1) if distribution.event_shape else values).astype(np.int64)
            places = places.reshape(rows.shape[:-1])
            return np.array(list(self.ids))[places] if self.ids else places + self.start
        if self.whole or values.shape[values.ndim - len(self.layout.shape) :] != self.layout.shape:
            return values
        # A Gaussian has no bounds, so it is clipped, as the libraries that train one do.
        return values.clip(*(b.reshape(self.layout.shape) for b in (self.low, self.high)))

    def _plain(self, answer: Any) -> Any:
        if is_distribution(answer):
            return self.from_distribution(answer, answer.sample())
        return without_tensors(answer)

    def _place(self, action: Any) -> int:
        try:
            return self.ids[action if type(action) is int else np.asarray(action).item()]
        except (KeyError, TypeError, ValueError):
            problem = f"but the logged actions are {reprlib.repr(list(self.ids))}"
            raise Rejected(f"the action {reprlib.repr(action)}", problem) from None

    def _code(self, action: Any) -> Any:
        try:
            return self.layout.pack([action])[0]
        except (TypeError, ValueError) as error:
            raise Rejected(f"the action {reprlib.repr(action)}", f"but {error}") from None

    def _within(self, rows: NDArray[Any]) -> NDArray[Any]:
        dtype = self.layout.dtype
        # Rounded first, since a float32 bound of 0.1 is not the float64 0.1 a policy clips to.
        values = rows.astype(dtype) if dtype.kind == "f" else rows
        good = (values >= self.low) & (values <= self.high)
        if self.whole and rows.dtype.kind == "f":
            good &= (rows == np.floor(rows)) | ~self.layout.discrete
        if not good.all():
            row = int(good.all(axis=1).argmin())
            raise self._outside(rows[row].reshape(self.layout.shape).tolist(), row)
        return values.astype(dtype).reshape(len(rows), *self.layout.shape)

    @property
    def wanted(self) -> str:
        """What an action must be, in words."""
        layout = self.layout
        if self.count:
            return f"give an integer from {self.start} to {self.stop - 1}"
        low, high = (reprlib.repr(bound.tolist()) for bound in (layout.low, layout.high))
        kind = "integers" if layout.discrete.all() else "finite numbers"
        return f"give {kind} of shape {layout.shape} from {low} to {high}"

    def _outside(self, action: Any, row: int) -> Rejected:
        problem = f"outside the action space: {self.wanted}"
        if self.count and np.size(np.array(action, dtype=object)) == self.count > 1:
            problem += _SCORES
        if isinstance(action, tuple) and not self.layout.parts:
            problem += ". If one entry of the tuple is the action, return only that"
        return Rejected(f"the action {reprlib.repr(action)}", problem, row)


def _flatten(layout: Layout, action: Any) -> NDArray[Any]:
    if not layout.parts:
        return np.asarray(action).reshape(layout.size)
    names = range(len(layout.parts)) if layout.keys is None else layout.keys
    pairs = zip(layout.parts, names, strict=True)
    return np.concatenate([_flatten(part, action[name]) for part, name in pairs])


def check_probabilities(answers: Any, n: int, count: int | None) -> NDArray[np.float64]:
    """Return an (n, count) array whose rows sum to 1. Any width will do if `count` is None."""
    wanted = f"but probabilities of shape ({n}, {count or 'actions'}) are needed"
    try:
        if count is None and isinstance(answers, list):  # Rows by action may stop early.
            answers = list(zip(*zip_longest(*answers, fillvalue=0.0), strict=True))
        rows = np.asarray(answers, dtype=np.float64)
    except (TypeError, ValueError):
        raise Rejected(reprlib.repr(answers), wanted) from None
    if rows.ndim != 2 or rows.shape != (n, count or rows.shape[1]):
        raise Rejected(f"probabilities of shape {rows.shape}", wanted)
    totals = np.einsum("ij->i", rows)
    summed = np.abs(totals - 1) <= _SUM_TOLERANCE
    if not (summed.all() and rows.min(initial=0) >= 0):
        row = int((summed & (rows >= 0).all(axis=1)).argmin())
        raise _not_probabilities(rows[row].tolist(), rows.shape[1], row)
    return rows / totals[:, None]


def draw_many(
    rows: NDArray[np.float64], uniforms: NDArray[np.float64]
) -> tuple[NDArray[np.intp], NDArray[np.float64]]:
    """Draw a column from each row of checked probabilities; return them and their probabilities."""
    edges = rows.T.cumsum(axis=0)
    columns = (edges <= uniforms * edges[-1]).sum(axis=0)
    return columns, rows[np.arange(len(rows)), columns]


def draw_one(answer: Any, count: int, uniform: float) -> tuple[int, float]:
    """Check one row of probabilities and draw from it, in plain Python, which is quicker here."""
    try:
        row = answer if type(answer) is list else np.ravel(answer).tolist()
        if row and not isinstance(row[0], float | int):
            row = np.ravel(np.asarray(row, dtype=np.float64)).tolist()
        edges = list(accumulate(row))
        good = len(row) == count and abs(edges[-1] - 1) <= _SUM_TOLERANCE and min(row) >= 0
    except (TypeError, ValueError):
        row, good = answer, False
    if not good:
        raise _not_probabilities(row, count, 0)
    column = bisect_right(edges, uniform * edges[-1])
    return column, row[column] / edges[-1]


def _not_probabilities(values: Any, count: int, row: int) -> Rejected:
    return Rejected(
        f"the probabilities {reprlib.repr(values)}",
        f"but they must be {count} numbers, none negative, that sum to 1",
        row,
    )
