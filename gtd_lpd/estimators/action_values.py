"""The value function of a fit that also gives Q."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
import scipy.sparse as sp

from gtd_lpd._arrays import Array, Vector
from gtd_lpd.features import NetworkFeatures
from gtd_lpd.mspbe.fit import Fit
from gtd_lpd.mspbe.function import ValueFunction
from gtd_lpd.policies.action_space import ActionSpace
from gtd_lpd.policies.target import Target


@dataclass(frozen=True, eq=False, kw_only=True)
class QFunction(ValueFunction):
    """Q from a copy of the features for each action, or from a network's heads.

    Attributes
    ----------
    space
        What the actions are.
    policy_table : (n_features, n_actions) array
        The target policy, if the copied features are a table. Empty otherwise.
    advantage
        Without copies, the network whose heads give the actions' effects.
    centred
        Whether the effects count from the target's own action, so that the features give V.
    target
        Needed unless there is a `policy_table`: for Q if it is centred, and otherwise for V.
    """

    space: ActionSpace
    policy_table: Vector = field(default_factory=lambda: np.zeros((0, 0)))
    advantage: NetworkFeatures | None = None
    centred: bool = False
    target: Target | None = None

    @classmethod
    def of_copies(cls, values: ValueFunction, target: Target, fit: Fit) -> QFunction:
        """Return the function of a fit in which each action has a copy of the features."""
        table = np.zeros((0, 0))
        if fit.basis.encoder.is_table:
            # The totals met every state, even in a streamed run. One that nobody met has a single
            # value for all its actions, so any probabilities will do.
            table = fit.totals.all_visits.reshape(-1, values.n_actions) + 1e-300
            times = len(fit.weights) // table.size  # after backward induction, for each step
            table = np.repeat(table / table.sum(axis=1, keepdims=True), times, axis=0)
        return cls(**vars(values), space=target.space, target=target, policy_table=table)

    @classmethod
    def of_heads(
        cls, values: ValueFunction, target: Target, network: NetworkFeatures, *, centred: bool
    ) -> QFunction:
        """Return the function that adds this network's heads to the values."""
        return cls(
            **vars(values), space=target.space, target=target, advantage=network, centred=centred
        )

    @property
    def lacks_policy(self) -> bool:
        return not self.centred and self.target is None and not self.policy_table.size

    def values(self, packed: Array, overlap: float = 0.0) -> tuple[Vector, Array]:
        raw, covered = self.raw(packed, overlap)
        if self.centred or not len(packed):
            return raw[:, 0], covered
        if self.policy_table.size:
            table = self.policy_table
            policy = self.features().map_rows(self.inputs(packed), lambda rows: rows @ table)
            return (raw * policy).sum(axis=1), covered
        policy = self._target("value", ", or use q_value()").probabilities(packed)
        return self._weighted(raw, packed, policy), covered

    def q_values(self, packed: Array, actions: Array | None) -> tuple[Vector, Array]:
        """Return Q of these actions, or else of every Discrete one, and what is covered."""
        raw, covered = self.raw(packed)
        if self.centred and self.space.n_actions and len(packed):
            policy = self._target("q_value").probabilities(packed)
            raw = raw - self._weighted(0 * raw, packed, policy)[:, None]
        if actions is None:
            if self.advantage is None:
                return raw, covered
            return raw + self.advantage.heads(self.inputs(packed)), covered
        if not len(packed):
            return raw[:, 0], covered
        if self.space.n_actions:
            return self._weighted(raw, packed, self.space.one_hot(actions)), covered
        codes = self._target("q_value").centred_codes(packed, actions)
        return self._weighted(raw, packed, codes), covered

    def _weighted(self, raw: Vector, packed: Array, codes: sp.csr_array) -> Vector:
        """Return Q of the actions, or the mixtures of actions, that have these codes."""
        if (network := self.advantage) is None:
            return codes.multiply(raw).sum(axis=1)
        x = network.inputs(self.inputs(packed))
        return raw[:, 0] + network.scale_ * network.outputs(x, codes)

    def _target(self, method: str, otherwise: str = "") -> Target:
        if self.target is None:
            raise ValueError(
                f"this Q fit needs the target policy for {method}(), and a file cannot hold it: "
                f"pass it back, as in load(path, policy=...){otherwise}"
            )
        return self.target
