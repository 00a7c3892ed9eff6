"""The last hidden layer of a small network that is trained to predict values."""

from collections.abc import Sequence
from copy import copy
from typing import Any, Self

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike, NDArray
from sklearn.utils.validation import check_array, check_consistent_length

from gtd_lpd._arrays import row_blocks
from gtd_lpd._checks import check_int, refuse_if_large
from gtd_lpd._threads import in_threads
from gtd_lpd.features.base import ImageFeaturizer
from gtd_lpd.features.scaling import common_scale
from gtd_lpd.learning.perceptron import in_chunks, initial_layers, mean_of
from gtd_lpd.learning.trainer import Regression, Trainer, rounded

_BLOCK = 8192  # rows, enough to be worth handing to a thread


class NetworkFeatures(ImageFeaturizer):
    """A constant, then the last hidden layer of a ReLU network on standardised observations.

    Parameters
    ----------
    width, depth : int
        The units in a hidden layer, and the number of those layers.
    passes : int
        Over the data, in training. An on-policy fit makes at most this many in each of its two
        stages, and fewer once they stop gaining.
    categorical : (n_dimensions,) bool array, optional
        Which entries name a category.
    random_state : int
    shapes : (n_parts, 4) int array, optional
        Each part of an observation as (frames, height, width, channels), so that images can be
        shrunken. A fit to an env or a log fills it in. With it, or with over 500 entries, the
        network gets principal components.

    Attributes
    ----------
    layers_ : list of arrays
        The first output is (value - `offset_`) / `scale_`. Any others, times an action's code,
        give its advantage on that scale.
    unexplained_ : float
        In a fit, the error on held-out returns as a share of their deviation, at most 1.
    """

    def __init__(
        self,
        width: int = 64,
        depth: int = 4,
        passes: int = 10,
        categorical: ArrayLike | None = None,
        random_state: int = 0,
        shapes: ArrayLike | None = None,
    ) -> None:
        self.width = width
        self.depth = depth
        self.passes = passes
        self.categorical = categorical
        self.random_state = random_state
        self.shapes = shapes

    def describe(self) -> str:
        return f"a network of {self.depth} layers of {self.width}"

    def start(self, X: Any, offset: float, scale: float, n_heads: int = 0) -> Self:
        """Set up an untrained network, for values of about this offset and scale."""
        X = self._checked(X, fitting=True)
        hidden = [check_int("width", self.width, minimum=1)]
        hidden *= check_int("depth", self.depth, minimum=1)
        check_int("passes", self.passes, minimum=1)
        self.inputs_ = common_scale(self.n_features_in_, self.categorical, self.shapes).fit(X)
        sizes = [self.inputs_.transform(X[:1]).shape[1], *hidden, 1 + n_heads]
        self.layers_ = initial_layers(sizes, np.random.default_rng(self.random_state))
        self.offset_, self.scale_, self.unexplained_ = float(offset), float(scale), 1.0
        return self

    def fit(self, X: Any, y: Any = None) -> Self:
        """Train on the values or returns y. Without them, the layers stay random."""
        if y is None:
            return self.start(X, 0.0, 1.0)
        y = check_array(y, ensure_2d=False, dtype=np.float64, input_name="y").ravel()
        self.start(X, y.mean(), y.std() or 1.0)
        x, wanted = self.inputs(X).astype(np.float32), rounded((y - self.offset_) / self.scale_)
        check_consistent_length(x, wanted)
        Trainer(self.layers_).regress(
            x,
            lambda done: Regression(wanted, wanted - self.outputs(x)),
            np.arange(len(x)),
            self.passes,
            np.random.default_rng(self.random_state),
        )
        return self

    def transform(self, X: Any) -> NDArray[np.float64]:
        """Return the dense (n, 1 + width) features."""
        x, width = self.inputs(X), len(self.layers_[-1])
        refuse_if_large(f"{len(x):,} rows", 8 * len(x) * width, "use smaller batches")
        features = np.ones((len(x), width))
        for rows, activations in in_chunks(self.layers_, x):
            features[rows, 1:] = activations[-2]
        return features

    def inputs(self, X: Any) -> NDArray[np.float64]:
        """Return observations as the network takes them."""
        X = self._checked(X, fitting=False)
        return rounded(self.inputs_.transform(X))

    def heads(self, X: Any) -> NDArray[np.float64]:
        """Return every output but the value, on the scale of the values."""
        last = self.layers_[-1][:, 1:]
        if not len(X):
            return np.zeros((0, last.shape[1]))
        return self.scale_ * (self.transform(X) @ np.roll(last, 1, axis=0))

    def outputs(self, x: NDArray[Any], codes: sp.csr_array | None = None) -> NDArray[np.float64]:
        """Return the values of these inputs, or the advantages of the actions with these codes.

        Both are on the network's own scale.
        """
        head = self.layers_[-1][:, :1] if codes is None else self.layers_[-1][:, 1:]
        found = np.empty(len(x))

        def fill(block: slice) -> None:
            out, own = found[block], None if codes is None else codes[block]
            for rows, (*_, last) in in_chunks([*self.layers_[:-1], head], x[block]):
                out[rows] = last[:, 0] if own is None else own[rows].multiply(last).sum(axis=1)

        in_threads(fill, row_blocks(len(x), _BLOCK))
        return found


def averaged(members: Sequence[NetworkFeatures]) -> NetworkFeatures:
    """Return one wider network, whose outputs are the mean of these networks'."""
    network = copy(members[0])
    network.layers_ = mean_of([member.layers_ for member in members])
    network.unexplained_ = round(float(np.mean([member.unexplained_ for member in members])), 2)
    return network
