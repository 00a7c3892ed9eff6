"""Warnings from deep inside a run that belong in its result as well."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_kept: ContextVar[tuple[list[str], bool] | None] = ContextVar("notes", default=None)


@contextmanager
def keeping_notes(*, warn: bool = True) -> Iterator[list[str]]:
    """Yield a list that gets each `note` of this block, whatever the warning filters are."""
    notes: list[str] = []
    token = _kept.set((notes, warn))
    try:
        yield notes
    finally:
        _kept.reset(token)


def note(text: str) -> None:
    """Warn, once for each block that keeps notes."""
    notes, warn = _kept.get() or ([], True)
    if text not in notes:
        notes.append(text)
        if warn:
            warnings.warn(text, stacklevel=2)
