"""JSON Lines: one object a line."""

from __future__ import annotations

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.json

from gtd_lpd.logs.formats.decode import Block, read_blocks
from gtd_lpd.logs.formats.typed import by_key
from gtd_lpd.logs.options import Reading
from gtd_lpd.logs.raw import MAX_NESTING, Origin
from gtd_lpd.logs.tables.table import CellTable


def open_json_lines(path: Path, name: str, reading: Reading) -> Iterator[CellTable]:
    """Yield a file's objects as tables, numbering rows by their line."""
    for block in read_blocks(path, name, reading.encoding, quoted=False):
        lines = block.raw.rstrip(b"\x1a").split(b"\n")
        filled = [i for i, line in enumerate(lines) if line and not line.isspace()]
        if not filled:
            continue
        raw = block.raw
        _check_nesting(raw, name, block)
        rows = np.array(filled) + block.line
        columns = _by_arrow(raw, len(rows)) or _by_python([lines[i] for i in filled], rows, name)
        header, cells = list(columns), list(columns.values())
        yield CellTable(Origin(name), header, cells, rows, untyped=True, guessed=block.guessed)


def _check_nesting(raw: bytes, name: str, block: Block) -> None:
    """Refuse what would overflow a parser's stack."""
    others = bytes(set(range(256)) - set(b"[]{}\n"))
    marks = np.frombuffer(b"\n" + raw.translate(None, others), np.uint8)
    depth = np.cumsum(np.isin(marks, list(b"[{")).astype(int) - np.isin(marks, list(b"]}")))
    breaks = marks == ord("\n")
    line = np.cumsum(breaks) - 1
    if (deep := depth - depth[breaks][line] > MAX_NESTING).any():
        row = block.line + line[deep.argmax()]
        raise ValueError(f"{name}, row {row}: nested over the limit of {MAX_NESTING} levels")


def _by_arrow(raw: bytes, n_rows: int) -> dict[str, Any] | None:
    options = pyarrow.json.ReadOptions(use_threads=False, block_size=len(raw) + 1)
    try:
        table = pyarrow.json.read_json(pa.BufferReader(raw), options)
    except pa.ArrowException:
        return None
    columns = dict(zip(table.column_names, table.columns, strict=True))
    return columns if len(table) == n_rows else None


def _by_python(lines: list[bytes], rows: Any, name: str) -> dict[str, Any]:
    """Parse line by line, which takes keys of mixed types and says where a fault is."""
    records = []
    for row, line in zip(rows, lines, strict=True):
        try:
            record = json.loads(line, object_pairs_hook=_distinct_keys)
            if not isinstance(record, dict):
                raise ValueError(f"it is a {type(record).__name__}")
        except (ValueError, RecursionError) as error:
            reason = getattr(error, "msg", error)
            raise ValueError(
                f"{name}, row {row}: this is not one whole JSON object, as each line of JSON Lines "
                f"must be ({reason})"
            ) from None
        records.append(record)
    return by_key(records)


def _distinct_keys(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(record := dict(pairs)) < len(pairs):
        raise ValueError("it has a key twice")
    return record
