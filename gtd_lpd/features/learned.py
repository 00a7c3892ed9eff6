"""The default features: a network's value, and landmarks for what the network misses."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike, NDArray
from sklearn.base import clone

from gtd_lpd._threads import one_blas_thread
from gtd_lpd.features.base import ImageFeaturizer
from gtd_lpd.features.landmarks import MAX_LANDMARKS, SHARES, LandmarkFeatures
from gtd_lpd.features.network import NetworkFeatures
from gtd_lpd.learning.perceptron import input_gradients

_GRADIENT_SAMPLE = 8000
_METRIC_POWER = 0.25  # half of what would measure change in value, since the network may be wrong
_METRIC_FLOOR = 1e-6  # so that no direction is ignored altogether
_VALUE_STRETCH = 2.0  # keeps states apart across a jump in the network's value


class LearnedFeatures(ImageFeaturizer):
    """A constant, a network's standardised value, and sparse weights on nearby landmarks.

    Distances to the landmarks are longest in the directions along which the value changes most.
    As the `features` of a fit, the network is trained on lambda-returns.

    Parameters
    ----------
    network : NetworkFeatures, optional
    shares, max_landmarks, random_state
        As for `LandmarkFeatures`.

    Attributes
    ----------
    network_ : NetworkFeatures
    landmarks_ : LandmarkFeatures
    """

    def __init__(
        self,
        network: NetworkFeatures | None = None,
        shares: Sequence[float] = SHARES,
        max_landmarks: int = MAX_LANDMARKS,
        random_state: int = 0,
    ) -> None:
        self.network = network
        self.shares = shares
        self.max_landmarks = max_landmarks
        self.random_state = random_state

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.transformer_tags.preserves_dtype = []
        return tags

    def describe(self) -> str:
        return f"a learned network and {self.landmarks_.describe()}"

    def new_network(self) -> NetworkFeatures:
        """Return an unfitted copy of `network`."""
        return clone(self.network or NetworkFeatures(random_state=self.random_state))

    def fit(self, X: Any, y: ArrayLike | None = None) -> Self:
        """Train the network on the values or returns y, and draw the landmarks from X."""
        X = self._checked(X, fitting=True)
        return self.fit_around(self.new_network().fit(X, y), X)

    def fit_around(self, network: NetworkFeatures, X: Any) -> Self:
        """Take a trained network, and draw the landmarks from X."""
        self.network_ = network
        X = self._checked(X, fitting=True)
        with one_blas_thread():
            x = network.inputs(X[:: len(X) // _GRADIENT_SAMPLE + 1])
            slopes = input_gradients(network.layers_, x)
            sizes, directions = np.linalg.eigh(slopes.T @ slopes)
        sizes = np.maximum(sizes / sizes[-1], 0) if sizes[-1] > 0 else np.ones_like(sizes)
        self.metric_ = directions * (sizes + _METRIC_FLOOR) ** _METRIC_POWER
        self.landmarks_ = LandmarkFeatures(self.shares, self.max_landmarks, self.random_state)
        self.landmarks_.fit(self._places(X)[1])
        return self

    def transform(self, X: Any) -> sp.csr_matrix:
        """Return the sparse (n, 2 + n_landmarks) features."""
        values, places = self._places(X)
        dense = sp.csr_matrix(np.column_stack([np.ones(len(values)), values]))
        return sp.hstack([dense, self.landmarks_.transform(places)], format="csr")

    def support(self, X: Any) -> NDArray[np.float64]:
        """Return how well the data surround each observation, from 0 to 1."""
        return self.landmarks_.support(self._places(X)[1])

    def network_values(self, X: Any) -> NDArray[np.float64]:
        """Return the network's own values, before any solve."""
        return self.network_.offset_ + self.network_.scale_ * self._places(X)[0]

    def network_weights(self) -> NDArray[np.float64]:
        """Return the weights that give `network_values`."""
        landmarks = np.zeros(len(self.landmarks_.points_))
        scale = self.network_.scale_ * self.network_.layers_[-1].any()  # untrained, it gives 0
        return np.append([self.network_.offset_, scale], landmarks)

    def _image_shapes(self) -> Any:
        return getattr(getattr(self, "network_", self.network), "shapes", None)

    def _places(self, X: Any) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """Return the standardised values, and the coordinates in which distances are taken."""
        X = self._checked(X, fitting=False)
        with one_blas_thread():
            x = self.network_.inputs(X)
            values = self.network_.outputs(x)
            return values, np.column_stack([x @ self.metric_, _VALUE_STRETCH * values])
