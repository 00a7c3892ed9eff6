"""Columns of words, which arrays hold as codes: each word's index among the column's labels."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

# For each column, its words, or None if it holds numbers.
Labels = tuple[tuple[str, ...] | None, ...]

_LISTED = 12  # labels in a message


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
