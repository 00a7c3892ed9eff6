"""Checking an off-policy estimate against whole episodes, which logged probabilities allow."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from gtd_lpd._arrays import Array
from gtd_lpd.data.action_terms import ActionTerms
from gtd_lpd.estimators.calibration import check_probabilities
from gtd_lpd.estimators.diagnostics import disagreement
from gtd_lpd.estimators.outcome import Outcome, finished
from gtd_lpd.estimators.returns import mean_return
from gtd_lpd.estimators.weighing import Weighed
from gtd_lpd.inference.means import quantile
from gtd_lpd.inference.score import ENOUGH_EPISODES, Estimate, labelled_rows
from gtd_lpd.mspbe.design import Design
from gtd_lpd.mspbe.fit import Fitted
from gtd_lpd.mspbe.returns import cut_weights
from gtd_lpd.mspbe.solver.kernels import Scan
from gtd_lpd.policies.target import Target

_LOST_WEIGHT = 0.3  # episodes' weights average 1; missing by more, the heavy ones were not seen
_NEGLIGIBLE_CUT = 0.01  # of the discount, lost where episodes were cut short
_COMPARED_STEPS = 15_000  # on which two policies' actions are compared, for every pair


class CrossChecks(NamedTuple):
    """The estimates by name, and whether their weights are steady enough for intervals."""

    estimates: dict[str, Estimate]
    steady: bool = False

    @classmethod
    def of(cls, fitted: Fitted, weighed: Weighed) -> CrossChecks:
        """Return those that apply."""
        design = fitted.sample.design
        if weighed.doubly_robust is None:
            return cls({})
        found = {
            "weighted_is": _weighted_sampling(design, fitted.fit.plan.level),
            "doubly_robust": mean_return(fitted, weighed.doubly_robust),
        }
        checks = {name: estimate for name, estimate in found.items() if estimate is not None}
        if "doubly_robust" in checks and _weights_are_steady(design):
            return cls(checks, steady=True)
        # The episodes that would carry most of the weight were not seen.
        return cls({name: Estimate.around(e.value, math.inf) for name, e in checks.items()})

    @property
    def unbiased(self) -> Estimate | None:
        """The doubly robust estimate, if its interval holds."""
        return self.estimates["doubly_robust"] if self.steady else None

    def concluded(self, outcome: Outcome, target: Target, terms: ActionTerms) -> Outcome:
        """Finish a target's score, and object if it or the logged probabilities fail a check.

        The `terms` are at steps that are the same for every target.
        """
        fitted, score, space = outcome.fitted, outcome.score, target.space
        pairing = replace(score.pairing, behaviour=_behaviour(terms, space.numbers))
        score = finished(fitted, replace(score, pairing=pairing))
        estimates = {name: each.within(score.bounds) for name, each in self.estimates.items()}
        findings = (
            *disagreement(fitted, score.value, list(estimates.values()) if self.steady else []),
            *outcome.findings,
            *check_probabilities(fitted.episodes.sample, space),
        )
        settings = {"action_start": min(space.ids, default=int(space.low[0])), **outcome.settings}
        return Outcome(fitted, outcome.function, score, estimates, findings, settings)


def _behaviour(terms: ActionTerms, numbers: Array) -> sp.csr_array:
    """Return the target's probabilities, or else the logged actions' codes about the target's."""
    n = terms.taken.shape[0]
    steps = np.arange(0, n, n // _COMPARED_STEPS + 1)
    if terms.policy is None:
        return terms.taken[steps]
    # Two policies may each add actions of their own to the logged ones.
    policy = terms.policy[steps]
    return labelled_rows(policy.data, numbers[policy.indices], policy.indptr)


def _weights_are_steady(design: Design) -> bool:
    """Whether enough episodes share the importance weights for their intervals to hold."""
    chain, stopping = design.chain, 1 - design.discount
    stopping[chain.tails] = 1.0
    with np.errstate(over="ignore", invalid="ignore"):
        weights = np.add.reduceat(design.return_weights * stopping, chain.heads)[chain.is_episode]
        balanced = abs(weights.mean() - 1) < _LOST_WEIGHT
        return bool(balanced and weights.sum() ** 2 >= ENOUGH_EPISODES * (weights @ weights))


def _weighted_sampling(design: Design, level: float) -> Estimate | None:
    """Return the weighted per-decision estimate; None if cut-off episodes would bias it."""
    chain = design.chain
    if (
        len(chain.starts) < 2
        or cut_weights(chain, design.gamma)[chain.starts].mean() > _NEGLIGIBLE_CUT
    ):
        return None
    run = np.cumsum(~chain.linked) - 1
    kept = chain.is_episode[run]
    time = chain.ages[kept]
    run, rewards = run[kept], chain.data.rewards[kept]
    ends = np.append(run[1:] != run[:-1], True)
    with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
        weights = Scan(design.trace_ratio).forward(design.ratio * chain.first)[kept]
        # An episode that has ended keeps its last weight, and is paid nothing more.
        totals = np.bincount(time, weights)
        totals[1:] += np.cumsum(np.bincount(time[ends], weights[ends]))[:-1]
        factors = np.where(totals > 0, design.gamma ** np.arange(len(totals)) / totals, 0.0)
        parts = factors * np.bincount(time, weights * rewards)
        # The delta method, for a sum of quotients.
        dilution = np.where(totals > 0, parts / totals, 0.0)
        later = dilution.sum() - np.cumsum(dilution)
        steps = weights * (factors[time] * rewards - dilution[time] - ends * later[time])
        errors = np.bincount(run, steps)
        half = quantile(len(chain.starts), level) * math.sqrt(errors @ errors)
    return Estimate.around(parts.sum(), half) if math.isfinite(parts.sum() + half) else None
