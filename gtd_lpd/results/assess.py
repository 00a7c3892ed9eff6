"""Judging a fit, and keeping what its result needs of the data."""

import warnings
from typing import Any

import numpy as np

from gtd_lpd.mspbe.fitting.fit import ValueFit
from gtd_lpd.mspbe.moments.design import Target
from gtd_lpd.results.evaluation import Evaluation
from gtd_lpd.results.function import ValueFunction
from gtd_lpd.results.record import Samples
from gtd_lpd.trust.diagnostics import EvaluationWarning, diagnose
from gtd_lpd.trust.interval import StartEstimate

_PLOTTED = 3000  # points
_PLOTTED_ENTRIES = 100_000


def assess(fit: ValueFit, target: Target | None, run: dict[str, Any]) -> Evaluation:
    """Return the result of a fit, and warn of its serious findings."""
    start, totals, held, solve = StartEstimate.of(fit), fit.totals, fit.held_out, fit.solve
    findings = diagnose(fit, start)
    for finding in findings:
        if finding.serious:
            warnings.warn(finding.text, EvaluationWarning, stacklevel=3)
    finished = totals.n_finished
    influence = None if target is None else start.influence
    off_policy = "Q fit" if fit.design.is_q else "importance ratios"
    return Evaluation(
        start_value=start.value,
        start_interval=start.interval,
        monte_carlo_return=totals.finished_discounted / finished if finished else None,
        mean_episode_return=totals.finished_return / finished if finished else None,
        holdout_error=None if held is None else held.error,
        holdout_spread=None if held is None else float(held.observed.std()),
        effective_sample_size=None if influence is None else influence.effective_size,
        diagnostics=tuple(finding.text for finding in findings),
        converged=bool(solve.converged),
        n_iter=solve.n_iter,
        mode=solve.mode,
        residual=float(solve.residual),
        mspbe=solve.mspbe,
        n_transitions=fit.n,
        n_episodes=finished,
        gamma=fit.design.gamma,
        settings={
            **run,
            "features": fit.encoder.describe(),
            "off_policy": None if target is None else off_policy,
            **({"action_start": target.action_start} if target else {}),
            "prior": fit.prior.visits,
            "trace_decay": fit.decay,
            "rho": fit.settings.rho,
            "l1": fit.settings.l1,
        },
        history=solve.history,
        _function=ValueFunction.of(fit, target),
        _samples=_samples(fit),
    )


def _samples(fit: ValueFit) -> Samples:
    design, held, rng = fit.design, fit.held_out, np.random.default_rng(0)
    n = len(design.now)
    count = min(n, _PLOTTED, max(_PLOTTED_ENTRIES // fit.encoder.layout.size, 50))
    rows = rng.choice(n, count, replace=False)
    values = design.value_of[rows] @ (design.rows @ fit.solve.weights)
    predicted = observed = np.zeros(0)
    if held is not None:
        kept = rng.choice(len(held.observed), min(len(held.observed), _PLOTTED), replace=False)
        predicted, observed = held.predicted[kept], held.observed[kept]
    return Samples(design.chain.states[rows], values, predicted, observed)
