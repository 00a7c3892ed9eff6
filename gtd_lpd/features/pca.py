"""Whitened principal components, with a constant."""

from typing import Any, Self

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from scipy.sparse.linalg import LinearOperator, eigsh
from sklearn.utils.extmath import randomized_svd

from gtd_lpd._arrays import row_blocks
from gtd_lpd._checks import check_int, refuse_if_large
from gtd_lpd.features.base import Featurizer

_EXACT_COLUMNS = 2500
_CHUNK_ENTRIES = 8_000_000


class PCAFeatures(Featurizer):
    """A constant, then the leading principal components of dense or sparse input.

    Centred components alone cannot express a constant value: with a constant reward they give
    b = 0. So the first column is 1. With whitening, the features' second moment on the fitted
    data is the identity.

    Parameters
    ----------
    n_components : int
        The number of columns, the constant included. There are fewer if the data's rank is lower.
    whiten : bool
        Scale each component to unit variance.

    Notes
    -----
    Dense input wider than 2,500 columns, such as images, is fitted on an even sample of rows.

    Examples
    --------
    >>> import gtd_lpd as gl
    >>> obs = [[0.0, 0.0], [1.0, 2.0], [2.0, 4.0]]  # on a line, so there is one component
    >>> gl.PCAFeatures().fit_transform(obs).shape
    (3, 2)
    """

    def __init__(self, n_components: int = 200, whiten: bool = True) -> None:
        self.n_components = n_components
        self.whiten = whiten

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def describe(self) -> str:
        return "PCA with a constant"

    def fit(self, X: Any, y: None = None) -> Self:
        """Find the components of X."""
        X = self._checked(X, fitting=True, accept_sparse="csr")
        wanted = min(check_int("n_components", self.n_components, minimum=1) - 1, *X.shape)
        refuse_if_large(
            f"{wanted:,} components of {X.shape[1]:,} columns",
            8 * wanted * X.shape[1],
            "use fewer components or smaller observations",
        )
        if sp.issparse(X):
            X = sp.csr_array(X, dtype=np.float64)
        elif X.shape[1] > _EXACT_COLUMNS:
            X = X[:: max(1, len(X) // max(2 * wanted, 5 * _CHUNK_ENTRIES // X.shape[1]))]
        self.mean_ = np.asarray(X.mean(axis=0, dtype=np.float64)).ravel()
        variances, directions = _components(X, self.mean_, wanted)
        # Centring leaves rounding noise in proportion to the mean.
        floor = 1e-12 * variances.max(initial=0.0) + 1e-24 * (self.mean_ @ self.mean_)
        order = np.argsort(-variances)[:wanted]
        order = order[variances[order] > floor]
        directions = directions[:, order]
        signs = np.sign(directions[np.abs(directions).argmax(axis=0), np.arange(len(order))])
        self.projection_ = directions * signs / (np.sqrt(variances[order]) if self.whiten else 1.0)
        return self

    def transform(self, X: Any) -> NDArray[np.float64]:
        """Return the dense (n, n_components) features."""
        X = self._checked(X, fitting=False, accept_sparse="csr")
        shape = (X.shape[0], 1 + self.projection_.shape[1])
        refuse_if_large(f"{shape} features", 8 * shape[0] * shape[1], "use smaller batches")
        features = np.ones(shape)
        for rows in _chunks(X):
            if sp.issparse(X):
                features[rows, 1:] = X[rows] @ self.projection_ - self.mean_ @ self.projection_
            else:
                features[rows, 1:] = (X[rows] - self.mean_) @ self.projection_
        return features


def whitening(rows: NDArray[Any], *, floor: float = 0.0, ridge: float = 0.0) -> NDArray[Any]:
    """Return the matrix that takes rows which end in 1 to a constant, then whitened components.

    Those with at most the share `floor` of the largest variance go. The others get `ridge` more.
    """
    mean = rows[:, :-1].mean(axis=0, dtype=float)
    variances, directions = _components(rows[:, :-1], mean, len(mean))
    kept = np.argsort(-variances)[: np.count_nonzero(variances + ridge > floor * variances.max())]
    projection = directions[:, kept] / np.sqrt(np.maximum(variances[kept], 0) + ridge)
    return np.block([[np.zeros((len(mean), 1)), projection], [np.ones(1), -mean @ projection]])


def _chunks(X: Any) -> list[slice]:
    step = max(1, _CHUNK_ENTRIES // (300 if sp.issparse(X) else X.shape[1]))
    return row_blocks(X.shape[0], step)


def _components(X: Any, mean: NDArray[np.float64], wanted: int) -> tuple[Any, Any]:
    """Return at least the `wanted` largest variances, and their directions as columns."""
    n, width = X.shape
    if wanted == 0:
        return np.empty(0), np.empty((width, 0))
    if not sp.issparse(X):
        if width <= _EXACT_COLUMNS:
            centred = (X[rows] - mean for rows in _chunks(X))
            return np.linalg.eigh(sum(chunk.T @ chunk for chunk in centred) / n)
        _, singular, directions = randomized_svd(X - mean, wanted, n_iter=2, random_state=0)
        return singular**2 / n, directions.T
    second = X.T @ X / n
    if width <= max(_EXACT_COLUMNS, 2 * wanted):
        variances, directions = np.linalg.eigh(second.toarray() - np.outer(mean, mean))
    else:
        covariance = LinearOperator(second.shape, lambda v: second @ v - mean * (mean @ v))
        start = np.random.default_rng(0).standard_normal(width)
        variances, directions = eigsh(covariance, k=wanted, v0=start)
    # Subtracting the squared mean loses half the digits that centring first would keep.
    return np.where(variances > 1e-12 * (mean @ mean), variances, 0.0), directions
