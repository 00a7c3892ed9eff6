"""Observations with a clock of the steps left appended, and features that depend on it."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from gtd_lpd.data import Layout
from gtd_lpd.features.base import Kind, distinct
from gtd_lpd.features.encoder import Encoder, Rows


def _clock(horizon: int) -> NDArray[Any]:
    """Return the reading for each number of steps left: distinct, and whole to keep ids exact.

    It grows as their root, so that a network can tell the last few steps apart.
    """
    readings = np.rint(2 * np.sqrt(horizon * np.arange(horizon + 1)))
    return readings.astype(np.min_scalar_type(2 * horizon))


def timed_layout(layout: Layout, horizon: int) -> Layout:
    """Return the layout of what `with_steps_left` gives."""
    clock = _clock(horizon)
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
    return np.column_stack([flat, np.broadcast_to(_clock(horizon)[horizon - t], len(flat))])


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


@dataclass(frozen=True, eq=False)
class TimedEncoder(Encoder):
    """A copy of `base`'s features for each knot, interpolated linearly in the steps left.

    The columns are (features, knots), flattened.
    """

    base: Encoder = field(kw_only=True)
    knots: NDArray[np.intp] = field(kw_only=True)

    @classmethod
    def around(cls, base: Encoder, knots: NDArray[np.intp]) -> TimedEncoder:
        """Wrap `base`, for knots that rise from 0 to the horizon."""
        return cls(timed_layout(base.layout, int(knots[-1])), base.inner, base=base, knots=knots)

    def kind_of(self, rows: Rows) -> Kind:
        return Kind.of_rows(rows)

    @property
    def is_table(self) -> bool:
        return self.base.is_table and len(self.knots) > self.knots[-1]

    @property
    def public(self) -> Any:
        return self.base.public

    def merged(self, packed: NDArray[Any]) -> tuple[Rows, NDArray[np.intp] | None]:
        layout, knots = self.base.layout, self.knots
        left = np.searchsorted(_clock(int(knots[-1])), packed[:, -1])
        obs = packed[:, :-1].reshape(len(packed), *layout.shape)
        # The clock may have widened the type.
        narrow = obs.astype(layout.dtype)
        rows, index = self.base.merged(narrow if np.array_equal(narrow, obs) else obs)
        rows, times = sp.csr_array(rows), int(knots[-1]) + 1
        if index is not None:
            pairs, index = distinct(index.astype(np.int64) * times + left, rows.shape[0] * times)
            rows, left = rows[pairs // times], pairs % times
        place = np.repeat(np.interp(left, knots, np.arange(len(knots))), np.diff(rows.indptr))
        shape = rows.shape[0], rows.shape[1] * len(knots)

        def part(knot: NDArray[Any], share: NDArray[Any]) -> sp.csr_array:
            columns = rows.indices * len(knots) + knot.astype(rows.indices.dtype)
            return sp.csr_array((rows.data * share, columns, rows.indptr), shape)

        return part(np.floor(place), 1 - place % 1) + part(np.ceil(place), place % 1), index

    def describe(self) -> str:
        every = len(self.knots) > self.knots[-1]
        return f"{self.base.describe()}, for {'each step' if every else f'{len(self.knots)} times'}"
