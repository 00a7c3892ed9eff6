"""The route of named features: their own MSPBE on the log, with no network.

With logged probabilities it fits V, with importance ratios in A and b. Without them it fits Q,
with a copy of the features for each action.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import ClassVar

from gtd_lpd.data.action_terms import ActionTerms
from gtd_lpd.data.chain import Chain
from gtd_lpd.mspbe.fitting.fit import ValueFit
from gtd_lpd.mspbe.function import ValueFunction
from gtd_lpd.mspbe.moments.correction import Correction
from gtd_lpd.offpolicy.coverage import fit_coverage
from gtd_lpd.offpolicy.cross_checks import cross_checks
from gtd_lpd.offpolicy.log import Log
from gtd_lpd.offpolicy.scoring import outcome_of, with_coverage
from gtd_lpd.policies.target import Target
from gtd_lpd.trust.coverage import Coverage
from gtd_lpd.trust.estimates import Estimate
from gtd_lpd.trust.finding import Finding
from gtd_lpd.trust.influence import Influence
from gtd_lpd.trust.interval import Outcome, sampled, shifted
from gtd_lpd.trust.score import Score
from gtd_lpd.trust.tally import Tally

# Of the start value. Tiles lean on the prior for 2 % of it even where the data are good.
_ON_PRIOR = 0.07
_REFERENCE = (
    "Off-policy, these features' bias cannot be measured directly. Richer ones give a start "
    "value of {:.4g}, and the interval includes their interval."
)


@dataclass(frozen=True, eq=False)
class Linear(Correction):
    """A fit to the log itself. A table and a direct fit differ from it where they override it."""

    target: Target
    name: ClassVar[str] = "fixed features"
    off_policy: ClassVar[bool] = True

    def action_terms(self, chain: Chain) -> ActionTerms:
        return self.target.ask(chain)

    def outcome(self, fit: ValueFit, log: Log, reference: Callable[[], Estimate] | None) -> Outcome:
        """Judge a fit that was made with this correction.

        Named features cannot show their own bias, so they come with a `reference` that lacks it.
        """
        influence, terms = Influence.of(fit), fit.design.action_terms
        assert terms is not None
        coverage = replace(self.coverage(fit, influence, log), determined=influence.determined)
        score, tally = self.scored(fit, influence)
        score = with_coverage(fit, score, coverage, tally.effective_size)
        score = shifted(score, influence.shrinkage + coverage.shift)
        checks = cross_checks(fit, tally)
        notes = []
        if reference and math.isfinite(coverage.gap):
            other = checks.unbiased or reference()
            if not checks.unbiased:
                # It has some bias of its own, so its far end counts as bias, with the noise on top.
                score = shifted(score, other.interval[int(other.value > score.value)] - score.value)
                notes = [Finding(_REFERENCE.format(other.value))]
            score = score.spanning(score.interval, other.interval)
        found = outcome_of(fit, self.function(fit), score, self.target, terms, checks)
        kind = "importance ratios" if terms.logged_ratios else "Q fit"
        settings = found.settings | {"off_policy": kind, "route": self.name}
        return replace(found, findings=(*found.findings, *notes), settings=settings)

    def function(self, fit: ValueFit) -> ValueFunction:
        """Return V, and Q if the fit has it."""
        found = ValueFunction.of(fit)
        return found.with_q(self.target) if found.n_actions else found

    def coverage(self, fit: ValueFit, influence: Influence, log: Log) -> Coverage:
        """Return what the log lacks."""
        assert fit.design.action_terms is not None
        found = fit_coverage(log, self.target, fit.design.action_terms)
        unvisited = influence.on_prior if influence.on_prior > _ON_PRIOR else 0.0
        return replace(found, states=max(found.states, unvisited - found.actions))

    def scored(self, fit: ValueFit, influence: Influence) -> tuple[Score, Tally]:
        """Return the start value with its noise, and the sums that they come from."""
        tally = Tally.over(fit, influence)
        return sampled(fit, fit.totals.start_value(fit.solve.weights), tally), tally
