"""A finite horizon as data: observations show the steps left, and the last step terminates."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gtd_lpd.data.chain import Chain
from gtd_lpd.data.layout import Layout
from gtd_lpd.data.transitions import Transitions

_GOLDEN = (5**0.5 - 1) / 2  # its multiples spread evenly over [0, 1), however few they are
# Shifted clocks start late more often than not. Only so are early states seen near the horizon,
# where values change fastest.
_LATE = 3


@dataclass(frozen=True, eq=False)
class TimedChain(Chain):
    """The steps of `source` with a clock, which starts again whenever it reaches the horizon.

    Only runs that begin where an episode does count as episodes. Blocks stay those of `source`.

    Attributes
    ----------
    steps, origins : int arrays
        The place of each step, and of each state, in `source`.
    """

    source: Chain = field(kw_only=True)
    steps: NDArray[np.intp] = field(kw_only=True)
    origins: NDArray[np.intp] = field(kw_only=True)

    @classmethod
    def over(cls, source: Chain, horizon: int, *, shifted_copy: bool) -> TimedChain:
        """Time the steps. A copy with other clocks shows each state at other times too."""
        data, n = source.data, len(source)
        run, steps = np.cumsum(~source.linked) - 1, np.arange(n)
        t = source.ages.copy()
        if shifted_copy:
            offsets = horizon - 1 - (horizon * ((run + 1) * _GOLDEN % 1) ** _LATE).astype(int)
            t, steps = np.append(t, t + offsets), np.tile(steps, 2)
        t %= horizon
        unflagged = np.append(~source.linked[1:], True) & ~(data.terminated | data.truncated)
        timed = Transitions(
            obs=with_steps_left(data.obs[steps], t, horizon),
            actions=data.actions[steps],
            rewards=data.rewards[steps],
            next_obs=with_steps_left(data.next_obs[steps], t + 1, horizon),
            terminated=data.terminated[steps] | (t == horizon - 1),
            truncated=(data.truncated | unflagged)[steps],
            interrupted=(data.interrupted | unflagged)[steps],
            layout=timed_layout(data.layout, horizon),
            action_layout=data.action_layout,
        )
        chain = Chain.of(timed, np.append(source.first, np.zeros(len(steps) - n, bool)))
        origins = np.append(steps, source.successor[steps[chain.tails]])
        parts = timed, chain.states, chain.successor, chain.linked, chain.first
        return cls(*parts, horizon=horizon, source=source, steps=steps, origins=origins)

    @property
    def untimed(self) -> Chain:
        return self.source

    @property
    def in_order(self) -> bool:
        return self.source.in_order

    @cached_property
    def blocks(self) -> NDArray[np.intp]:
        return self.source.blocks[self.steps]


def with_clock(chain: Chain, horizon: int | None, *, shifted_copy: bool = True) -> Chain:
    """Return the timed form of `chain`, or without a horizon, itself."""
    if horizon is None:
        return chain
    return TimedChain.over(chain, horizon, shifted_copy=shifted_copy and chain.stationary)


def clock_readings(horizon: int) -> NDArray[Any]:
    """Return the reading for each number of steps left: distinct, and whole to keep ids exact.

    It grows as their root, so that a network can tell the last few steps apart.
    """
    readings = np.rint(2 * np.sqrt(horizon * np.arange(horizon + 1)))
    return readings.astype(np.min_scalar_type(2 * horizon))


def timed_layout(layout: Layout, horizon: int) -> Layout:
    """Return the layout of what `with_steps_left` gives."""
    clock = clock_readings(horizon)
    return Layout(
        (layout.size + 1,),
        np.result_type(layout.dtype, clock.dtype),
        np.append(layout.low, 0),
        np.append(layout.high, clock[-1]),
        np.append(layout.discrete, False),
        labels=(*layout.labels, None),
    )


def with_steps_left(packed: NDArray[Any], t: Any, horizon: int | None) -> NDArray[Any]:
    """Return what features take for observations at step t: without a horizon, themselves."""
    if horizon is None:
        return packed
    flat = packed.reshape(len(packed), np.prod(packed.shape[1:], dtype=int))
    return np.column_stack([flat, np.broadcast_to(clock_readings(horizon)[horizon - t], len(flat))])


def check_times(t: Any, horizon: int | None, n: int) -> NDArray[np.int64]:
    """Return `t` as an array, if it is one step before the horizon, or one for each of n."""
    times = np.asarray(t)
    if times.dtype.kind not in "iu" and times.size:
        raise TypeError(f"t must be an integer, or one for each observation, got {t!r}")
    if times.shape not in ((), (n,)):
        raise ValueError(f"got {n} observations, but t has shape {times.shape}")
    if horizon is None and times.any():
        raise ValueError("t needs a fit with horizon=...; without one, values do not depend on it")
    if horizon is not None and (outside := times[(times < 0) | (times >= horizon)]).size:
        raise ValueError(
            f"t must be from 0 to {horizon - 1}, the steps of horizon={horizon}, got {outside[0]}"
        )
    return times.astype(np.int64)
