"""The fitted value function, and where it can be trusted."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from gtd_lpd._arrays import Array, Vector
from gtd_lpd.data import Layout
from gtd_lpd.data.chain import Chain
from gtd_lpd.data.clock import timed_layout, with_steps_left
from gtd_lpd.features import LearnedFeatures
from gtd_lpd.features.base import Kind
from gtd_lpd.features.encoder import Encoder, Rows, TimedEncoder
from gtd_lpd.features.scaling import WIDE
from gtd_lpd.mspbe.fit import Fitted
from gtd_lpd.mspbe.reach import within_reach

_MARGIN = 0.25  # of the data's range, beyond which an observation is outside the data


@dataclass(frozen=True, eq=False)
class ValueFunction:
    """Weights, with the features that turn them into values.

    Attributes
    ----------
    encoder
        None after loading a file whose featurizer was the user's own.
    n_actions
        If each action has a copy of the features, the weights are (n_features, n_actions),
        flattened. Otherwise 0.
    visited : (n_features,) bool array
        Which tiles the data visited. Empty if the features are not tiles.
    box : (2, size) array
        The range that counts as inside the data. Empty where a range says nothing.
    horizon, t
        With a horizon, the encoder also takes the steps left after step `t`, which is one number,
        or one for each observation that is asked about.
    knots
        Those of a `TimedEncoder`, kept for when there is no encoder.
    reach
        What `reach_of` gives. Empty if a state has a value at every step.
    """

    layout: Layout
    encoder: Encoder | None
    weights: Vector
    n_actions: int
    visited: Array
    box: Vector
    horizon: int | None = None
    knots: tuple[int, ...] = ()
    t: Any = 0
    reach: Vector = field(default_factory=lambda: np.zeros((0, 0)))

    @classmethod
    def of(cls, fitted: Fitted) -> ValueFunction:
        """Return the function of the observations as they were kept."""
        fit, sample, copies = fitted.fit, fitted.episodes.sample, fitted.sample.design.copies
        encoder, totals, visited = fit.basis.timed.encoder, fit.totals, np.zeros(0, dtype=bool)
        if fit.kind.is_local:
            seen = totals.visits + (totals.endings if fit.kind is Kind.TABLE else 0)
            # After backward induction, what was seen at any step counts for all of them.
            times = len(fit.weights) // len(seen)
            visited = np.repeat(seen.reshape(-1, copies or 1).sum(axis=1) > 0, times)
        knots = tuple(encoder.knots.tolist()) if isinstance(encoder, TimedEncoder) else ()
        box, horizon = range_of(sample, encoder), fit.plan.horizon
        return cls(sample.data.layout, encoder, fit.weights, copies, visited, box, horizon, knots)

    @property
    def input_layout(self) -> Layout:
        """What the featurizer takes. Learned features take the steps left themselves."""
        own_clock = self.horizon and not self.knots
        return timed_layout(self.layout, self.horizon or 0) if own_clock else self.layout

    def with_features(self, featurizer: Any, add_constant: bool = False) -> Self:
        """Return the function with this fitted featurizer, made to take its observations."""
        encoder = Encoder(self.input_layout, featurizer, add_constant)
        if self.knots:
            encoder = TimedEncoder.around(encoder, np.array(self.knots))
        return replace(self, encoder=encoder)

    def of_whole_images(self, layout: Layout) -> Self:
        """Return the function that takes whole images, given the one fitted to shrunken ones."""
        return replace(self, layout=layout, box=np.zeros((2, 0))).with_features(
            self.features().inner
        )

    @property
    def lacks_policy(self) -> bool:
        """Whether this is a loaded Q fit that cannot give V."""
        return False

    def features(self) -> Encoder:
        if self.encoder is None:
            raise ValueError(
                "this result was fitted with your own features, which a file cannot hold: "
                "pass them back, as in load(path, features=...)"
            )
        return self.encoder

    def inputs(self, packed: Array) -> Array:
        """Return the observations as flat rows, with the steps left if there is a horizon."""
        return with_steps_left(packed.reshape(len(packed), self.layout.size), self.t, self.horizon)

    def predict(self, packed: Array, t: Any) -> Vector:
        """Return a V fit's values at these steps, with no check that they lie within the data."""
        inputs = replace(self, t=t).inputs(packed)
        return self.features().map_rows(inputs, lambda rows: rows @ self.weights)

    def values(self, packed: Array, overlap: float = 0.0) -> tuple[Vector, Array]:
        """Return V, and which observations lie within the data."""
        raw, covered = self.raw(packed, overlap)
        return raw[:, 0], covered

    def raw(self, packed: Array, overlap: float = 0.0) -> tuple[Vector, Array]:
        """Return features @ weights, a column an action, and which observations are covered.

        To be covered, more than the share `overlap` of an observation's tiles must be visited,
        or of the sets of landmarks must have one near it.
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

        inputs, featurizer = self.inputs(packed), self.features().inner
        result, flat = self.features().map_rows(inputs, both), inputs[:, : self.layout.size]
        learned = isinstance(featurizer, LearnedFeatures)
        covered = (featurizer.support(inputs) if learned else result[:, -1]) > overlap
        if self.box.size:
            covered &= ((flat >= self.box[0]) & (flat <= self.box[1])).all(axis=1)
        if self.horizon and self.reach.size:
            covered &= within_reach(self.reach, flat, self.horizon - self.t)
        return result[:, :-1], covered


def range_of(chain: Chain, encoder: Encoder) -> Vector:
    """Return the `box` of these steps."""
    layout = chain.data.layout
    categorical = encoder.is_table or (layout.shape == () and layout.discrete[0])
    if categorical or layout.size > WIDE:  # pixels have no meaningful range
        return np.zeros((2, 0))
    columns = chain.states.reshape(-1, layout.size).T
    low, high = np.array([(c.min(), c.max()) for c in columns], dtype=float).T
    margin = _MARGIN * (high - low) + 1e-6 * np.abs(high)
    return np.array([low - margin, high + margin])
