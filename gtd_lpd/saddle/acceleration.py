"""Anderson acceleration of LPD. It has no guarantee, so it gives up if it stalls or runs away."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import cycle, repeat
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dposv

from gtd_lpd._arrays import Vector
from gtd_lpd.saddle.loop import Measured, Method
from gtd_lpd.saddle.lpd import PlayerState, Sizes, States, lpd

_RUNAWAY = 1e4  # times the least move so far; a sound mix overshoots by far less
_SMALL = 1000  # variables
# A long memory pays on small problems; on large ones it would cost more than the products.
_LONG_MEMORY, _SHORT_MEMORY = 40, 16
# A lean mix gives this many of its slots to differences over this many steps. They hold the slow
# directions, which single steps show too faintly.
_SPANS, _SPAN = 6, 16
_RIDGE, _SINGLE_RIDGE = 1e-12, 1e-6  # above the Gram matrix's rounding, in each precision
_DAMPING = 1e-3  # a ridge that keeps the mix from leaping across the kinks of a prox


def accelerated(
    step: Callable[[States, Sizes], States],
    sizes: Sizes,
    best: Measured,
    patience: int,
    *,
    damped: bool = False,
) -> Method:
    """Take constant steps from `best`, mixing the states after each, and return the new best."""
    ends = np.cumsum([0, *map(len, best.point)])
    parts, size = list(map(slice, ends[:-1], ends[1:])), int(ends[-1])
    # A single player's mix can do without the forces' row. The iterate's alone lets it stall.
    single = len(parts) == 1
    anderson = Anderson(3 * size, (2 if single else 3) * size, size, lean=single, damped=damped)
    weights = None if single else _weights(sizes, parts)
    guard = _Guard(best, patience, best.residual)
    mixed: Vector | None = None  # the states that the next step starts from, side by side

    def split(rows: Vector) -> States:
        return [PlayerState(*rows[:, part]) for part in parts]

    def joined(states: States) -> Vector:
        rows = np.empty((3, size))
        for part, state in zip(parts, states, strict=True):
            rows[0, part], rows[1, part], rows[2, part] = state
        return rows

    def mixing_step(last: States, sizes: Sizes) -> States:
        nonlocal mixed
        if mixed is None:
            mixed = joined(step(last, sizes))
            return split(mixed)
        output = joined(step(split(mixed), sizes))
        move = (output[:2] - mixed[:2] if single else (output - mixed) * weights).ravel()
        if guard.runs_away(move):
            return last
        mixed = anderson.mix(output.ravel(), move).reshape(output.shape)
        return split(output)

    yield from lpd(mixing_step, best.point, repeat(sizes), guard.gives_up)
    return guard.best


def restarted(
    step: Callable[[States, Sizes], States],
    schedule: Sequence[Sizes],
    best: Measured,
    patience: int,
) -> Method:
    """Run through a single player's schedule again and again, and mix the restart points.

    Steps that change with k are no fixed map for `accelerated` to mix, but a round of them is.
    """
    (point,) = best.point
    anderson = Anderson(len(point), len(point), len(point), lean=True)
    guard = _Guard(best, patience, best.residual)

    def restarting_step(states: States, sizes: Sizes) -> States:
        nonlocal point
        (state,) = states
        if sizes is schedule[0] and state.force is not None:
            move = state.x - point
            if guard.runs_away(move):
                return states
            point = anderson.mix(state.x, move)
            state = PlayerState(point, x_bar=point)
        return step([state], sizes)

    yield from lpd(restarting_step, best.point, cycle(schedule), guard.gives_up)
    return guard.best


def _weights(sizes: Sizes, parts: Sequence[slice]) -> Vector:
    """Weigh each row of the states by how far it moves the next iterate, in the steps' own norm."""
    weights = np.empty((3, parts[-1].stop))
    for part, own in zip(parts, sizes, strict=True):
        stiffness = own.inv_eta + own.mu
        weights[:, part] = math.sqrt(stiffness) * np.array([[1.0], [1.0], [1 / stiffness]])
    return weights


@dataclass
class _Guard:
    """Keeps the best point, and tells when acceleration has failed."""

    best: Measured
    patience: int
    milestone: float
    waited: int = 0
    least_move: float = math.inf
    ran_away: bool = False

    def runs_away(self, move: Vector) -> bool:
        length = math.sqrt(move @ move)
        self.least_move = min(self.least_move, length)
        self.ran_away = not length <= _RUNAWAY * self.least_move
        return self.ran_away

    def gives_up(self, k: int, check: Measured | None) -> bool:
        """Count an iteration. True if it ran away, or `patience` have not halved the residual."""
        self.waited += 1
        if check is None:
            return self.ran_away
        self.best = min(self.best, check, key=lambda c: c.residual)
        if self.best.residual < self.milestone / 2:
            self.milestone, self.waited = self.best.residual, 0
        return self.ran_away or self.waited > self.patience


class _Output(NamedTuple):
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
        self._last: _Output | None = None
        self._anchor: _Output | None = None
        self._count = self._used = 0

    def mix(self, output: Vector, move: Vector) -> Vector:
        """Return the next input, given the map's last output and its weighted move."""
        last, self._last = self._last, _Output(output, move)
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

    def _store(self, slot: int, old: _Output, new: _Output, *, moved: bool) -> bool:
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
