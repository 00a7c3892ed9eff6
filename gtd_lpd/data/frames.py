"""Images made smaller, by adding up blocks of pixels. It needs no fit, so collectors do it."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gtd_lpd._arrays import row_blocks
from gtd_lpd.data.layout import Layout
from gtd_lpd.data.transitions import Transitions

_SIDE = 21  # blocks along a side, at least; a quarter of Atari's usual 84 still shows its ball
_CHUNK_ENTRIES = 500_000  # that stay in the cache


def part_shapes(layout: Layout) -> NDArray[np.int64]:
    """Return each part of an observation as (frames, height, width, channels).

    An image has two neighbouring axes that are long enough to shrink. Any other part is one pixel.
    """
    if layout.parts:
        return np.vstack([part_shapes(part) for part in layout.parts])
    shape = layout.shape
    for axis in reversed(range(len(shape) - 1)):
        if min(sides := shape[axis : axis + 2]) >= 2 * _SIDE:
            return np.array([[math.prod(shape[:axis]), *sides, math.prod(shape[axis + 2 :])]])
    return np.array([[1, 1, 1, layout.size]])


def shrunken_shapes(shapes: ArrayLike) -> NDArray[np.int64]:
    """Return the shapes of the parts after `shrink`, which would leave those as they are."""
    small = np.array(shapes, dtype=np.int64)
    small[:, 1:3] = -(-small[:, 1:3] // _block(small[:, 1:3]))
    return small


def entries_saved(shapes: Any, width: int) -> int:
    """Return how much shorter than whole observations the rows of this width are."""
    whole, small = (int(np.prod(each, axis=1).sum()) for each in (shapes, shrunken_shapes(shapes)))
    return whole - small if small <= width < whole else 0


def shrink(shapes: NDArray[np.int64], flat: NDArray[Any]) -> NDArray[Any]:
    """Return flat observations with each block of pixels summed, unless that has been done.

    Entries after the parts stay.
    """
    parts, dtype = list(_parts(shapes)), _sum_type(shapes, flat.dtype)
    end, small_end = parts[-1][1].stop, parts[-1][2].stop
    if end == small_end or flat.shape[1] < end:
        return flat
    small = np.empty((len(flat), small_end + flat.shape[1] - end), dtype)
    small[:, small_end:], step = flat[:, end:], _CHUNK_ENTRIES // end + 1
    for rows in row_blocks(len(flat), step):
        for (height, width, channels), source, target in parts:
            part = flat[rows, source]
            if height > 1:
                pixels = part.astype(np.result_type(dtype, np.float32))
                pixels = _sums(height, 1).T @ pixels.reshape(-1, height, width * channels)
                pixels = pixels.reshape(-1, width * channels) @ _sums(width, channels)
                part = pixels.reshape(len(part), -1)
            small[rows, target] = part
    return small


@dataclass(frozen=True, eq=False)
class Frames:
    """How observations are kept: with their images shrunken if that is `wanted`, or else whole."""

    layout: Layout
    wanted: bool = True

    @cached_property
    def shapes(self) -> NDArray[np.int64]:
        return part_shapes(self.layout)

    @cached_property
    def shrinks(self) -> bool:
        return self.wanted and bool((self.shapes[:, 1] > 1).any())

    @cached_property
    def kept(self) -> Layout:
        """The layout of what `keep` returns."""
        if not self.shrinks:
            return self.layout
        size = int(shrunken_shapes(self.shapes).prod(axis=1).sum())
        bound, dtype = np.full(size, np.inf), _sum_type(self.shapes, self.layout.dtype)
        return Layout((size,), dtype, -bound, bound, np.zeros(size, bool))

    def keep(self, packed: NDArray[Any]) -> NDArray[Any]:
        """Return packed observations as they are kept."""
        if not self.shrinks:
            return packed
        return shrink(self.shapes, packed.reshape(len(packed), self.layout.size))

    def keep_steps(self, data: Transitions) -> Transitions:
        """Return steps as they are kept."""
        obs, next_obs = self.keep(data.obs), self.keep(data.next_obs)
        return replace(data, obs=obs, next_obs=next_obs, layout=self.kept)

    def restore(self, kept: NDArray[Any]) -> NDArray[Any]:
        """Return packed observations that look like these, with every block at its mean."""
        if not self.shrinks:
            return kept
        flat = np.empty((len(kept), self.layout.size), self.layout.dtype)
        for (height, width, channels), target, source in _parts(self.shapes):
            if height == 1:
                flat[:, target] = kept[:, source]
                continue
            down, across = (s / s.sum(axis=0) for s in (_sums(height, 1), _sums(width, channels)))
            for out, sums in zip(flat[:, target], kept[:, source], strict=True):
                pixels = (
                    down @ sums.reshape(-1, down.shape[1], across.shape[1]) @ across.T
                ).ravel()
                out[:] = pixels if flat.dtype.kind == "f" else np.rint(pixels)
        return flat.reshape(len(kept), *self.layout.shape)


def _block(side: Any) -> Any:
    return np.maximum(side // _SIDE, 1)


def _parts(shapes: NDArray[np.int64]) -> Iterator[tuple[list[int], slice, slice]]:
    """Yield each part's height, width and channels, and its entries before and after shrinking."""
    start = small_start = 0
    for shape, small in zip(shapes.tolist(), shrunken_shapes(shapes).tolist(), strict=True):
        stop, small_stop = start + math.prod(shape), small_start + math.prod(small)
        yield shape[1:], slice(start, stop), slice(small_start, small_stop)
        start, small_start = stop, small_stop


def _sum_type(shapes: NDArray[np.int64], dtype: np.dtype[Any]) -> np.dtype[Any]:
    """Sums of bytes are kept whole, since a rounded mean would lose a faint or tiny object."""
    if dtype not in (np.uint8, np.bool_):
        return dtype if dtype == np.float64 else np.dtype(np.float32)
    return np.min_scalar_type(255 * int(_block(shapes[:, 1:3]).prod(axis=1).max()))


@cache
def _sums(side: int, channels: int) -> NDArray[np.float32]:
    """Return the matrix that adds up the blocks along one side, each channel apart."""
    blocks = np.arange(side) // _block(side)
    return np.kron(blocks[:, None] == np.unique(blocks), np.eye(channels)).astype(np.float32)
