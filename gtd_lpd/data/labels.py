"""Words, which arrays hold as numbers.

A column of labels is held as codes: each word's index among the column's words. An env seldom has
a list of the texts that it may show, so text is held as its UTF-8 bytes, followed by zeros.
"""

from __future__ import annotations

import reprlib
from collections.abc import Iterable, Sequence
from copy import deepcopy
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

# For each column, its words, or None if it holds numbers.
Labels = tuple[tuple[str, ...] | None, ...]

_LISTED = 12  # labels in a message

# A space that states no length gets room for the longest of some samples, and a little more.
_SAMPLES, _MARGIN = 500, 16
_ANY_TEXT = 320  # for a space that contains everything, as BabyAI's does; its missions fit


def find_labels(cells: NDArray[Any]) -> Labels:
    """Return the sorted words of each column of (n, size) objects that holds only words."""
    return tuple(
        tuple(sorted(set(map(str, column)))) if all(isinstance(c, str) for c in column) else None
        for column in cells.T
    )


def encode(cells: NDArray[Any], labels: Labels) -> NDArray[Any]:
    """Return (n, size) words and numbers as numbers."""
    columns = []
    for column, words in zip(cells.T.tolist(), labels, strict=True):
        if words is not None:
            codes = {word: code for code, word in enumerate(words)}
            # A number may stand for a label that spells it, such as "3".
            column = [codes.get(str(cell), cell) for cell in column]
        for cell in column:
            if words is not None and not (isinstance(cell, Real) and cell in range(len(words))):
                listed = ", ".join(map(repr, words[:_LISTED])) + ", ..." * (len(words) > _LISTED)
                raise ValueError(f"{cell!r} is not one of the labels {listed}")
        try:
            # NumPy turns the numbers in a row with words into text.
            columns.append(np.array([c if isinstance(c, Real) else float(c) for c in column]))
        except (TypeError, ValueError) as error:
            raise TypeError(f"expected numbers in column {len(columns)}: {error}") from None
    return np.column_stack(columns)


def decode(codes: NDArray[Any], labels: Labels, discrete: NDArray[np.bool_]) -> NDArray[Any]:
    """Return (n, size) numbers as objects: words, ints and floats."""
    cells = codes.astype(object)
    for i, words in enumerate(labels):
        if discrete[i]:
            whole = codes[:, i].astype(np.int64)
            cells[:, i] = whole if words is None else np.array(words, dtype=object)[whole]
    return cells


def unite(labels: Iterable[Labels]) -> Labels:
    """Return each column's words in any of several batches, sorted unless they all agree."""
    distinct = set(labels)
    if len(distinct) == 1:
        return distinct.pop()
    return tuple(
        tuple(sorted({word for words in column for word in words or ()})) or None
        for column in zip(*distinct, strict=True)
    )


def recode(packed: NDArray[Any], old: Labels, new: Labels) -> NDArray[Any]:
    """Renumber a batch for labels that include its own. NaN stays NaN."""
    if old == new:
        return packed
    flat = packed.reshape(len(packed), -1).astype(np.result_type(packed, np.int32))
    for column, before, after in zip(flat.T, old, new, strict=True):
        if before and after:
            known = column == column
            column[known] = _positions(before, after)[column[known].astype(np.intp)]
    return flat.reshape(packed.shape)


def _positions(words: Sequence[str], among: Sequence[str]) -> NDArray[np.intp]:
    codes = {word: code for code, word in enumerate(among)}
    return np.array([codes[word] for word in words])


def as_strings(labels: NDArray[Any]) -> NDArray[Any]:
    """Spell out numbers, whole ones without a fraction."""
    if labels.dtype == object:
        return labels
    distinct, inverse = np.unique(labels, return_inverse=True)
    names = [str(name).removesuffix(".0") for name in distinct.tolist()]
    return np.array(names, dtype=object)[inverse]


def text_width(space: Any) -> int | None:
    """Return the bytes that a space's texts need, or None if its points are not text."""
    from gymnasium import spaces

    if isinstance(space, spaces.Text):
        return space.max_length * max(len(each.encode()) for each in space.character_set)
    if getattr(getattr(space, "dtype", None), "kind", None) != "U":
        return None
    space = deepcopy(space)
    space.seed(0)
    longest = max(len(space.sample().encode()) for _ in range(_SAMPLES)) + _MARGIN
    return max(longest, _ANY_TEXT * space.contains("?" * _ANY_TEXT))


def to_bytes(texts: Any, width: int) -> NDArray[np.uint8]:
    """Return texts as an (n, width) array."""
    if isinstance(texts, str):
        raise ValueError(f"expected a batch, got the single text {texts!r}; put it in a list")
    rows = []
    for text in texts:
        if not isinstance(text, str):
            raise TypeError(f"expected text, got {reprlib.repr(text)}")
        if len(row := text.encode()) > width:
            raise ValueError(
                f"the text {reprlib.repr(text)} takes {len(row)} bytes, and its space has room "
                f"for {width}: declare it as a gymnasium.spaces.Text with a larger max_length"
            )
        rows.append(row)
    return np.array(rows, f"S{width}").view(np.uint8).reshape(len(rows), width)


def from_bytes(packed: NDArray[Any]) -> tuple[str, ...]:
    """Undo `to_bytes`."""
    rows = np.ascontiguousarray(packed, np.uint8).view(f"S{packed.shape[1]}")
    return tuple(row.decode(errors="replace") for row in rows.ravel().tolist())
