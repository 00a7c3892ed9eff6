"""The target's view of a batch on the direct route, and the score that follows from it.

Each step is judged by the network that did not train on its episode. That one's effect is taken off
the reward, and the features fit what is left. Discrete actions are also weighed by importance
ratios, logged or estimated, which makes each step doubly robust.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from sklearn.base import clone

from gtd_lpd._arrays import Array, Vector, flat
from gtd_lpd.data.action_terms import ActionTerms, Effects
from gtd_lpd.data.chain import Chain
from gtd_lpd.estimators.direct.balance import Balanced
from gtd_lpd.estimators.direct.networks import cross_fitted
from gtd_lpd.estimators.direct.propensity import LoggingPolicy
from gtd_lpd.estimators.influence import Influence
from gtd_lpd.estimators.weighing import Weighed
from gtd_lpd.features import NetworkFeatures
from gtd_lpd.features.auto import must_learn, network_for
from gtd_lpd.features.encoder import Encoder
from gtd_lpd.features.network import averaged
from gtd_lpd.inference.score import Score, deviations
from gtd_lpd.learning.crossfit import MEMBERS, CrossFit
from gtd_lpd.mspbe.basis import Basis
from gtd_lpd.mspbe.design import Design
from gtd_lpd.mspbe.fit import Fitted
from gtd_lpd.mspbe.prepared import Prepared
from gtd_lpd.mspbe.select import Candidate
from gtd_lpd.policies.target import Target

_MAX_STREAMED_LANDMARKS = 15_000  # in a set; their A and C are explicit, and fill in
# The steps correct the networks only as far as their weights are right. Learned from n effective
# steps, those are taken to be off by a share of sqrt(this / n). With 8, some intervals missed.
_WEIGHTS_FREEDOM = 16


@dataclass(frozen=True, eq=False)
class Direct:
    """A target, with the networks, and the logging policy if that had to be estimated."""

    target: Target
    logging_policy: LoggingPolicy | None
    networks: CrossFit[NetworkFeatures]

    @classmethod
    def candidate(cls, log: Prepared, target: Target, encoder: Encoder) -> Candidate:
        """Learn the networks from the sample, and return these features with their view of it."""
        plan, sample, learns = log.plan, log.sample, must_learn(encoder.inner)
        if learns and log.episodes.has_rest and plan.features == "auto":
            fewer = clone(encoder.inner).set_params(max_landmarks=_MAX_STREAMED_LANDMARKS)
            encoder = replace(encoder, inner=fewer)
        basis = Basis.of(plan, encoder, sample, timeless=False)
        chain, terms, model = basis.clocked(sample), target.ask(sample), None
        if not terms.centred:
            model, terms = LoggingPolicy.learn(sample, terms, target.space)
        terms = terms.for_clock(chain)
        layout = sample.data.layout
        network = encoder.inner.new_network() if learns else network_for(layout, off_policy=True)
        direct = cls(target, model, cross_fitted(network, chain, plan.gamma, terms))
        found = Candidate(replace(basis, ask=direct), chain, direct._with_effects(chain, terms))
        return found.around(direct.network) if learns else found

    def __call__(self, chain: Chain) -> ActionTerms:
        """Return the view of any batch."""
        terms = self.target.ask(chain.untimed)
        if self.logging_policy is not None:
            terms = self.logging_policy.with_ratios(chain.untimed, terms)
        return self._with_effects(chain, terms.for_clock(chain))

    @property
    def network(self) -> NetworkFeatures:
        """The members' mean."""
        return averaged(self.networks.members)

    def scored(self, fitted: Fitted, influence: Influence) -> tuple[Score, Weighed]:
        """Return the start value with its noise and its probes, and the sums that it comes from."""
        if self.target.space.n_actions:
            weighed = Weighed.over(fitted, influence)
            value, probes = weighed.terms.starts.mean, {}
        else:
            balanced = Balanced.of(influence, self.networks.members[0], fitted.sample)
            weighed = Weighed.over(fitted, balanced)
            value = weighed.terms.value
            probes = {"balancing": np.array([weighed.terms.residuals.mean])}
        starts = self._start_values(fitted.sample.design)
        share = math.sqrt(_WEIGHTS_FREEDOM / max(weighed.terms.effective_size, _WEIGHTS_FREEDOM))
        probes["members"] = deviations(starts)
        probes["correction"] = np.array([share * (value - starts.mean())])
        return replace(weighed.score(fitted, value), probes=probes), weighed

    def _with_effects(self, chain: Chain, terms: ActionTerms) -> ActionTerms:
        networks, x, n = self.networks, self._inputs(chain), len(chain)
        step_codes, state_codes = terms.head_codes()
        folds = chain.folds(MEMBERS)
        folds = np.append(folds, folds[chain.tails])

        def heads(codes: Any, folds: Array) -> Vector:
            return networks.held_out(lambda own, rows: own.outputs(x[rows], codes[rows]), folds)

        # The features fit the members' mean value. Each state swaps that for its own member's.
        values = networks.each(lambda member: member.outputs(x))
        own = values[folds, np.arange(len(x))] - values.mean(axis=0)
        states = own if state_codes is None else own + heads(state_codes, folds)
        steps, scale = own[:n] + heads(step_codes, folds[:n]), networks.members[0].scale_
        return replace(terms, effects=Effects(scale * states, scale * steps))

    def _start_values(self, design: Design) -> Vector:
        """Return each member's own start value."""
        assert design.action_terms is not None
        starts, codes = design.chain.starts, design.action_terms.head_codes()[1]
        x = self._inputs(design.chain)[starts]

        def start_value(member: NetworkFeatures) -> Vector:
            effects = 0.0 if codes is None else member.outputs(x, codes[starts])
            return member.offset_ + member.scale_ * np.mean(member.outputs(x) + effects)

        return self.networks.each(start_value)

    def _inputs(self, chain: Chain) -> Vector:
        return self.networks.members[0].inputs(flat(chain.states))
