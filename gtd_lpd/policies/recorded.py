"""A target whose choices are written in the log."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from gtd_lpd._arrays import flat
from gtd_lpd.data import Layout, Transitions
from gtd_lpd.data.chain import Chain
from gtd_lpd.data.continuity import fingerprints
from gtd_lpd.data.transitions import as_sample, census_of, check_has_actions
from gtd_lpd.features.neighbours import Neighbours
from gtd_lpd.features.scaling import scale_for
from gtd_lpd.policies.columns import action_keys, by_step
from gtd_lpd.policies.kinds import BatchPolicy, ColumnPolicy, StochasticPolicy
from gtd_lpd.policies.target import Target, looks_discrete

_NUMBERS = Layout.infer(np.zeros(1, int))
_MOST_SEARCHED = 20_000  # logged states, for the one that is most like a new state


def target_of(policy: Any, data: Transitions, deterministic: bool) -> Target:
    """Return the target for a policy of any kind."""
    kind = Recorded if isinstance(policy, ColumnPolicy) else Target
    return kind.of(policy, data, deterministic)


@dataclass(frozen=True, eq=False)
class Recorded(Target):
    """Each logged step has its own answer. In any other state, `policy` copies the nearest one's.

    Attributes
    ----------
    keys
        The actions of the columns of probabilities, if they say.
    varies
        Whether equal observations have different answers, so that it knows more than they show.
    """

    columns: ColumnPolicy
    keys: Sequence[Any] | None
    varies: bool

    @classmethod
    def of(cls, policy: ColumnPolicy, data: Transitions, deterministic: bool) -> Recorded:
        check_has_actions(data)
        keys = action_keys(policy, data) if looks_discrete(data) else None
        steps = np.arange(len(data))
        numbered = replace(data, obs=steps, next_obs=steps, layout=_NUMBERS)
        own = Target.of(by_step(policy, data, keys), as_sample(numbered, census_of(data)), True)
        _, rows, state = np.unique(fingerprints(data.obs), return_index=True, return_inverse=True)
        nearest = _Nearest.of(data.obs[rows], data.layout)
        copy: Any
        if own.code.n_actions and len(own.code.counts) == 1:
            answers = own.probabilities(steps)
            means = sp.csr_array((1 / np.bincount(state)[state], (state, steps))) @ answers
            copy = StochasticPolicy(lambda obs: means[nearest(obs)].toarray(), batch=True)
        else:
            answers = own.draws(steps)[0]
            chosen = answers[rows]
            copy = BatchPolicy(lambda obs: _unpacked(own.code.layout, chosen[nearest(obs)]))
        varies = bool(abs(answers - answers[rows[state]]).max() > 0)
        return cls(copy, data.layout, own.code, deterministic, policy, keys, varies)

    def asked_at(self, chain: Chain) -> tuple[Target, NDArray[Any]]:
        n, code = len(chain), self.code
        own = Target(by_step(self.columns, chain.data, self.keys), _NUMBERS, code, True)
        if not code.n_actions:
            return own, np.arange(n)
        # A final observation has no step of its own.
        final = chain.data.terminated[chain.tails]
        parts = own.probabilities(np.arange(n)), self.probabilities(chain.states[n:], final)
        rows = sp.vstack(parts, format="csr")
        return _Listed(rows, _NUMBERS, code, True), np.arange(len(chain.states))


class _Listed(Target):
    """Its `policy` is a matrix with the probabilities of every state."""

    def probabilities(self, packed: NDArray[Any], unused: Any = None) -> sp.csr_array:
        return self.policy[packed]


def _unpacked(layout: Layout, actions: NDArray[Any]) -> Any:
    return layout.unpack(actions) if any(layout.labels) else actions


@dataclass(frozen=True, eq=False)
class _Nearest:
    """Finds a state among some, which are in the order of their `keys`; or else the nearest."""

    layout: Layout
    keys: NDArray[np.uint64]
    searched: NDArray[np.intp]
    scale: Callable[[Any], Any]
    index: Neighbours

    @classmethod
    def of(cls, states: NDArray[Any], layout: Layout) -> _Nearest:
        searched = np.arange(0, len(states), len(states) // _MOST_SEARCHED + 1)
        scale = scale_for(layout)
        index = Neighbours(scale.fit_transform(flat(states[searched])))
        return cls(layout, fingerprints(states), searched, scale.transform, index)

    def __call__(self, obs: Any) -> NDArray[np.intp]:
        packed = flat(self.layout.pack(obs))
        keys = fingerprints(packed)
        found = np.searchsorted(self.keys, keys).clip(max=len(self.keys) - 1)
        if (new := self.keys[found] != keys).any():
            found[new] = self.searched[self.index.nearest(self.scale(packed[new]), 1)[1][:, 0]]
        return found
