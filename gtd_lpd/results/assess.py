"""Judging a fit, and keeping what its result needs of the data."""

from dataclasses import replace
from typing import Any

import numpy as np

from gtd_lpd.estimators.diagnostics import diagnose, explaining_limit
from gtd_lpd.estimators.outcome import Outcome
from gtd_lpd.mspbe.function import ValueFunction
from gtd_lpd.mspbe.reach import reach_of
from gtd_lpd.results.evaluation import Evaluation
from gtd_lpd.results.record import Samples

_PLOTTED = 3000  # points
_PLOTTED_ENTRIES = 100_000  # so that a file holds few images
_FEWEST_PLOTTED = 50


def assess(
    outcome: Outcome, run: dict[str, Any], notes: list[str], description: str = ""
) -> Evaluation:
    """Return the result of a fit, and warn of its serious findings.

    `run` says how the data were made, and a `description` how a log was read. `notes` is the list
    of the `keeping_notes` block that this is called in.
    """
    fitted, score = outcome.fitted, outcome.score
    (fit, episodes, _), estimate, coverage = fitted, score.estimate, score.coverage
    plan, returns, held, solve = fit.plan, fit.returns, fit.held_out, fit.solve
    for finding in *diagnose(fitted), *coverage.findings(), *outcome.findings:
        finding.note()
    finished, limit = returns.n_finished, explaining_limit(fitted, estimate.value, score.noise)
    one_step = returns.n_terminated == returns.n_steps and not plan.horizon
    endless = finished and not (returns.n_terminated or outcome.settings["off_policy"])
    # A policy that was run here saw nothing but the observations.
    terms = fitted.sample.design.action_terms
    randomised = "env" in run or (terms is not None and terms.logged_ratios)
    function = outcome.function
    if plan.horizon and "env" in run and not (outcome.settings["off_policy"] or episodes.shrunken):
        function = replace(function, reach=reach_of(episodes.sample, plan.horizon, plan.gamma))
    return Evaluation(
        start_value=estimate.value,
        start_interval=estimate.interval,
        estimates={"fit": estimate, **outcome.estimates},
        covered=coverage.covered,
        level=score.level,
        noise=score.noise,
        allowance=score.allowance,
        observational=bool(outcome.settings["off_policy"]) and not randomised,
        monte_carlo_return=returns.finished_discounted / finished if finished else None,
        mean_episode_return=returns.finished_plain / finished if finished else None,
        holdout_error=None if held is None else held.error,
        holdout_spread=None if held is None else float(held.observed.std()),
        effective_sample_size=coverage.effective_size,
        diagnostics=tuple(notes),
        converged=bool(solve.converged),
        n_iter=solve.n_iter,
        mode=solve.mode,
        residual=float(solve.residual),
        mspbe=solve.mspbe,
        n_transitions=returns.n_steps,
        n_episodes=finished,
        gamma=plan.gamma,
        settings={
            **run,
            "features": fit.basis.timed.encoder.describe(),
            **outcome.settings,
            **({"time_limit": limit} if limit else {}),
            **({"one_step": True} if one_step else {}),
            **({"endless": True} if endless else {}),
            "horizon": plan.horizon,
            "prior": fit.prior.visits,
            "trace_decay": fit.decay,
            "rho": plan.settings.rho,
            "l1": plan.settings.l1,
        },
        log_description=description,
        history=solve.history,
        _values=function,
        _samples=_samples(outcome, function),
    )


def _samples(outcome: Outcome, function: ValueFunction) -> Samples:
    fit, episodes, _ = outcome.fitted
    log, held, rng = episodes.sample, fit.held_out, np.random.default_rng(0)
    # If values depend on the step, only the start states have one at step 0.
    seen = np.arange(len(log)) if log.stationary and not function.reach.size else log.starts
    n = len(seen)
    count = min(n, _PLOTTED, max(_PLOTTED_ENTRIES // function.layout.size, _FEWEST_PLOTTED))
    states = log.states[rng.choice(seen, count, replace=False)]
    states = episodes.frames.restore(states) if episodes.frames else states
    values = function.values(states)[0]  # with a horizon at step 0, whenever they were seen
    predicted = observed = np.zeros(0)
    if held is not None:
        kept = rng.choice(len(held.observed), min(len(held.observed), _PLOTTED), replace=False)
        predicted, observed = held.predicted[kept], held.observed[kept]
    return Samples(states, values, predicted, observed)
