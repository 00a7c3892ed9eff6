"""Delimited text: decoding it, finding its header and splitting it into cells."""

from __future__ import annotations

import codecs
import csv
import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

import pyarrow as pa
import pyarrow.csv

from gtd_lpd.data.logs.columns import Choices, count_fields
from gtd_lpd.data.logs.numbers import Cells
from gtd_lpd.data.logs.tables import Table

# UTF-32 comes first, as its little-endian mark begins with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_DELIMITERS = ",\t;|"
_HEADER_WITHIN = 100


def open_text(path: Path, choices: Choices, encoding: str | None, delimiter: str | None) -> Table:
    """Read a CSV or TSV file as strings, numbering rows by their line in the file."""
    text = _decode(path, encoding)
    if "\r" in text:
        text = text.replace("\r\n", "\n").replace("\r", "\n")
    top = [
        line[0] for _, line in zip(range(_HEADER_WITHIN), re.finditer(".*\n?", text), strict=False)
    ]
    at, delimiter = _find_header(path, top, choices, delimiter)
    header = _header_cells(top[at], delimiter)
    body = text[sum(map(len, top[: at + 1])) :].rstrip("\n\x1a")
    del text

    columns = _split_regular(body, delimiter, len(header))
    lines: Sequence[int]
    if columns is None:
        columns, lines = _split_irregular(path, body, delimiter, header, start=at + 2)
    else:
        lines = range(at + 2, at + 2 + len(columns[0]))
    return Table(
        str(path),
        header[: len(columns)],
        columns,
        lambda row: f"row {lines[row]}",
        decimal_point=delimiter in ", ",
    )


def _decode(path: Path, encoding: str | None) -> str:
    raw = path.read_bytes()
    encoding = encoding or next((name for bom, name in _MARKS.items() if raw.startswith(bom)), None)
    # With no mark, UTF-16 still shows: every other byte of ASCII text is zero.
    for name, half in (("utf-16-le", raw[1:400:2]), ("utf-16-be", raw[0:400:2])):
        if encoding is None and 2 * half.count(0) > len(half):
            encoding = name
    try:
        return raw.decode(encoding or "utf-8").lstrip("\ufeff")
    except UnicodeDecodeError as error:
        if encoding is not None:
            row = len(re.findall("\r\n?|\n", raw[: error.start].decode(encoding, "replace"))) + 1
            raise ValueError(
                f"{path}, row {row}: this is not {encoding} text ({error.reason}); "
                "pass the file's encoding"
            ) from None
    # Legacy code pages agree on ASCII, so the choice among them cannot change a number.
    strays = {0xDC00 + b: bytes([b]).decode("cp1252", "ignore") or chr(b) for b in range(128, 256)}
    text = raw.decode("utf-8-sig", "surrogateescape")
    return re.sub("[\udc80-\udcff]+", lambda run: run[0].translate(strays), text)


def _find_header(
    path: Path, lines: list[str], choices: Choices, delimiter: str | None
) -> tuple[int, str]:
    """Return the line and the delimiter that name the most fields."""
    if not any(map(str.strip, lines)):
        raise ValueError(f"{path} is empty")
    if declared := re.match(r'"?sep=(.)"?\W*$', lines[0], re.IGNORECASE):
        delimiter = delimiter or declared[1]
    # Spaces are the last resort, since they would also split a title into words.
    for candidates in [delimiter] if delimiter else [_DELIMITERS, " "]:
        scores = {
            (at, mark): count_fields(_header_cells(line, mark), choices)
            for at, line in enumerate(lines)
            for mark in candidates
            if mark in line
        }
        if max(scores.values(), default=0) >= 2:
            at, mark = max(scores, key=scores.__getitem__)
            _check_above(path, lines, at, mark)
            return at, mark
    start = next(line for line in lines if line.strip()).strip()[:80]
    raise ValueError(
        f"{path}: found no header that names obs, action and reward; the file begins {start!r}. "
        "Add one, or pass columns, delimiter or encoding"
    )


def _check_above(path: Path, lines: list[str], at: int, delimiter: str) -> None:
    """Refuse to skip, as a title, what looks like a step."""
    for above, line in enumerate(lines[:at]):
        cells = [cell for cell in _cells(line, delimiter) if cell]
        if not line.startswith("#") and len(cells) >= 3 and _is_numbers(line, delimiter):
            raise ValueError(
                f"{path}, row {above + 1}: this looks like a step, but the header is below it, "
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


def _split_regular(body: str, delimiter: str, width: int) -> list[Cells] | None:
    """Split quickly if each line is one row as wide as the header; otherwise return None."""
    if delimiter == " " and ("  " in body or "\n " in body or body.startswith(" ")):
        return None
    names = [str(i) for i in range(width)]
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(body.encode()),
            pyarrow.csv.ReadOptions(column_names=names, use_threads=False, block_size=1 << 24),
            pyarrow.csv.ParseOptions(
                delimiter=delimiter, newlines_in_values=True, ignore_empty_lines=False
            ),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
        )
    except pa.ArrowInvalid:
        return None
    return list(table.columns) if len(table) == body.count("\n") + 1 else None


def _split_irregular(
    path: Path, body: str, delimiter: str, header: list[str], start: int
) -> tuple[list[Cells], list[int]]:
    """Split row by row, noting the line that each starts on."""
    source = (line.strip(" ") + "\n" for line in body.split("\n"))
    reader = csv.reader(source, delimiter=delimiter, skipinitialspace=True, strict=True)
    rows, lines, line = [], [], start
    try:
        for cells in reader:
            if any(map(str.strip, cells)):
                rows.append(cells)
                lines.append(line)
            line = start + reader.line_num
    except csv.Error as error:
        raise ValueError(f"{path}, row {line}: a quote is out of place ({error})") from None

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
                f"{path}, row {line}: {problem}; it has {len(cells)} cells and the header "
                f"{len(header)}, when split at {delimiter!r}"
            )
    columns = range(min(width, len(header)))
    return [pa.array([cells[i] for cells in rows], pa.string()) for i in columns], lines
