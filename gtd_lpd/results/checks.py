"""The numbers that stand beside a start value, each of them once.

Many coincide by construction. At gamma 1 the discounted return is the plain one, and on one-step
episodes a table's start value is the mean reward, or with probabilities the doubly robust estimate.
Shown twice, such a number would look like two methods that agree.
"""

import math
from typing import NamedTuple

from gtd_lpd._text import digits_for, number
from gtd_lpd.inference.score import visibly_apart
from gtd_lpd.results.record import Record
from gtd_lpd.results.rows import NEGLIGIBLE, beyond_rounding

_CROSS_CHECKS = {"weighted_is": "importance sampling", "doubly_robust": "doubly robust"}


class Check(NamedTuple):
    """A number with its name, and either what it is or its interval."""

    label: str
    value: float
    meaning: str = ""
    interval: tuple[float, float] | None = None


def digits_of(result: Record) -> int:
    """Return the significant digits in which the start value and its checks are shown."""
    low, high = result.start_interval
    spread = beyond_rounding(result, result.holdout_spread or 0.0)
    return digits_for(result.start_value, min(high - low, spread or math.inf))


def checks(result: Record) -> list[Check]:
    """Return those that differ from the start value and from each other."""
    kept: list[Check] = []
    for check in _candidates(result):
        shown = [result.start_value, *(each.value for each in kept)]
        if not any(_same(result, check.value, value) for value in shown):
            kept.append(check)
    return kept


def origin(result: Record) -> str:
    """Say so if the start value is the returns' mean, which then has no line of its own."""
    settings, start, returned = result.settings, result.start_value, result.monte_carlo_return
    mean = "the mean of the episodes' discounted returns"
    if (fitted := settings.get("fitted_start_value")) is None:
        equal = returned is not None and _same(result, start, returned)
        return f"the fit, which here comes to {mean}" * (equal and not settings["off_policy"])
    if _was_completed(result):
        return f"{mean}; the fit completes those that were cut off"
    alike = _same(result, start, fitted) and result.n_transitions > result.n_episodes
    return f"{mean} (Monte Carlo)" + ", which the fit reproduces" * alike


def _candidates(result: Record) -> list[Check]:
    settings, found = result.settings, []
    fitted = settings.get("fitted_start_value")
    if fitted is not None:
        found.append(
            Check("fit's start value", fitted, "the mean of value(obs) over the start states")
        )
    for name, label in _CROSS_CHECKS.items():
        if estimate := result.estimates.get(name):
            found.append(Check(label, estimate.value, interval=estimate.interval))
    discounted, plain = result.monte_carlo_return, result.mean_episode_return
    if discounted is None or plain is None:
        return found
    whose = ", under the logging policy" * bool(settings["off_policy"])
    whose += ", up to the time limit" * ("time_limit" in settings)
    if fitted is None or _was_completed(result):
        kind = "plain" if discounted == plain else "discounted"
        found.append(Check("Monte Carlo return", discounted, kind + whose))
    if not _same(result, discounted, plain):
        found.append(Check("mean episode return", plain, "plain" + whose))
    return found


def _was_completed(result: Record) -> bool:
    """Whether completing the cut-off returns moved their mean by enough to be seen."""
    returned = result.monte_carlo_return
    return returned is None or visibly_apart(result.start_value, returned, result.noise or 0.0)


def _same(result: Record, a: float, b: float) -> bool:
    digits, noise = digits_of(result), result.noise or 0.0
    return number(a, digits) == number(b, digits) or abs(a - b) <= NEGLIGIBLE * noise < math.inf
