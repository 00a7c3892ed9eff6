"""What our transformers share: input checks and size limits."""

from enum import Enum
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from gtd_lpd.data.frames import entries_saved

_QUANTILE_SAMPLE = 10_000
# A value is wild if it is among this share of the most extreme, and beyond the rest by this many
# times their range.
_WILD_SHARE = 0.002
_WILD_DISTANCE = 5


class Kind(Enum):
    """What a featurizer's rows are like, which decides the prior, the solve and the checks."""

    TABLE = "one 1 in each row"
    TILES = "as many ones in each row as there are tilings"
    DENSE = "any other numbers, however they are stored"

    @property
    def is_local(self) -> bool:
        """Whether each feature stands for a region, so that its sum counts the visits there."""
        return self is not Kind.DENSE

    @classmethod
    def of_rows(cls, rows: Any) -> "Kind":
        """Tell the kind of a user's own features, which do not say."""
        if not sp.issparse(rows):
            return cls.DENSE
        counts = np.diff(rows.indptr)
        if not (counts[0] and (counts == counts[0]).all() and (rows.data == 1).all()):
            return cls.DENSE
        return cls.TABLE if counts[0] == 1 else cls.TILES


class Featurizer(TransformerMixin, BaseEstimator):
    """A scikit-learn transformer that also takes observations as Gymnasium gives them."""

    @property
    def kind(self) -> Kind:
        """What the fitted features are like."""
        return Kind.DENSE

    def describe(self) -> str:
        """Say in a few words what the fitted features are."""
        raise NotImplementedError

    def _checked(self, X: Any, *, fitting: bool, **options: Any) -> Any:
        if not fitting:
            check_is_fitted(self)
        if isinstance(X, np.ndarray | list | range) and not sp.issparse(X):
            array = np.asarray(X)
            if array.ndim == 1 and array.dtype.kind in "iu":
                X = array[:, None]  # a Discrete space
            elif array.ndim > 2:
                X = array.reshape(len(array), -1)
        return validate_data(self, X, reset=fitting, **options)


class ImageFeaturizer(Featurizer):
    """One that shrinks images first, and so also takes them shrunken, as runs keep them."""

    def _image_shapes(self) -> Any:
        """Return the shapes of the whole observation's parts, if they are known."""
        return vars(self)["shapes"]

    def _checked(self, X: Any, *, fitting: bool, **options: Any) -> Any:
        shapes, is_rows = self._image_shapes(), isinstance(X, np.ndarray) and X.ndim == 2
        saved = entries_saved(shapes, X.shape[1]) if is_rows and shapes is not None else 0
        if saved and fitting:
            self.n_features_in_ = X.shape[1] + saved
        if saved and X.shape[1] + saved == getattr(self, "n_features_in_", None):
            return X
        return super()._checked(X, fitting=fitting, **options)


def distinct(codes: NDArray[np.int64], size: int) -> tuple[NDArray[np.int64], NDArray[np.intp]]:
    """Return the sorted distinct codes, all in [0, size), and each code's place among them."""
    if size > 8 * len(codes):
        return np.unique(codes, return_inverse=True)
    present = np.zeros(size, dtype=bool)
    present[codes] = True
    return np.flatnonzero(present), (np.cumsum(present) - 1)[codes]


def robust_range(X: NDArray[Any]) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Return each column's range, without the few wild values that would squeeze the others."""
    sample = X[:: len(X) // _QUANTILE_SAMPLE + 1].astype(np.float64)
    low = np.quantile(sample, _WILD_SHARE, axis=0, method="higher")
    high = np.quantile(sample, 1 - _WILD_SHARE, axis=0, method="lower")
    least, most = X.min(axis=0).astype(np.float64), X.max(axis=0).astype(np.float64)
    margin = np.where(high > low, _WILD_DISTANCE * (high - low), np.inf)
    width = high - low
    return np.where(least < low - margin, low - width, least), np.where(
        most > high + margin, high + width, most
    )


def relevance_of(given: Any, size: int) -> NDArray[np.float64]:
    """Return one share a dimension, summing to 1; equal ones by default."""
    relevance = np.ones(size) if given is None else np.asarray(given, dtype=float)
    if relevance.shape != (size,) or not (relevance >= 0).all():
        raise ValueError(f"relevance must be {size} numbers of at least 0, got {given!r}")
    return relevance / relevance.sum() if relevance.any() else np.full(size, 1 / size)
