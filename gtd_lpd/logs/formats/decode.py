"""From a text file's bytes to blocks of whole lines, however it is compressed and encoded."""

from __future__ import annotations

import bz2
import codecs
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from gtd_lpd.data.archive import MAX_EXPANSION
from gtd_lpd.logs.raw import CHUNK_BYTES, MAX_CELL

MAX_ROW = 2**24  # characters, so that a file with no line ends is not held whole
_SMALL = 2**25  # bytes; a file may expand to this whatever its size

COMPRESSIONS = {
    b"\x1f\x8b": ".gz",
    b"BZh91AY": ".bz2",
    b"\xfd7zXZ": ".xz",
    b"\x28\xb5\x2f\xfd": ".zst",
    b"PK\x03\x04": ".zip",
}
# UTF-32 comes first, as its little-endian mark begins with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_SNIFFED = 400  # bytes that show whether a file is UTF-16
_UNDECODED = "[\udc80-\udcff]+"
_CP1252 = {0xDC00 + b: bytes([b]).decode("cp1252", "ignore") or chr(b) for b in range(128, 256)}
codecs.register_error("gtd_lpd.mark", lambda error: ("\udcff", error.end))


@dataclass(frozen=True)
class Block:
    """Whole lines in UTF-8, the number of the first, and whether their encoding is a guess."""

    raw: bytes
    line: int
    guessed: bool


@contextmanager
def open_bytes(path: Path, name: str) -> Iterator[Any]:
    """Yield a file's content, decompressed."""
    with path.open("rb") as file:
        start = file.read(max(map(len, COMPRESSIONS)))
    named = path.suffix.lower() if path.suffix.lower() == ".bz2" else None
    kind = next((kind for magic, kind in COMPRESSIONS.items() if start.startswith(magic)), named)
    damage = (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, RuntimeError)
    try:
        with ExitStack() as stack:
            yield stack.enter_context(_decompressed(path, name, kind, stack))
    except damage as error:
        if kind is None:
            raise
        raise ValueError(f"{name} is damaged or cut short: {error}") from None


def _decompressed(path: Path, name: str, kind: str | None, stack: ExitStack) -> Any:
    if kind == ".zst":
        import pyarrow as pa

        return io.BufferedReader(pa.input_stream(str(path), compression="zstd"))
    if kind == ".zip":
        archive = stack.enter_context(zipfile.ZipFile(path))
        members = [m for m in archive.namelist() if not re.search(r"/$|(^|/)(\.|__MACOSX)", m)]
        if len(members) != 1:
            raise ValueError(f"{name} holds {len(members)} files, not one; unpack it to a folder")
        return archive.open(members[0])
    openers: dict[str | None, Any] = {".gz": gzip.open, ".bz2": bz2.open, ".xz": lzma.open}
    return openers.get(kind, open)(path, "rb")


def read_blocks(path: Path, name: str, encoding: str | None, *, quoted: bool) -> Iterator[Block]:
    """Yield a file's lines. `quoted` keeps a cell in quotes whole."""
    if encoding is None:
        with open_bytes(path, name) as file:
            encoding = _shown_encoding(file.read(_SNIFFED))
    decoder = encoding and codecs.getincrementaldecoder(encoding)("gtd_lpd.mark")
    line, rest, room = 1, b"", max(_SMALL, MAX_EXPANSION * path.stat().st_size)
    with open_bytes(path, name) as file:
        while (read := file.read(CHUNK_BYTES)) or rest or (decoder and decoder.getstate()[0]):
            read += file.readline(MAX_CELL)  # Usually leaves no rest, which saves two copies.
            if (room := room - len(read)) < 0:
                raise ValueError(
                    f"{name} expands over the limit of {MAX_EXPANSION} times its size; if you "
                    "trust it, decompress it first"
                )
            if decoder:
                rest += decoder.decode(read, not read).encode("utf-8", "surrogateescape")
            else:
                rest += read
            end = _last_line_end(rest, quoted) if len(read) >= CHUNK_BYTES else len(rest)
            raw, rest = rest[:end], rest[end:]
            if b"\r" in raw:
                raw = raw.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
            if raw:
                yield _as_utf8(raw, line, name, encoding)
            line += int(np.count_nonzero(np.frombuffer(raw, np.uint8) == ord("\n")))
            if len(rest) > MAX_ROW:
                raise ValueError(f"{name}, row {line}: over the limit of {MAX_ROW:,} characters")


def _shown_encoding(start: bytes) -> str | None:
    if marked := next((name for mark, name in _MARKS.items() if start.startswith(mark)), None):
        return marked
    # With no mark, UTF-16 still shows: every other byte of ASCII text is zero.
    halves = {"utf-16-le": start[1::2], "utf-16-be": start[::2]}
    return next((name for name, half in halves.items() if 2 * half.count(0) > len(half)), None)


def _last_line_end(raw: bytes, quoted: bool) -> int:
    # A final carriage return may be half of a line ending.
    end = last = raw.rfind(b"\n") + 1 or raw.rfind(b"\r", 0, -1) + 1
    is_open = quoted and b'"' in raw and raw.count(b'"', 0, end) % 2
    while is_open and last - end < MAX_CELL:
        start = raw.rfind(raw[last - 1 : last], 0, raw.rfind(b'"', 0, end)) + 1
        is_open, end = not raw.count(b'"', start, end) % 2, start
    # A quote that far back opens no cell, but is a stray one, as in 5".
    return end if last - end < MAX_CELL else last


def _as_utf8(raw: bytes, line: int, name: str, encoding: str | None) -> Block:
    if raw.isascii():
        return Block(raw, line, guessed=False)
    text = raw.decode("utf-8", "surrogateescape").lstrip("\ufeff")
    if (bad := re.search(_UNDECODED, text)) and encoding is not None:
        row = line + text.count("\n", 0, bad.start())
        raise ValueError(f"{name}, row {row}: this is not {encoding} text; pass encoding")
    # Legacy code pages agree on ASCII, so the choice among them cannot change a number.
    text = re.sub(_UNDECODED, lambda run: run[0].translate(_CP1252), text)
    return Block(text.encode(), line, guessed=bool(bad))
