"""Warnings from deep inside a run that belong in its result as well."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_notes: ContextVar[list[str] | None] = ContextVar("notes", default=None)


@contextmanager
def keeping_notes() -> Iterator[list[str]]:
    """Yield a list that gets each `note` of this block, whatever the warning filters are."""
    notes: list[str] = []
    token = _notes.set(notes)
    try:
        yield notes
    finally:
        _notes.reset(token)


def note(text: str) -> None:
    """Warn, once for each block that keeps notes."""
    notes = _notes.get()
    if notes is not None:
        if text in notes:
            return
        notes.append(text)
    warnings.warn(text, stacklevel=2)
