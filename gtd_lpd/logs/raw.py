"""A log as numbers that still know where they came from, and how its parts are joined."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gtd_lpd._arrays import flat
from gtd_lpd._text import printable
from gtd_lpd.data.continuity import EXACT_INTEGERS, Mask
from gtd_lpd.data.labels import Labels, as_strings, recode, unite
from gtd_lpd.data.layout import Layout
from gtd_lpd.data.names import CLOCKS, VECTORS, listed, places
from gtd_lpd.data.transitions import joined_spare

# A reader takes this many rows at a time, or fewer if they would pass this many bytes.
CHUNK_ROWS = 2**16
CHUNK_BYTES = 2**23
MAX_CELL = 2**20  # characters; an Atari frame, written out, takes half of that
MAX_NESTING = 32  # NumPy's arrays have long had at most this many axes
WIDEST_UNASKED = 64  # numbers in a cell of an unused column that is kept in case it is wanted
LABELS_HINT = "if this column holds names, pass labels=[{!r}]"
# These are flags in a column of flags, and labels in a column of states.
YES, NO = ("t", "yes", "y"), ("f", "no", "n")
FILE_EDGE, INNER_EDGE = 1, 2  # a file's last row, and that of a group or a row of lists in one
_LISTED = 5  # places in a warning


@dataclass(frozen=True)
class Origin:
    """A file or an object, and how to say where one of its rows is."""

    name: str
    locate: Callable[[int], str] = "row {}".format


@dataclass
class RawLog:
    """What every reader makes of some rows, before they are joined into episodes.

    Attributes
    ----------
    source
        What warnings call the log.
    origins, rows : (n,) arrays
        Each row's `Origin`, and its number there.
    fields
        One array a field, with NaN for an empty cell, and integers or strings for "episode". Some
        fields come from no column: "reset" marks an episode's last row, "seam" an env's and "edge"
        a part's, and "closing" a row that is only a final observation.
    headers
        The log's names for a field: one in all, or one for each of its scalars.
    labels
        The words of each field that has any.
    stated
        The columns that are known to hold words, whatever those look like.
    previous, ignored
        The fields that are named as leading to their row, and the columns that are not used.
    spare
        Some of those, as numbers or strings: see `Reading.spare`.
    untyped
        The fields in which 1 and 1.0 cannot be told apart, as in text.
    layouts
        Of "obs" and "action", where the format records them.
    decimal
        The decimal mark, if the cells prove it.
    doubts, remarks
        What the user must be warned of, and what a description says besides, by kind.
    """

    source: str
    origins: NDArray[np.object_]
    rows: NDArray[np.int64]
    fields: dict[str, NDArray[Any]] = field(default_factory=dict)
    headers: dict[str, list[str]] = field(default_factory=dict)
    labels: dict[str, Labels] = field(default_factory=dict)
    stated: set[str] = field(default_factory=set)
    previous: tuple[str, ...] = ()
    ignored: tuple[str, ...] = ()
    spare: dict[str, NDArray[Any]] = field(default_factory=dict)
    untyped: set[str] = field(default_factory=set)
    layouts: dict[str, Layout] = field(default_factory=dict)
    decimal: str | None = None
    doubts: dict[str, str] = field(default_factory=dict)
    remarks: dict[str, str] = field(default_factory=dict)

    @classmethod
    def of(cls, origin: Origin, rows: NDArray[np.int64]) -> RawLog:
        """Start a log of these rows."""
        origins = np.broadcast_to(np.array(origin, dtype=object), len(rows))
        return cls(origin.name, origins, rows, {"edge": np.zeros(len(rows), np.int8)})

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, rows: Any) -> RawLog:
        return replace(
            self,
            origins=self.origins[rows],
            rows=self.rows[rows],
            fields={name: values[rows] for name, values in self.fields.items()},
            spare={name: values[rows] for name, values in self.spare.items()},
            doubts=dict(self.doubts),
            remarks=dict(self.remarks),
        )

    @property
    def n_bytes(self) -> int:
        return sum(values.nbytes for values in self.fields.values())

    def flag(self, name: str) -> Mask:
        """Return where a flag is set, which is nowhere if the log lacks it."""
        if name not in self.fields:
            return np.zeros(len(self), dtype=bool)
        return np.asarray(flat(self.fields[name])[:, 0] == 1)

    def locate(self, row: int) -> str:
        """Say where a row is, as the user would look for it."""
        origin = self.origins[row]
        place = origin.locate(int(self.rows[row]))
        return place if origin.name == self.source else f"{origin.name}, {place}"

    def some(self, rows: Mask, describe: Callable[[int], str] | None = None) -> str:
        """List the first few of these rows."""
        found = np.flatnonzero(rows)
        more = f" and {len(found) - _LISTED:,} more" if len(found) > _LISTED else ""
        return ", ".join(map(describe or self.locate, found[:_LISTED].tolist())) + more

    def episodes(self, rows: Mask) -> str:
        """Name the episodes that end at these rows."""
        if (labels := self.fields.get("episode")) is None:
            return self.some(rows, lambda row: f"the episode ending at {self.locate(row)}")
        return self.some(rows, lambda row: f"episode {labels[row]!s:.60} ({self.locate(row)})")

    def error(self, row: int, column: str, problem: str) -> ValueError:
        """Return the error for one cell."""
        origin = self.origins[row]
        place = f"{origin.name}, {origin.locate(int(self.rows[row]))}"
        return ValueError(printable(f"{place}, column {column!r}: {problem}"))

    def refuse(self, name: str, bad: Mask, problem: str) -> None:
        """Raise for the first bad cell of a field; `problem` may hold {} for its value."""
        if bad.any():
            row, at = divmod(int(bad.argmax()), bad[0].size)
            headers = self.headers.get(name, [name])
            value = np.ravel(self.fields[name][row])[at]
            raise self.error(row, headers[at if len(headers) > 1 else 0], problem.format(value))

    def doubt(self, kind: str, message: str) -> None:
        """Note a warning. Of a log that is read in batches, the first of each kind is told."""
        self.doubts.setdefault(kind, printable(f"{self.source}: {message}"))


class AmbiguousDecimal(ValueError):
    """These rows do not show the decimal mark, though others may."""


def in_one_type(log: RawLog, name: str, parts: Sequence[NDArray[Any]]) -> Sequence[NDArray[Any]]:
    """Return a field's arrays in a form that can be joined without merging large ids."""
    if np.result_type(*parts).kind != "f":
        return parts
    large = [p for p in parts if p.dtype.kind in "iu" and np.abs(p).max() >= EXACT_INTEGERS]
    if not large:
        return parts
    with np.errstate(invalid="ignore"):
        typed = [part.astype(large[0].dtype) for part in parts]
    if all(np.array_equal(*pair) for pair in zip(parts, typed, strict=True)):
        return typed
    raise ValueError(
        f"{log.source}: {name} has ids as large as {np.abs(large[0]).max()}, which would merge "
        "beside fractions or empty cells; name their columns with the labels option"
    )


def episode_labels(columns: Sequence[NDArray[Any]]) -> NDArray[Any]:
    """Return one integer or string a row, given one or more columns that label the episodes."""
    if len(columns) == 1 and columns[0].dtype.kind == "i":
        return columns[0]
    return reduce(lambda left, right: left + "/" + right, map(as_strings, columns))


def join(logs: Sequence[RawLog]) -> RawLog:
    """Return the rows of several logs, which must have the same columns."""
    if len(logs) == 1:
        return logs[0][:]
    # A part with only empty cells does not show the size of an action.
    first = max(logs, key=lambda log: log.fields.get("action", log.rows)[0].size)
    logs = [aligned(log, first) for log in logs]
    joined = replace(
        first,
        origins=np.concatenate([log.origins for log in logs]),
        rows=np.concatenate([log.rows for log in logs]),
        fields={},
        labels={},
        ignored=tuple(dict.fromkeys(name for log in logs for name in log.ignored)),
        spare=joined_spare([log.spare for log in logs]),
        untyped=set().union(*(log.untyped for log in logs)),
        doubts={kind: text for log in reversed(logs) for kind, text in log.doubts.items()},
        remarks={kind: text for log in logs for kind, text in log.remarks.items()},
    )
    for name in [name for name in first.fields if all(name in log.fields for log in logs)]:
        parts: Sequence[NDArray[Any]] = [log.fields[name] for log in logs]
        if any(name in log.labels for log in logs):
            own = [log.labels.get(name, (None,) * parts[0][0].size) for log in logs]
            labels = joined.labels[name] = unite(own)
            for log, words in zip(logs, own, strict=True):
                _check_words(log, name, words, labels)
            parts = [recode(part, words, labels) for part, words in zip(parts, own, strict=True)]
        if name == "episode" and len({part.dtype.kind for part in parts}) > 1:
            parts = list(map(as_strings, parts))
        joined.fields[name] = np.concatenate(
            in_one_type(first, name, parts) if name in VECTORS else parts
        )
    return joined


def aligned(log: RawLog, example: RawLog) -> RawLog:
    """Return a log with its entries in the order and the shape of another's."""
    if log is example:
        return log
    log = replace(log, fields=dict(log.fields), labels=dict(log.labels), layouts=example.layouts)

    def differing(here: str, there: str) -> ValueError:
        return ValueError(
            f"{example.source}: there is {here} at {log.locate(0)}, but {there} at "
            f"{example.locate(0)}; all parts of a log need the same columns"
        )

    if log.previous != example.previous:
        raise differing(
            *(f"prev_{e.previous[0]}" if e.previous else "none" for e in (log, example))
        )
    for name in sorted({*example.fields, *log.fields} - {*CLOCKS, "reset"}):
        if name not in log.fields or name not in example.fields:
            raise differing(*("no " * (name not in e.fields) + name for e in (log, example)))
        values, shape = log.fields[name], example.fields[name].shape[1:]
        if values.shape[1:] != shape and (values != values).all():
            log.fields[name] = np.full((len(log), *shape), np.nan, np.float32)
            continue
        headers = [each.headers.get(name, []) for each in (log, example)]
        order = places(*headers) if name in VECTORS else []
        if order is None:
            raise differing(*(f"{name} from {listed(list(dict.fromkeys(h)))}" for h in headers))
        if values.shape[1:] != shape and not values[0].size == np.prod(shape) == 1:
            raise differing(*(f"{name} of shape {s}" for s in (values.shape[1:], shape)))
        if order != sorted(order):
            values = flat(values)[:, order]
            if name in log.labels:
                log.labels[name] = tuple(log.labels[name][i] for i in order)
        log.fields[name] = values.reshape(len(log), *shape)
    log.headers = log.headers | {n: h for n, h in example.headers.items() if n in VECTORS}
    return log


def _check_words(log: RawLog, name: str, own: Labels, labels: Labels) -> None:
    values = flat(log.fields[name])
    for i in [i for i, words in enumerate(labels) if words and not own[i]]:
        if (numbers := values[:, i] == values[:, i]).any():
            column = log.headers[name][i]
            problem = f"holds a number, but elsewhere words such as {(labels[i] or '')[0]!r}; "
            raise log.error(int(numbers.argmax()), column, problem + LABELS_HINT.format(column))
