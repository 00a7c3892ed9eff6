"""Sparse features that interpolate between visited states."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from gtd_lpd._checks import check_int, check_real, refuse_if_large
from gtd_lpd._progress import stage
from gtd_lpd._threads import in_threads
from gtd_lpd.features.base import Featurizer
from gtd_lpd.features.cells import sparse_rows
from gtd_lpd.features.neighbours import TREE_DIMENSIONS, Neighbours

SHARES, MAX_LANDMARKS = (0.005, 0.04, 1.0), 100_000
_NEIGHBOURS = 6
_SHARPNESS = 3  # the power of a landmark's weight; a higher one follows the nearest more closely
_FEWEST = 4 * _NEIGHBOURS  # landmarks in a set; fewer would all be everyone's neighbours
_MAX_COMPARED = 8000  # landmarks in a set, where all pairs are compared
_RADIUS_SAMPLE = 5000  # states, among which the gaps in the data are measured
# A landmark is near within twice a gap in the data. In the first set that is the widest gap, so
# that fresh states are rarely outside all sets. In the others it is this quantile.
_RADIUS_MARGIN, _USUAL_GAP = 2.0, 0.99


class LandmarkFeatures(Featurizer):
    """Sets of visited states, from few to many. A state has weights on its nearest in each set.

    The weights are (1 - d / d7)^3 on the six nearest, where d7 is the distance to the seventh,
    and sum to 1 in each set. Distances are Euclidean, so standardise the input first.

    Parameters
    ----------
    shares : sequence of float
        The size of each set, as a share of the fitted rows.
    max_landmarks : int
        The most in any one set.
    random_state : int
    """

    def __init__(
        self,
        shares: Sequence[float] = SHARES,
        max_landmarks: int = MAX_LANDMARKS,
        random_state: int = 0,
    ) -> None:
        self.shares = shares
        self.max_landmarks = max_landmarks
        self.random_state = random_state

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.transformer_tags.preserves_dtype = []
        return tags

    def describe(self) -> str:
        return f"{len(self.points_):,} landmarks"

    def fit(self, X: Any, y: None = None) -> Self:
        """Draw the landmarks from the rows of X."""
        X = self._checked(X, fitting=True, dtype=np.float64)
        rng = np.random.default_rng(self.random_state)
        most = check_int("max_landmarks", self.max_landmarks, minimum=1)
        most = min(most, len(X), _MAX_COMPARED if X.shape[1] > TREE_DIMENSIONS else most)
        sets = []
        for share in self.shares:
            size = min(max(round(check_real("shares", share, high=1.0) * len(X)), _FEWEST), most)
            sets.append(np.unique(X[rng.choice(len(X), size, replace=False)], axis=0))
        self.points_, self.bounds_ = np.vstack(sets), np.cumsum([0, *map(len, sets)])
        self._indexes = in_threads(Neighbours, sets)
        sample = X[rng.permutation(len(X))[:_RADIUS_SAMPLE]]
        # The second nearest, since the nearest may be the state itself.
        first, *finer = (index.nearest(sample, 2)[0][:, -1] for index in self._indexes)
        usual = [np.quantile(gaps, _USUAL_GAP) for gaps in finer]
        self.radii_ = _RADIUS_MARGIN * np.array([first.max(), *usual])
        return self

    def transform(self, X: Any) -> sp.csr_matrix:
        """Return the sparse (n, n_landmarks) weights."""
        X = self._checked(X, fitting=False, dtype=np.float64)
        entries = len(X) * _NEIGHBOURS * len(self.radii_)
        refuse_if_large(f"{len(X):,} observations' landmarks", 12 * entries, "use smaller batches")
        weights, columns = [], []
        with stage("finding neighbours") as report:
            for index, first in zip(self._built(), self.bounds_, strict=False):
                distances, found = index.nearest(X, _NEIGHBOURS + 1)
                kept = max(found.shape[1] - 1, 1)
                closeness = 1 - distances[:, :kept] / np.maximum(distances[:, -1:], 1e-300)
                near = (closeness + 1e-9) ** _SHARPNESS  # equal where all are equally far
                weights.append(near / near.sum(axis=1, keepdims=True))
                columns.append((first + found[:, :kept]).astype(np.int32))
                report(len(weights) / len(self.radii_))
        return sp.csr_matrix(sparse_rows(np.hstack(columns), len(self.points_), np.hstack(weights)))

    def support(self, X: Any) -> NDArray[np.float64]:
        """Return, for each row, the share of the sets in which a landmark is near."""
        X = self._checked(X, fitting=False, dtype=np.float64)
        distances = np.hstack([index.nearest(X, 1)[0] for index in self._built()])
        return (distances <= self.radii_ + 1e-6).mean(axis=1)

    def _built(self) -> list[Neighbours]:
        if not hasattr(self, "_indexes"):  # a saved result holds only the points
            self._indexes = list(map(Neighbours, np.split(self.points_, self.bounds_[1:-1])))
        return self._indexes
