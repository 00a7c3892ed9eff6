"""The estimator for a policy's own episodes.

Their returns are noisy but unbiased, whatever the features, so they give the interval. Where there
are few episodes, it comes from the fit's own sampling noise too.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gtd_lpd._arrays import Vector
from gtd_lpd.estimators.diagnostics import disagreement
from gtd_lpd.estimators.influence import Influence
from gtd_lpd.estimators.outcome import Outcome, finished, unseen_ending
from gtd_lpd.estimators.weighing import Weighed
from gtd_lpd.features.base import Kind
from gtd_lpd.inference.bounds import own_bounds
from gtd_lpd.inference.means import Range, never_varied, quantile
from gtd_lpd.inference.score import (
    ENOUGH_EPISODES,
    FEWEST_EPISODES,
    Estimate,
    Pairing,
    Score,
    norm,
    tilt_of,
)
from gtd_lpd.inference.terms import BlockSums, Terms, WeightedSteps
from gtd_lpd.mspbe.basis import Basis
from gtd_lpd.mspbe.fit import Fitted
from gtd_lpd.mspbe.function import ValueFunction
from gtd_lpd.mspbe.prepared import Prepared
from gtd_lpd.mspbe.returns import Returns, cut_weights
from gtd_lpd.mspbe.select import Candidate


@dataclass(frozen=True, eq=False)
class OwnReturns:
    """A fit to the steps that a policy took itself."""

    prepared: Prepared

    def candidates(self) -> list[Candidate]:
        plan, sample = self.prepared.plan, self.prepared.sample
        encoders = self.prepared.encoders[False]
        return [Candidate.of(Basis.of(plan, encoder, sample), sample) for encoder in encoders]

    def judge(self, fitted: Fitted) -> Outcome:
        fit, function, plan = fitted.fit, ValueFunction.of(fitted), fitted.fit.plan
        terms = Terms.of_returns(fit.returns.completed(function.predict))
        value, settings = float(fit.starts @ fit.start_weights), dict[str, Any](off_policy=None)
        outcomes, n_whole = _outcomes(fitted, function)
        # Learned features leave a bias at the start states that the returns do not have.
        whole = fit.prior.is_learned and n_whole >= max(fit.returns.n_episodes - 1, FEWEST_EPISODES)
        few = fit.returns.n_episodes < ENOUGH_EPISODES and not whole
        # A table has no bias to look for, and its own noise is far below that of a few returns.
        observed = None if fit.kind is Kind.TABLE and few else mean_return(fitted, terms)
        spans = [] if observed is None else [observed.interval]
        if few:
            influence = Influence.of(fitted)
            score = (
                Weighed.over(fitted, influence).score(fitted, value).shifted(influence.shrinkage)
            )
            spans.append(score.interval if influence.determined else (-math.inf, math.inf))
        elif observed and fit.prior.is_learned:
            score = Score(observed.value, terms.errors, level=plan.level)
            settings["fitted_start_value"] = value
        else:
            score = Score(value, terms.errors, level=plan.level)
        # A few returns' shape says nothing of a table's noise, unless neither has any.
        shaped = observed or (n_whole > 1 and never_varied(outcomes))
        tilt = _tilt(fitted, outcomes) if shaped else (0.0, 0.0)
        score = replace(score.spanning(*spans), pairing=_pairing(fitted), tilt=tilt)
        findings = disagreement(fitted, value, [observed] if observed else [])
        if frames := fitted.episodes.shrunken:
            function = function.of_whole_images(frames.layout)
        inherited = _inherited(fitted) + unseen_ending(fitted, own=True)
        score = finished(fitted, score, own=True)
        return Outcome(fitted, function, score, {}, findings, settings, inherited)


def _outcomes(fitted: Fitted, function: ValueFunction) -> tuple[Vector, int]:
    """Return the returns of the sample's finished episodes, and how many needed no completing."""
    plan, chain = fitted.fit.plan, fitted.episodes.sample
    tails = chain.tails[chain.is_episode]
    episodes = np.maximum(np.cumsum(chain.first) - 1, 0)
    returns = Returns.of(chain, plan.gamma, plan.horizon, episodes).completed(function.predict)
    whole = chain.data.terminated[tails] | (tails - chain.starts + 1 >= (plan.horizon or math.inf))
    limited = (chain.data.truncated & ~chain.data.interrupted)[tails]
    return returns.sums[returns.counts > 0][whole | limited], int(whole.sum())


def mean_return(fitted: Fitted, terms: Terms) -> Estimate | None:
    """Return the mean of whole returns, which the fit has completed; None if it overflows."""
    level, errors = fitted.fit.plan.level, fitted.sample.return_errors
    with np.errstate(over="ignore", invalid="ignore"):
        mean, half = terms.value, quantile(terms.starts.n_blocks, level) * norm(terms.errors)
    if terms.starts.n_blocks == 1:
        # One episode has no variance of its own; the scatter of all steps' returns stands in.
        half = quantile(len(errors), level) * math.sqrt(np.mean(errors**2))
    half += _inherited(fitted)
    return Estimate.around(mean, half) if math.isfinite(mean + half) else None


def _tilt(fitted: Fitted, outcomes: Vector) -> Range:
    """Allow for the outcomes' shape, which matters less if they are a sample of many more."""
    plan, returns = fitted.fit.plan, fitted.fit.returns
    if len(outcomes) < 2:
        return 0.0, 0.0
    share = len(outcomes) / max(returns.n_finished, len(outcomes))
    bounds = own_bounds(returns.rewards, plan.gamma, plan.horizon)
    below, above = tilt_of(outcomes, plan.level, bounds)
    return share * below, share * above


def _inherited(fitted: Fitted) -> float:
    """A cut-off return inherits the fit's error e. The steps' returns show (1 - cut) e of it."""
    fit, chain = fitted.fit, fitted.sample.design.chain
    cut = cut_weights(chain, fit.plan.gamma)
    steps = BlockSums.of(chain.blocks, fitted.sample.return_errors)
    sampled = len(chain.untimed) / fit.returns.n_steps
    noise = quantile(steps.n_blocks, fit.plan.level) * norm(steps.errors) * math.sqrt(sampled)
    # Even at gamma 1, half a run shows its share of the error over a whole horizon.
    least = len(chain) / len(chain.heads) / (2 * chain.horizon) if chain.horizon else 1e-3
    return float(cut[chain.starts].mean() / max(1 - cut.mean(), least) * (abs(steps.mean) + noise))


def _pairing(fitted: Fitted) -> Pairing:
    """Weigh each step by its discount. With no model of the rewards, there are no residuals."""
    plan, chain = fitted.fit.plan, fitted.episodes.sample
    weights = plan.gamma**chain.ages * (chain.ages < (plan.horizon or math.inf))
    weights = weights * len(chain) / len(chain.heads)
    return Pairing(steps=WeightedSteps(weights, np.full(len(chain), np.nan)))
