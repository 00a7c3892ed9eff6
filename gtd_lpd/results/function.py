"""The fitted value function, and where it can be trusted."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gtd_lpd.data import Layout
from gtd_lpd.features.base import Kind
from gtd_lpd.features.encoder import Encoder, Rows
from gtd_lpd.mspbe.fitting.fit import ValueFit
from gtd_lpd.mspbe.moments.design import Target
from gtd_lpd.saddle.linalg import Vector

_MARGIN = 0.25  # of the data's range, beyond which an observation is outside the data
_MAX_BOX = 500  # entries; an image's pixels have no meaningful range


@dataclass(frozen=True, eq=False)
class ValueFunction:
    """Weights, with the features and the policy that turn them into values.

    Attributes
    ----------
    encoder
        None after loading a file whose featurizer was the user's own.
    n_actions
        In a Q fit, the weights are (n_features, n_actions), flattened. 0 in a V fit.
    visited : (n_features,) bool array
        Which tiles the data visited. Empty if the features are not tiles.
    box : (2, size) array
        The range that counts as inside the data. Empty where a range says nothing.
    policy_table : (n_features, n_actions) array
        The target policy, if a Q fit's features are a table. Empty otherwise.
    policy
        The target policy's probabilities, which any other Q fit needs for V.
    """

    layout: Layout
    encoder: Encoder | None
    weights: Vector
    n_actions: int
    visited: NDArray[np.bool_]
    box: Vector
    policy_table: Vector
    policy: Callable[[NDArray[Any]], Vector] | None = None

    @classmethod
    def of(cls, fit: ValueFit, target: Target | None) -> ValueFunction:
        design, totals, layout = fit.design, fit.totals, fit.encoder.layout
        visited, box, table = np.zeros(0, dtype=bool), np.zeros((2, 0)), np.zeros((0, 0))
        if design.kind.is_local:
            seen = totals.visits + (totals.endings if design.kind is Kind.TABLE else 0)
            visited = seen.reshape(-1, design.n_actions).sum(axis=1) > 0
        categorical = fit.encoder.is_table or (layout.shape == () and layout.discrete[0])
        if not categorical and layout.size <= _MAX_BOX:
            columns = design.chain.states.reshape(-1, layout.size).T
            low, high = np.array([(c.min(), c.max()) for c in columns], dtype=float).T
            margin = _MARGIN * (high - low) + 1e-6 * np.abs(high)
            box = np.array([low - margin, high + margin])
        policy = target.probabilities if target is not None and design.is_q else None
        if design.is_q and fit.encoder.is_table:
            # The totals met every state, even in a streamed run. One that nobody met has a single
            # value for all its actions, so any probabilities will do.
            table = totals.choices.reshape(-1, design.n_actions) + 1e-300
            table /= table.sum(axis=1, keepdims=True)
        n_actions = design.n_actions if design.is_q else 0
        return cls(layout, fit.encoder, fit.solve.weights, n_actions, visited, box, table, policy)

    @property
    def lacks_policy(self) -> bool:
        """Whether this is a loaded Q fit that cannot give V."""
        return bool(self.n_actions) and self.policy is None and not self.policy_table.size

    def features(self) -> Encoder:
        if self.encoder is None:
            raise ValueError(
                "this result was fitted with your own features, which a file cannot hold: "
                "pass them back, as in load(path, features=...)"
            )
        return self.encoder

    def values(
        self, packed: NDArray[Any], overlap: float = 0.0
    ) -> tuple[Vector, NDArray[np.bool_]]:
        """Return V, and which observations lie within the data."""
        raw, covered = self.raw(packed, overlap)
        if not (self.n_actions and len(packed)):
            return raw[:, 0], covered
        if self.policy_table.size:
            policy = self.features().map_rows(packed, lambda rows: rows @ self.policy_table)
        elif self.policy is None:
            raise ValueError(
                "a Q fit needs the target policy for value(), and a file cannot hold it: pass it "
                "back, as in load(path, policy=...), or use q_value()"
            )
        else:
            policy = self.policy(packed)
        return (raw * policy).sum(axis=1), covered

    def raw(self, packed: NDArray[Any], overlap: float = 0.0) -> tuple[Vector, NDArray[np.bool_]]:
        """Return features @ weights, a column an action, and which observations are covered.

        To be covered, more than the share `overlap` of an observation's tiles must be visited.
        """
        weights = self.weights.reshape(-1, self.n_actions or 1)
        if not len(packed):
            return weights[:0], np.zeros(0, dtype=bool)

        def both(rows: Rows) -> Vector:
            if rows.shape[1] != len(weights):
                raise ValueError(
                    f"features gave {rows.shape[1]} columns, but the fit has {len(weights)}"
                )
            tiles = self.visited.size > 0
            shared = rows @ self.visited / rows.sum(axis=1) if tiles else np.ones(rows.shape[0])
            return np.column_stack([rows @ weights, shared])

        result = self.features().map_rows(packed, both)
        covered = result[:, -1] > overlap
        if self.box.size:
            flat = packed.reshape(len(packed), self.layout.size)
            covered &= ((flat >= self.box[0]) & (flat <= self.box[1])).all(axis=1)
        return result[:, :-1], covered
