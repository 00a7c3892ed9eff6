"""Transitions in feature space, with the steps kept apart from the features.

Every quantity here is (something about steps) @ `rows`. Observations that share their features
share a row, so steps between the same cells merge before any product with the features.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from gtd_lpd._arrays import Vector
from gtd_lpd.data.action_terms import ActionTerms
from gtd_lpd.data.chain import Chain
from gtd_lpd.features.base import Kind
from gtd_lpd.features.cells import sparse_rows
from gtd_lpd.features.encoder import Encoder, Rows
from gtd_lpd.mspbe.compress import compressed
from gtd_lpd.mspbe.solver.factored import Product
from gtd_lpd.mspbe.solver.kernels import Scan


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
    rewards, baseline : (n,) and (states,) arrays
        A state's value is its features' plus `baseline`. The rewards are those that the features
        must explain: less any fitted advantage, and shaped by the baseline.
    ratio : (n,) array
        Each step's importance ratio; 1 where there are none.
    trace_ratio : (n,) array
        The share of a trace that passes into each step, before gamma and lambda: the ratio, or
        with copied features the target's probability of the action. It is 0 where a run begins.
    action_terms
        Off-policy, the target's view of the actions.
    copies : int
        The number of actions if each has a copy of the features, and otherwise 0.
    capped : bool
        Whether the ratios of a trace's earlier steps are capped at 1, as in Retrace (Munos et
        al., 2016). The step's own ratio stays whole, so the true values still solve A theta = b.
    """

    chain: Chain
    gamma: float
    encoder: Encoder
    kind: Kind
    rows: Rows
    now: NDArray[np.intp]
    value_of: sp.csr_array
    discount: Vector
    rewards: Vector
    baseline: Vector
    ratio: Vector
    trace_ratio: Vector
    action_terms: ActionTerms | None = None
    copies: int = 0
    capped: bool = False

    @classmethod
    def of(
        cls, chain: Chain, encoder: Encoder, gamma: float, terms: ActionTerms | None = None
    ) -> Design:
        """Put the steps in feature space.

        Given a target's `terms`, the design is of its V if they have importance ratios or networks'
        effects, and otherwise of its Q, with a copy of the features for each action.
        """
        data, n = chain.data, len(chain)
        rows, index = chain.shared(encoder, lambda: encoder.merged(chain.states), keep=False)
        index = np.arange(len(chain.states)) if index is None else index
        design = cls(
            chain,
            gamma,
            encoder,
            encoder.kind_of(rows),
            rows,
            now=index[:n],
            value_of=sparse_rows(index[:, None], rows.shape[0]),
            discount=gamma * ~data.terminated,
            rewards=data.rewards,
            baseline=np.zeros(len(index)),
            ratio=np.ones(n),
            trace_ratio=1.0 * chain.linked,
        )
        if terms is None:
            return design
        if terms.ratio is None and terms.effects is None:
            return design._copied_for_each_action(index, terms)
        ratio = design.ratio if terms.ratio is None else terms.ratio
        design = replace(design, ratio=ratio, trace_ratio=ratio * chain.linked, action_terms=terms)
        if terms.effects is None:
            return design
        baseline, effects = terms.effects
        rewards = data.rewards + design.discount * baseline[chain.successor] - effects
        # In a log by several policies, the episodes of the one most like the target have ratios
        # above 1 at nearly every step. Uncapped, their traces grow to millions and ruin A.
        return replace(design, rewards=rewards, baseline=baseline, capped=True)

    def _copied_for_each_action(self, index: NDArray[np.intp], terms: ActionTerms) -> Design:
        assert terms.policy is not None
        policy, k = terms.policy, terms.policy.shape[1]
        rows = sp.csr_array(sp.kron(sp.csr_array(self.rows), sp.eye_array(k), format="csr"))
        columns = k * np.repeat(index, np.diff(policy.indptr)) + policy.indices
        return replace(
            self,
            rows=rows,
            now=k * self.now + terms.taken.indices,
            value_of=sp.csr_array(
                (policy.data, columns, policy.indptr), (len(index), rows.shape[0])
            ),
            trace_ratio=terms.chosen * self.chain.linked,
            action_terms=terms,
            copies=k,
        )

    @cached_property
    def factors(self) -> Rows | Product:
        """`rows`, in the form that is quickest to multiply by."""
        return compressed(self.rows) if self.kind is Kind.TILES else self.rows

    @property
    def squares(self) -> Rows:
        """`rows`, with each entry squared."""
        return self.rows if self.kind is Kind.TABLE else self.rows * self.rows

    @cached_property
    def ahead(self) -> sp.csr_array:
        """The (n, m) matrix that gives each step's discounted next value."""
        ahead = self.value_of[self.chain.successor]
        ahead.data *= np.repeat(self.discount, np.diff(ahead.indptr))
        return ahead

    def here(self, per_step: Vector) -> sp.csr_array:
        """Return the (n, m) matrix that gives each step's own value, times `per_step`."""
        return sparse_rows(self.now[:, None], self.rows.shape[0], per_step[:, None])

    def gather(self, per_step: Vector) -> Vector:
        """Return the sum over steps of per_step times the step's features."""
        return self.rows.T @ np.bincount(self.now, per_step, self.rows.shape[0])

    def trace(self, decay: float) -> Scan:
        """Return the recurrence of eligibility traces."""
        return Scan(self.gamma * decay * self.carry)

    @property
    def carry(self) -> Vector:
        """`trace_ratio`, with any cap."""
        if not self.capped:
            return self.trace_ratio
        return self.trace_ratio / np.maximum(np.roll(self.ratio, 1), 1)

    @cached_property
    def return_weights(self) -> Vector:
        """Each step's weight in its episode's return: gamma^t times the ratios so far."""
        return Scan(self.gamma * self.trace_ratio).forward(self.ratio * self.chain.first)


@dataclass(frozen=True, eq=False)
class Predictions:
    """What some weights say of a batch.

    Attributes
    ----------
    design
        The steps, with any clock.
    row_values
        Its rows, times the weights.
    solved
        The same steps as the solve saw them. Backward induction sees no clock.
    """

    design: Design
    row_values: Vector
    solved: Design

    @cached_property
    def states(self) -> Vector:
        """The value of each of the chain's states."""
        return self.design.value_of @ self.row_values + self.design.baseline

    @cached_property
    def steps(self) -> Vector:
        """Each step's value: Q if the features are copied, and otherwise V."""
        now = self.design.now
        return self.row_values[now] + self.design.baseline[: len(now)]

    @property
    def td_errors(self) -> Vector:
        design, values = self.design, self.row_values
        return design.rewards + design.ahead @ values - values[design.now]

    @property
    def return_errors(self) -> Vector:
        """Each step's discounted return minus its value.

        A return that was cut short is completed by the values. Off-policy, ratios are capped at 1
        to keep the noise in bounds.
        """
        design = self.design
        errors = np.minimum(design.ratio, 1) * self.td_errors
        return Scan(design.gamma * np.minimum(design.trace_ratio, 1)).backward(errors)
