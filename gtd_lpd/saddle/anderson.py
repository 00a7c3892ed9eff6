"""Anderson acceleration of a fixed-point iteration."""

from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dposv

from gtd_lpd._arrays import Vector

_SMALL = 1000  # variables
# A long memory pays on small problems; on large ones it would cost more than the products.
_LONG_MEMORY, _SHORT_MEMORY = 40, 16
# A lean mix gives this many of its slots to differences over this many steps. They hold the slow
# directions, which single steps show too faintly.
_SPANS, _SPAN = 6, 16
_RIDGE, _SINGLE_RIDGE = 1e-12, 1e-6  # above the Gram matrix's rounding, in each precision
_DAMPING = 1e-3  # a ridge that keeps the mix from leaping across the kinks of a prox


class _Step(NamedTuple):
    output: Vector
    move: Vector


class Anderson:
    """Mixes a map's recent outputs so that the same mix of its recent moves is least.

    Parameters
    ----------
    size, move_size : int
        The lengths of an output and of a move.
    variables : int
        The size of the problem, which sets how many differences are kept.
    lean : bool
        For a large problem, keep long differences too, and all in single precision. Rounding
        differences costs the answer no digits, but it slows a very ill-conditioned solve.
    damped : bool
        Mix cautiously, for a map that is linear only in pieces.
    """

    def __init__(
        self, size: int, move_size: int, variables: int, *, lean: bool, damped: bool = False
    ) -> None:
        small = variables <= _SMALL
        memory = min(2 * variables, _LONG_MEMORY) if small else _SHORT_MEMORY
        self._spans = _SPANS if lean and not small else 0
        kind = np.float32 if self._spans else np.float64
        self._outputs = np.empty((memory, size), kind)
        self._moves = np.empty((memory, move_size), kind)
        self._gram = np.empty((memory, memory))
        self._overlap = np.zeros(memory)
        self._ridge = _DAMPING if damped else _SINGLE_RIDGE if self._spans else _RIDGE
        self._last: _Step | None = None
        self._anchor: _Step | None = None
        self._count = self._used = 0

    def mix(self, output: Vector, move: Vector) -> Vector:
        """Return the next input, given the map's last output and its weighted move."""
        last, self._last = self._last, _Step(output, move)
        if last is None:
            return output
        if self._count == 0 or self._anchor is None:
            self._anchor, self._used = last, 0
        recent = len(self._gram) - self._spans
        if not self._store(self._count % recent, last, self._last, moved=True):
            return output
        self._count += 1
        if self._spans and self._count % _SPAN == 0:
            slot = recent + (self._count // _SPAN - 1) % self._spans
            self._store(min(slot, self._used), self._anchor, self._last, moved=False)
            self._anchor = self._last
        used = self._used
        _, weights, failed = dposv(self._gram[:used, :used], self._overlap[:used])
        if failed:
            self._count = 0
            return output
        return output - weights.astype(self._outputs.dtype) @ self._outputs[:used]

    def _store(self, slot: int, old: _Step, new: _Step, *, moved: bool) -> bool:
        """Keep a difference, unless it is 0. `moved` says that the overlaps are still old's."""
        change = (new.move - old.move).astype(self._moves.dtype, copy=False)
        length = np.sqrt(change @ change)
        if length == 0:
            return False
        used = self._used = max(self._used, slot + 1)
        # Unit rows keep the small system well scaled while the moves shrink.
        np.divide(change, length, out=self._moves[slot])
        np.subtract(new.output, old.output, out=self._outputs[slot])
        self._outputs[slot] /= length
        row = (self._moves[:used] @ self._moves[slot]).astype(float)
        if moved:
            # The move changed by length * (new row), so the old overlaps need no second pass.
            self._overlap[:used] += length * row
        self._overlap[slot] = self._moves[slot] @ new.move.astype(change.dtype, copy=False)
        row[slot] += self._ridge
        self._gram[slot, :used] = self._gram[:used, slot] = row
        return True
