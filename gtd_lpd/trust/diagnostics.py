"""What a user should know about a fit, in plain words."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gtd_lpd._text import digits_for
from gtd_lpd.features.base import Kind
from gtd_lpd.mspbe.fitting.fit import ValueFit
from gtd_lpd.mspbe.solver.scan import Scan
from gtd_lpd.trust.bias import missed_effect
from gtd_lpd.trust.estimates import ENOUGH_EPISODES
from gtd_lpd.trust.horizon import beyond_the_log
from gtd_lpd.trust.interval import StartEstimate

# Each pair is the level at which a finding is noted, and the level at which it is a warning.
_UNTERMINATED = (0.1, 0.5)  # the share of finished episodes, at gamma 1
_BEYOND = (0.01, 0.05)  # the weight of the steps that a horizon adds to the longest episode
_DISAGREEMENT = (0.02, 0.1)  # relative to the values, and beyond the returns' noise
_UNSEEN = (0.01, 0.1)  # the share of held-out steps that have no fitted tile
_UNCOVERED = (0.002, 0.01)  # the share of the start value; a table's is exact
_UNCOVERED_BY_WALKS = (0.01, 0.05)
_GAPS = (0.005, 0.05)  # the share of steps in many small gaps, which mostly average out
_FEWEST_EPISODES = 5
_FEWEST_EFFECTIVE_STEPS = 100
# A fit is worse than a constant if its held-out error is this many times the returns' deviation,
# and at least this share of their size.
_WORSE, _VISIBLE = 1.25, 0.05

_CAUSES = (
    "Likely causes: observations that hide part of the state (as with a policy that has memory, "
    "or rewards that depend on time); episode ends that are marked wrongly (as by autoreset, or a "
    "time limit logged as termination); or features that are too coarse."
)


class EvaluationWarning(UserWarning):
    """The values may be wrong, for the reason given."""


class Finding(NamedTuple):
    """One remark. Serious ones are also raised as warnings."""

    text: str
    serious: bool = False


def diagnose(fit: ValueFit, start: StartEstimate) -> list[Finding]:
    """Return everything worth saying; nothing if all looks well."""
    return [*_episodes(fit), *_agreement(fit, start), *_held_out(fit), *_coverage(fit, start)]


def is_covered(fit: ValueFit, start: StartEstimate) -> bool:
    """Whether the data hold enough of what the policy does to raise no warning about it."""
    return not any(finding.serious for finding in _coverage(fit, start))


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


def _agreement(fit: ValueFit, start: StartEstimate) -> Iterator[Finding]:
    if not (start.checks and start.steady and fit.design.chain.in_order):
        return
    advice = _CAUSES
    if fit.settings.penalised:
        advice = f"rho and l1 shrink the values towards 0. {advice}"
    if fit.design.choices is not None:
        advice += " The logged probabilities may also be wrong."
    # Twice each interval's half-width, so that chance alone almost never raises this.
    misses = [abs(start.fitted - check.value) for check in start.checks.values()]
    if any(
        miss <= np.ptp(c.interval) for miss, c in zip(misses, start.checks.values(), strict=True)
    ):
        return
    observed = [*start.checks.values()][-1].value
    miss, size = misses[-1], max(abs(observed), start.scale)
    if miss > _DISAGREEMENT[0] * size:
        digits, reweighted = digits_for(observed, miss), fit.design.choices is not None
        yield Finding(
            f"The fit disagrees with the observed returns: it gives the start states "
            f"{start.fitted:.{digits}g}, and {'importance-weighted ' * reweighted}they give "
            f"{observed:.{digits}g}. {advice}",
            serious=reweighted or miss > _DISAGREEMENT[1] * size,
        )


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


def _coverage(fit: ValueFit, start: StartEstimate) -> Iterator[Finding]:
    influence, coverage = start.influence, start.coverage
    if coverage is None or influence is None or fit.correction is None:
        return
    table = fit.design.kind is Kind.TABLE and fit.correction.network is None
    noted, serious = _UNCOVERED if table else _UNCOVERED_BY_WALKS
    if coverage.uncovered > noted:
        lacking = "actions" if coverage.actions >= coverage.states else "states"
        yield Finding(
            f"Poor coverage: about {coverage.uncovered:.1%} of the start value rests on {lacking} "
            "that the target policy needs and the log lacks. Log a policy that explores them.",
            serious=coverage.uncovered > serious,
        )
    if coverage.by_chance > _GAPS[0]:
        serious_gaps = coverage.by_chance > _GAPS[1]
        yield Finding(
            f"{'Poor coverage: about' if serious_gaps else 'About'} {coverage.by_chance:.1%} of "
            "the target's steps are at pairs of state and action that the log missed. The "
            "interval takes them to be like those that it only just reached.",
            serious=serious_gaps,
        )
    if not influence.determined:
        yield Finding(
            "Poor coverage: the log does not pin the start value down with these features. Log "
            "more steps, or use a stronger prior.",
            serious=True,
        )
    if influence.effective_size < _FEWEST_EFFECTIVE_STEPS:
        yield Finding(
            f"Poor coverage: the effective sample size is only {influence.effective_size:.0f} of "
            f"{fit.n_logged:,} steps. Log more steps, or a policy closer to the target.",
            serious=True,
        )
    if not (table or start.steady):
        yield Finding(
            "Off-policy, the features' bias cannot be measured directly. The interval allows for "
            f"an error of {missed_effect(fit):.0%} in the fitted effect of changing policy."
        )
