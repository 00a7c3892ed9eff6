"""Columns that may hold words: of observations, actions and episodes, and the spare ones."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from gtd_lpd.data.cells import (
    MISSING,
    SHEET_ERROR,
    Cells,
    first,
    is_list,
    is_text,
    looks_numeric,
    matches,
    needs_escape,
    normalised,
)
from gtd_lpd.data.names import VECTORS, entry_of, short_name
from gtd_lpd.logs.raw import LABELS_HINT, WIDEST_UNASKED, RawLog, in_one_type
from gtd_lpd.logs.tables.numbers import (
    PROBE,
    CellError,
    Spelling,
    decimal_mark,
    located,
    refuse,
    to_numbers,
)

Named = Sequence[tuple[str, Cells]]

_SPARE_PROBE = 1000  # cells; if nearly all differ, they are notes or ids, and slow to keep
# RLlib's compressed cells are pickles in LZ4 frames, whose first bytes are these in base 64.
_PACKED = "BCJNG"


def find_words(log: RawLog, columns: Mapping[str, Named], stated: Sequence[str]) -> dict[str, bool]:
    """Map the name of each column of words to whether the user said that it is one."""
    words, known = {}, set(VECTORS)
    for field in VECTORS:
        for name, cells in columns.get(field, []):
            aliases = {field, name, short_name(name), entry_of(name)[1]}
            known |= aliases
            if not aliases.isdisjoint(stated) and not pa.types.is_nested(cells.type):
                words[name] = True
            elif field != "next_obs" and holds_words(cells):
                words[name] = False
    for (name, _), (after, _) in zip(
        columns.get("obs", []), columns.get("next_obs", []), strict=False
    ):
        if name in words or after in words:
            words[name] = words[after] = words.get(name, False) or words.get(after, False)
    if unknown := [name for name in stated if name not in known]:
        raise ValueError(
            f"{log.source}: labels must name columns of observations or actions, got {unknown[0]!r}"
        )
    return words


def read_vector(
    log: RawLog,
    field: str,
    named: Named,
    words: Mapping[str, bool],
    spelling: Spelling,
    *,
    escaped: bool,
    entry: bool,
) -> None:
    """Put a field's columns side by side in the log. A lone `entry` is a vector of one number."""
    parts, headers = [], []
    labels: list[tuple[str, ...] | None] = []
    for name, cells in named:
        with located(log, name, LABELS_HINT.format(name) if is_text(cells) else ""):
            _refuse_packed(cells)
            if name in words:
                values, own = _to_codes(cells, stated=words[name], escaped=escaped)
            else:
                _refuse_merging(cells)
                values, own = to_numbers(cells, spelling, truth=True), ()
        parts.append(values)
        headers += [name] * values[0].size
        labels += [own or None] * values[0].size
    scalar = len(parts) == 1 and (any(labels) or not entry)
    log.fields[field] = parts[0] if scalar else np.column_stack(in_one_type(log, field, parts))
    log.headers[field] = headers or [named[0][0]]
    if any(labels):
        log.labels[field] = tuple(labels)


def read_spare(
    log: RawLog, cells: Cells, spelling: Spelling, *, asked: bool, escaped: bool
) -> NDArray[Any] | None:
    """Return numbers, or strings with None for an empty cell. Return None if they are neither."""
    if pa.types.is_struct(cells.type):
        return None
    if is_list(cells) and not asked and len(cells[0].as_py() or ()) > WIDEST_UNASKED:
        return None
    names_actions = is_text(cells) and log.headers.get("action", [""])[0] in log.stated
    if not (names_actions or holds_words(cells[:_SPARE_PROBE])):
        with suppress(ValueError):
            return to_numbers(cells, spelling, truth=True)
        with suppress(ValueError, pa.ArrowException):
            mark = decimal_mark(log, [("", cells)], False)
            return to_numbers(cells, Spelling(mark or "."), truth=True)
    if is_text(cells) and (asked or 2 * len(pc.unique(cells[:_SPARE_PROBE])) <= _SPARE_PROBE):
        with suppress(ValueError):
            codes, words = _to_codes(cells, stated=names_actions, escaped=escaped)
            return np.array([*words, None], dtype=object)[np.nan_to_num(codes, nan=-1).astype(int)]
    return None


def holds_words(cells: Cells) -> bool:
    """Say whether a column has words and no numbers."""
    if not is_text(cells) or first(looks_numeric(cells[:PROBE])) >= 0:
        return False
    distinct = pc.unique(cells).drop_null()
    return first(looks_numeric(distinct)) < 0 <= first(pc.invert(matches(distinct, MISSING)))


def _refuse_packed(cells: Cells) -> None:
    """Refuse compressed observations, which would pass for words."""
    if is_text(cells) and first(pc.starts_with(cells[:1], _PACKED)) == 0:
        raise CellError(
            0,
            "holds pickles, which are never loaded. In RLlib, write the log with "
            "output_compress_columns=[]",
        )


def _refuse_merging(cells: Cells) -> None:
    """Refuse cells that would merge as numbers: 7 and 007, very long ids, or T and 1."""
    if not is_text(cells) or first(matches(cells[:PROBE], r"\d[.,]\d")) >= 0:
        return
    distinct = pc.unique(cells).drop_null()
    if first(matches(distinct, "^[TFYN]$")) >= 0:
        refuse(cells, matches(cells, "^[TFYN]$"), "is not a number")
    digits = distinct.filter(pc.ascii_is_decimal(distinct))
    if len(digits) > 1:
        gaps = pa.concat_arrays([digits, pa.nulls(min(cells.null_count, 1), digits.type)])
        values = to_numbers(gaps, Spelling(), truth=False)[: len(digits)]
        order = np.argsort(values)
        if (same := np.flatnonzero(values[order][1:] == values[order][:-1])).size:
            one, other = (digits[int(order[same[0] + i])] for i in (0, 1))
            refuse(cells, pc.equal(cells, one), f"is not a number apart from {other.as_py()!r}")


def _to_codes(cells: Cells, *, stated: bool, escaped: bool) -> tuple[NDArray[Any], tuple[str, ...]]:
    """Return each cell's index among the sorted words, or NaN, and the words.

    If the user has `stated` that the column holds labels, "NA" is one too.
    """
    cells = cells if is_text(cells) else cells.cast(pa.string())
    distinct = pc.unique(cells)
    words = normalised(distinct, "NFC")
    if not stated:
        if first(matches(distinct, SHEET_ERROR)) >= 0:
            refuse(cells, matches(cells, SHEET_ERROR), "is a spreadsheet's error")
        words = pc.if_else(matches(words, MISSING), None, words)
    if escaped:
        bare = pc.utf8_slice_codeunits(words, 1)
        words = pc.if_else(pc.and_(pc.starts_with(words, "'"), needs_escape(bare)), bare, words)
    labels = tuple(sorted(set(words.drop_null().to_pylist())))
    codes = pc.index_in(words, pa.array(labels, words.type)).cast(pa.int64())
    return np.asarray(codes.take(pc.index_in(cells, distinct))), labels


def to_episode_labels(cells: Cells) -> NDArray[Any]:
    """Return a column of names, with the spellings of one name made equal."""
    if (row := first(pc.is_null(cells, nan_is_null=True))) >= 0:
        raise CellError(row, "is empty")
    if pa.types.is_nested(cells.type):
        raise CellError(0, f"holds values of type {cells.type}, not labels")
    if not is_text(cells):
        values = np.asarray(cells)
        return values.astype(str) if values.dtype.kind in "OM" else values
    distinct = pc.unique(cells)
    if first(pc.invert(matches(distinct, "^(0|[1-9][0-9]{0,17})$"))) < 0:
        return np.asarray(cells.cast(pa.int64()))
    names = pc.replace_substring_regex(normalised(distinct, "NFKC"), r"^(\d+)[.,]0+$", r"\1")
    return np.array(names.to_pylist(), dtype=object)[np.asarray(pc.index_in(cells, distinct))]
