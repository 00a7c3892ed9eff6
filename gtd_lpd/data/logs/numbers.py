"""From a column of cells to numbers, however they are spelled."""

from __future__ import annotations

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

Cells = Any  # An Arrow array, chunked or not.

_PADDING = ' \t\n\r\0"\xa0\u2009\u200b\u202f\u3000\ufeff'
_NO_VALUE = ("na", "n/a", "#n/a", "<na>", "nan", "none", "null")
# Spreadsheets write these in their user's language.
_TRUE = ("true", "t", "yes", "y", "wahr", "vrai", "verdadero", "verdadeiro", "vero", "waar")
_FALSE = ("false", "f", "no", "n", "falsch", "faux", "falso", "onwaar")
_OTHER = {".": ",", ",": "."}
_EXPONENT = r"(e[+-]?\d+)?"
# A lone number in round brackets is no tuple: accountants write negatives so.
_SEQUENCE = r"(?s)^(\[.*\]|\(.*,( .*)?\))$"


class CellError(ValueError):
    """A cell that cannot be read. The caller knows which file and column it is in."""

    def __init__(self, row: int, problem: str) -> None:
        super().__init__(problem)
        self.row = row


@dataclass(frozen=True)
class Spelling:
    """The decimal mark, and whether the user stated it, which makes the other one thousands."""

    mark: str = "."
    stated: bool = False


def is_text(cells: Cells) -> bool:
    """Say whether the cells are strings."""
    return bool(pa.types.is_string(cells.type) or pa.types.is_large_string(cells.type))


def tidy(cells: Cells) -> Cells:
    """Return a column in a plain type, with text trimmed and empty text as null."""
    if pa.types.is_dictionary(cells.type):
        cells = cells.cast(cells.type.value_type)
    if not is_text(cells):
        return cells
    cells = pc.utf8_trim(cells, _PADDING)
    empty = pc.equal(cells, "")
    return pc.if_else(empty, None, cells) if first(empty) >= 0 else cells


def first(mask: Cells) -> int:
    """Return the position of the first true value, or -1."""
    return int(pc.index(mask, True).as_py())


def marked_cells(cells: Cells, mark: str) -> tuple[int, int]:
    """Find the first cell where `mark` must be decimal, and the first where it may be thousands."""
    if first(pc.match_substring(cells, mark)) < 0:
        return -1, -1
    # Most columns settle it at once, which saves matching the rest.
    for part in (cells[:100], cells):
        grouped = _matches(part, _grouped(f"[{mark}]") + "$")
        marked = _matches(part, rf"^[+\-\x{{2212}}]?[\d{_OTHER[mark]}\pZ']*[{mark}]\d*{_EXPONENT}$")
        if (sure := first(pc.and_not(marked, grouped))) >= 0:
            break
    return sure, first(grouped)


def to_numbers(cells: Cells, spelling: Spelling, *, truth: bool) -> NDArray[Any]:
    """Return (n,) numbers, or (n, size) if the cells are sequences, with NaN for empty cells.

    `truth` lets words such as TRUE stand for 1 and 0.
    """
    kind = cells.type
    if is_text(cells):
        start = first(pc.is_valid(cells))
        if start >= 0 and first(_matches(cells[start : start + 1], _SEQUENCE)) == 0:
            return _from_lists(_split_sequences(cells), Spelling(), truth)
        return _from_text(cells, spelling, truth)
    if pa.types.is_struct(kind):
        # By name, so that obs and next_obs agree however their keys were ordered.
        parts = (pc.struct_field(cells, name) for name in sorted(part.name for part in kind))
        return np.column_stack([to_numbers(tidy(p), spelling, truth=truth) for p in parts])
    if pa.types.is_list(kind) or pa.types.is_large_list(kind) or pa.types.is_fixed_size_list(kind):
        return _from_lists(cells, spelling, truth)
    if pa.types.is_decimal(kind):
        return _from_text(cells.cast(pa.string()), Spelling(), truth)
    if pa.types.is_null(kind) or (pa.types.is_boolean(kind) and cells.null_count):
        return np.asarray(cells.cast(pa.float64()))
    if pa.types.is_boolean(kind) or pa.types.is_integer(kind) or pa.types.is_floating(kind):
        return np.asarray(cells)
    raise CellError(0, f"holds values of type {kind}, not numbers")


def to_labels(cells: Cells) -> NDArray[Any]:
    """Return a column of names, with the spellings of one name made equal."""
    if (row := first(pc.is_null(cells, nan_is_null=True))) >= 0:
        raise CellError(row, "is empty")
    if pa.types.is_nested(cells.type):
        raise CellError(0, f"holds values of type {cells.type}, not labels")
    if not is_text(cells):
        return np.asarray(cells)
    distinct = pc.unique(cells)
    names = pc.replace_substring_regex(pc.utf8_normalize(distinct, "NFKC"), r"^(\d+)[.,]0+$", r"\1")
    names = pc.replace_substring_regex(names, r"\s+", " ")
    return np.array(names.to_pylist(), dtype=str)[np.asarray(pc.index_in(cells, distinct))]


def _from_lists(cells: Cells, spelling: Spelling, truth: bool) -> NDArray[Any]:
    rows = np.flatnonzero(np.asarray(pc.is_valid(cells)))
    if len(rows) == 0:
        return np.full(len(cells), np.nan)
    lengths = np.asarray(pc.list_value_length(cells).drop_null())
    if (odd := np.flatnonzero(lengths != lengths[0])).size:
        raise CellError(
            rows[odd[0]], f"holds {lengths[odd[0]]} numbers, but those above hold {lengths[0]}"
        )
    try:
        values = to_numbers(tidy(pc.list_flatten(cells)), spelling, truth=truth)
    except CellError as error:
        raise CellError(rows[error.row // max(lengths[0], 1)], str(error)) from None
    values = values.reshape(len(rows), values.size // len(rows))
    if len(rows) == len(cells):
        return values
    padded = np.full((len(cells), values.shape[1]), np.nan, np.result_type(values, np.float32))
    padded[rows] = values
    return padded


def _split_sequences(cells: Cells) -> Cells:
    """Split cells such as "[0.1 0.2]" and "(14, 10, False)", as Python and NumPy print them."""
    cells = _null_words(cells)
    _refuse(cells, pc.invert(_matches(cells, _SEQUENCE)), "is not a list, as the cells above are")
    bare = pc.replace_substring_regex(cells, r"(np\.\w+|array)\(|, dtype=\w+|[\[\](),]", " ")
    return pc.utf8_split_whitespace(pc.utf8_trim_whitespace(bare))


def _from_text(cells: Cells, spelling: Spelling, truth: bool) -> NDArray[Any]:
    mark, other = spelling.mark, _OTHER[spelling.mark]
    if mark == "." or first(pc.match_substring(cells, ".")) < 0:
        with suppress(pa.ArrowInvalid):
            return _cast(cells if mark == "." else pc.replace_substring(cells, ",", "."))

    # The rest is slow, so do each spelling once: a column of flags has only two.
    distinct = pc.unique(cells)
    positions = np.asarray(pc.index_in(cells, distinct))
    text = pc.replace_substring(pc.utf8_normalize(distinct, "NFKC"), "\u2212", "-")
    text = _null_words(pc.utf8_lower(text))
    if truth:
        text = pc.if_else(_among(text, _TRUE), "1", pc.if_else(_among(text, _FALSE), "0", text))
    fraction = rf"([{mark}]\d*)"
    plain = _matches(text, rf"^[+-]?((\d+{fraction}?|[{mark}]\d+){_EXPONENT}|inf|infinity)$")
    grouped = _matches(text, _grouped(f"[{other} ']") + fraction + "?$")
    try:
        wanted = "a number or truth value" if truth and mark == "." else "a number"
        comma = " with a decimal comma" if mark == "," else ""
        _refuse(distinct, pc.invert(pc.or_(plain, grouped)), f"is not {wanted}{comma}")
        if not spelling.stated:
            # A spreadsheet that expects decimal commas turns 1.234567 into 1.234.567.
            unsure = _matches(text, _grouped(f"[{other}]") + "$")
            _refuse(
                distinct, unsure, f"is ambiguous; if {other!r} is thousands, pass decimal={mark!r}"
            )
    except CellError as error:
        raise CellError(int(np.argmax(positions == error.row)), str(error)) from None
    text = pc.replace_substring_regex(text, f"[{other} ']", "")
    return _cast(pc.replace_substring(text, ",", "."))[positions]


def _cast(text: Cells) -> NDArray[Any]:
    text[:100].cast(pa.float64())  # Arrow is slow to fail on a long column.
    values = np.asarray(text.cast(pa.float64()))
    if (np.abs(values) >= 2**53).any():
        # Floats would merge large ids, such as hashes of states.
        with suppress(pa.ArrowInvalid):
            return np.asarray(text.cast(pa.int64()))
    return values


def _grouped(separator: str) -> str:
    return rf"^[+\-\x{{2212}}]?[1-9]\d{{0,2}}({separator}\d{{3}})+"


def _matches(cells: Cells, pattern: str) -> Cells:
    return pc.match_substring_regex(cells, pattern, ignore_case=True)


def _among(cells: Cells, words: Iterable[str]) -> Cells:
    return pc.is_in(cells, pa.array(words, cells.type))


def _null_words(cells: Cells) -> Cells:
    return pc.if_else(_among(pc.utf8_lower(cells), _NO_VALUE), None, cells)


def _refuse(cells: Cells, bad: Cells, problem: str) -> None:
    if (row := first(bad)) >= 0:
        text = cells[row].as_py()
        raise CellError(row, f"{text[:40] + '...' * (len(text) > 40)!r} {problem}")
