"""The direct route: networks learn each action's effect from the log.

Each step is judged by the network that did not train on its episode. That one's effect is taken off
the reward, and the features fit what is left. Discrete actions are also weighed by importance
ratios, logged or estimated, which makes each step doubly robust.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from gtd_lpd._arrays import Vector
from gtd_lpd.data.action_terms import ActionTerms
from gtd_lpd.data.chain import MEMBERS, Chain
from gtd_lpd.features import NetworkFeatures
from gtd_lpd.features.encoder import Encoder
from gtd_lpd.mspbe.fitting.fit import ValueFit
from gtd_lpd.mspbe.fitting.learning import averaged
from gtd_lpd.mspbe.function import ValueFunction
from gtd_lpd.mspbe.moments.design import Design
from gtd_lpd.offpolicy.balance import Balanced
from gtd_lpd.offpolicy.linear import Linear
from gtd_lpd.offpolicy.propensity import ActionCounts, LoggingPolicy
from gtd_lpd.offpolicy.scoring import deviations
from gtd_lpd.trust.influence import Influence
from gtd_lpd.trust.interval import sampled
from gtd_lpd.trust.score import Score
from gtd_lpd.trust.tally import Tally

# The steps correct the networks only as far as their weights are right. Learned from n effective
# steps, those are taken to be off by a share of sqrt(this / n). With 8, some intervals missed.
_WEIGHTS_FREEDOM = 16


@dataclass(frozen=True, eq=False)
class Direct(Linear):
    """A target, with the networks, and the logging policy if that had to be estimated."""

    logging_policy: LoggingPolicy | None = None
    members: tuple[NetworkFeatures, ...] = ()
    name: ClassVar[str] = "direct"
    needs_network: ClassVar[bool] = True

    def action_terms(self, chain: Chain) -> ActionTerms:
        log, model = chain.untimed, self.logging_policy
        found = self.target.ask(log)
        if model is not None:
            found = _with_ratios(found, model, model.counts.frequencies(log, found.taken.indices))
        return found.for_clock(chain)

    def prepared(self, chain: Chain) -> tuple[Self, ActionTerms]:
        log, code = chain.untimed, self.target.code
        found = self.target.ask(log)
        if found.centred:
            return self, found.for_clock(chain)
        key = ("action counts", code.n_actions, *code.low, *code.ids)
        counts, frequencies = log.shared(key, lambda: ActionCounts.of(log, found.taken))
        model = LoggingPolicy.of(counts, frequencies, found.chosen)
        terms = _with_ratios(found, model, frequencies).for_clock(chain)
        return replace(self, logging_policy=model), terms

    def with_members(self, members: list[NetworkFeatures]) -> Self:
        return replace(self, members=tuple(members))

    def design(
        self, chain: Chain, encoder: Encoder, gamma: float, terms: ActionTerms | None = None
    ) -> Design:
        terms, n, scale = (terms or self.action_terms(chain), len(chain), self.members[0].scale_)
        x, (step_codes, state_codes) = self._inputs(chain), terms.head_codes()
        folds = chain.folds(MEMBERS)
        folds = np.append(folds, folds[chain.tails])
        # The features fit the members' mean value. Each state swaps that for its own member's.
        values = np.array([member.outputs(x) for member in self.members])
        baseline = values[folds, np.arange(len(x))] - values.mean(axis=0)
        effects = baseline[:n].copy()
        for fold, member in enumerate(self.members):
            states, steps = np.flatnonzero(folds == fold), np.flatnonzero(folds[:n] == fold)
            effects[steps] += member.outputs(x[steps], step_codes[steps])
            if state_codes is not None:
                baseline[states] += member.outputs(x[states], state_codes[states])
        design = Design.of(chain, encoder, gamma).with_ratios(terms)
        rewards = design.rewards + scale * (design.discount * baseline[chain.successor] - effects)
        # In a log by several policies, the episodes of the one most like the target have ratios
        # above 1 at nearly every step. Uncapped, their traces grow to millions and ruin A.
        return replace(design, rewards=rewards, baseline=scale * baseline, capped=True)

    def function(self, fit: ValueFit) -> ValueFunction:
        assert fit.design.action_terms is not None
        return ValueFunction.of(fit).with_q(
            self.target, averaged(self.members), centred=fit.design.action_terms.centred
        )

    def scored(self, fit: ValueFit, influence: Influence) -> tuple[Score, Tally]:
        design, value = fit.design, fit.totals.start_value(fit.solve.weights)
        starts, probes = self._start_values(design), {}
        if self.target.code.n_actions:
            tally = Tally.over(fit, influence)
        else:
            tally = Tally.over(fit, Balanced.of(influence, self.members[0], design))
            probes["balancing"] = np.array([tally.steps.mean])
            value += tally.steps.mean
        probes["members"] = deviations(starts)
        share = math.sqrt(_WEIGHTS_FREEDOM / max(tally.effective_size, _WEIGHTS_FREEDOM))
        probes["correction"] = np.array([share * (value - starts.mean())])
        return replace(sampled(fit, value, tally), probes=probes), tally

    def _start_values(self, design: Design) -> Vector:
        """Return each member's own start value."""
        assert design.action_terms is not None
        starts, codes = design.chain.starts, design.action_terms.head_codes()[1]
        x, found = self._inputs(design.chain)[starts], []
        for member in self.members:
            effects = 0.0 if codes is None else member.outputs(x, codes[starts])
            found.append(member.offset_ + member.scale_ * np.mean(member.outputs(x) + effects))
        return np.array(found)

    def _inputs(self, chain: Chain) -> Vector:
        return self.members[0].inputs(chain.states.reshape(len(chain.states), -1))


def _with_ratios(terms: ActionTerms, model: LoggingPolicy, frequencies: Vector) -> ActionTerms:
    chosen = terms.chosen
    return replace(terms, ratio=chosen / model.probabilities(frequencies, chosen))
