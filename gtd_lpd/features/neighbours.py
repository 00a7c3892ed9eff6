"""Finding the nearest points, or the nearest logged states."""

from scipy.spatial import KDTree
from sklearn.neighbors import NearestNeighbors

from gtd_lpd._arrays import Array, flat
from gtd_lpd._threads import cores
from gtd_lpd.data import Layout
from gtd_lpd.features.scaling import scale_for

TREE_DIMENSIONS = 20  # beyond these, comparing all pairs is quicker than a k-d tree
_SLACK = 1 / 6  # for each dimension, how much farther than the nearest a found neighbour may be
_THREADED = 5000  # queries, from which they repay the start of threads


class Neighbours:
    """Finds the points that are nearest to others, or unless it is `exact`, nearly so."""

    def __init__(self, points: Array, *, exact: bool = False) -> None:
        self._size, self._is_tree = len(points), not exact and points.shape[1] <= TREE_DIMENSIONS
        if self._is_tree:
            self._index = KDTree(points, leafsize=16, balanced_tree=False)
        else:
            self._index = NearestNeighbors(algorithm="brute").fit(points)

    def nearest(self, X: Array, count: int) -> tuple[Array, Array]:
        """Return the distances to up to `count` points, nearest first, and their row numbers."""
        count = min(count, self._size)
        if self._is_tree:
            workers = cores() if len(X) > _THREADED else 1
            return self._index.query(X, range(1, count + 1), _SLACK * X.shape[1], workers=workers)
        return self._index.kneighbors(X, count)


class NearestStates:
    """Finds the observations that are most like others, with all entries on a common scale."""

    def __init__(self, obs: Array, layout: Layout) -> None:
        self._scale = scale_for(layout)
        self._index = Neighbours(self._scale.fit_transform(flat(obs)))

    def nearest(self, packed: Array, count: int) -> Array:
        """Return the row numbers of up to `count` observations for each of these, nearest first."""
        return self._index.nearest(self._scale.transform(flat(packed)), count)[1]
