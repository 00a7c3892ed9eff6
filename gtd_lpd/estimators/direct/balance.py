"""Weights for steps with continuous actions, which have no importance ratios.

The fit's weights depend on the state alone. They get the least change after which the weighted
actions look like the target's, in every kind of state. These are balancing weights, a linear
estimate of the Riesz representer (Chernozhukov, Newey and Singh, 2022).
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from gtd_lpd._arrays import Array, Vector
from gtd_lpd.estimators.direct.networks import RANK_TOLERANCE
from gtd_lpd.estimators.influence import Influence
from gtd_lpd.features import NetworkFeatures
from gtd_lpd.features.pca import whitening
from gtd_lpd.inference.terms import WeightedSteps
from gtd_lpd.mspbe.design import Design, Predictions

# The network's leading components whose weighted sums stay as they are, and those of them that
# make the kinds of state.
_KEPT, _KINDS = 16, 6
_PRIOR = 20.0  # pseudo-steps, so that a direction that the log hardly varies gets no huge weights
_MOST_PRODUCTS = 200  # of those kinds with the entries of the actions' codes


@dataclass(frozen=True, eq=False)
class Balanced:
    """Weighs any batch of steps. Workers are sent this."""

    influence: Influence
    network: NetworkFeatures
    basis: Array
    sizes: Vector
    change: Vector

    @classmethod
    def of(cls, influence: Influence, network: NetworkFeatures, sample: Predictions) -> Balanced:
        """Find the change that balances these steps."""
        design = sample.design
        assert design.action_terms is not None
        basis = whitening(_hidden(network, design), floor=RANK_TOLERANCE)[:, :_KEPT]
        sizes = np.sqrt((design.action_terms.taken**2).mean(axis=0))
        found = cls(influence, network, basis, np.where(sizes > 0, sizes, 1.0), np.zeros(0))
        features = found._features(design)
        # The codes are 0 at the target's actions, so their weighted sums should be too.
        excess = influence(sample).weights @ features
        excess[: basis.shape[1]] = 0
        gram = features.T @ features + np.diag([0.0] + [_PRIOR] * (len(excess) - 1))
        return replace(found, change=-np.linalg.solve(gram, excess))

    def __call__(self, values: Predictions) -> WeightedSteps:
        steps = self.influence(values)
        return steps._replace(weights=steps.weights + self._features(values.design) @ self.change)

    def _features(self, design: Design) -> Vector:
        assert design.action_terms is not None
        states = (_hidden(self.network, design) @ self.basis).astype(float)
        codes = design.action_terms.taken.toarray() / self.sizes
        kinds = states[:, : int(np.clip(_MOST_PRODUCTS // codes.shape[1], 1, _KINDS))]
        return np.hstack([states, (kinds[:, :, None] * codes[:, None]).reshape(len(states), -1)])


def _hidden(network: NetworkFeatures, design: Design) -> Array:
    """Return the last hidden layer at each step, and then a constant."""
    obs = design.chain.data.obs
    return np.roll(network.transform(obs.reshape(len(obs), -1)), -1, axis=1).astype(np.float32)
