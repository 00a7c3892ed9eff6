"""Transitions in feature space, with the steps kept apart from the features.

Every quantity here is (something about steps) @ `rows`. Observations that share their features
share a row, so steps between the same cells merge before any product with the features.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from gtd_lpd._checks import refuse_if_large
from gtd_lpd.features.base import Kind
from gtd_lpd.features.encoder import Encoder, Rows
from gtd_lpd.mspbe.moments.chain import Chain
from gtd_lpd.mspbe.moments.compress import compressed
from gtd_lpd.mspbe.solver.factored import Product
from gtd_lpd.mspbe.solver.scan import Scan
from gtd_lpd.saddle.linalg import Vector


@dataclass(frozen=True)
class Target:
    """The policy to evaluate, when another one made the data.

    Attributes
    ----------
    probabilities
        Maps packed observations to an (n, n_actions) array.
    action_start
        The action that column 0 stands for.
    """

    probabilities: Callable[[NDArray[Any]], Vector]
    n_actions: int
    action_start: int = 0

    def columns(self, chain: Chain) -> NDArray[np.intp]:
        """Return each logged action's column."""
        return chain.data.actions.ravel().astype(np.intp) - self.action_start


@dataclass(frozen=True, eq=False)
class Design:
    """What A, b and C are made of.

    Attributes
    ----------
    rows : (m, d) array or CSR matrix
        Feature vectors: of states, or of state-action pairs in a Q fit.
    now : (n,) int array
        Each step's row.
    value_of : (states, m) CSR matrix
        Gives each state's value from the rows' values.
    discount : (n,) array
        gamma, or 0 on a terminating step.
    ratio : (n,) array
        Each step's importance ratio; 1 on-policy and in a Q fit.
    trace_ratio : (n,) array
        The share of a trace that passes into each step, before gamma and lambda: the ratio, or in
        a Q fit the target's probability of the action. It is 0 where a run begins.
    policy : (states, n_actions) array or None
        The target's probabilities.
    actions : (n,) int array or None
        Each logged action's column in `policy`.
    n_actions : int
        The number of weights for each feature: 1 in a V fit.
    """

    chain: Chain
    gamma: float
    kind: Kind
    rows: Rows
    now: NDArray[np.intp]
    value_of: sp.csr_array
    discount: Vector
    ratio: Vector
    trace_ratio: Vector
    policy: Vector | None
    actions: NDArray[np.intp] | None
    n_actions: int

    @classmethod
    def of(cls, chain: Chain, encoder: Encoder, gamma: float, target: Target | None) -> Design:
        data, n = chain.data, len(chain)
        rows, index = encoder.merged(chain.states)
        index = np.arange(len(chain.states)) if index is None else index
        kind = encoder.kind_of(rows)
        discount, ratio = gamma * ~data.terminated, np.ones(n)
        policy, actions, chosen = None, None, ratio
        if target is not None:
            policy, actions = target.probabilities(chain.states), target.columns(chain)
            chosen = policy[np.arange(n), actions]
            if data.behavior_prob is not None:
                ratio = chosen = chosen / data.behavior_prob
        trace_ratio = chosen * chain.linked
        if policy is None or actions is None or data.behavior_prob is not None:
            value_of = _selector(index[:, None], np.ones((len(index), 1)), rows.shape[0])
            return cls(
                chain,
                gamma,
                kind,
                rows,
                index[:n],
                value_of,
                discount,
                ratio,
                trace_ratio,
                policy,
                actions,
                1,
            )

        k = policy.shape[1]
        refuse_if_large(
            f"state-action features for {k:,} actions",
            12 * k * rows.size,
            "use fewer features, or log behavior_prob",
        )
        rows = sp.csr_array(sp.kron(sp.csr_array(rows), sp.eye_array(k), format="csr"))
        value_of = _selector(k * index[:, None] + np.arange(k), policy, rows.shape[0])
        value_of.eliminate_zeros()
        now = k * index[:n] + actions
        return cls(
            chain,
            gamma,
            kind,
            rows,
            now,
            value_of,
            discount,
            ratio,
            trace_ratio,
            policy,
            actions,
            k,
        )

    @property
    def is_q(self) -> bool:
        return self.policy is not None and self.chain.data.behavior_prob is None

    @cached_property
    def factors(self) -> Rows | Product:
        """`rows`, in the form that is quickest to multiply by."""
        return compressed(self.rows) if self.kind is Kind.TILES else self.rows

    @cached_property
    def ahead(self) -> sp.csr_array:
        """The (n, m) matrix that gives each step's discounted next value."""
        ahead = self.value_of[self.chain.successor]
        ahead.data *= np.repeat(self.discount, np.diff(ahead.indptr))
        return ahead

    def here(self, per_step: Vector) -> sp.csr_array:
        """Return the (n, m) matrix that gives each step's own value, times `per_step`."""
        return _selector(self.now[:, None], per_step, self.rows.shape[0])

    def gather(self, per_step: Vector) -> Vector:
        """Return the sum over steps of per_step times the step's features."""
        return self.rows.T @ np.bincount(self.now, per_step, self.rows.shape[0])

    def trace(self, decay: float) -> Scan:
        """Return the recurrence of eligibility traces."""
        return Scan(self.gamma * decay * self.trace_ratio)

    def td_errors(self, row_values: Vector) -> Vector:
        """Return each step's TD error, given rows @ weights."""
        return self.chain.data.rewards + self.ahead @ row_values - row_values[self.now]

    def return_errors(self, row_values: Vector) -> Vector:
        """Return each step's discounted return minus its fitted value.

        A return that was cut short is completed by the fit. Off-policy, ratios are capped at 1
        to keep the noise in bounds.
        """
        errors = np.minimum(self.ratio, 1) * self.td_errors(row_values)
        return Scan(self.gamma * np.minimum(self.trace_ratio, 1)).backward(errors)

    @cached_property
    def return_weights(self) -> Vector:
        """Each step's weight in its episode's return: gamma^t times the ratios so far."""
        return self.trace(1.0).forward(self.ratio * self.chain.first)


def _selector(columns: NDArray[np.intp], entries: Vector, width: int) -> sp.csr_array:
    starts = np.arange(0, columns.size + 1, columns.shape[1], dtype=np.int32)
    parts = (entries.flatten(), columns.ravel().astype(np.int32), starts)
    return sp.csr_array(parts, shape=(len(columns), width))
