"""What a fit learns from: a sample in memory, and a way to sum a function over the rest."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

from gtd_lpd.data.frames import Frames
from gtd_lpd.data.layout import Layout
from gtd_lpd.data.transitions import Transitions

MAX_BATCH = 250_000  # steps
SAMPLE_BYTES = 2**29  # of observations, kept to choose the features on

# Applies a function to each further part of the steps, wherever that part is. It can be rerun.
Stream = Callable[[Callable[[Transitions], Any]], Iterable[Any]]


def sample_size(layout: Layout) -> int:
    """Return how many steps of a long run are held in memory, for the features to learn from."""
    return min(MAX_BATCH, SAMPLE_BYTES // max(layout.size * layout.dtype.itemsize, 1) + 1)


@dataclass(frozen=True, eq=False)
class Episodes:
    """The steps of a run or a log, however many there are.

    Attributes
    ----------
    held
        Those that are in memory.
    more
        The others, if there are any.
    frames
        How the observations are kept, if images may have been shrunken.
    """

    held: Transitions
    more: Stream | None = None
    frames: Frames | None = None
