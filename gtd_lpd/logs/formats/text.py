"""Delimited text: finding its header and splitting it into cells."""

from __future__ import annotations

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from gtd_lpd.data.cells import Cells, first, is_text
from gtd_lpd.data.continuity import EXACT_INTEGERS
from gtd_lpd.data.names import VECTORS
from gtd_lpd.logs.columns import Choices, check_width, count_fields, match_columns
from gtd_lpd.logs.formats.decode import read_blocks
from gtd_lpd.logs.options import Reading
from gtd_lpd.logs.raw import MAX_CELL, Origin
from gtd_lpd.logs.tables.numbers import PROBE
from gtd_lpd.logs.tables.table import CellTable

_DELIMITERS = ",\t;|"
_HEADER_WITHIN = 100  # lines
_THREAD_BLOCK = 2**21  # bytes that one of Arrow's threads parses
_FEW_COLUMNS = 100  # of whole numbers; any more are pixels or counts, and not codes
_SPACED_QUOTES = r'^ +"(.*)" *$'
_PLAIN = {r"-?[0-9.]+([eE][+-]?[0-9]+)?": pa.float64(), "[Tt]rue|TRUE|[Ff]alse|FALSE": pa.bool_()}


def open_text(path: Path, name: str, reading: Reading) -> Iterator[CellTable]:
    """Yield a CSV or TSV file as strings, numbering rows by their line in the file."""
    header: list[str] = []
    for block in read_blocks(path, name, reading.encoding, quoted=True):
        body, start = block.raw, block.line
        if not header:
            top = [line[0] for line in islice(re.finditer(b".*\n?", body), _HEADER_WITHIN)]
            lines = [line.decode() for line in top]
            at, delimiter = _find_header(name, lines, reading.columns, reading.delimiter)
            header = _header_cells(lines[at], delimiter)
            found = match_columns(name, header, reading.columns).fields
            episode = found.get("episode", [])
            vectors = [i for field in VECTORS for i in found.get(field, [])]
            body, start = body[sum(map(len, top[: at + 1])) :], at + 2
        if body.endswith((b"\n\n", b"\x1a")):
            body = body.rstrip(b"\n\x1a")
        no_commas = (b'"' if delimiter == "," else b",") not in body
        columns = None
        if delimiter in ", " and no_commas and reading.decimal != "," and not reading.labels:
            columns = _split_plain(body, delimiter, len(header), episode, vectors)
        columns = columns or _split_regular(
            body, delimiter, [pa.string()] * len(header), len(body) + 1
        )
        if columns is None:
            columns, numbers = _split_irregular(name, body.decode(), delimiter, header, start)
            rows = np.array(numbers, dtype=np.int64)
        else:
            rows = np.arange(start, start + len(columns[0]))
        yield CellTable(
            Origin(name),
            header[: len(columns)],
            columns,
            rows,
            decimal_point=delimiter in ", ",
            no_commas=no_commas,
            untyped=True,
            escaped=True,
            guessed=block.guessed,
        )
    if not header:
        raise ValueError(f"{name} is empty")


def _find_header(
    source: str, lines: list[str], choices: Choices, delimiter: str | None
) -> tuple[int, str]:
    """Return the line and the delimiter that name the most fields."""
    if not any(map(str.strip, lines)):
        raise ValueError(f"{source} is empty")
    check_width(source, 1 + max(lines[0].count(mark) for mark in delimiter or _DELIMITERS))
    if declared := re.match(r'"?sep=(.)"?\W*$', lines[0], re.IGNORECASE):
        delimiter = delimiter or declared[1]
    # Spaces are the last resort, since they would also split a title into words.
    tries = [delimiter] if delimiter else [_DELIMITERS, " "]
    # One field is enough in a log with no observations, and for a message on what is missing.
    for candidates, enough in [*((marks, 2) for marks in tries), (tries[0], 1)]:
        scores = {
            (at, mark): count_fields(_header_cells(line, mark), choices)
            for at, line in enumerate(lines)
            for mark in candidates
            if mark in line
        }
        if max(scores.values(), default=0) >= enough:
            at, mark = max(scores, key=scores.__getitem__)
            _check_above(source, lines, at, mark)
            return at, mark
    start = next(line for line in lines if line.strip()).strip()[:80]
    raise ValueError(
        f"{source}: found no header that names obs and reward; the file begins {start!r}. "
        "Add one, name its columns with the columns option, or pass delimiter or encoding"
    )


def _check_above(source: str, lines: list[str], at: int, delimiter: str) -> None:
    """Refuse to skip, as a title, what looks like a step."""
    for above, line in enumerate(lines[:at]):
        cells = [cell for cell in _cells(line, delimiter) if cell]
        if not line.startswith("#") and len(cells) >= 3 and _is_numbers(line, delimiter):
            raise ValueError(
                f"{source}, row {above + 1}: this looks like a step, but the header is below it, "
                f"in row {at + 1}; move the header up, or delete the row"
            )


def _is_numbers(line: str, delimiter: str) -> bool:
    cells = [cell for cell in _cells(line, delimiter) if cell]
    numbers = [re.fullmatch(r"(?i)[\[(+\-.]*\d[\d.,e+\-\s\])]*|true|false", c) for c in cells]
    return 3 * sum(map(bool, numbers)) > 2 * len(cells)


def _cells(line: str, delimiter: str) -> list[str]:
    try:
        cells = next(csv.reader([line.strip(" \n")], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        return []
    return [cell.strip() for cell in cells]


def _header_cells(line: str, delimiter: str) -> list[str]:
    # numpy.savetxt writes its header as a comment.
    return _cells(line.removeprefix("# "), delimiter)


def _split_plain(
    body: bytes, delimiter: str, width: int, episode: list[int], vectors: list[int]
) -> list[Cells] | None:
    """Let Arrow parse the numbers and flags too, if each column goes on as its first row does."""
    cells = io.BytesIO(body).readline().decode().rstrip("\n").split(delimiter)
    types = [
        next((kind for form, kind in _PLAIN.items() if re.fullmatch(form, cell)), pa.string())
        for cell in cells
    ]
    if len(types) != width:
        return None
    # As numbers, the labels 1.1 and 1.10 would be one, and so would 7 and 007.
    whole = [i for i in vectors if cells[i].isdigit()]
    codes = episode + whole * (len(whole) <= _FEW_COLUMNS)
    types = [pa.string() if i in codes else kind for i, kind in enumerate(types)]
    columns = _split_regular(body, delimiter, types, _THREAD_BLOCK)
    columns = columns and [_integers(c) if i in codes else c for i, c in enumerate(columns)]
    for column in columns or []:
        # Floats would merge large ids.
        if column.type == pa.float64() and (np.abs(np.asarray(column)) >= EXACT_INTEGERS).any():
            return None
    return columns


def _integers(cells: Cells) -> Cells:
    """Return text as integers if none has a leading zero, and otherwise as it is."""
    padded = pc.and_(pc.starts_with(cells, "0"), pc.greater(pc.binary_length(cells), 1))
    with suppress(pa.ArrowInvalid):
        cells[:PROBE].cast(pa.int64())  # Arrow is slow to fail on a long column.
        return cells if pc.any(padded).as_py() else cells.cast(pa.int64())
    return cells


def _split_regular(
    body: bytes, delimiter: str, types: list[Any], block_size: int
) -> list[Cells] | None:
    """Split quickly if each line is one row as wide as the header; otherwise return None."""
    if delimiter == " " and (b"  " in body or b"\n " in body or body.startswith(b" ")):
        return None
    has_quotes, names = b'"' in body, [str(i) for i in range(len(types))]
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(body),
            pyarrow.csv.ReadOptions(column_names=names, block_size=block_size),
            pyarrow.csv.ParseOptions(
                delimiter=delimiter,
                quote_char=has_quotes and '"',
                newlines_in_values=has_quotes,
                ignore_empty_lines=False,
            ),
            pyarrow.csv.ConvertOptions(
                column_types=dict(zip(names, types, strict=True)), null_values=[""]
            ),
        )
    except pa.ArrowInvalid:
        return None
    if not has_quotes:
        return list(table.columns)
    if len(table) != body.count(b"\n", 0, -1) + 1:
        return None
    return list(map(_unquoted, table.columns))


def _unquoted(cells: Cells) -> Cells:
    """Take off the quotes that Arrow leaves on a cell if there is a space before them."""
    if not is_text(cells) or first(pc.match_substring(cells, ' "')) < 0:
        return cells
    quoted = pc.match_substring_regex(cells, _SPACED_QUOTES)
    inside = pc.replace_substring(
        pc.replace_substring_regex(cells, _SPACED_QUOTES, r"\1"), '""', '"'
    )
    return pc.if_else(quoted, inside, cells)


def _split_irregular(
    source: str, body: str, delimiter: str, header: list[str], start: int
) -> tuple[list[Cells], list[int]]:
    """Split row by row, noting the line that each starts on."""
    stripped = (line.strip(" ") + "\n" for line in body.split("\n"))
    reader = csv.reader(stripped, delimiter=delimiter, skipinitialspace=True, strict=True)
    rows, lines, line = [], [], start
    limit = csv.field_size_limit(MAX_CELL)
    try:
        for cells in reader:
            if any(map(str.strip, cells)):
                rows.append(cells)
                lines.append(line)
            line = start + reader.line_num
    except csv.Error as error:
        problem = f"a quote is out of place ({error})"
        if "field limit" in str(error):
            problem = (
                f"a quote is not closed, or a cell is over the limit of {MAX_CELL:,} characters"
            )
        raise ValueError(f"{source}, row {line}: {problem}") from None
    finally:
        csv.field_size_limit(limit)

    # All rows may differ from the header by empty cells at the end, but if one row differs from
    # the rest, its values may have slid into the wrong columns.
    named = max(i for i, name in enumerate(header) if name) + 1
    widths = Counter(map(len, rows))
    width = len(header) if len(header) in widths else max(named, min(widths, default=0))
    for line, cells in zip(lines, rows, strict=True):
        if len(cells) != width or any(map(str.strip, cells[len(header) :])):
            if len(cells) < named:
                problem = f"the row ends before column {header[len(cells)]!r}"
            else:
                problem = f"the row does not end at column {header[named - 1]!r}"
            raise ValueError(
                f"{source}, row {line}: {problem}; it has {len(cells)} cells and the header "
                f"{len(header)}, when split at {delimiter!r}"
            )
    columns = range(min(width, len(header)))
    return [pa.array([cells[i] for cells in rows], pa.string()) for i in columns], lines
