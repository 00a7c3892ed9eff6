"""The fitted value function, and where it can be trusted."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from gtd_lpd._arrays import Vector
from gtd_lpd.data import Layout
from gtd_lpd.data.chain import Chain
from gtd_lpd.data.clock import with_steps_left
from gtd_lpd.features import LearnedFeatures, NetworkFeatures
from gtd_lpd.features.base import Kind
from gtd_lpd.features.encoder import Encoder, Rows
from gtd_lpd.features.standard import WIDE
from gtd_lpd.features.timed import TimedEncoder
from gtd_lpd.mspbe.fitting.fit import ValueFit
from gtd_lpd.policies.action_code import ActionCode
from gtd_lpd.policies.target import Target

_MARGIN = 0.25  # of the data's range, beyond which an observation is outside the data


@dataclass(frozen=True, eq=False)
class ValueFunction:
    """Weights, with the features and the policy that turn them into values.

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
    policy_table : (n_features, n_actions) array
        The target policy, if a Q fit's features are a table. Empty otherwise.
    code
        What the actions are, in a Q fit.
    advantage
        In a Q fit without copies, the network whose heads give the actions' effects.
    centred
        Whether the effects count from the target's own action, so that the features give V.
    target
        A Q fit without `policy_table` needs it: for Q if it is centred, and otherwise for V.
    horizon, t
        With a horizon, the encoder and the network also take the steps left after step `t`, which
        is one number, or one for each observation that is asked about.
    knots
        Those of a `TimedEncoder`, kept for when there is no encoder.
    """

    layout: Layout
    encoder: Encoder | None
    weights: Vector
    n_actions: int
    visited: NDArray[np.bool_]
    box: Vector
    policy_table: Vector
    code: ActionCode | None = None
    advantage: NetworkFeatures | None = None
    centred: bool = False
    target: Target | None = None
    horizon: int | None = None
    knots: tuple[int, ...] = ()
    t: Any = 0

    @classmethod
    def of(cls, fit: ValueFit) -> ValueFunction:
        knots = tuple(fit.encoder.knots.tolist()) if isinstance(fit.encoder, TimedEncoder) else ()
        return replace(cls._of(fit), horizon=fit.horizon, knots=knots)

    @classmethod
    def _of(cls, fit: ValueFit) -> ValueFunction:
        if fit.pooled and fit.horizon:
            # What was seen at any step counts for all of them.
            first, times = cls.of(fit.pooled), fit.horizon + 1
            return replace(
                first,
                encoder=fit.encoder,
                weights=fit.solve.weights,
                visited=np.repeat(first.visited, times),
                policy_table=np.repeat(first.policy_table, times, axis=0),
            )
        design, totals, log = fit.design, fit.totals, fit.design.chain.untimed
        layout, box = log.data.layout, range_of(log, fit.encoder)
        visited, table = np.zeros(0, dtype=bool), np.zeros((0, 0))
        if design.kind.is_local:
            seen = totals.visits + (totals.endings if design.kind is Kind.TABLE else 0)
            visited = seen.reshape(-1, design.copies or 1).sum(axis=1) > 0
        if design.copies and fit.encoder.is_table:
            # The totals met every state, even in a streamed run. One that nobody met has a single
            # value for all its actions, so any probabilities will do.
            table = totals.all_visits.reshape(-1, design.copies) + 1e-300
            table /= table.sum(axis=1, keepdims=True)
        return cls(layout, fit.encoder, fit.solve.weights, design.copies, visited, box, table)

    def with_q(
        self, target: Target, advantage: NetworkFeatures | None = None, *, centred: bool = False
    ) -> ValueFunction:
        """Return the function that also gives Q: from its copies, or from this network's heads."""
        return replace(self, code=target.code, advantage=advantage, centred=centred, target=target)

    @property
    def lacks_policy(self) -> bool:
        """Whether this is a loaded Q fit that cannot give V."""
        averaged = self.code is not None and not self.centred
        return averaged and self.target is None and not self.policy_table.size

    def features(self) -> Encoder:
        if self.encoder is None:
            raise ValueError(
                "this result was fitted with your own features, which a file cannot hold: "
                "pass them back, as in load(path, features=...)"
            )
        return self.encoder

    def _inputs(self, packed: NDArray[Any]) -> NDArray[Any]:
        """Return the observations as flat rows, with the steps left if there is a horizon."""
        return with_steps_left(packed.reshape(len(packed), self.layout.size), self.t, self.horizon)

    def values(
        self, packed: NDArray[Any], overlap: float = 0.0
    ) -> tuple[Vector, NDArray[np.bool_]]:
        """Return V, and which observations lie within the data."""
        raw, covered = self.raw(packed, overlap)
        if self.code is None or self.centred or not len(packed):
            return raw[:, 0], covered
        if self.policy_table.size:
            table = self.policy_table
            policy = self.features().map_rows(self._inputs(packed), lambda rows: rows @ table)
            return (raw * policy).sum(axis=1), covered
        policy = self._target("value", ", or use q_value()").probabilities(packed)
        return self._weighted(raw, packed, policy), covered

    def q_values(
        self, packed: NDArray[Any], actions: NDArray[Any] | None
    ) -> tuple[Vector, NDArray[np.bool_]]:
        """Return Q of these actions, or else of every Discrete one, and what is covered."""
        assert self.code is not None
        raw, covered = self.raw(packed)
        if self.centred and self.code.n_actions and len(packed):
            policy = self._target("q_value").probabilities(packed)
            raw = raw - self._weighted(0 * raw, packed, policy)[:, None]
        if actions is None:
            if self.advantage is None:
                return raw, covered
            return raw + self.advantage.heads(self._inputs(packed)), covered
        if not len(packed):
            return raw[:, 0], covered
        if self.code.n_actions:
            return self._weighted(raw, packed, self.code.one_hot(actions)), covered
        codes = self._target("q_value").centred_codes(packed, actions)
        return self._weighted(raw, packed, codes), covered

    def _weighted(self, raw: Vector, packed: NDArray[Any], codes: sp.csr_array) -> Vector:
        """Return Q of the actions, or the mixtures of actions, that have these codes."""
        if (network := self.advantage) is None:
            return codes.multiply(raw).sum(axis=1)
        x = network.inputs(self._inputs(packed))
        return raw[:, 0] + network.scale_ * network.outputs(x, codes)

    def _target(self, method: str, otherwise: str = "") -> Target:
        if self.target is None:
            raise ValueError(
                f"this Q fit needs the target policy for {method}(), and a file cannot hold it: "
                f"pass it back, as in load(path, policy=...){otherwise}"
            )
        return self.target

    def raw(self, packed: NDArray[Any], overlap: float = 0.0) -> tuple[Vector, NDArray[np.bool_]]:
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

        inputs, featurizer = self._inputs(packed), self.features().inner
        result, flat = self.features().map_rows(inputs, both), inputs[:, : self.layout.size]
        learned = isinstance(featurizer, LearnedFeatures)
        covered = (featurizer.support(inputs) if learned else result[:, -1]) > overlap
        if self.box.size:
            covered &= ((flat >= self.box[0]) & (flat <= self.box[1])).all(axis=1)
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
