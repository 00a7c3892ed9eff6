"""Estimating the logging policy's probability of each logged action, cross-fitted."""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
import scipy.sparse as sp
from sklearn.pipeline import make_pipeline

from gtd_lpd._arrays import Array, Vector, flat
from gtd_lpd.data.action_terms import ActionTerms
from gtd_lpd.data.chain import FOLDS, Chain
from gtd_lpd.features import LandmarkFeatures
from gtd_lpd.features.scaling import scale_for
from gtd_lpd.learning.crossfit import CrossFit
from gtd_lpd.policies.action_space import ActionSpace

_SHARES = (0.002, 0.02)  # so that a landmark gathers about 500 and 50 steps
_EM_ROUNDS = 50


@dataclass(frozen=True, eq=False)
class ActionCounts:
    """How often each action was taken near each landmark, with each fold left out in turn."""

    featurizer: Any
    tables: CrossFit[sp.csr_array]
    overall: Vector

    @classmethod
    def of(cls, chain: Chain, taken: sp.csr_array) -> tuple[ActionCounts, Vector]:
        """Count the one-hot actions `taken`. Also return `frequencies` for these steps."""
        featurizer = make_pipeline(scale_for(chain.data.layout), LandmarkFeatures(_SHARES))
        rows = sp.csr_array(featurizer.fit_transform(flat(chain.data.obs)))
        tables = CrossFit.learn(
            lambda keep, fold: sp.csr_array(rows[keep].T @ taken[keep]), chain.folds(FOLDS), FOLDS
        )
        overall = (taken.sum(axis=0) + 1) / (len(chain) + taken.shape[1])
        counts = cls(featurizer, tables, overall)
        return counts, counts.frequencies(chain, taken.indices, rows)

    def frequencies(self, chain: Chain, actions: Array, rows: Any = None) -> Vector:
        """Return each step's action's share of the other folds' steps: overall, then nearby."""
        if rows is None:
            rows = sp.csr_array(self.featurizer.transform(flat(chain.data.obs)))

        def shares(table: sp.csr_array, steps: Array) -> Array:
            found = [self.overall[actions[steps]]]
            for first, last in pairwise(self.featurizer[-1].bounds_):
                near, counts = rows[steps][:, first:last].tocoo(), table[first:last]
                same = near.data * counts[near.col, actions[steps][near.row]]
                # One pseudo-visit at the coarser estimate.
                hits = np.bincount(near.row, same, len(steps)) + found[-1]
                found.append(hits / (near @ counts.sum(axis=1) + 1))
            return np.column_stack(found)

        return self.tables.held_out(shares, chain.folds(FOLDS)).T


@dataclass(frozen=True, eq=False)
class LoggingPolicy:
    """The mixture of local frequencies and the target's probabilities that best predicts the log.

    A target often resembles the logging policy, and then shows edges that counts would blur.
    """

    counts: ActionCounts
    mixture: Vector

    @classmethod
    def learn(
        cls, chain: Chain, terms: ActionTerms, space: ActionSpace
    ) -> tuple[LoggingPolicy, ActionTerms]:
        """Fit the mixture by EM. Also return these steps' terms with their ratios."""
        key = ("action counts", space.n_actions, *space.low, *space.ids)
        counts, frequencies = chain.shared(key, lambda: ActionCounts.of(chain, terms.taken))
        experts = np.vstack([frequencies, terms.chosen])
        mixture = np.full(len(experts), 1 / len(experts))
        for _ in range(_EM_ROUNDS):
            mixture = mixture * (experts @ (1 / (mixture @ experts)) / len(chain))
        return cls(counts, mixture), replace(terms, ratio=experts[-1] / (mixture @ experts))

    def with_ratios(self, chain: Chain, terms: ActionTerms) -> ActionTerms:
        """Return any batch's terms with estimated importance ratios."""
        experts = np.vstack([self.counts.frequencies(chain, terms.taken.indices), terms.chosen])
        return replace(terms, ratio=experts[-1] / (self.mixture @ experts))
