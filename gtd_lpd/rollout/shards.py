"""Cutting a run into shards. Nothing here may depend on the number of workers."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

from gtd_lpd.data import Layout

T = TypeVar("T")
Advance = Callable[[int], object]  # is told of the steps done

MAX_BYTES = 4_000_000_000
# A batched step costs much the same at any width, so a large shard, run wide, is cheap.
BATCHED_SHARD = 200_000
# Without a known time limit, an episode gets at least this long before it is taken to be endless.
LONG_EPISODE = 2_500
MAX_LANES = 1_024  # wider batches are no quicker for each step
# A task is large enough to hide the cost of sending it, and small enough for a worker's memory.
_TASK_STEPS = 100_000
TASK_BYTES = 250_000_000
_MIN_TASKS = 8  # so that a short run can still be shared
# Each divides 200,000, and is a multiple of the usual time limits.
_SIZES = (10_000, 25_000, 50_000, 100_000, 200_000)
# A shard cuts one episode in each sub-environment. It has room for this many in each, or for
# _MIN_EPISODES if that would take it past _USUAL_SHARD.
_EPISODES, _MIN_EPISODES, _USUAL_SHARD = 20, 4, 50_000


@dataclass(frozen=True)
class Shard:
    """Rows `start` to `start + size` of a run, which begin with a freshly seeded reset."""

    index: int
    start: int
    size: int
    last: bool

    def place(self, row: int) -> str:
        """Say where a row is, for an error."""
        past = row >= self.size
        return "an unrecorded step between two shards" if past else f"step {self.start + row}"

    def divide(self, size: int) -> list[Shard]:
        """Return the shards that cover the same rows in a run cut into shards of `size`."""
        stop = self.start + self.size
        return [
            Shard(start // size, start, min(size, stop - start), self.last and start + size >= stop)
            for start in range(self.start, stop, size)
        ]


@dataclass(frozen=True)
class _Lazy(Sequence[T]):
    """`[make(key) for key in keys]`, made on demand, since a run may have billions of shards."""

    make: Callable[[int], T]
    keys: range

    def __len__(self) -> int:
        return len(self.keys)

    def __getitem__(self, where: Any) -> Any:
        keys = self.keys[where]
        return _Lazy(self.make, keys) if isinstance(keys, range) else self.make(keys)


def shard_size(time_limit: int | None, lanes: int) -> int:
    """Choose a size that lets workers share a run, yet cuts few episodes."""
    if time_limit is None:
        wanted = max(_USUAL_SHARD, 2 * LONG_EPISODE * lanes)
    else:
        span = time_limit * lanes
        wanted = max(min(_EPISODES * span, _USUAL_SHARD), _MIN_EPISODES * span)
    return next((size for size in _SIZES if size >= wanted), _SIZES[-1])


def longest_episode(time_limit: int | None) -> int:
    """Return the number of steps beyond which an episode is taken to be endless."""
    return max(time_limit or 0, LONG_EPISODE)


def within_memory(size: int, n_steps: int, layout: Layout) -> int:
    """Return a shard's size, or a smaller one if so many observations could not be held."""
    if min(size, n_steps) * step_bytes(layout) <= MAX_BYTES:
        return size
    # A fit makes copies of its batch.
    return max(MAX_BYTES // 3 // step_bytes(layout), 1)


def lane_count(n_steps: int, time_limit: int | None) -> int:
    """Choose the width of a batched env: room in each lane for two of the longest episodes."""
    return min(min(n_steps, BATCHED_SHARD) // (2 * (time_limit or LONG_EPISODE)), MAX_LANES)


def split(n_steps: int, size: int) -> Sequence[Shard]:
    """Return the shards of a run."""

    def shard(start: int) -> Shard:
        return Shard(start // size, start, min(size, n_steps - start), start + size >= n_steps)

    return _Lazy(shard, range(0, n_steps, size))


def group(shards: Sequence[Shard], layout: Layout) -> Sequence[Sequence[Shard]]:
    """Gather shards into tasks: large ones in a long run, but enough to share in a short one."""
    if not shards:
        return []
    steps = min(_TASK_STEPS, count_steps(shards) // _MIN_TASKS, TASK_BYTES // step_bytes(layout))
    width = max(1, steps // shards[0].size)
    return _Lazy(lambda first: list(shards[first : first + width]), range(0, len(shards), width))


def count_steps(shards: Sequence[Shard]) -> int:
    """Return the number of steps in consecutive shards."""
    return shards[-1].start + shards[-1].size - shards[0].start if shards else 0


def check_fits(n_steps: int, layout: Layout) -> None:
    """Refuse to hold more observations than `MAX_BYTES`."""
    size = n_steps * step_bytes(layout)
    if size > MAX_BYTES:
        raise ValueError(
            f"{n_steps:,} steps with observations of shape {layout.shape} would take "
            f"{size / 1e9:,.1f} GB, over the limit of {MAX_BYTES / 1e9:g} GB: pass "
            f"n_steps={MAX_BYTES // step_bytes(layout):_} or fewer, or an env with smaller "
            "observations (see ResizeObservation, GrayscaleObservation and TransformObservation "
            "in gymnasium.wrappers)"
        )


def step_bytes(layout: Layout) -> int:
    """Return the memory that a step's two observations take."""
    return max(1, 2 * layout.size * layout.dtype.itemsize)
