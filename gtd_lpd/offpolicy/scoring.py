"""The last steps to a score, which are the same on every route."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from gtd_lpd.mspbe.fitting.fit import ValueFit
from gtd_lpd.mspbe.function import ValueFunction
from gtd_lpd.mspbe.moments.chain import Chain
from gtd_lpd.mspbe.moments.target import Target
from gtd_lpd.trust.coverage import Coverage
from gtd_lpd.trust.diagnostics import disagreement
from gtd_lpd.trust.estimates import Estimate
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


def outcome_of(
    fit: ValueFit,
    function: ValueFunction,
    score: Score,
    target: Target,
    checks: dict[str, Estimate],
    steady: bool,
) -> Outcome:
    """Finish the score, and set it against any cross-checks whose intervals hold."""
    score = finished(fit, replace(score, behaviour=_behaviour(fit.design.chain.untimed, target)))
    checks = {name: check.within(score.bounds) for name, check in checks.items()}
    findings = disagreement(fit, score.value, list(checks.values()) * steady)
    return Outcome(
        fit, function, score, checks, findings, {"action_start": int(target.code.low[0])}
    )


def _behaviour(chain: Chain, target: Target) -> sp.csr_array:
    """Return the target's probabilities, or else the logged actions' codes about the target's."""
    steps = chain.data[:: len(chain) // _COMPARED_STEPS + 1]
    if not target.code.n_actions:
        return target.centred_codes(steps.obs, steps.actions)
    # Two policies may each add actions of their own to the logged ones.
    policy = target.probabilities(steps.obs)
    return labelled_rows(policy.data, policy.indices + np.int64(target.code.low[0]), policy.indptr)
