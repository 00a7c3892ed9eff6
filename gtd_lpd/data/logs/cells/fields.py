"""Turning each field's columns into the arrays of a log."""

from __future__ import annotations

from typing import Any

import numpy as np
import pyarrow.compute as pc

from gtd_lpd._text import quoted
from gtd_lpd.data.logs.cells import nested
from gtd_lpd.data.logs.cells.decimals import decimal_mark
from gtd_lpd.data.logs.cells.numbers import (
    Spelling,
    first,
    is_text,
    tidy,
    to_numbers,
)
from gtd_lpd.data.logs.cells.spare import read_spare
from gtd_lpd.data.logs.cells.table import SPARE, Columns, Table
from gtd_lpd.data.logs.cells.times import to_times
from gtd_lpd.data.logs.cells.vectors import find_words, located, read_vector
from gtd_lpd.data.logs.cells.words import to_episode_labels
from gtd_lpd.data.logs.columns.names import FLAGS, VECTORS
from gtd_lpd.data.logs.log import Log, episode_labels
from gtd_lpd.data.logs.options import Reading

_SUMMARY = r"^((grand |sub)?totals?|sum|summe|gesamt|mean|average):?$"


def read_fields(log: Log, columns: Columns, table: Table, reading: Reading) -> None:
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


def _read_clocks(log: Log, clocks: dict[str, Any], spelling: Spelling, reading: Reading) -> None:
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


def _refuse_summary(log: Log, table: Table) -> None:
    """Refuse a row of totals, which could pass for a step if its label is in a spare column."""
    last = int(np.searchsorted(table.rows, log.rows[-1]))
    for name, cells in zip(table.header, table.columns, strict=True):
        if cells is not None and is_text(cells) and name not in (*log.stated, *table.optional):
            label = tidy(cells[last : last + 1])
            summary = first(pc.match_substring_regex(label, _SUMMARY, ignore_case=True)) == 0
            if summary and first(pc.equal(cells, cells[last])) == last:
                problem = f"{label[0].as_py()!r} marks a summary, not a step; delete the row"
                raise log.error(len(log) - 1, name, problem)


def _doubt_encoding(log: Log) -> None:
    words = (word for labels in log.labels.values() for column in labels for word in column or ())
    if odd := next((word for word in words if not word.isascii()), None):
        log.doubt(
            "encoding",
            f"this is not UTF-8, so labels such as {quoted(odd)} were read as Windows-1252. If "
            "they are right, pass encoding='cp1252', and if not, the file's own",
        )
