"""What a user should know about a fit, in plain words."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from gtd_lpd._options import LEVEL
from gtd_lpd._text import digits_for
from gtd_lpd.mspbe.fitting.fit import ValueFit
from gtd_lpd.mspbe.solver.kernels import Scan
from gtd_lpd.trust.estimates import ENOUGH_EPISODES, Estimate, quantile
from gtd_lpd.trust.finding import Finding
from gtd_lpd.trust.horizon import beyond_the_log

# Each pair is the level at which a finding is noted, and the level at which it is a warning.
_UNTERMINATED = (0.1, 0.5)  # the share of finished episodes, at gamma 1
_BEYOND = (0.01, 0.05)  # the weight of the steps that a horizon adds to the longest episode
_DISAGREEMENT = (0.02, 0.1)  # relative to the values, and beyond the returns' noise
_UNSEEN = (0.01, 0.1)  # the share of held-out steps that have no fitted tile
_FEWEST_EPISODES = 5
# A fit is worse than a constant if its held-out error is this many times the returns' deviation,
# and at least this share of their size.
_WORSE, _VISIBLE = 1.25, 0.05

_CAUSES = (
    "Likely causes: observations that hide part of the state (as with a policy that has memory, "
    "or rewards that depend on time); episode ends that are marked wrongly (as by autoreset, or a "
    "time limit logged as termination); or features that are too coarse."
)


def diagnose(fit: ValueFit) -> list[Finding]:
    """Return what is worth saying of the episodes and of the held-out error."""
    return [*_episodes(fit), *_held_out(fit)]


def _episodes(fit: ValueFit) -> Iterator[Finding]:
    totals, design = fit.totals, fit.design
    if not design.chain.in_order:
        yield Finding(
            "The steps are not in time order, so the start states are unknown and start_value "
            "means nothing; value(obs) is still fitted. Keep each episode's steps together.",
            serious=True,
        )
    elif totals.n_finished < ENOUGH_EPISODES:
        count = {0: "No episode", 1: "Only 1 episode"}.get(totals.n_finished)
        yield Finding(
            f"{count or f'Only {totals.n_finished} episodes'} finished, too few to know the start "
            "states and the endings well. Use more steps, or a time limit if episodes never end.",
            serious=totals.n_finished < _FEWEST_EPISODES,
        )
    if not fit.plan.stationary:
        yield Finding(
            "Episodes terminate at one step number, which the observations do not show. So each "
            f"of the {fit.horizon:,} steps has values of its own, and value(obs, t=...) takes the "
            "step. If that ending is only a time limit, log it as truncated, and pass a horizon."
        )
    if not (design.chain.data.rewards.any() or totals.reward):
        yield Finding("Every reward was 0. A reward too rare to be seen would change the values.")
    elif fit.horizon:
        longest, weight = beyond_the_log(design.chain, design.gamma)
        if weight > _BEYOND[0] and design.chain.in_order:
            yield Finding(
                f"The horizon of {fit.horizon:,} steps is longer than the data: episodes were cut "
                f"off after at most {longest:,}, and later steps are taken to be like those. Use "
                "a shorter horizon, or longer episodes.",
                serious=weight > _BEYOND[1],
            )
    elif design.gamma == 1 and totals.n_terminated < (1 - _UNTERMINATED[0]) * totals.n_finished:
        yield Finding(
            f"Only {totals.n_terminated:,} of {totals.n_finished:,} finished episodes terminated. "
            "At gamma=1, values are finite only if every episode would in the end; horizon=H "
            "gives the return of the first H steps.",
            serious=totals.n_terminated < (1 - _UNTERMINATED[1]) * totals.n_finished,
        )


def disagreement(fit: ValueFit, fitted: float, checks: list[Estimate]) -> tuple[Finding, ...]:
    """Object if the start value is far from every estimate that whole episodes give."""
    # Twice the half-width at the usual level, so that chance alone almost never raises this.
    scale = quantile(fit.n, LEVEL) / quantile(fit.n, fit.plan.level)
    close = any(abs(fitted - check.value) <= scale * np.ptp(check.interval) for check in checks)
    if close or not (checks and fit.design.chain.in_order):
        return ()
    observed, reweighted = checks[-1].value, fit.correction.off_policy
    miss = abs(fitted - observed)
    size = max(abs(observed), fit.design.step_values(fit.row_values).std())
    if miss <= _DISAGREEMENT[0] * size:
        return ()
    digits = digits_for(observed, miss)
    text = (
        f"The fit disagrees with the observed returns: it gives the start states "
        f"{fitted:.{digits}g}, and {'importance-weighted ' * reweighted}they give "
        f"{observed:.{digits}g}. "
        + "rho and l1 shrink the values towards 0. " * fit.plan.settings.penalised
        + _CAUSES
        + " The logged probabilities may also be wrong." * reweighted
    )
    return (Finding(text, serious=reweighted or miss > _DISAGREEMENT[1] * size),)


def _held_out(fit: ValueFit) -> Iterator[Finding]:
    held = fit.held_out
    if held is None:
        yield Finding("The fit's error could not be measured on held-out steps.")
        return
    spread, size = float(held.observed.std()), float(np.abs(held.observed).mean())
    # The held-out episodes may be more alike than the rest, as where few are ever paid.
    returns = Scan(fit.design.gamma * fit.design.chain.linked).backward(
        fit.design.chain.data.rewards
    )
    complete = returns + fit.design.cut_weights * fit.totals.constant
    if held.error > _WORSE * max(spread, complete.std()) and held.error > _VISIBLE * size:
        yield Finding(
            f"The fit disagrees with the observed returns of held-out steps: it misses them by "
            f"{held.error:.3g}, and a constant by {spread:.3g}. There may be too few "
            f"steps. {_CAUSES}",
            serious=True,
        )
    if held.unseen > _UNSEEN[0]:
        yield Finding(
            f"{held.unseen:.0%} of held-out steps were in states outside the rest of the data, "
            "where values are only a guess. Use more steps or coarser features.",
            serious=held.unseen > _UNSEEN[1],
        )
