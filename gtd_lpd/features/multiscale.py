"""Tilings from coarse to fine, sized by the data."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gtd_lpd._checks import check_int
from gtd_lpd.features.base import relevance_of, robust_range
from gtd_lpd.features.cells import CellFeatures, Keys, hash_multipliers

_JOINT_DIMENSIONS = 6
_COARSEST = 32  # visited tiles
_SAMPLE = 10_000


class MultiScaleTiles(CellFeatures):
    """Randomly shifted grids, each with its own resolution.

    Coarse tilings generalise where data are thin, and fine ones add detail where they are not.
    A grid's resolution is set by how many of its tiles the data visit, so data that lie on a
    curve or a surface get finer tiles than data that fill the space. Beyond six dimensions,
    each grid spans only two to four of them.

    Parameters
    ----------
    n_tilings : int
        The number of grids.
    finest : int
        About how many tiles the data visit in the finest tiling.
    relevance : (n_dimensions,) array, optional
        How much each dimension matters. Relevant ones are cut finer, and are drawn more often.
    random_state : int
    """

    def __init__(
        self,
        n_tilings: int = 32,
        finest: int = 1500,
        relevance: ArrayLike | None = None,
        random_state: int = 0,
    ) -> None:
        self.n_tilings = n_tilings
        self.finest = finest
        self.relevance = relevance
        self.random_state = random_state

    def describe(self) -> str:
        subsets = " over subsets of dimensions" * (self.n_features_in_ > _JOINT_DIMENSIONS)
        return f"{self.n_tilings} tilings from coarse to fine{subsets}"

    def _lay_out(self, X: NDArray[Any]) -> None:
        k = self.n_tilings_ = check_int("n_tilings", self.n_tilings, minimum=1)
        finest = check_int("finest", self.finest, minimum=1)
        rng, size = np.random.default_rng(self.random_state), X.shape[1]
        self.low_, self.high_ = robust_range(X)
        sample = self._merge(X[rng.permutation(len(X))[:_SAMPLE]])[0]

        relevance = relevance_of(self.relevance, size)
        # The floor and the root hedge against a dimension that matters only now and then.
        fineness = (relevance + 0.01) ** 0.3
        odds = (relevance + 0.02 / size) / 1.02
        self.scales_, self.shifts_ = np.zeros((k, size)), rng.random((k, size))
        for tiling, target in enumerate(np.geomspace(min(_COARSEST, finest), finest, k)):
            spanned = np.arange(size)
            if size > _JOINT_DIMENSIONS:
                spanned = rng.choice(size, rng.integers(2, 5), replace=False, p=odds)
            scale = fineness[spanned] / fineness[spanned].max() * target ** (1 / len(spanned))
            for _ in range(4):
                self.scales_[tiling, spanned] = scale
                visited = len(np.unique(self._cells(sample, tiling)))
                scale = np.minimum(scale * (target / visited) ** (1 / len(spanned)), 4 * target)

    def _merge(self, X: NDArray[Any]) -> tuple[NDArray[Any], None]:
        span = np.where(self.high_ > self.low_, self.high_ - self.low_, 1.0)
        return np.asfortranarray((np.clip(X, self.low_, self.high_) - self.low_) / span), None

    def _cells(self, X: NDArray[Any], tiling: int) -> Keys:
        cells = np.zeros(len(X), dtype=np.int64)
        spanned = np.flatnonzero(self.scales_[tiling])
        for j, multiplier in zip(spanned, hash_multipliers(len(spanned)), strict=True):
            place = X[:, j] * self.scales_[tiling, j] + self.shifts_[tiling, j]
            cells += place.astype(np.int64) * multiplier
        return cells
