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
from gtd_lpd.features.encoder import Encoder, Rows
from gtd_lpd.mspbe.moments.compress import compressed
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

        Given a target's `terms`, the design is of its V if they have importance ratios, and
        otherwise of its Q, with a copy of the features for each action.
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
            value_of=_selector(index[:, None], np.ones((len(index), 1)), rows.shape[0]),
            discount=gamma * ~data.terminated,
            rewards=data.rewards,
            baseline=np.zeros(len(index)),
            ratio=np.ones(n),
            trace_ratio=1.0 * chain.linked,
        )
        if terms is None:
            return design
        if terms.ratio is None:
            return design._copied_for_each_action(index, terms)
        return design.with_ratios(terms)

    def with_ratios(self, terms: ActionTerms) -> Design:
        """Return the design with each step weighed by its importance ratio, if it has one."""
        ratio = self.ratio if terms.ratio is None else terms.ratio
        return replace(self, ratio=ratio, trace_ratio=ratio * self.chain.linked, action_terms=terms)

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
        return _selector(self.now[:, None], per_step, self.rows.shape[0])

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

    def state_values(self, row_values: Vector) -> Vector:
        """Return the value of each of the chain's states, given rows @ weights."""
        return self.value_of @ row_values + self.baseline

    def step_values(self, row_values: Vector) -> Vector:
        """Return each step's fitted value: Q if the features are copied, and otherwise V."""
        return row_values[self.now] + self.baseline[: len(self.now)]

    def td_errors(self, row_values: Vector) -> Vector:
        """Return each step's TD error, given rows @ weights."""
        return self.rewards + self.ahead @ row_values - row_values[self.now]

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
        return Scan(self.gamma * self.trace_ratio).forward(self.ratio * self.chain.first)

    @cached_property
    def cut_weights(self) -> Vector:
        """The weight of the fit in each step's return, where it completes a cut-off one."""
        chain, ends = self.chain, np.zeros(len(self.now))
        ends[chain.tails] = self.discount[chain.tails]
        return Scan(self.gamma * chain.linked).backward(ends)


def _selector(columns: NDArray[np.intp], entries: Vector, width: int) -> sp.csr_array:
    starts = np.arange(0, columns.size + 1, columns.shape[1], dtype=np.int32)
    parts = (entries.flatten(), columns.ravel().astype(np.int32), starts)
    return sp.csr_array(parts, shape=(len(columns), width))
