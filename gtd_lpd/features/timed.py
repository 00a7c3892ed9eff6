"""Fixed features that depend on the steps left before a horizon."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from gtd_lpd.data.clock import clock_readings, timed_layout
from gtd_lpd.features.base import Kind, distinct
from gtd_lpd.features.encoder import Encoder, Rows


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
        left = np.searchsorted(clock_readings(int(knots[-1])), packed[:, -1])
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
