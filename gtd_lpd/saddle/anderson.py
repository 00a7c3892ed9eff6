"""Anderson acceleration of a fixed-point iteration."""

import numpy as np
from scipy.linalg.lapack import dposv

from gtd_lpd.saddle.linalg import Vector

_SMALL = 1000  # variables
# A long memory pays on small problems; on large ones it would cost more than the products.
_LONG_MEMORY, _SHORT_MEMORY = 40, 16
_RIDGE = 1e-12  # keeps the Gram matrix of unit rows factorisable
_DAMPING = 1e-3  # a ridge that keeps the mix from leaping across the kinks of a prox


class Anderson:
    """Mixes a map's recent outputs so that the same mix of its recent moves is least.

    Parameters
    ----------
    size, move_size : int
        The lengths of an output and of a move.
    variables : int
        The size of the problem, which sets how many differences are kept.
    lean : bool
        Keep a large problem's outputs in single precision. Only differences are rounded, so that
        costs no digits of the answer, but it slows a very ill-conditioned solve.
    damped : bool
        Mix cautiously, for a map that is linear only in pieces.
    """

    def __init__(
        self, size: int, move_size: int, variables: int, *, lean: bool, damped: bool = False
    ) -> None:
        small = variables <= _SMALL
        memory = min(2 * variables, _LONG_MEMORY) if small else _SHORT_MEMORY
        self._outputs = np.empty((memory, size), np.float32 if lean and not small else float)
        self._moves = np.empty((memory, move_size))
        self._gram = np.empty((memory, memory))
        self._overlap = np.zeros(memory)
        self._last: tuple[Vector, Vector] | None = None
        self._count = 0
        self._ridge = _DAMPING if damped else _RIDGE

    def mix(self, output: Vector, move: Vector) -> Vector:
        """Return the next input, given the map's last output and its weighted move."""
        last, self._last = self._last, (output, move)
        if last is None:
            return output
        change = move - last[1]
        length = np.sqrt(change @ change)
        if length == 0:
            return output
        slot = self._count % len(self._gram)
        self._count += 1
        used = min(self._count, len(self._gram))
        # Unit rows keep the small system well scaled while the moves shrink.
        np.divide(change, length, out=self._moves[slot])
        np.divide(output - last[0], length, out=self._outputs[slot])
        row = self._moves[:used] @ self._moves[slot]
        # The move changed by length * (new row), so the old overlaps need no second pass.
        self._overlap[:used] += length * row
        self._overlap[slot] = self._moves[slot] @ move
        row[slot] += self._ridge
        self._gram[slot, :used] = self._gram[:used, slot] = row
        _, weights, failed = dposv(self._gram[:used, :used], self._overlap[:used])
        if failed:
            self._count = 0
            return output
        return output - weights.astype(self._outputs.dtype) @ self._outputs[:used]
