"""Binary features that partition the observations, once for each tiling."""

from typing import Any, Self

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from gtd_lpd._checks import refuse_if_large
from gtd_lpd.features.base import Featurizer, Kind

MAX_FEATURES = 2_000_000
Keys = NDArray[np.int64]


class CellFeatures(Featurizer):
    """One active cell in each tiling, with a column only for cells that the data visited.

    Each tiling ends with a spare column for all its other cells, so every row sums to the
    number of tilings.

    Attributes
    ----------
    keys_ : (n_features,) int array
        Each column's cell, in increasing order. Tiling t owns the keys from t * stride_ on.
    """

    keys_: Keys
    stride_: int
    n_tilings_: int

    @property
    def kind(self) -> Kind:
        return Kind.TABLE if self.n_tilings_ == 1 else Kind.TILES

    def _lay_out(self, X: NDArray[Any]) -> None:
        """Place the tilings, and set `n_tilings_`."""
        raise NotImplementedError

    def _cells(self, X: NDArray[Any], tiling: int) -> Keys:
        """Return an integer that names each row's cell in one tiling."""
        raise NotImplementedError

    def _merge(self, X: NDArray[Any]) -> tuple[NDArray[Any], NDArray[np.intp] | None]:
        """Return the input of `_cells`, and each observation's row if alike ones were merged."""
        return X, None

    def fit(self, X: Any, y: None = None) -> Self:
        """Place the tilings and record the cells that X visits."""
        X = self._checked(X, fitting=True)
        self._lay_out(X)
        self.stride_ = 2**62 // self.n_tilings_
        self.keys_ = self.stride_ * np.arange(1, self.n_tilings_ + 1) - 1
        return self._visit(X)

    def partial_fit(self, X: Any, y: None = None) -> Self:
        """Add columns for the cells that X visits. The tilings stay; column numbers change."""
        if not hasattr(self, "keys_"):
            return self.fit(X)
        return self._visit(self._checked(X, fitting=False))

    def _visit(self, X: NDArray[Any]) -> Self:
        points, _ = self._merge(X)
        self._check_size(len(points))
        found, count = [], 0
        for tiling in range(self.n_tilings_):
            found.append(_sorted_distinct(self._keys(points, tiling)))
            count += len(found[-1])
            _check_count(count)
        return self.add_keys(np.concatenate(found))

    def add_keys(self, keys: Keys) -> Self:
        """Add columns for cells that a copy of this featurizer has found."""
        merged = _sorted_distinct(np.concatenate([self.keys_, keys]))
        _check_count(len(merged))
        self.keys_ = merged
        return self

    def _keys(self, points: NDArray[Any], tiling: int) -> Keys:
        return self._cells(points, tiling) % (self.stride_ - 1) + tiling * self.stride_

    def _check_size(self, n_rows: int) -> None:
        refuse_if_large(
            f"{self.n_tilings_:,} tilings of {n_rows:,} observations",
            12 * n_rows * self.n_tilings_,
            "use fewer tilings, or smaller batches",
        )

    def transform(self, X: Any) -> sp.csr_matrix:
        """Return the (n, n_features) sparse matrix of active cells."""
        rows, index = self.transform_merged(X)
        if index is not None:
            self._check_size(len(index))
        return sp.csr_matrix(rows if index is None else rows[index])

    def transform_merged(self, X: Any) -> tuple[sp.csr_array, NDArray[np.intp] | None]:
        """Return feature rows, and each observation's row if alike ones were merged."""
        points, index = self._merge(self._checked(X, fitting=False))
        self._check_size(len(points))
        columns = np.empty((len(points), self.n_tilings_), dtype=np.int32)
        ends = np.searchsorted(self.keys_, self.stride_ * np.arange(self.n_tilings_ + 1))
        for tiling in range(self.n_tilings_):
            known = self.keys_[ends[tiling] : ends[tiling + 1]]
            keys = self._keys(points, tiling)
            place = np.searchsorted(known, keys)
            columns[:, tiling] = ends[tiling] + np.where(
                known[place] == keys, place, len(known) - 1
            )
        return sparse_rows(columns, len(self.keys_)), index


def sparse_rows(columns: NDArray[Any], width: int, entries: Any = None) -> sp.csr_array:
    """Return the matrix whose row i has ``entries[i]``, or else ones, at ``columns[i]``."""
    starts = np.arange(0, columns.size + 1, columns.shape[1], dtype=np.int32)
    values = np.ones(columns.size) if entries is None else entries.ravel()
    indices = columns.ravel().astype(np.int32, copy=False)
    return sp.csr_array((values, indices, starts), (len(columns), width))


def hash_multipliers(count: int) -> Keys:
    """Return fixed odd numbers that fold many coordinates into one key, wrapping around.

    Saved keys depend on them, so they come from a formula and not from a random generator.
    """
    return np.array([pow(0x9E3779B97F4A7C15, i + 1, 2**63) for i in range(count)], dtype=np.int64)


def _sorted_distinct(keys: Keys) -> Keys:
    keys = np.sort(keys)
    return keys[np.concatenate([[True], keys[1:] != keys[:-1]])]


def _check_count(count: int) -> None:
    if count > MAX_FEATURES:
        raise ValueError(
            f"the data visit at least {count:,} tiles, over the limit of {MAX_FEATURES:,}; "
            "use fewer or coarser tilings, or features='auto'"
        )
