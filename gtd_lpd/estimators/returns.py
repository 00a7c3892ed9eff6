"""The estimator for a policy's own episodes.

Their returns are noisy but unbiased, whatever the features, so they give the interval. Where there
are few episodes, it comes from the fit's own sampling noise too.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import reduce
from operator import add
from typing import Any

import numpy as np

from gtd_lpd.data import Transitions
from gtd_lpd.data.chain import Chain
from gtd_lpd.estimators.diagnostics import disagreement
from gtd_lpd.estimators.influence import Influence
from gtd_lpd.estimators.outcome import Outcome, finished
from gtd_lpd.estimators.weighing import Weighed
from gtd_lpd.features.base import Kind
from gtd_lpd.inference.score import ENOUGH_EPISODES, Estimate, Pairing, Score, norm, quantile
from gtd_lpd.inference.terms import BlockSums, Terms, WeightedSteps
from gtd_lpd.mspbe.basis import Basis
from gtd_lpd.mspbe.fit import Fitted
from gtd_lpd.mspbe.function import ValueFunction
from gtd_lpd.mspbe.prepared import Prepared
from gtd_lpd.mspbe.returns import Returns, cut_weights
from gtd_lpd.mspbe.select import Candidate


@dataclass(frozen=True, eq=False)
class OwnReturns:
    """A fit to the steps that a policy took itself.

    If other policies were run on the same episodes, it is `paired`. Its start value is then the
    mean return whatever the features, with each episode as a block.
    """

    prepared: Prepared
    paired: bool = False

    def candidates(self) -> list[Candidate]:
        plan, sample = self.prepared.plan, self.prepared.sample
        encoders = self.prepared.encoders[False]
        return [Candidate.of(Basis.of(plan, encoder, sample), sample) for encoder in encoders]

    def judge(self, fitted: Fitted) -> Outcome:
        fit, function, level = fitted.fit, ValueFunction.of(fitted), fitted.fit.plan.level
        terms = Terms.of_returns(fit.returns.completed(function.predict))
        value, settings = float(fit.starts @ fit.start_weights), dict[str, Any](off_policy=None)
        few = fit.returns.n_episodes < ENOUGH_EPISODES and not self.paired
        # A table has no bias to look for, and its own noise is far below that of a few returns.
        observed = None if fit.kind is Kind.TABLE and few else mean_return(fitted, terms)
        spans = [] if observed is None else [observed.interval]
        if few:
            influence = Influence.of(fitted)
            score = (
                Weighed.over(fitted, influence).score(fitted, value).shifted(influence.shrinkage)
            )
            spans.append(score.interval if influence.determined else (-math.inf, math.inf))
        elif observed and (self.paired or fit.prior.is_learned):
            # Learned features leave a bias at the start states that enough returns do not have.
            score = Score(observed.value, terms.errors, level=level)
            settings["fitted_start_value"] = value
        else:
            score = Score(value, terms.errors, level=level)
        score = finished(fitted, replace(score.spanning(*spans), pairing=_pairing(fitted)))
        findings = disagreement(fitted, value, [observed] if observed else [])
        paired = _by_episode(fitted, function, score) if self.paired else None
        if frames := fitted.episodes.shrunken:
            function = function.of_whole_images(frames.layout)
        return Outcome(fitted, function, score, {}, findings, settings, paired)


def mean_return(fitted: Fitted, terms: Terms) -> Estimate | None:
    """Return the mean of whole returns, which the fit has completed; None if it overflows."""
    fit, chain, errors = fitted.fit, fitted.sample.design.chain, fitted.sample.return_errors
    level, n_blocks = fit.plan.level, terms.starts.n_blocks
    with np.errstate(over="ignore", invalid="ignore"):
        mean, half = terms.value, quantile(n_blocks, level) * norm(terms.errors)
    if n_blocks == 1:
        # One episode has no variance of its own; the scatter of all steps' returns stands in.
        half = quantile(len(errors), level) * math.sqrt(np.mean(errors**2))

    # A cut-off return inherits the fit's error e. The steps' returns show (1 - cut) e of it.
    cut, steps = cut_weights(chain, fit.plan.gamma), BlockSums.of(chain.blocks, errors)
    sampled = len(chain.untimed) / fit.returns.n_steps
    noise = quantile(steps.n_blocks, level) * norm(steps.errors) * math.sqrt(sampled)
    # Even at gamma 1, half a run shows its share of the error over a whole horizon.
    least = len(chain) / len(chain.heads) / (2 * chain.horizon) if chain.horizon else 1e-3
    inherited = cut[chain.starts].mean() / max(1 - cut.mean(), least)
    half += inherited * (abs(steps.mean) + noise)
    return Estimate.around(mean, half) if math.isfinite(mean + half) else None


def _pairing(fitted: Fitted) -> Pairing:
    """Weigh each step by its discount. With no model of the rewards, there are no residuals."""
    plan, chain = fitted.fit.plan, fitted.episodes.sample
    weights = plan.gamma**chain.ages * (chain.ages < (plan.horizon or math.inf))
    weights = weights * len(chain) / len(chain.heads)
    return Pairing(steps=WeightedSteps(weights, np.full(len(chain), np.nan)))


def _by_episode(fitted: Fitted, function: ValueFunction, score: Score) -> Score:
    """Go through the episodes in their own order, which is the same for every policy."""
    plan = fitted.fit.plan

    def of_part(data: Transitions) -> Returns:
        return Returns.of(Chain.of(data), plan.gamma, plan.horizon, np.cumsum(data.first) - 1)

    returns = reduce(add, fitted.episodes.parts(of_part))
    return score.by_episode(returns.paid.sums, returns.unpaid(function.predict))
