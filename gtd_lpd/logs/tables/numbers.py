"""From a column of cells to numbers or times, however they are spelled."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from gtd_lpd.data.cells import (
    FALSE_WORDS,
    NO_VALUE,
    SEQUENCE,
    TRUE_WORDS,
    WRAPPED,
    Cells,
    first,
    is_list,
    is_text,
    matches,
    tidy,
)
from gtd_lpd.data.continuity import EXACT_INTEGERS
from gtd_lpd.logs.raw import MAX_NESTING, NO, YES, AmbiguousDecimal, RawLog

_OTHER = {".": ",", ",": "."}
_EXPONENT = r"(e[+-]?\d+)?"
PROBE = 100  # cells that settle most columns, which saves going through the rest
_SHOWN = 40  # characters of a cell in a message


class CellError(ValueError):
    """A cell that cannot be read. The caller knows which file and column it is in."""

    def __init__(self, row: int, problem: str) -> None:
        super().__init__(problem)
        self.row = row


@contextmanager
def located(log: RawLog, column: str, hint: str = "") -> Iterator[None]:
    """Turn the fault of a cell into an error that says where it is."""
    try:
        yield
    except CellError as error:
        hinted = hint and "is not a number" in str(error)
        raise log.error(error.row, column, f"{error}; {hint}" if hinted else str(error)) from None


@dataclass(frozen=True)
class Spelling:
    """The decimal mark, and whether the user stated it, which makes the other one thousands."""

    mark: str = "."
    stated: bool = False


def decimal_mark(
    log: RawLog, columns: Sequence[tuple[str, Cells]], decimal_point: bool
) -> str | None:
    """Return the decimal mark that the cells prove, or None if they need none; never guess it.

    `decimal_point` says that "1.234" cannot mean thousands here.
    """
    if decimal_point and all(first(pc.match_substring(cells, ",")) < 0 for _, cells in columns):
        return None
    sure: dict[str, tuple[int, str, str]] = {}
    unsure: dict[str, tuple[int, str, str]] = {}
    for name, cells in columns:
        for mark in sorted({".", ","} - sure.keys()):
            for seen, row in zip((sure, unsure), _marked_cells(cells, mark), strict=True):
                if row >= 0:
                    seen.setdefault(mark, (row, name, cells[row].as_py()))
    if len(sure) == 2:
        (row, name, cell), (later_row, later_name, later_cell) = sorted(sure.values())
        raise log.error(
            later_row,
            later_name,
            f"{later_cell!r} has another decimal mark than {cell!r} in {log.locate(row)}, "
            f"column {name!r}; use one throughout",
        )
    if sure:
        return next(iter(sure))
    if decimal_point:
        unsure.pop(".", None)
    if unsure:
        row, name, cell = min(unsure.values())
        error = log.error(row, name, f"{cell!r} is ambiguous; pass decimal='.' or decimal=','")
        raise AmbiguousDecimal(*error.args)
    return None


def _marked_cells(cells: Cells, mark: str) -> tuple[int, int]:
    """Find the first cell where `mark` must be decimal, and the first where it may be thousands."""
    if first(pc.match_substring(cells, mark)) < 0:
        return -1, -1
    for part in (cells[:PROBE], cells):
        grouped = matches(part, _grouped(f"[{mark}]") + "$")
        marked = matches(part, rf"^[+\-\x{{2212}}]?[\d{_OTHER[mark]}\pZ']*[{mark}]\d*{_EXPONENT}$")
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
        if start >= 0 and first(matches(cells[start : start + 1], SEQUENCE)) == 0:
            return _from_lists(_split_sequences(cells), Spelling(), truth)
        return _from_text(cells, spelling, truth)
    if pa.types.is_struct(kind):
        # By name, so that obs and next_obs agree however their keys were ordered.
        parts = (pc.struct_field(cells, name) for name in sorted(part.name for part in kind))
        return np.column_stack([to_numbers(tidy(p), spelling, truth=truth) for p in parts])
    if is_list(cells):
        return _from_lists(cells, spelling, truth)
    if pa.types.is_decimal(kind):
        return _from_text(cells.cast(pa.string()), Spelling(), truth)
    if pa.types.is_null(kind) or (pa.types.is_boolean(kind) and cells.null_count):
        return np.asarray(cells.cast(pa.float64()))
    if pa.types.is_boolean(kind) or pa.types.is_integer(kind) or pa.types.is_floating(kind):
        return np.asarray(cells)
    raise CellError(0, f"holds values of type {kind}, not numbers")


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
    refuse(cells, pc.invert(matches(cells, SEQUENCE)), "is not a list, as the cells above are")
    too_deep = rf"([\[(][^\])]*){{{MAX_NESTING + 1}}}"
    refuse(cells, matches(cells, too_deep), f"is nested over the limit of {MAX_NESTING} levels")
    wrapping = r"(np\.\w+|array|tensor)\(|,\s+(dtype|device)=[\w.:']+|[\[\](),]"
    bare = pc.replace_substring_regex(cells, wrapping, " ")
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
    text = pc.utf8_trim(pc.utf8_lower(text), '" ')
    text = _null_words(pc.replace_substring_regex(text, WRAPPED, r"\1"))
    if truth:
        for words, digit in ((*TRUE_WORDS, *YES), "1"), ((*FALSE_WORDS, *NO), "0"):
            text = pc.if_else(_among(text, words), digit, text)
    fraction = rf"([{mark}]\d*)"
    plain = matches(text, rf"^[+-]?((\d+{fraction}?|[{mark}]\d+){_EXPONENT}|inf|infinity)$")
    grouped = matches(text, _grouped(f"[{other} ']") + fraction + "?$")
    try:
        wanted = "a number or truth value" if truth and mark == "." else "a number"
        comma = " with a decimal comma" if mark == "," else ""
        refuse(distinct, pc.invert(pc.or_(plain, grouped)), f"is not {wanted}{comma}")
        if not spelling.stated:
            # A spreadsheet that expects decimal commas turns 1.234567 into 1.234.567.
            unsure = matches(text, _grouped(f"[{other}]") + "$")
            refuse(
                distinct, unsure, f"is ambiguous; if {other!r} is thousands, pass decimal={mark!r}"
            )
    except CellError as error:
        raise CellError(int(np.argmax(positions == error.row)), str(error)) from None
    text = pc.replace_substring_regex(text, f"[{other} ']", "")
    return _cast(pc.replace_substring(text, ",", "."))[positions]


def _cast(text: Cells) -> NDArray[Any]:
    text[:PROBE].cast(pa.float64())  # Arrow is slow to fail on a long column.
    values = np.asarray(text.cast(pa.float64()))
    if (np.abs(values) >= EXACT_INTEGERS).any():
        # Floats would merge large ids, such as hashes of states.
        for kind in pa.int64(), pa.uint64():
            with suppress(pa.ArrowInvalid):
                return np.asarray(text.cast(kind))
    return values


def _grouped(separator: str) -> str:
    return rf"^[+\-\x{{2212}}]?[1-9]\d{{0,2}}({separator}\d{{3}})+"


def _among(cells: Cells, words: Iterable[str]) -> Cells:
    return pc.is_in(cells, pa.array(words, cells.type))


def _null_words(cells: Cells) -> Cells:
    return pc.if_else(_among(pc.utf8_lower(cells), NO_VALUE), None, cells)


def refuse(cells: Cells, bad: Cells, problem: str) -> None:
    """Raise for the first bad cell."""
    if (row := first(bad)) >= 0:
        text = cells[row].as_py()
        raise CellError(row, f"{text[:_SHOWN] + '...' * (len(text) > _SHOWN)!r} {problem}")


def to_times(cells: Cells, spelling: Spelling) -> NDArray[Any]:
    """Return (n, 2) numbers: read month first and day first, with NaN where that fails."""
    if pa.types.is_temporal(cells.type):
        values = np.asarray(cells.cast(pa.string()) if pa.types.is_time(cells.type) else cells)
        return _twice(_seconds(values)) if values.dtype.kind in "mM" else _by_pandas(values)
    with suppress(CellError):
        if (values := to_numbers(cells, spelling, truth=False)).size == len(cells):
            return _twice(values.reshape(-1))
    if not is_text(cells):
        return np.full((len(cells), 2), np.nan)
    for zone in None, "UTC":
        with suppress(pa.ArrowInvalid):
            cells[:1].cast(pa.timestamp("ns", zone))  # Arrow is slow to fail on a long column.
            return _twice(_seconds(np.asarray(cells.cast(pa.timestamp("ns", zone)))))
    distinct = pc.unique(cells)
    return _by_pandas(np.asarray(distinct))[np.asarray(pc.index_in(cells, distinct))]


def _by_pandas(texts: NDArray[Any]) -> NDArray[Any]:
    import pandas as pd

    readings = []
    year_first = bool(pd.Series(texts).str.match(r"\d{4}").any())
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # pandas remarks on the format that it infers
        for day_first in False, not year_first:
            times = pd.to_datetime(texts, dayfirst=day_first, utc=True, errors="coerce")
            readings.append(_seconds(np.asarray(times.tz_localize(None))))
    return np.column_stack(readings)


def _seconds(times: NDArray[Any]) -> NDArray[Any]:
    since = times - np.datetime64(0, "s") if times.dtype.kind == "M" else times
    return np.asarray(since / np.timedelta64(1, "s"))


def _twice(values: NDArray[Any]) -> NDArray[Any]:
    return np.column_stack([values, values])
