"""What a fit learns from: a sample in memory, and a way to sum a function over the rest."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import islice, pairwise
from typing import Any, TypeVar

import numpy as np

from gtd_lpd._arrays import Array
from gtd_lpd._progress import stage
from gtd_lpd._threads import one_blas_thread
from gtd_lpd.data.chain import Chain
from gtd_lpd.data.frames import Frames
from gtd_lpd.data.layout import Layout
from gtd_lpd.data.transitions import Transitions

T = TypeVar("T")

MAX_BATCH = 250_000  # steps
SAMPLE_BYTES = 2**29  # of observations, kept to choose the features on
_PIECES = 25  # in a batch, taken from all over the steps in memory

# Applies a function to each further part of the steps, wherever that part is. It can be rerun.
Stream = Callable[[Callable[[Transitions], Any]], Iterable[Any]]


def sample_size(layout: Layout) -> int:
    """Return how many steps of a long run are held in memory, for the features to learn from."""
    return min(MAX_BATCH, SAMPLE_BYTES // max(layout.size * layout.dtype.itemsize, 1) + 1)


@dataclass(frozen=True, eq=False)
class Episodes:
    """The steps of a run or a log, however many there are, in batches.

    The first batch is the `sample`, from which features and models are learned. The others only
    ever add to a `sum`, and every pass meets the same ones. A short run is the case with no others.

    Attributes
    ----------
    held
        The steps that are in memory.
    more
        The others, if there are any. They are read from a log, or run in an env.
    frames
        How the observations are kept, if images may have been shrunken.
    batch_size
        The most steps in a batch.
    stationary
        Whether a step could as well have come at any other time of its episode.
    """

    held: Transitions
    more: Stream | None = None
    frames: Frames | None = None
    batch_size: int = field(default_factory=lambda: MAX_BATCH)
    stationary: bool = True

    @cached_property
    def sample(self) -> Chain:
        return next(_batches(self.held, self.batch_size, self.stationary))

    @property
    def has_rest(self) -> bool:
        """Whether there are any steps besides the sample."""
        return self.more is not None or len(self.held) > self.batch_size

    @property
    def shrunken(self) -> Frames | None:
        """The `frames`, if any image was made smaller."""
        return self.frames if self.frames and self.frames.shrinks else None

    def sum(self, function: Callable[[Chain], T], of_sample: T) -> T:
        """Add `function` of each later batch to the sample's own. Workers may be sent it."""
        total: Any = of_sample
        if len(self.held) > self.batch_size:
            with stage("summing batches") as report:
                later = islice(_batches(self.held, self.batch_size, self.stationary), 1, None)
                for done, chain in enumerate(later, 2):
                    total = total + function(chain)
                    report(done * self.batch_size / len(self.held))
        each = partial(_of_batches, function, self.batch_size, self.stationary)
        for results in self.more(each) if self.more else ():
            total = sum(results, total)
        return total

    def parts(self, function: Callable[[Transitions], T]) -> list[T]:
        """Return `function` of the held steps and of each further part, in the source's order."""
        return [function(self.held), *(self.more(function) if self.more else ())]

    def changed(self, change: Callable[[Transitions], Transitions]) -> Episodes:
        """Return the episodes with a change made to every part, as it is met."""
        more = self.more and partial(_changed_stream, self.more, change)
        return replace(self, held=change(self.held), more=more)

    def in_one_batch(self) -> Episodes:
        """Return the episodes with all their steps in the sample."""
        held = Transitions.concatenate(self.parts(_itself))
        return replace(self, held=held, more=None, batch_size=len(held))

    def shrink(self) -> Episodes:
        """Shrink any images, unless their source did. More steps then fit in the sample."""
        frames = Frames(self.held.layout)
        if self.frames or not frames.shrinks:
            return self
        held, more = [frames.keep_steps(self.held)], self.more
        if more is None:
            return replace(self, held=held[0], frames=frames)
        unread = [iter(more(frames.keep_steps))]
        while sum(map(len, held)) < sample_size(frames.kept):
            if (part := next(unread[0], None)) is None:
                return replace(self, held=Transitions.concatenate(held), more=None, frames=frames)
            held.append(part)
        taken = len(held) - 1

        def rest(function: Callable[[Transitions], Any]) -> Iterator[Any]:
            parts = unread.pop() if unread else islice(more(frames.keep_steps), taken, None)
            return map(function, parts)

        return replace(self, held=Transitions.concatenate(held), more=rest, frames=frames)


def split_points(data: Transitions, size: int, longest: int) -> list[int]:
    """Return the bounds of pieces of about `size` steps.

    They end where episodes do, unless that would make one longer than `longest`.
    """
    starts, bounds = np.append(np.flatnonzero(data.first), len(data)), [0]
    while bounds[-1] < len(data):
        place = np.searchsorted(starts, bounds[-1] + size, side="right") - 1
        end = starts[place] if starts[place] > bounds[-1] else starts[place + 1]
        bounds.append(min(int(end), bounds[-1] + longest))
    return bounds


def _batches(data: Transitions, size: int, stationary: bool) -> Iterator[Chain]:
    """Yield all the steps in batches of at most `size`, each drawn evenly from all of them."""
    if len(data) <= size:
        yield Chain.of(data, stationary=stationary)
        return
    pieces = list(pairwise(split_points(data, size // _PIECES + 1, size)))
    stride, first = -(-len(data) // size), data.first
    held: list[Array] = []
    for start, stop in (piece for offset in range(stride) for piece in pieces[offset::stride]):
        if sum(map(len, held)) + stop - start > size:
            rows, held = np.concatenate(held), []
            yield Chain.of(data[rows], first[rows], stationary=stationary)
        held.append(np.arange(start, stop))
    rows = np.concatenate(held)
    yield Chain.of(data[rows], first[rows], stationary=stationary)


@one_blas_thread()  # so that the result is the same to the last bit here and in any worker
def _of_batches(
    function: Callable[[Chain], T], size: int, stationary: bool, data: Transitions
) -> list[T]:
    return list(map(function, _batches(data, size, stationary)))


def _changed_stream(more: Stream, change: Any, function: Any) -> Iterable[Any]:
    return more(partial(_after, change, function))


def _after(change: Any, function: Any, data: Transitions) -> Any:
    return function(change(data))


def _itself(data: Transitions) -> Transitions:
    return data
