"""Labelled estimates, as summaries, plots and reports show them."""

import math
from typing import NamedTuple

from gtd_lpd._text import digits_for
from gtd_lpd.results.record import Record
from gtd_lpd.trust.estimates import Estimate


class Row(NamedTuple):
    """An estimate with a name and a remark. The data do not cover one that is not `firm`."""

    label: str
    estimate: Estimate
    remark: str = ""
    firm: bool = True


def with_interval(estimate: Estimate, prefix: str = "") -> str:
    """Return a value and its interval, in the digits that tell them apart."""
    low, high = estimate.interval
    digits = digits_for(estimate.value, high - low)
    return f"{estimate.value:.{digits}g} ({prefix}{low:.{digits}g} to {high:.{digits}g})"


def span(rows: list[Row], *, zero: bool) -> tuple[float, float]:
    """Return the ends of an axis for these rows. Intervals that are not firm may run off it."""
    firm = [row for row in rows if row.firm] or rows
    points = [row.estimate.value for row in rows] + [0.0] * zero
    points += [end for row in firm for end in row.estimate.interval]
    finite = [point for point in points if math.isfinite(point)] or [0.0]
    low, high = min(finite), max(finite)
    margin = 0.08 * (high - low or abs(high) or 1.0)
    return low - margin, high + margin


def warnings_of(result: Record) -> list[str]:
    """Return the diagnostics, and a word on a solve that stopped early."""
    return [*result.diagnostics, *["The solver did not converge."] * (not result.converged)]


def route_of(result: Record) -> str:
    """Return an off-policy result's route, with the reason for it."""
    return "{route}, as {reason}".format_map(result.settings)
