"""The parts of a log: how the format of each is recognised, and which reader takes it."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from gtd_lpd._checks import check_choice, import_extra
from gtd_lpd.logs.formats.array_files import find_tensordict, read_hdf5, read_npz, read_tensordict
from gtd_lpd.logs.formats.arrays import flatten, read_arrays
from gtd_lpd.logs.formats.decode import COMPRESSIONS, open_bytes
from gtd_lpd.logs.formats.minari_datasets import open_dataset, read_dataset
from gtd_lpd.logs.options import Reading
from gtd_lpd.logs.raw import CHUNK_ROWS, FILE_EDGE, RawLog
from gtd_lpd.logs.steps.rows import check_shapes

if TYPE_CHECKING:
    from gtd_lpd.logs.tables.table import CellTable

# The options that apply to only some formats.
FORMATS = {
    "text": ("labels", "decimal", "encoding", "delimiter"),
    "JSON Lines": ("labels", "decimal", "encoding"),
    **dict.fromkeys(("Parquet", "Feather"), ("labels", "decimal")),
    **dict.fromkeys(("DataFrame", "table", "dict", "records"), ("labels", "decimal")),
    **dict.fromkeys(("NPZ", "HDF5", "TensorDict"), ("labels",)),
    "Minari": (),
}
_SUFFIXES = {
    **dict.fromkeys((".csv", ".tsv", ".txt"), "text"),
    **dict.fromkeys((".jsonl", ".ndjson", ".json"), "JSON Lines"),
    **dict.fromkeys((".parquet", ".pq"), "Parquet"),
    **dict.fromkeys((".feather", ".arrow", ".ipc"), "Feather"),
    **dict.fromkeys((".hdf5", ".h5"), "HDF5"),
    ".npz": "NPZ",
}
_MAGIC = {
    b"PAR1": "Parquet",
    b"ARROW1": "Feather",
    b"\xff\xff\xff\xff": "Feather",
    b"\x89HDF": "HDF5",
}
_BYTES_A_ROW = 50  # a guess, which only shares out the work


@dataclass(frozen=True)
class LogPart:
    """A file, some row groups of one, or an object.

    Attributes
    ----------
    place
        An absolute path, or the object.
    size
        Roughly how many rows it has.
    constants
        The columns that its folders' names give.
    alone, last
        Whether the log has no other file, and whether the file has no later part.
    """

    kind: str
    place: Any
    name: str
    size: int = 0
    groups: range = range(0)
    constants: Mapping[str, str | None] = field(default_factory=dict)
    alone: bool = True
    last: bool = True

    def read(self, reading: Reading) -> Iterator[RawLog]:
        """Yield the rows, some thousands at a time."""
        held = None
        for log in filter(len, self._logs(reading)):
            check_shapes(log)
            if self.alone:
                yield log
                continue
            if held:
                yield held
            held = log
        if held:
            edges = held.fields["edge"]
            edges[-1] = max(edges[-1], FILE_EDGE * self.last)
            yield held

    def _logs(self, reading: Reading) -> Iterable[RawLog]:
        if self.kind in ("NPZ", "HDF5"):
            read = read_npz if self.kind == "NPZ" else read_hdf5
            return read(self.place, self.name, reading, alone=self.alone)
        if self.kind == "TensorDict":
            return read_tensordict(find_tensordict(self.place) or self.place, self.name, reading)
        if self.kind == "dict":
            return read_arrays(flatten(self.place), self.name, reading)
        if self.kind == "Minari":
            is_folder = isinstance(self.place, Path)
            return read_dataset(open_dataset(self.place) if is_folder else self.place, reading)
        pa = _arrow(self.kind)
        from gtd_lpd.logs.tables.table import read_table

        def completed(table: CellTable) -> CellTable:
            new = {key: text for key, text in self.constants.items() if key not in table.header}
            columns = [
                pa.repeat(pa.scalar(text, pa.string()), len(table.rows)) for text in new.values()
            ]
            return replace(table, header=[*table.header, *new], columns=[*table.columns, *columns])

        return (read_table(completed(table), reading) for table in self._tables(reading))

    def _tables(self, reading: Reading) -> Iterable[CellTable]:
        from gtd_lpd.logs.formats import jsonl, text, typed

        arguments = (self.place, self.name, reading)
        if self.kind == "Parquet":
            return typed.open_parquet(*arguments, self.groups, list(self.constants))
        if self.kind == "DataFrame":
            return [typed.open_frame(*arguments)]
        if self.kind == "records":
            return [
                typed.from_arrow(_arrow(self.kind).table(typed.by_key(self.place)), self.name, 0)
            ]
        if self.kind == "table":
            return [typed.open_table(self.place, self.name)]
        readers = {"text": text.open_text, "JSON Lines": jsonl.open_json_lines}
        return readers.get(self.kind, typed.open_feather)(*arguments)


def kind_of(path: Path) -> str:
    """Return the format of a file or a dataset's folder that the user has named."""
    if path.is_dir():
        return "TensorDict" if find_tensordict(path) else "Minari"
    if kind := named_kind(path):
        return kind
    compressed = path.suffix.lower() in COMPRESSIONS.values()
    if compressed or not path.suffix or has_log_suffix(path):
        return sniff(path, str(path))
    return check_choice(f"the suffix of {path}", path.suffix.lower(), _SUFFIXES)


def named_kind(path: Path) -> str | None:
    """Return the format that a file's suffix names."""
    if path.suffix.lower() not in COMPRESSIONS.values():
        return _SUFFIXES.get(path.suffix.lower())
    inner = _SUFFIXES.get(Path(path.stem).suffix.lower())
    return inner if inner in ("text", "JSON Lines", "Parquet") else None  # as pandas names it


def has_log_suffix(path: Path) -> bool:
    """Say whether any suffix is a format's, as in log.csv.1."""
    return any(suffix.lower() in _SUFFIXES for suffix in path.suffixes)


def sniff(path: Path, name: str) -> str:
    """Return the format that a file's first bytes show."""
    with path.open("rb") as file:
        start = file.read(256)
    if start.startswith(b"PK") and b".npy" in start:
        return "NPZ"
    if kind := next((kind for magic, kind in _MAGIC.items() if start.startswith(magic)), None):
        return kind
    with open_bytes(path, name) as file:
        is_json = file.read(256).lstrip(b"\xef\xbb\xbf\xff\xfe\0 \t\r\n").startswith(b"{")
    return "JSON Lines" if is_json else "text"


def split(part: LogPart) -> list[LogPart]:
    """Return the parts of a whole file, with their sizes: itself, or its row groups."""
    if not isinstance(part.place, Path):
        return [part]
    whole = replace(part, size=part.place.stat().st_size // _BYTES_A_ROW + 1)
    if part.kind != "Parquet":
        return [whole]
    _arrow(part.kind)
    from gtd_lpd.logs.formats.typed import row_groups

    parts: list[LogPart] = []
    for i, count in enumerate(row_groups(part.place, part.name)):
        # Opening a file has a cost, so small row groups go together.
        if parts and parts[-1].size < CHUNK_ROWS:
            last = parts.pop()
            parts.append(
                replace(last, size=last.size + count, groups=range(last.groups.start, i + 1))
            )
        else:
            parts.append(replace(whole, size=count, groups=range(i, i + 1)))
    parts = [part for part in parts if part.size]
    return [replace(part, last=part is parts[-1]) for part in parts]


def _arrow(kind: str) -> Any:
    return import_extra("pyarrow", extra="logs", purpose=f"reading a {kind} log")
