"""Labelled estimates, as summaries, plots and reports show them."""

import math
import textwrap
from collections.abc import Sequence
from typing import NamedTuple

from gtd_lpd._text import digits_for, number
from gtd_lpd.inference.score import Estimate
from gtd_lpd.results.record import Record

NO_HIDDEN_CAUSE = "no hidden cause drove both the logged actions and the rewards"
ASSUMPTION = f"This assumes that {NO_HIDDEN_CAUSE}."
MARGINS = ("noise", "allowance for bias")
NEGLIGIBLE = 0.01  # of the noise
# Shares of a value that may be left over from solving for it, and from merely adding it up.
_SOLVING, ADDING = 1e-7, 1e-12


class Row(NamedTuple):
    """An estimate with a name and a remark. The data do not cover one that is not `firm`."""

    label: str
    estimate: Estimate
    remark: str = ""
    firm: bool = True


def figures(estimate: Estimate) -> tuple[str, str, str]:
    """Return a value and the ends of its interval, in the digits that tell them apart."""
    low, high = estimate.interval
    digits = digits_for(estimate.value, high - low)
    return number(estimate.value, digits), number(low, digits), number(high, digits)


def with_interval(estimate: Estimate, prefix: str = "") -> str:
    """Return a value and its interval."""
    value, low, high = figures(estimate)
    unbounded = all(map(math.isinf, estimate.interval))
    return f"{value} ({prefix}{'unbounded' if unbounded else f'{low} to {high}'})"


def level_of(result: Record) -> str:
    """Return the intervals' level as a percentage."""
    return f"{100 * result.level:.10g}%"


def beyond_rounding(result: Record, size: float, share: float = _SOLVING) -> float:
    """Return an error's size, or 0 if it is left over from arithmetic."""
    return size if size > share * abs(result.start_value) else 0.0


def margins(result: Record) -> list[str]:
    """Return the two `MARGINS` of the start value's interval; none if they were not saved."""
    if result.noise is None or result.allowance is None:
        return []
    # The solver's rounding is allowed for too, and is not worth showing.
    noise, *sides = (beyond_rounding(result, size) for size in (result.noise, *result.allowance))
    below, above = (_size(side * (side > NEGLIGIBLE * noise)) for side in sides)
    allowance = _either_way(below) if below == above else f"{below} below, {above} above"
    return [_either_way(_size(noise)), allowance]


def _size(margin: float) -> str:
    return "unbounded" if math.isinf(margin) else number(float(f"{margin:.2g}"), 4)


def _either_way(size: str) -> str:
    return {"0": "none", "unbounded": size}.get(size, f"{size} either way")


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
    notes = map(result._reword, result.diagnostics)
    return [*notes, *["The solver did not converge."] * (not result.converged)]


def time_limits(*results: Record) -> list[str]:
    """Say so if a time limit is why start values are not the returns that were observed."""
    limited = {r.settings["time_limit"]: r for r in results if "time_limit" in r.settings}
    values = "the start value also counts" if len(results) == 1 else "the start values also count"
    return [
        result._reword(
            f"A time limit cut episodes off after {limit:,} step{'s' * (limit > 1)}. The observed "
            f"returns stop there, but {values} what would have come later, so they differ. To "
            f"count only the steps within the limit, pass horizon={limit}."
        )
        for limit, result in limited.items()
    ]


def route_of(result: Record) -> str:
    """Return an off-policy result's route, with the reason for it."""
    return "{route}, as {reason}".format_map(result.settings)


def wrapped(texts: Sequence[str], indent: str) -> list[str]:
    """Return the lines of some paragraphs. Words stay whole, as they may be names or flags."""
    wrapper = textwrap.TextWrapper(
        96, indent, " " * len(indent), break_long_words=False, break_on_hyphens=False
    )
    return [line for text in texts for line in wrapper.wrap(text)]
