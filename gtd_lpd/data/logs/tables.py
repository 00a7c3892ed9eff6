"""From named columns of cells, as text files, Parquet and DataFrames have, to a log."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gtd_lpd.data.logs.columns import FLAGS, VECTORS, Choices, match_columns
from gtd_lpd.data.logs.log import Log
from gtd_lpd.data.logs.numbers import (
    CellError,
    Cells,
    Spelling,
    first,
    is_text,
    marked_cells,
    tidy,
    to_labels,
    to_numbers,
)

_SUMMARY = r"^((grand |sub)?totals?|sum|summe|gesamt|mean|average):?$"


@dataclass(frozen=True)
class Table:
    """Columns under a header. `decimal_point` says that "1.234" cannot mean thousands here."""

    source: str
    header: Sequence[str]
    columns: Sequence[Cells]
    locate: Callable[[int], str]
    decimal_point: bool = False


def read_table(table: Table, choices: Choices, decimal: str | None) -> Log:
    """Pick a table's columns and turn them into numbers."""
    found = match_columns(table.source, table.header, choices)
    columns = [tidy(cells) for cells in table.columns]
    filled = np.zeros(len(columns[0]), dtype=bool)
    for cells in columns:
        filled |= ~np.asarray(pc.is_null(cells, nan_is_null=True), dtype=bool)
    if not filled.any():
        raise ValueError(f"{table.source} has no steps")
    if not filled.all():
        columns = [cells.filter(pa.array(filled)) for cells in columns]
    rows = np.flatnonzero(filled)
    log = Log(table.source, lambda row: table.locate(int(rows[row])))
    _refuse_summary(log, table.header, columns)

    if labels := found.pop("episode", None):
        names = []
        for i in labels:
            with _located(log, table.header[i]):
                names.append(to_labels(columns[i]))
        log.set_episodes(names)

    text = [i for positions in found.values() for i in positions if is_text(columns[i])]
    if decimal is None:
        named = [(table.header[i], columns[i]) for i in sorted(text)]
        spelling = Spelling(_decimal_mark(log, named, table.decimal_point))
    else:
        spelling = Spelling(decimal, stated=True)
    for field, positions in found.items():
        parts, headers = [], []
        for i in positions:
            with _located(log, table.header[i]):
                parts.append(to_numbers(columns[i], spelling, truth=field in (*FLAGS, *VECTORS)))
            headers += [table.header[i]] * parts[-1][0].size
        # A lone obs_0 is a vector of one number; a lone obs is a scalar.
        scalar = len(parts) == 1 and not table.header[positions[0]].rstrip("]) ").endswith("0")
        log.fields[field] = parts[0] if scalar else np.column_stack(parts)
        log.headers[field] = headers or [table.header[positions[0]]]
        # An empty row makes pandas turn integers into floats.
        if set(positions) <= set(text) or not filled.all():
            log.untyped.add(field)
    return log


@contextmanager
def _located(log: Log, column: str) -> Iterator[None]:
    try:
        yield
    except CellError as error:
        raise log.error(error.row, column, str(error)) from None


def _refuse_summary(log: Log, header: Sequence[str], columns: Sequence[Cells]) -> None:
    """Refuse a row of totals, which could pass for a step if its label is in a spare column."""
    for name, cells in zip(header, columns, strict=True):
        if not is_text(cells):
            continue
        label, last = cells[-1].as_py(), len(cells) - 1
        summary = first(pc.match_substring_regex(cells[last:], _SUMMARY, ignore_case=True)) == 0
        if summary and first(pc.equal(cells, label)) == last:
            raise log.error(last, name, f"{label!r} marks a summary, not a step; delete the row")


def _decimal_mark(log: Log, columns: Sequence[tuple[str, Cells]], decimal_point: bool) -> str:
    """Return the decimal mark that the cells prove; never guess it."""
    sure: dict[str, tuple[int, str, str]] = {}
    unsure: dict[str, tuple[int, str, str]] = {}
    for name, cells in columns:
        for mark in sorted({".", ","} - sure.keys()):
            for seen, row in zip((sure, unsure), marked_cells(cells, mark), strict=True):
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
        raise log.error(row, name, f"{cell!r} is ambiguous; pass decimal='.' or decimal=','")
    return "."
