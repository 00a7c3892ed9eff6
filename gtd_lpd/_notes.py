"""The one way for a remark, from any depth, to reach both the user and the result."""

import inspect
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple

_OURS = ("gtd_lpd", "contextlib")  # frames that a warning does not point to


class _Keeper(NamedTuple):
    notes: list[str]
    passes_on: bool


_keepers: ContextVar[tuple[_Keeper, ...]] = ContextVar("keepers", default=())


@contextmanager
def keeping_notes(*, warn: bool = True, into: list[str] | None = None) -> Iterator[list[str]]:
    """Yield a list that gets each `note` of this block, whatever the warning filters are.

    Without `warn`, the notes go no further: neither to the blocks around this one nor to the user.
    Work that is done a part at a time passes the same list as `into` for each part.
    """
    keeper = _Keeper([] if into is None else into, warn)
    token = _keepers.set((keeper, *_keepers.get()))
    try:
        yield keeper.notes
    finally:
        _keepers.reset(token)


def note(text: str, category: type[Warning] | None = UserWarning) -> None:
    """Keep a remark in each block that keeps notes, and warn of it unless one has it already.

    With no category, it is only kept.
    """
    for keeper in _keepers.get():
        if text in keeper.notes:
            return
        keeper.notes.append(text)
        if not keeper.passes_on:
            return
    if category:
        warn(text, category)


def warn(text: str, category: type[Warning] = UserWarning, cause: Exception | None = None) -> None:
    """Warn, pointing to the user's own line. The `cause` is an error that the text quotes."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _OURS:
        frame, level = frame.f_back, level + 1
    warning = category(text)
    warning.__cause__ = cause
    warnings.warn(warning, stacklevel=level)


class EvaluationWarning(UserWarning):
    """The values may be wrong, for the reason given."""


class Finding(NamedTuple):
    """One remark. Serious ones are also raised as warnings."""

    text: str
    serious: bool = False

    def note(self) -> None:
        """Send the remark on its way."""
        note(self.text, EvaluationWarning if self.serious else None)
