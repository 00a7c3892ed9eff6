"""Estimating the logging policy's probability of each logged action, cross-fitted."""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from sklearn.pipeline import make_pipeline

from gtd_lpd._arrays import Vector
from gtd_lpd.data.chain import FOLDS, Chain
from gtd_lpd.features import LandmarkFeatures
from gtd_lpd.features.auto import scale_for

_SHARES = (0.002, 0.02)  # so that a landmark gathers about 500 and 50 steps
_EM_ROUNDS = 50


@dataclass(frozen=True, eq=False)
class ActionCounts:
    """How often each action was taken near each landmark, with each fold left out in turn."""

    featurizer: Any
    tables: list[sp.csr_array]
    overall: Vector

    @classmethod
    def of(cls, chain: Chain, taken: sp.csr_array) -> tuple[ActionCounts, Vector]:
        """Count the one-hot actions `taken`. Also return `frequencies` for these steps."""
        flat = chain.data.obs.reshape(len(chain), -1)
        scale = scale_for(chain.data.layout)
        featurizer = make_pipeline(scale, LandmarkFeatures(_SHARES))
        rows = sp.csr_array(featurizer.fit_transform(flat))
        others = (chain.folds(FOLDS) != fold for fold in range(FOLDS))
        tables = [sp.csr_array(rows[kept].T @ taken[kept]) for kept in others]
        overall = (taken.sum(axis=0) + 1) / (len(chain) + taken.shape[1])
        counts = cls(featurizer, tables, overall)
        return counts, counts.frequencies(chain, taken.indices, rows)

    def frequencies(self, chain: Chain, actions: NDArray[Any], rows: Any = None) -> Vector:
        """Return each step's action's share of the other folds' steps: overall, then nearby."""
        if rows is None:
            rows = sp.csr_array(self.featurizer.transform(chain.data.obs.reshape(len(chain), -1)))
        bounds = self.featurizer[-1].bounds_
        found = np.tile(self.overall[actions], (len(bounds), 1))
        for fold, table in enumerate(self.tables):
            steps = np.flatnonzero(chain.folds(FOLDS) == fold)
            for level, (first, last) in enumerate(pairwise(bounds), 1):
                if len(steps):
                    near, counts = rows[steps][:, first:last].tocoo(), table[first:last]
                    same = near.data * counts[near.col, actions[steps][near.row]]
                    # One pseudo-visit at the coarser estimate.
                    hits = np.bincount(near.row, same, len(steps)) + found[level - 1, steps]
                    found[level, steps] = hits / (near @ counts.sum(axis=1) + 1)
        return found


@dataclass(frozen=True, eq=False)
class LoggingPolicy:
    """The mixture of local frequencies and the target's probabilities that best predicts the log.

    A target often resembles the logging policy, and then shows edges that counts would blur.
    """

    counts: ActionCounts
    mixture: Vector

    @classmethod
    def of(cls, counts: ActionCounts, frequencies: Vector, chosen: Vector) -> LoggingPolicy:
        """Fit the mixture by EM. `chosen` is the target's probability of each logged action."""
        experts = np.vstack([frequencies, chosen])
        model = cls(counts, np.full(len(experts), 1 / len(experts)))
        for _ in range(_EM_ROUNDS):
            shares = experts @ (1 / (model.mixture @ experts)) / len(chosen)
            model = replace(model, mixture=model.mixture * shares)
        return model

    def probabilities(self, frequencies: Vector, chosen: Vector) -> Vector:
        """Return the estimated probability of each logged action."""
        return self.mixture @ np.vstack([frequencies, chosen])
