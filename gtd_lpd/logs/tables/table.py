"""From named columns of cells, as text files, Parquet and DataFrames have, to a `RawLog`."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from gtd_lpd._text import quoted
from gtd_lpd.data.cells import Cells, first, is_text, tidy
from gtd_lpd.data.names import FLAGS, SEPARATOR, VECTORS, suggests
from gtd_lpd.logs.columns import match_columns
from gtd_lpd.logs.options import Reading
from gtd_lpd.logs.raw import INNER_EDGE, MAX_CELL, MAX_NESTING, Origin, RawLog, episode_labels
from gtd_lpd.logs.tables import nested
from gtd_lpd.logs.tables.numbers import (
    CellError,
    Spelling,
    decimal_mark,
    located,
    to_numbers,
    to_times,
)
from gtd_lpd.logs.tables.words import find_words, read_spare, read_vector, to_episode_labels

FieldColumns = dict[str, list[tuple[str, Cells]]]  # each field's, with their names

SPARE = "spare"  # stands among the fields for the columns of `Reading.spare`

_SUMMARY = r"^((grand |sub)?totals?|sum|summe|gesamt|mean|average):?$"


@dataclass(frozen=True)
class CellTable:
    """Columns under a header, and what their format says of them.

    Attributes
    ----------
    columns
        None for one that was not loaded, since it is not needed.
    rows
        Each row's number in the origin.
    optional
        The columns that were loaded only to be kept, and so must not stop the reading.
    labelled
        The columns that are known to hold words.
    decimal_point, no_commas
        That "1.234" cannot mean thousands here, and that no cell has a comma.
    untyped
        That 1 and 1.0 cannot be told apart.
    escaped, guessed
        That an apostrophe may mark a cell as text, and that the encoding is a guess.
    """

    origin: Origin
    header: Sequence[str]
    columns: Sequence[Cells]
    rows: NDArray[np.int64]
    optional: Collection[str] = ()
    labelled: Sequence[str] = ()
    decimal_point: bool = False
    no_commas: bool = False
    untyped: bool = False
    escaped: bool = False
    guessed: bool = False


def read_table(table: CellTable, reading: Reading) -> RawLog:
    """Pick a table's columns and turn them into numbers. The log may have no rows."""
    log = RawLog.of(table.origin, table.rows)
    if not len(log):
        return log
    loaded = [
        part
        for name, cells in zip(table.header, table.columns, strict=True)
        for part in _parts(log, name, cells, reading, optional=name in table.optional)
    ]
    header, cells = [name for name, _ in loaded], [column for _, column in loaded]
    match = match_columns(log.source, header, reading.columns)
    log.previous, log.ignored = match.previous, tuple(header[i] for i in match.unused)
    spare = [i for i in reading.spare(header, match.unused) if cells[i] is not None]
    found = match.fields | {SPARE: spare}
    filled = np.zeros(len(log), dtype=bool)
    for name, column in loaded:
        if column is not None and name not in table.optional and not filled.all():
            filled |= ~np.asarray(pc.is_null(column, nan_is_null=True), dtype=bool)
    if not filled.all():
        log, cells = log[filled], [c if c is None else c.filter(pa.array(filled)) for c in cells]
        # An empty row makes pandas turn integers into floats.
        table = replace(table, untyped=True)
    if not len(log):
        return log
    columns = {field: [(header[i], cells[i]) for i in at] for field, at in found.items()}
    _leave_out_images(log, columns)
    log = _one_row_a_step(log, columns, reading)
    _read_fields(log, columns, table, reading)
    return log


def _parts(
    log: RawLog, name: str, cells: Cells, reading: Reading, *, optional: bool
) -> list[tuple[str, Cells]]:
    if cells is None or optional:
        with suppress(ValueError):
            return [(name, cells if cells is None else _checked(log, name, cells))]
        return [(name, None)]
    if nested.depth(cells.type) > MAX_NESTING:
        raise log.error(0, name, f"is nested over the limit of {MAX_NESTING} levels")
    parts = [(name, cells)] if nested.holds_bytes(cells.type) and SEPARATOR.search(name) else None
    parts = parts or list(nested.opened(name, cells, reading.columns))
    return [(path, _checked(log, path, part)) for path, part in parts]


def _leave_out_images(log: RawLog, columns: FieldColumns) -> None:
    images = [name for name, cells in columns.get("obs", []) if nested.holds_bytes(cells.type)]
    if images and len(images) < len(columns["obs"]):
        for field in columns.keys() & {"obs", "next_obs"}:
            columns[field] = [c for c in columns[field] if not nested.holds_bytes(c[1].type)]
        log.ignored += tuple(images)
        others = [name for name, _ in columns["obs"]]
        log.doubt(
            "images",
            f"{quoted(images[0])} holds encoded images, which are left out of obs. If the rest "
            f"is the whole state, pass columns={{'obs': {others}}}",
        )


def _checked(log: RawLog, name: str, cells: Cells) -> Cells:
    try:
        cells = tidy(cells)
    except pa.ArrowException:
        raise log.error(0, name, f"holds values of type {cells.type}; make them text") from None
    if is_text(cells) and (row := first(pc.greater(pc.binary_length(cells), MAX_CELL))) >= 0:
        raise log.error(row, name, f"is over the limit of {MAX_CELL:,} characters in a cell")
    return cells


def _one_row_a_step(log: RawLog, columns: FieldColumns, reading: Reading) -> RawLog:
    """Spread out a table whose rows are episodes, or batches of steps."""
    lengths = nested.episode_lengths(columns["reward"][0][1])
    if lengths is None or ((lengths == 1).all() and not reading.shown.lists):
        return log
    spare, reading.shown.lists = [], True
    for name, cells in columns.pop(SPARE):
        if name in (reading.kept or ()) or not suggests(name):
            with suppress(CellError, pa.ArrowException):
                (own,) = nested.per_step(cells, lengths, is_obs=False, is_flag=False)
                spare.append((name, tidy(own)))
    for field, named in list(columns.items()):
        for i, (name, cells) in enumerate(named):
            with located(log, name):
                is_obs = field == "obs"
                own, *after = nested.per_step(cells, lengths, is_obs=is_obs, is_flag=field in FLAGS)
            named[i] = name, tidy(own)
            if after:
                columns.setdefault("next_obs", []).append((name, tidy(after[0])))
    log = log[np.repeat(np.arange(len(lengths)), lengths)]
    log.fields["edge"][np.append(np.diff(log.rows) != 0, True)] = INNER_EDGE
    columns[SPARE] = spare
    return log


def _read_fields(log: RawLog, columns: FieldColumns, table: CellTable, reading: Reading) -> None:
    """Fill in the log, given columns that have one row a step."""
    spare, whole = columns.pop(SPARE), set(table.header)
    picked = {name for named in columns.values() for name, _ in named if name not in whole}
    for field in columns.keys() & VECTORS:
        columns[field] = [leaf for column in columns[field] for leaf in nested.leaves(*column)]
    words = find_words(log, columns, (*reading.labels, *table.labelled))
    log.stated = {name for name, stated in words.items() if stated}
    _refuse_summary(log, table)
    if labels := columns.pop("episode", None):
        parts = []
        for name, cells in labels:
            with located(log, name):
                parts.append(to_episode_labels(cells))
        log.fields["episode"], log.headers["episode"] = episode_labels(parts), [labels[0][0]]

    clocks: dict[str, Any] = {
        field: columns.pop(field)[0] for field in ("timestamp", "step") if field in columns
    }
    text = [c for field in columns.values() for c in field if is_text(c[1]) and c[0] not in words]
    if reading.decimal is not None:
        spelling = Spelling(reading.decimal, stated=True)
    elif table.decimal_point and table.no_commas:
        spelling = Spelling()
    else:
        log.decimal = reading.shown.decimal or decimal_mark(log, text, table.decimal_point)
        spelling = Spelling(log.decimal or ".")
    for field, named in columns.items():
        if table.untyped or all(is_text(cells) for _, cells in named):
            log.untyped.add(field)
        if field in VECTORS:
            # Unlike obs, obs_0 and obs:age name an entry of a vector.
            name = named[0][0]
            entry = name.rstrip("]) ").endswith("0") or (":" in name and name not in picked)
            read_vector(log, field, named, words, spelling, escaped=table.escaped, entry=entry)
            continue
        with located(log, named[0][0]):
            log.fields[field] = to_numbers(named[0][1], spelling, truth=field in FLAGS)
        log.headers[field] = [named[0][0]]
    _read_clocks(log, clocks, spelling, reading)
    for name, cells in spare:
        asked = name in (reading.kept or ())
        values = read_spare(log, cells, spelling, asked=asked, escaped=table.escaped)
        if values is not None:
            log.spare[name] = values
    if table.guessed:
        _doubt_encoding(log)


def _read_clocks(log: RawLog, clocks: dict[str, Any], spelling: Spelling, reading: Reading) -> None:
    for field, (name, cells) in clocks.items():
        log.headers[field] = [name]
        try:
            if field == "step":
                with located(log, name):
                    steps = to_numbers(cells, spelling, truth=False)
                # Beside next_obs, a column called t need not count steps.
                if "next_obs" not in log.fields or np.isfinite(steps).sum() == len(log):
                    log.fields[field] = steps
                continue
        except ValueError:
            if np.isnan(to_times(cells, spelling)).any(axis=0).all():
                if "next_obs" in log.fields and field not in reading.columns:
                    continue
                raise
        log.fields["timestamp"], log.headers["timestamp"] = to_times(cells, spelling), [name]


def _refuse_summary(log: RawLog, table: CellTable) -> None:
    """Refuse a row of totals, which could pass for a step if its label is in a spare column."""
    last = int(np.searchsorted(table.rows, log.rows[-1]))
    for name, cells in zip(table.header, table.columns, strict=True):
        if cells is not None and is_text(cells) and name not in (*log.stated, *table.optional):
            label = tidy(cells[last : last + 1])
            summary = first(pc.match_substring_regex(label, _SUMMARY, ignore_case=True)) == 0
            if summary and first(pc.equal(cells, cells[last])) == last:
                problem = f"{label[0].as_py()!r} marks a summary, not a step; delete the row"
                raise log.error(len(log) - 1, name, problem)


def _doubt_encoding(log: RawLog) -> None:
    words = (word for labels in log.labels.values() for column in labels for word in column or ())
    if odd := next((word for word in words if not word.isascii()), None):
        log.doubt(
            "encoding",
            f"this is not UTF-8, so labels such as {quoted(odd)} were read as Windows-1252. If "
            "they are right, pass encoding='cp1252', and if not, the file's own",
        )
