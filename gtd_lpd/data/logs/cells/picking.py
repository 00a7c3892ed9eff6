"""Picking the columns of a table that a log needs, and giving them one row a step."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gtd_lpd._text import quoted
from gtd_lpd.data.logs.cells import nested
from gtd_lpd.data.logs.cells.fields import read_fields
from gtd_lpd.data.logs.cells.numbers import (
    CellError,
    Cells,
    first,
    is_text,
    tidy,
)
from gtd_lpd.data.logs.cells.table import SPARE, Columns, Table
from gtd_lpd.data.logs.cells.vectors import located
from gtd_lpd.data.logs.columns.matching import match_columns
from gtd_lpd.data.logs.columns.names import FLAGS, SEPARATOR, suggests
from gtd_lpd.data.logs.log import INNER_EDGE, MAX_CELL, MAX_NESTING, Log
from gtd_lpd.data.logs.options import Reading


def read_table(table: Table, reading: Reading) -> Log:
    """Pick a table's columns and turn them into numbers. The log may have no rows."""
    log = Log.of(table.origin, table.rows)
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
    read_fields(log, columns, table, reading)
    return log


def _parts(
    log: Log, name: str, cells: Cells, reading: Reading, *, optional: bool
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


def _leave_out_images(log: Log, columns: Columns) -> None:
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


def _checked(log: Log, name: str, cells: Cells) -> Cells:
    try:
        cells = tidy(cells)
    except pa.ArrowException:
        raise log.error(0, name, f"holds values of type {cells.type}; make them text") from None
    if is_text(cells) and (row := first(pc.greater(pc.binary_length(cells), MAX_CELL))) >= 0:
        raise log.error(row, name, f"is over the limit of {MAX_CELL:,} characters in a cell")
    return cells


def _one_row_a_step(log: Log, columns: Columns, reading: Reading) -> Log:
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
