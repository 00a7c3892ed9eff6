"""Judging a fit, and keeping what its result needs of the data."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from gtd_lpd._threads import one_blas_thread
from gtd_lpd.mspbe.fitting.fit import ValueFit
from gtd_lpd.results.evaluation import Evaluation
from gtd_lpd.results.function import ValueFunction
from gtd_lpd.results.record import Samples
from gtd_lpd.trust.diagnostics import EvaluationWarning, diagnose
from gtd_lpd.trust.interval import StartEstimate

_PLOTTED = 3000  # points
_PLOTTED_ENTRIES = 100_000  # so that a file holds few images
_FEWEST_PLOTTED = 50


def assess(
    fit: ValueFit,
    run: dict[str, Any],
    notes: Sequence[str] = (),
    start: StartEstimate | None = None,
) -> Evaluation:
    """Return the result of a fit, and warn of its serious findings.

    `run` says how the data were made, and `notes` are the warnings that were given then.
    """
    with one_blas_thread():
        start = start or StartEstimate.of(fit)
    totals, held, solve, off_policy = (
        fit.totals,
        fit.held_out,
        fit.solve,
        fit.correction is not None,
    )
    findings = diagnose(fit, start)
    for finding in findings:
        if finding.serious:
            warnings.warn(finding.text, EvaluationWarning, stacklevel=3)
    function = ValueFunction.of(fit)
    finished, influence = totals.n_finished, start.influence if off_policy else None
    return Evaluation(
        start_value=start.estimate.value,
        start_interval=start.estimate.interval,
        estimates={"fit": start.estimate, **(start.checks if off_policy else {})},
        monte_carlo_return=totals.finished_discounted / finished if finished else None,
        mean_episode_return=totals.finished_return / finished if finished else None,
        holdout_error=None if held is None else held.error,
        holdout_spread=None if held is None else float(held.observed.std()),
        effective_sample_size=None if influence is None else float(influence.effective_size),
        diagnostics=(*notes, *(finding.text for finding in findings)),
        converged=bool(solve.converged),
        n_iter=solve.n_iter,
        mode=solve.mode,
        residual=float(solve.residual),
        mspbe=solve.mspbe,
        n_transitions=fit.n_logged,
        n_episodes=finished,
        gamma=fit.design.gamma,
        settings={
            **run,
            "features": fit.encoder.describe(),
            **_off_policy_settings(fit),
            "horizon": fit.horizon,
            "prior": fit.prior.visits,
            "trace_decay": fit.decay,
            "rho": fit.settings.rho,
            "l1": fit.settings.l1,
        },
        history=solve.history,
        _function=function,
        _samples=_samples(fit, function),
    )


def _off_policy_settings(fit: ValueFit) -> dict[str, Any]:
    if fit.correction is None or fit.design.choices is None:
        return {"off_policy": None}
    kind = "importance ratios" if fit.design.choices.logged_ratios else "Q fit"
    return {"off_policy": kind, "action_start": int(fit.correction.target.code.low[0])}


def _samples(fit: ValueFit, function: ValueFunction) -> Samples:
    design, held, rng = fit.design, fit.held_out, np.random.default_rng(0)
    n = len(design.chain.untimed)
    count = min(n, _PLOTTED, max(_PLOTTED_ENTRIES // fit.encoder.layout.size, _FEWEST_PLOTTED))
    rows = rng.choice(n, count, replace=False)
    states = design.chain.untimed.states[rows]
    if fit.horizon:
        values = function.values(states)[0]  # at step 0, whenever they were seen
    else:
        values = design.state_values(design.rows @ fit.solve.weights)[rows]
    predicted = observed = np.zeros(0)
    if held is not None:
        kept = rng.choice(len(held.observed), min(len(held.observed), _PLOTTED), replace=False)
        predicted, observed = held.predicted[kept], held.observed[kept]
    return Samples(states, values, predicted, observed)
