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

from gtd_lpd.data.archive import MAX_EXPANSION
from gtd_lpd.data.logs.log import CHUNK_BYTES

MAX_CELL = 2**20  # characters; an Atari frame, written out, takes half of that
MAX_ROW = 2**24
MAX_NESTING = 32  # NumPy's arrays have long had at most this many axes
_SMALL = 2**25  # characters; a file may expand to this whatever its size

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
_SNIFFED = 400  # bytes
_UNDECODED = "[\udc80-\udcff]+"
_CP1252 = {0xDC00 + b: bytes([b]).decode("cp1252", "ignore") or chr(b) for b in range(128, 256)}
codecs.register_error("gtd_lpd.mark", lambda error: ("\udc80", error.end))


@dataclass(frozen=True)
class Block:
    """Whole lines, the number of the first, and whether their encoding is a guess."""

    text: str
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
    """Yield a file's text, with any line ending as "\\n". `quoted` keeps quoted cells whole."""
    if encoding is None:
        with open_bytes(path, name) as file:
            encoding = _shown_encoding(file.read(_SNIFFED))
    line, room = 1, max(_SMALL, MAX_EXPANSION * path.stat().st_size)
    errors = "gtd_lpd.mark" if encoding else "surrogateescape"
    with open_bytes(path, name) as raw, io.TextIOWrapper(raw, encoding or "utf-8", errors) as file:
        while text := file.read(CHUNK_BYTES):
            rest = file.readline(MAX_ROW)
            if len(rest) == MAX_ROW:
                row = line + text.count("\n")
                raise ValueError(f"{name}, row {row}: over the limit of {MAX_ROW:,} characters")
            text += rest
            if quoted and '"' in text and text.count('"') % 2:
                text += _to_closing_quote(file)
            if (room := room - len(text)) < 0:
                raise ValueError(
                    f"{name} expands over the limit of {MAX_EXPANSION} times its size; if you "
                    "trust it, decompress it first"
                )
            yield _mended(text.lstrip("\ufeff") if line == 1 else text, line, name, encoding)
            line += text.count("\n")


def _shown_encoding(start: bytes) -> str | None:
    if marked := next((name for mark, name in _MARKS.items() if start.startswith(mark)), None):
        return marked
    # With no mark, UTF-16 still shows: every other byte of ASCII text is zero.
    halves = {"utf-16-le": start[1::2], "utf-16-be": start[::2]}
    return next((name for name, half in halves.items() if 2 * half.count(0) > len(half)), None)


def _to_closing_quote(file: Any) -> str:
    lines, room = [], MAX_CELL
    while room > 0 and (line := file.readline(MAX_ROW)):
        lines.append(line)
        room = 0 if line.count('"') % 2 else room - len(line)
    return "".join(lines)


def _mended(text: str, line: int, name: str, encoding: str | None) -> Block:
    if text.isascii() or not (bad := re.search(_UNDECODED, text)):
        return Block(text, line, guessed=False)
    if encoding is not None:
        row = line + text.count("\n", 0, bad.start())
        raise ValueError(f"{name}, row {row}: this is not {encoding} text; pass encoding")
    # Legacy code pages agree on ASCII, so the choice among them cannot change a number.
    return Block(re.sub(_UNDECODED, lambda run: run[0].translate(_CP1252), text), line, True)
