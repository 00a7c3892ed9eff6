"""Steps that wait for their fit: in memory while they are few, and then in temporary files."""

from __future__ import annotations

import os
from dataclasses import dataclass
from tempfile import TemporaryDirectory, mkstemp

import numpy as np

from gtd_lpd.data import Layout, Transitions
from gtd_lpd.data.saving import COLUMNS

_MEMORY = 2**29  # bytes of observations


@dataclass(frozen=True)
class Filed:
    """Steps in a file."""

    path: str
    layout: Layout
    action_layout: Layout
    n: int

    def __len__(self) -> int:
        return self.n


class Shelf:
    """Keeps batches of steps."""

    def __init__(self) -> None:
        self._room = _MEMORY
        self._folder: TemporaryDirectory[str] | None = None

    @property
    def has_files(self) -> bool:
        return self._folder is not None

    def put(self, data: Transitions) -> Transitions | Filed:
        """Return the steps themselves, or else their place on disk."""
        self._room -= data.obs.nbytes + data.next_obs.nbytes
        if self._room >= 0:
            return data
        self._folder = self._folder or TemporaryDirectory(prefix="gtd-lpd-")
        handle, path = mkstemp(dir=self._folder.name)
        with os.fdopen(handle, "wb") as file:
            columns = {name: getattr(data, name) for name in COLUMNS}
            np.savez(file, **{name: each for name, each in columns.items() if each is not None})
        return Filed(path, data.layout, data.action_layout, len(data))

    def close(self) -> None:
        """Delete the files."""
        if self._folder is not None:
            self._folder.cleanup()


def fetched(part: Transitions | Filed) -> Transitions:
    """Return the steps that `Shelf.put` was given."""
    if isinstance(part, Transitions):
        return part
    with np.load(part.path) as columns:
        return Transitions(**columns, layout=part.layout, action_layout=part.action_layout)
