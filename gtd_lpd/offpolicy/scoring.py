"""The last steps to a score, which are the same on every route."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from gtd_lpd._arrays import Vector
from gtd_lpd.data.action_terms import ActionTerms
from gtd_lpd.mspbe.fitting.fit import ValueFit
from gtd_lpd.mspbe.function import ValueFunction
from gtd_lpd.offpolicy.cross_checks import CrossChecks
from gtd_lpd.policies.target import Target
from gtd_lpd.trust.coverage import Coverage
from gtd_lpd.trust.diagnostics import disagreement
from gtd_lpd.trust.interval import Outcome, finished
from gtd_lpd.trust.score import Score, labelled_rows

_COMPARED_STEPS = 15_000  # on which two policies' actions are compared, for every pair


def with_coverage(fit: ValueFit, score: Score, coverage: Coverage, effective_size: float) -> Score:
    """Return the score with this coverage, and with how wrong an uncovered value could be."""
    values, rewards = fit.design.step_values(fit.row_values), fit.design.chain.data.rewards
    reach = float(max(np.ptp(np.append(values, 0.0)), np.abs(rewards).max()))
    return replace(
        score, coverage=replace(coverage, value_range=reach, effective_size=effective_size)
    )


def deviations(members: Vector) -> Vector:
    """Return the members' values as a probe, whose size is their standard deviation."""
    return (members - members.mean()) / np.sqrt(len(members) - 1)


def outcome_of(
    fit: ValueFit,
    function: ValueFunction,
    score: Score,
    target: Target,
    terms: ActionTerms,
    checks: CrossChecks,
) -> Outcome:
    """Finish the score, and set it against any cross-checks whose intervals hold.

    The `terms` are at steps that are the same for every target.
    """
    score = finished(fit, replace(score, behaviour=_behaviour(terms, target.code.numbers)))
    estimates = {name: each.within(score.bounds) for name, each in checks.estimates.items()}
    findings = disagreement(fit, score.value, list(estimates.values()) if checks.steady else [])
    first = min(target.code.ids, default=int(target.code.low[0]))
    return Outcome(fit, function, score, estimates, findings, {"action_start": first})


def _behaviour(terms: ActionTerms, numbers: NDArray[np.int64]) -> sp.csr_array:
    """Return the target's probabilities, or else the logged actions' codes about the target's."""
    n = terms.taken.shape[0]
    steps = np.arange(0, n, n // _COMPARED_STEPS + 1)
    if terms.policy is None:
        return terms.taken[steps]
    # Two policies may each add actions of their own to the logged ones.
    policy = terms.policy[steps]
    return labelled_rows(policy.data, numbers[policy.indices], policy.indptr)
