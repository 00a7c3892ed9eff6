"""Observations on a common scale, for networks and for distances."""

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gtd_lpd._arrays import row_blocks
from gtd_lpd._threads import in_threads, one_blas_thread
from gtd_lpd.data import Layout
from gtd_lpd.data.frames import part_shapes, shrink, shrunken_shapes
from gtd_lpd.features.base import Featurizer, ImageFeaturizer, robust_range
from gtd_lpd.features.pca import PCAFeatures

_FEW_VALUES = 32  # a whole-number entry with more values counts as an amount
_MAX_CATEGORIES = 256  # of one column; its rarer values share the code of all zeros
_OVERSHOOT = 0.25  # of the range, beyond which nothing is extrapolated

WIDE = 500  # observations with more entries are compressed

_COMPONENTS = 200  # with 50, Pong's values are little better than a constant
_TOTAL_VARIANCE = 20  # of the components: that of a robot's standardised observation
_NARROW = 64  # entries; so small a part, such as a speed beside a camera, is kept as it is
_FLOOR = 0.1  # of the mean deviation, so that a pixel which barely changes is not blown up
_SAMPLE_ENTRIES, _CHUNK_ENTRIES = 20_000_000, 2_000_000


def scale_for(layout: Layout) -> Any:
    """Return an unfitted transformer that puts observations on a common scale, for distances."""
    return common_scale(layout.size, categorical_columns(layout), shapes_if_wide(layout))


def shapes_if_wide(layout: Layout) -> NDArray[np.int64] | None:
    """Return the shapes of an observation's parts, if it is to be compressed."""
    return part_shapes(layout) if layout.size > WIDE else None


def categorical_columns(layout: Layout) -> NDArray[np.bool_]:
    """Return which entries are surely names, and not amounts."""
    words = np.array([labels is not None for labels in layout.labels])
    return words | layout.discrete & ((layout.high - layout.low < _FEW_VALUES) | (not layout.shape))


def common_scale(size: int, categorical: ArrayLike | None, shapes: ArrayLike | None) -> Any:
    """Return an unfitted transformer that standardises observations with `size` entries."""
    if shapes is None and size <= WIDE:
        return Standardiser(categorical)
    return Compressor(categorical, shapes)


class Standardiser(Featurizer):
    """Each entry with mean 0 and deviation 1, outliers clipped; then categories, one-hot.

    Parameters
    ----------
    categorical : (n_dimensions,) bool array, optional
        Which entries name a category.
    """

    def __init__(self, categorical: ArrayLike | None = None) -> None:
        self.categorical = categorical

    def describe(self) -> str:
        return "standardised entries"

    def fit(self, X: Any, y: None = None) -> Self:
        """Record each entry's range, mean and deviation, and each category's values."""
        X = self._checked(X, fitting=True, dtype=np.float64)
        low, high = robust_range(X)
        self.low_, self.span_ = low, np.where(high > low, high - low, np.inf)
        unit = self._unit(X)
        self.mean_, self.scale_ = unit.mean(axis=0), np.where(high > low, unit.std(axis=0), 1.0)
        pairs = []
        for column in np.flatnonzero(False if self.categorical is None else self.categorical):
            values, counts = np.unique(X[:, column], return_counts=True)
            if len(values) > 2:  # two values have no order to mislead
                common = np.argsort(-counts, kind="stable")[:_MAX_CATEGORIES]
                pairs += [(column, value) for value in values[common]]
        self.categories_ = np.reshape(pairs, (-1, 2))
        return self

    def transform(self, X: Any) -> NDArray[np.float64]:
        """Return the (n, n_inputs) standardised observations."""
        X = self._checked(X, fitting=False, dtype=np.float64)
        columns, values = self.categories_[:, 0].astype(int), self.categories_[:, 1]
        numbers = np.delete((self._unit(X) - self.mean_) / self.scale_, columns, axis=1)
        # Twice, so that two categories are about as far apart as a number's extremes.
        return np.hstack([numbers, 2.0 * (X[:, columns] == values)])

    def _unit(self, X: NDArray[Any]) -> NDArray[Any]:
        return np.clip((X - self.low_) / self.span_, -_OVERSHOOT, 1 + _OVERSHOOT)


class Compressor(ImageFeaturizer):
    """The principal components of shrunken images and other wide parts, then the narrow parts.

    Each entry is scaled by its deviation first, so that a small ball counts as much as a score.
    The components keep their relative sizes, since the small ones are mostly fine detail.

    Parameters
    ----------
    categorical : (n_dimensions,) bool array, optional
        Which entries name a category.
    shapes : (n_parts, 4) int array, optional
        As `part_shapes` gives them. Any entries after the parts are narrow.
    """

    def __init__(
        self, categorical: ArrayLike | None = None, shapes: ArrayLike | None = None
    ) -> None:
        self.categorical = categorical
        self.shapes = shapes

    def describe(self) -> str:
        return "principal components"

    @one_blas_thread()
    def fit(self, X: Any, y: None = None) -> Self:
        """Find the components, on an even sample of the rows."""
        X = self._checked(X, fitting=True)
        self.shapes_ = np.array([[1, 1, 1, X.shape[1]]] if self.shapes is None else self.shapes)
        sizes = shrunken_shapes(self.shapes_).prod(axis=1)
        narrow = sizes <= _NARROW
        narrow &= sizes[narrow].sum() <= WIDE
        count = max(_SAMPLE_ENTRIES // sizes.sum(), 2 * _COMPONENTS)
        sample = shrink(self.shapes_, X[:: len(X) // count + 1])
        self.narrow_ = np.ones(sample.shape[1], bool)
        self.narrow_[: sizes.sum()] = np.repeat(narrow, sizes)
        self.varied_ = np.flatnonzero(~self.narrow_ & (sample != sample[0]).any(axis=0))
        self.mean_, self.projection_, self.sizes_ = _components(sample[:, self.varied_])

        named = np.zeros((1, self.n_features_in_), bool)
        named[0, np.flatnonzero(False if self.categorical is None else self.categorical)] = True
        named = shrink(self.shapes_, named)[0, self.narrow_] > 0
        categorical = np.append(np.zeros(len(self.sizes_), bool), named)
        self.standardiser_ = Standardiser(categorical).fit(self._projected(X))
        return self

    def transform(self, X: Any) -> NDArray[np.float64]:
        """Return the components, followed by the narrow entries."""
        found = self.standardiser_.transform(self._projected(self._checked(X, fitting=False)))
        found[:, : len(self.sizes_)] *= self.sizes_
        return found

    def _projected(self, X: NDArray[Any]) -> NDArray[np.float64]:
        def project(rows: slice) -> NDArray[np.float64]:
            small = shrink(self.shapes_, X[rows])
            components = (small.take(self.varied_, axis=1) - self.mean_) @ self.projection_
            return np.hstack([components, small[:, self.narrow_]])

        return np.vstack(in_threads(project, row_blocks(len(X), _CHUNK_ENTRIES // X.shape[1] + 1)))


def _components(sample: NDArray[Any]) -> tuple[NDArray[np.float64], ...]:
    """Return the mean, the projection, and the deviation to give each component."""
    if not sample.size:  # a blank screen
        return np.zeros(0), np.zeros((0, 1)), np.zeros(1)
    scaled = sample.astype(np.float64)
    scale = scaled.std(axis=0)
    scale += _FLOOR * scale.mean()
    scaled /= scale
    pca = PCAFeatures(_COMPONENTS + 1).fit(scaled)
    variances = 1 / (pca.projection_**2).sum(axis=0)  # as it whitens
    sizes = np.sqrt(_TOTAL_VARIANCE * variances / variances.sum())
    return pca.mean_ * scale, pca.projection_ / scale[:, None], sizes
