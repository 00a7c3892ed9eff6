"""What a user names as a log: its files, and the parts that can each be read alone."""

from __future__ import annotations

import glob
import os
import re
import shutil
import sys
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass, field, replace
from itertools import islice
from pathlib import Path
from typing import Any, cast
from urllib.parse import unquote

import numpy as np

from gtd_lpd._text import printable
from gtd_lpd.data.names import listed
from gtd_lpd.logs.columns import natural
from gtd_lpd.logs.formats.array_files import find_tensordict
from gtd_lpd.logs.formats.minari_datasets import find_dataset, is_dataset
from gtd_lpd.logs.options import Reading
from gtd_lpd.logs.parts import FORMATS, LogPart, has_log_suffix, kind_of, named_kind, sniff, split
from gtd_lpd.logs.raw import AmbiguousDecimal, RawLog, aligned
from gtd_lpd.logs.steps.conventions import end_parts, settle

# Beside a log's parts, these are more likely to describe it.
_NOTES, _NOTE_FOLDERS = (".txt", ".json"), {"meta", "metadata"}
_UNREADABLE = (".xlsx", ".xls", ".ods", ".pkl", ".pickle", ".npy", ".pt")  # but may hold steps
_NO_LOGS = (".crc", ".mp4", ".png", ".jpg", ".jpeg", ".pdf", ".md", ".py", ".yaml", ".ipynb")
_NULL = "__HIVE_DEFAULT_PARTITION__"
_MOST_TRIED = 100  # files that are opened to see if they hold steps


@dataclass(frozen=True)
class LogSource:
    """A log that is not read yet.

    Attributes
    ----------
    local
        Whether workers cannot reach it.
    doubts, remarks
        About its files, as in a `RawLog`.
    example
        Once it is `settled`, a row whose columns all the others must have.
    """

    name: str
    parts: Sequence[LogPart]
    reading: Reading
    local: bool = False
    doubts: Mapping[str, str] = field(default_factory=dict)
    remarks: Mapping[str, str] = field(default_factory=dict)
    example: RawLog | None = None

    @property
    def in_memory(self) -> bool:
        return not any(isinstance(part.place, Path) for part in self.parts)

    def logs(self, parts: Sequence[LogPart] | None = None) -> Iterator[RawLog]:
        """Yield the rows of these parts, or of all, some thousands at a time."""
        for part in self.parts if parts is None else parts:
            for log in self._read(part):
                log.source = self.name
                log.doubts |= {k: printable(f"{self.name}: {v}") for k, v in self.doubts.items()}
                log.remarks |= self.remarks
                yield log if self.example is None else self.conformed(log)

    def settled(self, log: RawLog) -> LogSource:
        """Return the source with the convention that its first rows show."""
        reading = replace(self.reading, convention=settle(log, self.reading))
        return replace(self, reading=reading, example=log[np.zeros(1, int)])

    def conformed(self, log: RawLog) -> RawLog:
        """Return some rows of a settled source, in its columns and with its parts' ends."""
        assert self.example is not None
        return end_parts(aligned(log, self.example), self.reading.convention)

    def _read(self, part: LogPart) -> Iterator[RawLog]:
        done = 0
        try:
            for log in part.read(self.reading):
                done += 1
                yield log
        except AmbiguousDecimal:
            if not (mark := next(filter(None, map(self._decimal_mark, self.parts)), None)):
                raise
            self.reading.shown.decimal = mark
            yield from islice(part.read(self.reading), done, None)

    def _decimal_mark(self, part: LogPart) -> str | None:
        with suppress(AmbiguousDecimal):
            return next(filter(None, (log.decimal for log in part.read(self.reading))), None)
        return None


@contextmanager
def open_source(source: Any, reading: Reading) -> Iterator[LogSource]:
    """Yield a source, having checked that it is there and that the options fit it."""
    with ExitStack() as stack:
        local, listing = True, _Listing()
        if found := _in_memory(source):
            kind, name = found
            wholes = [LogPart(kind, source, name)]
        elif stream := _stream(source, stack):
            # A copy, since a long log is read twice and some formats are read from the end.
            copy, name = Path(stack.enter_context(tempfile.TemporaryDirectory())) / "log", stream[1]
            with copy.open("wb") as file:
                shutil.copyfileobj(stream[0], file)
            wholes = [LogPart(sniff(copy, name), copy, name)]
        else:
            (name, wholes), local = _on_disk(source, listing), False
        kinds = {part.kind for part in wholes}
        for option in "labels", "encoding", "delimiter", "decimal":
            if getattr(reading, option) and not any(option in FORMATS[kind] for kind in kinds):
                raise ValueError(f"{option} does not apply to a {min(kinds)} source; leave it out")
        parts = [part for whole in wholes for part in split(whole)]
        yield LogSource(name, parts, reading, local, listing.doubts(reading), listing.remarks())


def _in_memory(source: Any) -> tuple[str, str] | None:
    """Return the kind and the name of an object that holds a log."""
    # There can be no such object unless its library is loaded.
    if isinstance(source, getattr(sys.modules.get("pandas"), "DataFrame", ())):
        return "DataFrame", "the DataFrame"
    if isinstance(source, getattr(sys.modules.get("minari"), "MinariDataset", ())):
        return "Minari", f"Minari dataset {cast(Any, source).id}"
    if isinstance(source, list) and source and all(isinstance(row, Mapping) for row in source):
        return "records", "the list"
    if isinstance(source, Mapping):
        return "dict", "the dict"
    if any(hasattr(source, name) for name in ("__arrow_c_stream__", "to_table", "collect_schema")):
        return "table", "the table"
    return None


def _stream(source: Any, stack: ExitStack) -> tuple[Any, str] | None:
    """Return the bytes and the name of a source that can be read only once."""
    if isinstance(source, str) and source == "-":
        source = sys.stdin
    if hasattr(source, "read"):
        name = "standard input" if source is sys.stdin else "the stream"
        source = getattr(source, "buffer", source)
        return (source if isinstance(source.read(0), bytes) else _Encoded(source)), name
    if isinstance(source, str | os.PathLike) and Path(source).is_fifo():
        return stack.enter_context(Path(source).open("rb")), str(source)
    return None


@dataclass
class _Encoded:
    text: Any

    def read(self, size: int) -> bytes:
        return bytes(self.text.read(size).encode())


def _on_disk(source: Any, listing: _Listing) -> tuple[str, list[LogPart]]:
    entries = source if isinstance(source, list | tuple) else [source]
    if not entries or not all(isinstance(entry, str | os.PathLike) for entry in entries):
        raise TypeError(
            "source must be a path, a list of paths, a table, a dict of arrays, or a Minari "
            f"dataset or its id, got {type(source).__name__}"
        )
    for entry in entries:
        _add_files(entry, listing)
    files, alone = listing.files, len(listing.files) == 1
    if len({path.resolve() for path, _ in files}) < len(files):
        raise ValueError("a file is named twice, so its steps would count twice")
    parts = [
        LogPart(kind_of(p), p.absolute(), str(p), constants=keys, alone=alone) for p, keys in files
    ]
    name = str(entries[0]) + (f" and {len(entries) - 1:,} more" if len(entries) > 1 else "")
    return name, parts


def _add_files(entry: Any, listing: _Listing, folders: Sequence[str] = ()) -> None:
    """Add what an entry names. `folders` are those that a pattern found on the way to it."""
    path = Path(entry).expanduser()
    if path.is_dir() and not (is_dataset(path) or find_tensordict(path)):
        start = len(listing.files)
        listing.add_folder(path)
        for _, columns in listing.files[start:]:
            columns |= _partitions(folders)
    elif path.exists():
        listing.files.append((path, _partitions(folders[:-1])))
    elif isinstance(entry, str) and re.fullmatch(r"([-\w]+/)*[-\w]+-v\d+", entry):
        listing.files.append((find_dataset(entry), {}))
    elif found := sorted(glob.glob(str(path), recursive=True), key=natural):
        for match in map(Path, found):
            _add_files(match, listing, [name for name in match.parts if name not in path.parts])
    else:
        raise FileNotFoundError(f"there is no file {entry}")


@dataclass
class _Listing:
    """Files, each with the columns that its folders name; and those that were passed over."""

    files: list[tuple[Path, dict[str, str | None]]] = field(default_factory=list)
    passed: dict[Path, str] = field(default_factory=dict)

    def add_folder(self, folder: Path) -> None:
        """Take in a folder's files, in order of name."""
        inside = sorted(_walk(folder), key=lambda path: natural(path.as_posix()))
        logs = [p for p in inside if named_kind(p) and not _set_aside(p)]
        logs = [p for p in logs if not _NOTE_FOLDERS & set(p.parts)] or logs
        logs = [p for p in logs if p.suffix.lower() not in _NOTES] or logs
        if not logs:
            raise ValueError(f"{folder} is a folder, but has no log files and is no Minari dataset")
        if len(kinds := {kind_of(folder / path) for path in logs}) > 1:
            raise ValueError(
                f"{folder} has files of several formats ({', '.join(sorted(kinds))}); choose with "
                f"a pattern, such as {folder / '**' / ('*' + logs[0].suffix)}"
            )
        self.files += [(folder / path, _partitions(path.parent.parts)) for path in logs]
        taken = set(logs)
        self.passed |= {folder / path: str(path) for path in inside if path not in taken}

    def doubts(self, reading: Reading) -> dict[str, str]:
        """Return a warning if any file that was passed over may hold steps."""
        suspects = [path for path in self.passed if _may_hold_data(path)]
        found = [p for i, p in enumerate(suspects) if i >= _MOST_TRIED or _is_log(p, reading)]
        text = (
            f"left out {listed([self.passed[path] for path in found])}, which may hold steps too. "
            "To choose the files yourself, give a list of them or a pattern"
        )
        return {"files": text} if found else {}

    def remarks(self) -> dict[str, str]:
        """Name all that were passed over."""
        text = f"These files were not read: {listed(list(self.passed.values()))}."
        return {"files": text} if self.passed else {}


def _partitions(folders: Any) -> dict[str, str | None]:
    """Return the columns that Spark, Arrow and pandas move into folder names, as in episode=3."""
    pairs = (name.split("=", 1) for name in folders if "=" in name)
    return {unquote(key): None if text == _NULL else unquote(text) for key, text in pairs}


def _walk(folder: Path) -> list[Path]:
    """Return the files under a folder and its linked folders, each only once."""
    found, seen = dict[Path, Path](), set()
    for parent, folders, names in os.walk(folder, followlinks=True):
        seen.add(Path(parent).resolve())
        folders[:] = sorted(n for n in folders if Path(parent, n).resolve() not in seen)
        for path in (Path(parent, name) for name in names):
            if path.resolve() not in found or not path.is_symlink():
                found[path.resolve()] = path.relative_to(folder)
    return list(found.values())


def _set_aside(path: Path) -> bool:
    return any(name.startswith((".", "_", "~$")) and "=" not in name for name in path.parts)


def _may_hold_data(path: Path) -> bool:
    # Editors and operating systems keep their copies so.
    copy = path.parent.name.startswith(".ipynb") or path.name.startswith(("._", "~$", ".~"))
    empty = not path.is_file() or not path.stat().st_size
    return not (copy or empty or path.suffix.lower() in _NO_LOGS)


def _is_log(path: Path, reading: Reading) -> bool:
    if path.suffix.lower() in _UNREADABLE or (has_log_suffix(path) and not named_kind(path)):
        return True
    with suppress(ValueError, OSError):
        kind = named_kind(path) or sniff(path, path.name)
        part = LogPart(
            kind, path, path.name, groups=range(1), constants=_partitions(path.parent.parts)
        )
        with closing(cast(Any, part.read(reading))) as logs:
            return any(logs)
    # A log that is damaged must not pass for a note.
    return (
        bool(named_kind(path)) and path.suffix.lower() not in _NOTES and _set_aside(Path(path.name))
    )
