"""Judging a fit, and keeping what its result needs of the data."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from gtd_lpd.results.evaluation import Evaluation
from gtd_lpd.results.record import Samples
from gtd_lpd.trust.diagnostics import diagnose
from gtd_lpd.trust.finding import EvaluationWarning
from gtd_lpd.trust.horizon import explaining_limit
from gtd_lpd.trust.interval import Outcome

_PLOTTED = 3000  # points
_PLOTTED_ENTRIES = 100_000  # so that a file holds few images
_FEWEST_PLOTTED = 50


def assess(
    outcome: Outcome, run: dict[str, Any], notes: Sequence[str] = (), description: str = ""
) -> Evaluation:
    """Return the result of a fit, and warn of its serious findings.

    `run` says how the data were made, and `notes` are the warnings that were given then. A
    `description` says how a log was read.
    """
    fit, score, terms = outcome.fit, outcome.score, outcome.fit.design.action_terms
    estimate, coverage = score.estimate, score.coverage
    totals, held, solve = fit.totals, fit.held_out, fit.solve
    findings = [*diagnose(fit), *coverage.findings(), *outcome.findings]
    for finding in findings:
        if finding.serious:
            warnings.warn(finding.text, EvaluationWarning, stacklevel=3)
    finished = totals.n_finished
    limit = (
        explaining_limit(fit, estimate.value, score.noise) if fit.design.chain.in_order else None
    )
    one_step = totals.n_terminated == fit.n_logged and not fit.horizon
    # A policy that was run here saw nothing but the observations.
    randomised = "env" in run or (terms is not None and terms.logged_ratios)
    return Evaluation(
        start_value=estimate.value,
        start_interval=estimate.interval,
        estimates={"fit": estimate, **outcome.estimates},
        covered=coverage.covered,
        level=score.level,
        noise=score.noise,
        allowance=score.allowance,
        observational=bool(outcome.settings["off_policy"]) and not randomised,
        monte_carlo_return=totals.finished_discounted / finished if finished else None,
        mean_episode_return=totals.finished_return / finished if finished else None,
        holdout_error=None if held is None else held.error,
        holdout_spread=None if held is None else float(held.observed.std()),
        effective_sample_size=coverage.effective_size,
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
            **outcome.settings,
            **({"time_limit": limit} if limit else {}),
            **({"one_step": True} if one_step else {}),
            "horizon": fit.horizon,
            "prior": fit.prior.visits,
            "trace_decay": fit.decay,
            "rho": fit.plan.settings.rho,
            "l1": fit.plan.settings.l1,
        },
        log_description=description,
        history=solve.history,
        _function=outcome.function,
        _samples=_samples(outcome),
    )


def _samples(outcome: Outcome) -> Samples:
    fit, function = outcome.fit, outcome.function
    design, held, rng = fit.design, fit.held_out, np.random.default_rng(0)
    log = design.chain.untimed
    # If values depend on the step, only the start states have one at step 0.
    seen = np.arange(len(log)) if fit.plan.stationary else log.starts
    n = len(seen)
    count = min(n, _PLOTTED, max(_PLOTTED_ENTRIES // function.layout.size, _FEWEST_PLOTTED))
    states = log.states[rng.choice(seen, count, replace=False)]
    states = outcome.frames.restore(states) if outcome.frames else states
    values = function.values(states)[0]  # with a horizon at step 0, whenever they were seen
    predicted = observed = np.zeros(0)
    if held is not None:
        kept = rng.choice(len(held.observed), min(len(held.observed), _PLOTTED), replace=False)
        predicted, observed = held.predicted[kept], held.observed[kept]
    return Samples(states, values, predicted, observed)
