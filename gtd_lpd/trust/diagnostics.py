"""What a user should know about a fit, in plain words."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gtd_lpd.features.base import Kind
from gtd_lpd.mspbe.fitting.fit import ValueFit
from gtd_lpd.trust.interval import ENOUGH_EPISODES, StartEstimate


class EvaluationWarning(UserWarning):
    """The values may be wrong, for the reason given."""


class Finding(NamedTuple):
    """One remark. Serious ones are also raised as warnings."""

    text: str
    serious: bool = False


def diagnose(fit: ValueFit, start: StartEstimate) -> list[Finding]:
    """Return everything worth saying; nothing if all looks well."""
    return [*_episodes(fit), *_agreement(fit, start), *_held_out(fit), *_coverage(fit, start)]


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
            serious=totals.n_finished < 5,
        )
    if not (design.chain.data.rewards.any() or totals.reward):
        yield Finding("Every reward was 0. A reward too rare to be seen would change the values.")
    elif design.gamma == 1 and totals.n_terminated < 0.9 * totals.n_finished:
        yield Finding(
            f"Only {totals.n_terminated:,} of {totals.n_finished:,} finished episodes terminated. "
            "At gamma=1, values are finite only if every episode would in the end.",
            serious=totals.n_terminated < 0.5 * totals.n_finished,
        )


def _agreement(fit: ValueFit, start: StartEstimate) -> Iterator[Finding]:
    if start.observed is None or not fit.design.chain.in_order:
        return
    low, high = start.observed
    middle = (low + high) / 2
    # Twice the interval's half-width, so that chance alone almost never raises this.
    miss, size = abs(start.value - middle), max(abs(middle), start.scale)
    if miss > high - low and miss > 0.02 * size:
        advice = "Use richer features."
        if fit.settings.penalised:
            advice = "rho and l1 shrink the values towards 0."
        yield Finding(
            f"The fit disagrees with the observed returns: it gives the start states "
            f"{start.value:.4g}, and they give {middle:.4g}. {advice}",
            serious=miss > 0.1 * size,
        )


def _held_out(fit: ValueFit) -> Iterator[Finding]:
    held = fit.held_out
    if held is None:
        yield Finding("The fit's error could not be measured on held-out steps.")
        return
    spread, size = float(held.observed.std()), float(np.abs(held.observed).mean())
    if held.error > 1.25 * spread and held.error > 0.05 * size:
        yield Finding(
            f"The fit disagrees with the observed returns of held-out steps: it misses them by "
            f"{held.error:.3g}, and a constant by {spread:.3g}. Use more steps or other features.",
            serious=True,
        )
    if held.unseen > 0.01:
        yield Finding(
            f"{held.unseen:.0%} of held-out steps were in states outside the rest of the data, "
            "where values are only a guess. Use more steps or coarser features.",
            serious=held.unseen > 0.1,
        )


def _coverage(fit: ValueFit, start: StartEstimate) -> Iterator[Finding]:
    influence = start.influence
    if fit.design.policy is None or influence is None:
        return
    # Tiles lean on the prior a little even where the data are good.
    serious = 0.01 if fit.design.kind is not Kind.TILES else 0.05
    if influence.uncovered > serious / 5:
        yield Finding(
            f"Poor coverage: about {influence.uncovered:.1%} of the start value rests on states or "
            "actions that the target policy needs and the log lacks. Log a policy that explores "
            "them.",
            serious=influence.uncovered > serious,
        )
    if influence.effective_size < 100:
        yield Finding(
            f"Poor coverage: the effective sample size is only {influence.effective_size:.0f} of "
            f"{fit.n:,} steps. Log more steps, or a policy closer to the target.",
            serious=True,
        )
    if fit.design.kind is not Kind.TABLE:
        yield Finding(
            "Off-policy, the features' bias cannot be measured directly. The interval allows for "
            "twice what they show on the logging policy."
        )
