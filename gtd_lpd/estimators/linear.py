"""The estimator that fits a target's values to the log itself.

Tables and named features minimise their own MSPBE. With logged probabilities they fit V, with
importance ratios in A and b. Without them they fit Q, with a copy for each action. On the direct
route, networks first learn the actions' effects, and the features fit what is left.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

from gtd_lpd._notes import Finding
from gtd_lpd.data.action_terms import ActionTerms
from gtd_lpd.data.episodes import Episodes
from gtd_lpd.estimators.action_values import QFunction
from gtd_lpd.estimators.coverage import fit_coverage, table_coverage
from gtd_lpd.estimators.cross_checks import CrossChecks
from gtd_lpd.estimators.direct.route import Direct
from gtd_lpd.estimators.influence import Influence
from gtd_lpd.estimators.outcome import Outcome, with_coverage
from gtd_lpd.estimators.weighing import Weighed
from gtd_lpd.features.auto import must_learn
from gtd_lpd.features.base import Kind
from gtd_lpd.features.encoder import Encoder
from gtd_lpd.inference.coverage import Coverage
from gtd_lpd.inference.score import Estimate, Score
from gtd_lpd.mspbe.basis import Basis
from gtd_lpd.mspbe.fit import Fitted, fit_values
from gtd_lpd.mspbe.function import ValueFunction
from gtd_lpd.mspbe.plan import Plan
from gtd_lpd.mspbe.prepared import Prepared
from gtd_lpd.mspbe.select import Candidate
from gtd_lpd.policies.target import Target

_MAX_COPIED_ENTRIES = 30_000_000  # of features copied for each action: about 400 MB
# Of the start value. Tiles lean on the prior for 2 % of it even where the data are good.
_ON_PRIOR = 0.07
_REFERENCE = (
    "Off-policy, these features' bias cannot be measured directly. Richer ones give a start "
    "value of {:.4g}, and the interval includes their interval."
)


@dataclass(frozen=True, eq=False)
class Linear:
    """A log, a target, and the reason why no simulator is used."""

    prepared: Prepared
    target: Target
    reason: str

    def candidates(self) -> list[Candidate]:
        plan, sample, target = self.prepared.plan, self.prepared.sample, self.target
        return [
            Direct.candidate(self.prepared, target, encoder)
            if self._needs_networks(encoder)
            else Candidate.of(replace(Basis.of(plan, encoder, sample), ask=target.ask), sample)
            for encoder in self.prepared.encoders[True]
        ]

    def judge(self, fitted: Fitted) -> Outcome:
        fit, terms = fitted.fit, fitted.sample.solved.action_terms
        assert terms is not None
        influence, function = Influence.of(fitted), ValueFunction.of(fitted)
        if isinstance(direct := fit.basis.ask, Direct):
            route = "direct"
            function = QFunction.of_heads(
                function, self.target, direct.network, centred=terms.centred
            )
        else:
            route = "table" if fit.kind is Kind.TABLE else "fixed features"
            function = (
                QFunction.of_copies(function, self.target, fit) if function.n_actions else function
            )
        coverage = self._coverage(fitted, influence, terms, route)
        score, weighed = _scored(fitted, influence)
        score = with_coverage(fitted, score, coverage, weighed.terms.effective_size)
        score = score.shifted(influence.shrinkage + coverage.shift)

        checks, findings = CrossChecks.of(fitted, weighed), []
        learned = any(must_learn(encoder.inner) for encoder in self.prepared.encoders[True])
        # Named features cannot show their own bias, so they are set against something without it.
        if not (learned or fit.kind is Kind.TABLE) and math.isfinite(coverage.gap):
            other = checks.unbiased or self._richer()
            if not checks.unbiased:
                # It has some bias of its own, so its far end counts as bias, with the noise on top.
                score = score.shifted(other.interval[int(other.value > score.value)] - score.value)
                findings.append(Finding(_REFERENCE.format(other.value)))
            score = score.spanning(score.interval, other.interval)
        kind = "importance ratios" if terms.logged_ratios else "Q fit"
        settings = {"off_policy": kind, "route": route, "reason": self.reason}
        outcome = Outcome(fitted, function, score, {}, tuple(findings), settings)
        return checks.concluded(outcome, self.target, terms)

    def _needs_networks(self, encoder: Encoder) -> bool:
        """Only a network can hold the effects of continuous actions, or of very many."""
        sample, count = self.prepared.sample, self.target.space.n_actions
        if must_learn(encoder.inner) or not count:
            return True
        if sample.data.behavior_prob is not None:
            return False
        row = encoder.transform(sample.states[:1])
        entries = row.shape[1] if encoder.is_table else row.size * len(sample.states)
        # A target that knows more than the observations show needs ratios, logged or estimated.
        return self.target.varies or count * entries > _MAX_COPIED_ENTRIES

    def _coverage(
        self, fitted: Fitted, influence: Influence, terms: ActionTerms, route: str
    ) -> Coverage:
        if route == "table":
            found = table_coverage(fitted, influence)
        else:
            found = fit_coverage(self.prepared, self.target, terms)
            unvisited = influence.on_prior if influence.on_prior > _ON_PRIOR else 0.0
            found = replace(found, states=max(found.states, unvisited - found.actions))
        return replace(found, determined=influence.determined)

    def _richer(self) -> Estimate:
        """Return the estimate of a table or of learned features, fitted to the sample alone."""
        given, sample = self.prepared.plan, self.prepared.sample
        plan = Plan.of({name: getattr(given, name) for name in ("gamma", "horizon", "level")})
        episodes = Episodes(sample.data, stationary=sample.stationary)
        default = replace(self, prepared=Prepared.as_they_are(plan, episodes, off_policy=[True]))
        fitted = fit_values(default.prepared, default.candidates())
        return _scored(fitted, Influence.of(fitted))[0].estimate


def _scored(fitted: Fitted, influence: Influence) -> tuple[Score, Weighed]:
    """Return the start value with its noise, and the sums that they come from."""
    if isinstance(direct := fitted.fit.basis.ask, Direct):
        return direct.scored(fitted, influence)
    weighed = Weighed.over(fitted, influence)
    return weighed.score(fitted, weighed.terms.starts.mean), weighed
