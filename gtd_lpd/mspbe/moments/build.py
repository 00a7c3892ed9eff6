"""The MSPBE's A, b and C."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import reduce
from itertools import pairwise
from operator import add
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from gtd_lpd._arrays import Matrix, Vector
from gtd_lpd._checks import check_real
from gtd_lpd._types import Policy
from gtd_lpd.data import Transitions
from gtd_lpd.data.chain import Chain, split_points
from gtd_lpd.data.episodes import MAX_BATCH
from gtd_lpd.features.base import Kind
from gtd_lpd.features.encoder import Encoder
from gtd_lpd.mspbe.moments.design import Design
from gtd_lpd.mspbe.solver.factored import Factored, Traced
from gtd_lpd.mspbe.solver.kernels import Scan
from gtd_lpd.mspbe.solver.metric import ALWAYS_WHITEN
from gtd_lpd.policies.recorded import target_of
from gtd_lpd.policies.target import Target

_MIN_CHUNK = 1000
_ROWS_A_FEATURE = 10  # from which the product has fewer entries than its factors
_CHUNK_ENTRIES = 60_000_000  # of features


@dataclass(frozen=True, eq=False)
class Moments:
    """Means over n transitions. ``m1 + m2`` pools batches with the same features and gamma.

    Attributes
    ----------
    A : (d, d) matrix
        The mean of z (phi - g phi')', where g is gamma, or 0 on a terminating step, and z is phi
        or its eligibility trace.
    b : (d,) array
        The mean of r z.
    C : (d, d) matrix
        The mean of phi phi'.
    n : int
        The number of transitions.
    """

    A: Matrix
    b: Vector
    C: Matrix
    n: int
    _gamma: float | None = field(default=None, repr=False, kw_only=True)  # where it is known

    def __add__(self, other: Moments) -> Moments:
        if not isinstance(other, Moments):
            return NotImplemented
        if len(self.b) != len(other.b):
            raise ValueError(
                f"cannot pool moments of {len(self.b)} and {len(other.b)} features: build both "
                "with one fitted featurizer, and off-policy from logs with the same actions"
            )
        gamma = other._gamma if self._gamma is None else self._gamma
        if other._gamma not in (None, gamma):
            raise ValueError(
                f"cannot pool moments built with gamma={gamma} and gamma={other._gamma}: build "
                "both with the same gamma"
            )
        n = self.n + other.n
        mine, theirs = self.n / n, other.n / n
        pairs = ((self.A, other.A), (self.b, other.b), (self.C, other.C))
        A, b, C = (mine * first + theirs * second for first, second in pairs)
        return Moments(A, b, C, n, _gamma=gamma)

    def __radd__(self, other: object) -> Moments:
        return self if other == 0 else NotImplemented  # for sum()


def build_moments(
    data: Transitions,
    features: Any,
    *,
    gamma: float = 0.99,
    trace_decay: float = 0.0,
    policy: Policy | None = None,
    deterministic: bool = True,
) -> Moments:
    """Reduce steps to the matrices A, b and C, which `solve_mspbe` takes. No prior is added.

    Parameters
    ----------
    data : Transitions
        The steps.
    features : transformer or callable
        A fitted scikit-learn transformer, or a function of a batch of observations.
    gamma : float
        The discount, from 0 to 1.
    trace_decay : float
        The lambda of eligibility traces, which restart with every episode.
    policy : policy, optional
        The policy to evaluate, if not the one that made the data. Actions must be Discrete. With
        `data.behavior_prob`, A and b have importance ratios, and the weights give V. Without it,
        each action has a copy of the features, and the weights, as (n_features, n_actions), give Q.
    deterministic : bool
        Take a model's most likely action. If False, use its probabilities.

    Returns
    -------
    Moments
        A and C are sparse if the features are. Traces fill A in, and make it dense.

    Examples
    --------
    >>> import gtd_lpd as gl
    >>> data = gl.collect("gtd_lpd_envs:RandomWalk-v0", "random", n_steps=3000, seed=0)
    >>> table = gl.OneHotFeatures(low=0, high=4).fit(data.obs)
    >>> m = gl.build_moments(data, table, gamma=0.9)
    >>> m.A.shape, m.n
    ((5, 5), 3000)
    >>> (m + m).n
    6000
    """
    check_transitions(data)
    gamma = check_real("gamma", gamma, high=1.0)
    decay = check_real("trace_decay", trace_decay, high=1.0)
    encoder = Encoder.wrap(features, data.layout)
    size = chunk_size(encoder, data)
    bounds = split_points(data, size, longest=len(data) if decay > 0 else size)
    target = None if policy is None else _discrete_target(policy, data, deterministic)
    chains = (Chain.of(data[i:j]) for i, j in pairwise(bounds))
    designs = (
        Design.of(chain, encoder, gamma, None if target is None else target.ask(chain))
        for chain in chains
    )
    pooled = reduce(add, (moments_of(design, decay, explicit=True) for design in designs))
    return replace(pooled, _gamma=gamma)


def _discrete_target(policy: Policy, data: Transitions, deterministic: bool) -> Target:
    target = target_of(policy, data, deterministic)
    if not target.code.n_actions:
        raise ValueError(
            "policy needs Discrete actions here, and these are continuous or have too many "
            "combinations, so features of the state cannot hold their effects: use "
            "evaluate_transitions(data, policy=policy, features=features), which learns them"
        )
    return target


def check_transitions(data: Any) -> None:
    """Raise unless `data` is a Transitions."""
    if not isinstance(data, Transitions):
        raise TypeError(
            f"data must be Transitions, got {type(data).__name__}; use read_transitions for a "
            "file or a table, and collect for an env"
        )


def chunk_size(encoder: Encoder, data: Transitions) -> int:
    """Return how many steps' features may be held at once."""
    width = encoder.transform(data.obs[:2]).size / min(len(data), 2)
    return int(np.clip(_CHUNK_ENTRIES // max(width, 1), _MIN_CHUNK, MAX_BATCH))


def moments_of(
    design: Design, decay: float, *, keep: NDArray[np.bool_] | None = None, explicit: bool = False
) -> Moments:
    """Return the moments of the steps in `keep`, factored where that is faster to solve with."""
    m, steps = design.rows.shape[0], len(design.now)
    n = steps if keep is None else int(keep.sum())
    weight = np.full(steps, 1 / n) if keep is None else keep / n
    lead, rewards = design.ratio * weight, design.rewards
    K: sp.csr_array | Traced
    if decay > 0:
        scan = Scan(design.gamma * decay * design.carry * (weight > 0))
        K = Traced(design.here(lead), design.here(np.ones(steps)) - design.ahead, scan)
        rewards = scan.backward(rewards)
    else:
        merged = sp.csr_array(design.here(lead).T) @ design.ahead
        K = sp.csr_array(sp.diags_array(np.bincount(design.now, lead, m)) - merged)
    visits = sp.diags_array(np.bincount(design.now, weight, m), format="csr")
    visits.eliminate_zeros()
    A = Factored(design.factors, K)
    C = Factored(design.factors, visits)
    b = design.gather(lead * rewards)
    if explicit or _better_explicit(design, decay):
        return Moments(A.explicit(), b, C.explicit(), n)
    return Moments(A, b, C.explicit() if design.kind is Kind.TABLE else C, n)


def _better_explicit(design: Design, decay: float) -> bool:
    m, d = design.rows.shape
    if not sp.issparse(design.rows) or (d <= ALWAYS_WHITEN and design.kind is not Kind.TABLE):
        return True
    # With k features a row, the product takes k^2 operations a row and then has entries in
    # proportion to k d; each use of the factors takes k m.
    return decay == 0 and (design.kind is Kind.TABLE or _ROWS_A_FEATURE * d < m)
