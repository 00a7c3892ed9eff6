"""A log as numbers that still know where they came from."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gtd_lpd.data.layout import Layout

# The arrays of `Transitions`. Readers give them, with the layouts, as its keyword arguments.
COLUMNS = (
    "obs",
    "actions",
    "rewards",
    "next_obs",
    "terminated",
    "truncated",
    "behavior_prob",
    "interrupted",
)
Steps = dict[str, Any]


@dataclass
class Log:
    """What every reader makes of its format, before the rows are joined into episodes.

    Attributes
    ----------
    source
        What messages call the log.
    locate
        Says where a row is, as the user would look for it.
    fields
        One array a field, in the log's order, with NaN for an empty cell. Episodes are numbered
        in order of first appearance.
    headers
        The log's names for a field: one in all, or one for each of its scalars.
    episode_names
        The log's label for each episode number.
    untyped
        The fields in which 1 and 1.0 cannot be told apart, as in text.
    absent
        The fields that the user says the log has no need of.
    doubts
        What the user must be warned of.
    """

    source: str
    locate: Callable[[int], str]
    fields: dict[str, NDArray[Any]] = field(default_factory=dict)
    headers: dict[str, list[str]] = field(default_factory=dict)
    episode_names: Sequence[Any] = ()
    untyped: set[str] = field(default_factory=set)
    absent: set[str] = field(default_factory=set)
    layout: Layout | None = None
    action_layout: Layout | None = None
    doubts: list[str] = field(default_factory=list)

    def error(self, row: int, column: str, problem: str) -> ValueError:
        """Return the error for one cell."""
        return ValueError(f"{self.source}, {self.locate(int(row))}, column {column!r}: {problem}")

    def refuse(self, name: str, bad: NDArray[np.bool_], problem: str) -> None:
        """Raise for the first bad cell of a field; `problem` may hold {} for its value."""
        if bad.any():
            row, at = divmod(int(bad.argmax()), bad[0].size)
            headers = self.headers.get(name, [name])
            value = np.ravel(self.fields[name][row])[at]
            raise self.error(row, headers[at if len(headers) > 1 else 0], problem.format(value))

    def doubt(self, message: str) -> None:
        """Note a warning."""
        self.doubts.append(f"{self.source}: {message}")

    def set_episodes(self, labels: Sequence[NDArray[Any]]) -> None:
        """Number the episodes, given one or more columns that label them."""
        codes = np.zeros(len(labels[0]), dtype=np.int64)
        for column in labels:
            distinct, inverse = np.unique(column, return_inverse=True)
            _, first, codes = np.unique(
                codes * len(distinct) + inverse, return_index=True, return_inverse=True
            )
        self.fields["episode"] = np.argsort(np.argsort(first))[codes]
        names = (column[np.sort(first)].tolist() for column in labels)
        self.episode_names = ["/".join(map(str, parts)) for parts in zip(*names, strict=True)]
