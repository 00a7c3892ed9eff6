"""A table: one feature for each distinct observation."""

import math
from typing import Any, Self

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike, NDArray

from gtd_lpd.features.base import distinct
from gtd_lpd.features.cells import CellFeatures, Keys, hash_multipliers, sparse_rows

MAX_FULL_TABLE = 100_000


class OneHotFeatures(CellFeatures):
    """One column for each state, over all of an observation's entries jointly.

    Parameters
    ----------
    low, high : int, or one int for each entry, optional
        The inclusive range of whole-number observations. If it holds at most 100,000 states,
        each gets a column, in order, and an observation outside it is an error. Otherwise the
        states that `fit` saw get one, and all others share a last, spare column.

    Examples
    --------
    >>> import gtd_lpd as gl
    >>> gl.OneHotFeatures(low=0, high=2).fit_transform([[2], [0]]).toarray()
    array([[0., 0., 1.],
           [1., 0., 0.]])
    """

    def __init__(self, low: ArrayLike | None = None, high: ArrayLike | None = None) -> None:
        self.low = low
        self.high = high

    def describe(self) -> str:
        return "a one-hot table"

    def _lay_out(self, X: NDArray[Any]) -> None:
        self.n_tilings_, self.exact_ = 1, True
        size = X.shape[1]
        self.low_ = np.resize(np.asarray(0 if self.low is None else self.low, dtype=float), size)
        high = np.resize(np.asarray(np.inf if self.high is None else self.high, dtype=float), size)
        self.counts_ = high - self.low_ + 1
        if (self.counts_ < 1).any():
            raise ValueError(f"low must not exceed high, got {self.low!r} and {self.high!r}")
        self.full_ = bool(size <= 32 and math.prod(self.counts_.tolist()) <= MAX_FULL_TABLE)

    def _visit(self, X: NDArray[Any]) -> Self:
        if not self.full_:
            return super()._visit(X)
        self._cells(X, 0)
        self.keys_ = np.arange(int(self.counts_.prod()))
        return self

    def _cells(self, X: NDArray[Any], tiling: int) -> Keys:
        if self.full_:
            place = X - self.low_
            outside = ((place < 0) | (place >= self.counts_) | (place % 1 != 0)).any(axis=1)
            if outside.any():
                raise ValueError(
                    f"the observation {X[outside.argmax()].tolist()} is not in the table, which "
                    f"holds the whole numbers from {self.low_.astype(int).tolist()} to "
                    f"{(self.low_ + self.counts_ - 1).astype(int).tolist()}"
                )
            return np.ravel_multi_index(tuple(place.T.astype(np.int64)), self.counts_.astype(int))
        # Whole numbers stand for themselves, whatever their type; others for their bits.
        values = X.astype(np.float64)
        whole = (values % 1 == 0) & (np.abs(values) < 2**62)
        # Floats would merge large ids. Tables that were saved without `exact_` are keyed by them.
        exact = X.dtype.kind in "iu" and self.__dict__.get("exact_")
        bits = X.astype(np.int64) if exact else np.ascontiguousarray(values).view(np.int64)
        # Round floats differ only in their top bits, which multiplying would push out.
        codes = np.where(whole, np.where(whole, X, 0).astype(np.int64), bits ^ (bits >> 32))
        return codes[:, 0] if X.shape[1] == 1 else codes @ hash_multipliers(X.shape[1])

    def transform_merged(self, X: Any) -> tuple[sp.csr_array, NDArray[np.intp] | None]:
        """Return one row for each state in X, and each observation's row."""
        if self.__dict__.get("full_"):
            columns = self._cells(self._checked(X, fitting=False), 0)
        else:
            columns = super().transform_merged(X)[0].indices.astype(np.int64)
        used, index = distinct(columns, len(self.keys_))
        return sparse_rows(used[:, None], len(self.keys_)), index
