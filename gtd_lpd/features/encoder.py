"""A featurizer of any kind, made to take an env's observations and any clock."""

from __future__ import annotations

from collections.abc import Callable
from copy import deepcopy
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from scipy.sparse.linalg import lsqr
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted

from gtd_lpd.data import Layout
from gtd_lpd.data.clock import clock_readings, timed_layout
from gtd_lpd.features.base import Featurizer, Kind, distinct
from gtd_lpd.features.cells import MAX_FEATURES, CellFeatures
from gtd_lpd.features.onehot import OneHotFeatures
from gtd_lpd.features.pca import PCAFeatures

MAX_DENSE_FEATURES = 5000
CONSTANT_SAMPLE = 10_000  # rows; twice the most dense features, so enough to fit a constant
_CONSTANT_MISS = 0.01  # features that miss 1 by more would bias every value visibly
_CHUNK = 20_000  # observations
Rows = Any  # a 2-D array or a CSR matrix


@dataclass(frozen=True, eq=False)
class Encoder:
    """Packs observations for a featurizer, and checks what it returns.

    Attributes
    ----------
    inner
        A fitted transformer, which gets (n, size) arrays; or a function, which gets packed
        observations as they are.
    add_constant
        Whether a column of ones follows the featurizer's own.
    growing
        Whether cells that later data visit may be given columns.
    """

    layout: Layout
    inner: Any
    add_constant: bool = False
    growing: bool = False

    @classmethod
    def wrap(cls, features: Any, layout: Layout) -> Encoder:
        """Wrap a fitted transformer or a function."""
        if isinstance(features, Encoder):
            return replace(features, growing=False)
        check_features(features)
        return cls(layout, features)

    @classmethod
    def fitted(cls, features: Any, layout: Layout, states: NDArray[Any], n_current: int) -> Encoder:
        """Wrap `features`, fitting a copy first unless it is fitted already.

        The first `n_current` of the packed `states` were acted in; the rest ended episodes.
        """
        encoder = cls.wrap(features, layout)
        if isinstance(features, Encoder) or not hasattr(features, "transform"):
            return encoder
        if not _is_fitted(features):
            inner = clone(features, safe=False)
            inner.fit(_fitted_on(inner, states, n_current))
            encoder = cls(layout, inner, growing=isinstance(inner, CellFeatures))
        last = features[-1] if isinstance(features, Pipeline) else features
        if isinstance(last, Featurizer):
            return encoder
        # Centred features cannot express a constant, and then a constant reward gives b = 0.
        encoder.transform(states[:2])  # refuses too many features before there are many rows
        sample = encoder.transform(states[:: len(states) // CONSTANT_SAMPLE + 1])
        miss = np.sqrt(np.mean((sample @ fit_ones(sample) - 1) ** 2))
        return replace(encoder, add_constant=bool(miss > _CONSTANT_MISS))

    def kind_of(self, rows: Rows) -> Kind:
        """Return the kind that the featurizer declares, or else the one that its `rows` show."""
        return self.inner.kind if isinstance(self.inner, Featurizer) else Kind.of_rows(rows)

    @property
    def is_table(self) -> bool:
        return isinstance(self.inner, OneHotFeatures)

    @property
    def public(self) -> Any:
        """The featurizer itself if it takes the observations as they come, or else this."""
        shape = self.layout.shape
        plain = len(shape) == 1 or (isinstance(self.inner, Featurizer) and self.layout.discrete[0])
        takes_obs = hasattr(self.inner, "transform") and plain and not self.layout.parts
        return self.inner if takes_obs and not self.add_constant else self

    def transform(self, obs: Any) -> Rows:
        """Return the (n, n_features) features of a batch of observations."""
        rows, index = self.merged(self.layout.pack(obs))
        return rows if index is None else rows[index]

    def map_rows(self, obs: Any, function: Callable[[Rows], NDArray[Any]]) -> NDArray[Any]:
        """Return function(transform(obs)) for a function that works row by row, in chunks."""
        packed, parts = pack_finite(self.layout, obs), []
        if len(packed) == 0:
            raise ValueError("obs is empty: give at least one observation")
        for start in range(0, len(packed), _CHUNK):
            rows, index = self.merged(packed[start : start + _CHUNK])
            parts.append(function(rows) if index is None else function(rows)[index])
        return np.concatenate(parts)

    def merged(self, packed: NDArray[Any]) -> tuple[Rows, NDArray[np.intp] | None]:
        """Return feature rows, and each observation's row if alike ones were merged."""
        flat, index = packed.reshape(len(packed), -1), None
        if isinstance(self.inner, CellFeatures):
            return self.inner.transform_merged(flat)
        if _is_cells_then_pca(self.inner):
            rows, index = self.inner[0].transform_merged(flat)
            return self.inner[1].transform(rows), index
        rows = (
            self.inner.transform(flat) if hasattr(self.inner, "transform") else self.inner(packed)
        )
        rows = _checked_rows(rows, len(packed))
        if self.add_constant:
            ones = np.ones((len(packed), 1))
            rows = sp.hstack([rows, ones], format="csr") if sp.issparse(rows) else np.c_[rows, ones]
        return rows, index

    def grown(self, states: NDArray[Any], n_current: int) -> Encoder:
        """Return a copy with columns for the cells that these states visit, as in `fitted`."""
        if not self.growing:
            return self
        seen = _fitted_on(self.inner, states, n_current)
        return replace(self, inner=deepcopy(self.inner).partial_fit(seen))

    def describe(self) -> str:
        """Name the featurizer and its main settings."""
        text = _describe(self.inner)
        return f"{text}, plus a constant" if self.add_constant else text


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
    def for_each_step(self) -> bool:
        """Whether every step has a knot, so that nothing is interpolated."""
        return len(self.knots) > self.knots[-1]

    @property
    def is_table(self) -> bool:
        return self.base.is_table and self.for_each_step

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
        times = "each step" if self.for_each_step else f"{len(self.knots)} times"
        return f"{self.base.describe()}, for {times}"


def check_features(features: Any) -> None:
    """Raise unless `features` is a transformer or a function."""
    if isinstance(features, type) or not (hasattr(features, "transform") or callable(features)):
        raise TypeError(
            f"features must be a transformer instance or a function of a batch, got {features!r}"
        )


def pack_finite(layout: Layout, batch: Any, name: str = "obs") -> NDArray[Any]:
    """Return a batch as one array, if it fits the layout and is finite."""
    try:
        packed = layout.pack(batch)
    except (TypeError, ValueError) as error:
        raise type(error)(f"{name}: {error}") from None
    if not np.isfinite(packed).all():
        row = np.argwhere(~np.isfinite(packed))[0, 0]
        item = "observation" if name == "obs" else "row"
        raise ValueError(f"{name} must be finite, but {item} {row} is {packed[row]}")
    return packed


def fit_ones(rows: Rows) -> NDArray[np.float64]:
    """Return the weights whose values are closest to 1 on these rows."""
    ones = np.ones(rows.shape[0])
    sums = rows @ np.ones(rows.shape[1])
    if sums[0] > 0 and np.allclose(sums, sums[0], rtol=1e-12, atol=0):
        return np.full(rows.shape[1], 1 / sums[0])
    if sp.issparse(rows):
        return lsqr(rows, ones, atol=1e-10, btol=1e-10, iter_lim=500)[0]
    return np.linalg.lstsq(rows, ones, rcond=1e-10)[0]


def _fitted_on(inner: Any, states: NDArray[Any], n_current: int) -> NDArray[Any]:
    # Tiles have a spare column for final states. A table needs them, to give them 0, and so may
    # a user's own encoder.
    tiles = isinstance(inner, CellFeatures) and not isinstance(inner, OneHotFeatures)
    return states.reshape(len(states), -1)[: n_current if tiles else None]


def _is_fitted(transformer: Any) -> bool:
    if not hasattr(transformer, "fit"):
        return True
    try:
        check_is_fitted(transformer)
    except NotFittedError:
        return False
    except (AttributeError, TypeError):  # not a scikit-learn estimator
        return any(name.endswith("_") for name in vars(transformer))
    return True


def _is_cells_then_pca(inner: Any) -> bool:
    return (
        isinstance(inner, Pipeline)
        and len(inner) == 2
        and isinstance(inner[0], CellFeatures)
        and isinstance(inner[1], PCAFeatures)
    )


def _checked_rows(rows: Any, n: int) -> Rows:
    sparse = sp.issparse(rows)
    rows = sp.csr_array(rows, dtype=np.float64) if sparse else np.asarray(rows, dtype=np.float64)
    rows = rows[:, None] if rows.ndim == 1 else rows
    if rows.ndim != 2 or rows.shape[0] != n or rows.shape[1] == 0:
        raise ValueError(
            f"features must turn {n} observations into shape ({n}, n_features), got {rows.shape}"
        )
    limit = MAX_FEATURES if sparse else MAX_DENSE_FEATURES
    if rows.shape[1] > limit:
        raise ValueError(
            f"{rows.shape[1]:,} {'sparse' if sparse else 'dense'} features are over the limit of "
            f"{limit:,}; use fewer, or reduce them with PCAFeatures"
        )
    if not np.isfinite(rows.data if sparse else rows).all():
        bad = np.flatnonzero(~np.isfinite(rows @ np.ones(rows.shape[1])))[0]
        raise ValueError(f"features must be finite, but gave NaN or infinity for observation {bad}")
    return rows


def _describe(inner: Any) -> str:
    if isinstance(inner, Pipeline):
        return ", then ".join(_describe(step) for _, step in inner.steps)
    if isinstance(inner, Featurizer):
        return inner.describe()
    return getattr(inner, "__name__", type(inner).__name__)
