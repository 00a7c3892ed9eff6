"""Tables whose columns have types: Parquet and Feather files, and tables in memory."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.feather
import pyarrow.parquet

from gtd_lpd.data.cells import LABELLED, Cells
from gtd_lpd.logs.columns import check_width, match_columns
from gtd_lpd.logs.options import Reading
from gtd_lpd.logs.raw import CHUNK_BYTES, CHUNK_ROWS, Origin
from gtd_lpd.logs.tables.nested import holds_bytes
from gtd_lpd.logs.tables.table import CellTable

_BUFFER = 2**18  # bytes a column; without one, a whole row group is read at once


@contextmanager
def _readable(name: str, kind: str) -> Iterator[None]:
    try:
        yield
    except (pa.ArrowException, OSError, UnicodeDecodeError) as error:
        raise ValueError(f"{name} is not a readable {kind} file: {error}") from None


def row_groups(path: Path, name: str) -> list[int]:
    """Return the number of rows in each row group of a Parquet file."""
    with path.open("rb") as file, _readable(name, "Parquet"):
        metadata = pyarrow.parquet.read_metadata(file)
        return [metadata.row_group(i).num_rows for i in range(metadata.num_row_groups)]


def open_parquet(
    path: Path, name: str, reading: Reading, groups: range, extra: Sequence[str]
) -> Iterator[CellTable]:
    """Yield some row groups of a file. The `extra` columns come from the names of its folders."""
    with path.open("rb") as file, _readable(name, "Parquet"):
        parquet = pyarrow.parquet.ParquetFile(
            file, buffer_size=_BUFFER, pre_buffer=False, page_checksum_verification=True
        )
        schema, group = parquet.schema_arrow, parquet.metadata.row_group
        nested = [f.name for f in schema if pa.types.is_nested(f.type) or holds_bytes(f.type)]
        header = [*schema.names, *(n for n in (*extra, *_ranges(schema)) if n not in schema.names)]
        needed, optional = _needed(name, header, nested, reading)
        names = [header[i] for i in needed if i < len(schema)]
        row = sum(group(i).num_rows for i in range(groups.start))
        largest = max(group(i).total_byte_size // max(group(i).num_rows, 1) for i in groups)
        size = max(min(CHUNK_ROWS, CHUNK_BYTES // max(largest, 1)), 1)
        for batch in parquet.iter_batches(size, list(groups), names, use_threads=False):
            yield replace(from_arrow(batch, name, row, schema), optional=optional)
            row += len(batch)


def _needed(
    name: str, header: list[str], nested: Sequence[str], reading: Reading
) -> tuple[list[int], set[str]]:
    """Return the columns to load, and the names of those that are only to be kept.

    `nested` ones may be large, but have to be opened if fields lie in them.
    """
    check_width(name, len(header))
    try:
        match = match_columns(name, header, reading.columns)
    except ValueError:
        if nested:
            return list(range(len(header))), set()
        raise
    used = {i for positions in match.fields.values() for i in positions}
    used |= {i for i in match.unused if header[i] == "next"}
    spare = [i for i in reading.spare(header, match.unused) if i not in used]
    spare = [i for i in spare if header[i] not in nested or header[i] in (reading.kept or ())]
    return sorted({*used, *spare}), {header[i] for i in spare}


def open_feather(path: Path, name: str, reading: Reading) -> Iterator[CellTable]:
    """Yield an Arrow file or stream."""
    with pa.OSFile(str(path)) as file, _readable(name, "Feather"):
        magic = file.read(6)
        file.seek(0)
        if magic == b"ARROW1":
            reader = pa.ipc.open_file(file)
            batches = map(reader.get_batch, range(reader.num_record_batches))
        elif magic.startswith(b"FEA1"):
            batches = pyarrow.feather.read_table(file).to_batches()
        else:
            batches = pa.ipc.open_stream(file)
        row = 0
        for batch in batches:
            batch.validate(full=True)
            for start in range(0, len(batch), CHUNK_ROWS):
                yield from_arrow(batch.slice(start, CHUNK_ROWS), name, row + start)
            row += len(batch)


def open_table(table: Any, name: str) -> CellTable:
    """Take a table of Arrow's, of polars's, or of any library that gives an Arrow stream."""
    for method in "collect", "to_table", "to_arrow":
        if hasattr(table, method):
            table = getattr(table, method)()
    return from_arrow(pa.table(table), name, 0)


def from_arrow(batch: Any, name: str, start: int, schema: Any = None) -> CellTable:
    """Wrap an Arrow table whose first row has this number. It may be a part of a wider `schema`."""
    schema, rows = schema or batch.schema, np.arange(start, start + len(batch))
    labelled = [f.name for f in schema if (f.metadata or {}).items() >= LABELLED.items()]
    present = set(batch.schema.names)
    absent = [column for column in schema.names if column not in present]
    indexes = {key: pa.array(first + step * rows) for key, (first, step) in _ranges(schema).items()}
    header = [*batch.schema.names, *absent, *indexes]
    columns = [*batch.columns, *[None] * len(absent), *indexes.values()]
    return CellTable(Origin(name), header, columns, rows, labelled=labelled)


def _ranges(schema: Any) -> dict[str, tuple[int, int]]:
    """Return the start and the step of a named RangeIndex, which pandas saves as no column."""
    try:
        indexes = (schema.pandas_metadata or {}).get("index_columns", [])
        named = [each for each in indexes if isinstance(each, dict) and each["name"] is not None]
        found = {str(each["name"]): (int(each["start"]), int(each["step"])) for each in named}
    except (AttributeError, KeyError, TypeError, ValueError):
        return {}
    return {name: each for name, each in found.items() if name not in schema.names}


def open_frame(frame: Any, name: str, reading: Reading) -> CellTable:
    """Take the columns of a DataFrame that a log needs. Named index levels count as columns."""
    index = frame.index
    series = [frame.iloc[:, i] for i in range(frame.shape[1])]
    header = [
        "_".join(map(str, label)).rstrip("_") if isinstance(label, tuple) else str(label)
        for label in frame.columns
    ]
    for level, label in enumerate(index.names):
        if label is not None and str(label) not in header:
            series.append(index.get_level_values(level).to_series())
            header.append(str(label))
    origin = Origin(name, "position {}".format)
    if index.nlevels == 1 and index.is_unique:
        origin = Origin(name, lambda row: f"index {index[row]}")
    firsts = zip(header, (next(iter(column.iloc[:1]), None) for column in series), strict=True)
    nested = [label for label, cell in firsts if not np.isscalar(cell) and hasattr(cell, "__len__")]
    needed, optional = _needed(name, header, nested, reading)
    columns = dict.fromkeys(range(len(header))) | {i: to_arrow(series[i]) for i in needed}
    return CellTable(origin, header, list(columns.values()), np.arange(len(frame)), optional)


def by_key(records: Sequence[Mapping[Any, Any]]) -> dict[str, Cells]:
    """Return a column for each key of some dicts."""
    keys = dict.fromkeys(key for record in records for key in record)
    return {str(key): to_arrow([record.get(key) for record in records]) for key in keys}


def to_arrow(column: Any) -> Cells:
    """Convert a column, which may hold any Python objects."""
    refused = (pa.ArrowException, TypeError, ValueError, OverflowError)
    if "interval" in repr(getattr(column, "dtype", "")):  # as pandas.cut gives
        column = column.astype(object).map(str, na_action="ignore")
    with suppress(*refused):
        return pa.array(column, from_pandas=True)
    missing = column.isna() if hasattr(column, "isna") else [cell is None for cell in column]
    cells = [None if empty else cell for cell, empty in zip(column, missing, strict=True)]
    if all(cell is None or isinstance(cell, dict) for cell in cells):
        parts = by_key([cell or {} for cell in cells])
        return pa.StructArray.from_arrays(list(parts.values()), list(parts))
    if any(isinstance(cell, np.ndarray | list | tuple) for cell in cells):
        # Arrow takes neither images nor tuples of mixed types.
        with suppress(*refused):
            rows = [None if cell is None else np.asarray(cell) for cell in cells]
            if any(row is not None and row.dtype.kind == "U" for row in rows):
                rows = [None if row is None else row.astype(str) for row in rows]
            return pa.array([None if row is None else row.tolist() for row in rows])
    return pa.array([None if cell is None else str(cell) for cell in cells], pa.string())
