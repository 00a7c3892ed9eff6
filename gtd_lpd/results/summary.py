"""An evaluation in words: the dozen labelled rows that printing, a notebook and a report show."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from gtd_lpd._text import counted, digits_for, number, printable
from gtd_lpd.inference.score import visibly_apart
from gtd_lpd.results.document import Document, Facts, Warnings, spelled
from gtd_lpd.results.record import DIRECT_MODES, Record, label_of

NO_HIDDEN_CAUSE = "no hidden cause drove both the logged actions and the rewards"
MARGINS = ("noise", "allowance for bias")
CROSS_CHECKS = {"weighted_is": "importance sampling", "doubly_robust": "doubly robust"}
_NEGLIGIBLE = 0.01  # of the noise, which is itself shown in two digits
# Shares of a value that may be left over from solving for it, and from merely adding it up.
_SOLVING, _ADDING = 1e-7, 1e-12


class SideValue(NamedTuple):
    """A number that stands beside the start value, with what it is, its interval, or both."""

    label: str
    value: float
    meaning: str = ""
    interval: tuple[float, float] | None = None


def evaluation_summary(result: Record) -> Document:
    """Return the answer, the data that it came from, how they were fitted, and any warnings."""
    settings = result.settings
    where = f"on {settings['env']}" if "env" in settings else "from recorded steps"
    title = f"Policy evaluation {where} ({run_of(result, 'horizon', 'seed', 'deterministic')})"
    fitted, leads = result._values is not None, result._score == "start_value"
    rows = [] if fitted and leads else [_score_row(result, result._score), *_luck_rows(result)]
    rows += [*_start_rows(result)] if fitted else []
    rows += [*_score_rows(result), *_data_rows(result), *(_fit_rows(result) if fitted else ())]
    return Document(title, [Facts(rows)], warnings_of(result))


def _score_row(result: Record, name: str) -> tuple[str, str]:
    leads = name == result._score
    value, low, high = spelled(result._leading if leads else result.scores[name])
    level = f"{level_of(result)} interval " * leads
    return printable(label_of(name)), f"{value}  ({level}{low} to {high})"


def _score_rows(result: Record) -> Iterator[tuple[str, str]]:
    """Yield the scores that have no row yet, and how the episodes are spread."""
    shown, settings = {result._score}, result.settings
    if result._values is not None:  # the returns stand beside the start value
        shown |= {"return", "discounted_return"}
    elif result.gamma == 1 and result._score != "discounted_return":
        shown.add("discounted_return")
    yield from (_score_row(result, name) for name in result.scores if name not in shown)
    if "runs" in settings:
        each = ", ".join(number(value, 4) for value in settings["runs"])
        yield "training runs", f"{each}; the intervals count the spread between them"
    elif result._values is None and result._spread_score != "success":
        outcomes = result.episodes[result._spread_score]
        low, high, spread = (number(f(outcomes), 4) for f in (np.min, np.max, np.std))
        yield "single episodes", f"from {low} to {high}, with a standard deviation of {spread}"
    if "scored_episodes" in settings:
        yield "scored on", f"{settings['scored_episodes']:,} episodes that came after the race"
    if settings.get("endless"):
        yield "endings", "no episode terminated; an ending too rare to be seen is not allowed for"


def _luck_rows(result: Record) -> Iterator[tuple[str, str]]:
    """Yield what taking the luck out of the leading score gained, or what it might gain."""
    settings = result.settings
    if plain := result.estimates.get("plain"):
        value, low, high = spelled(plain)
        steps = f"{float(format(settings['plain_steps'], '.2g')):,.0f}"
        yield "plain mean", f"{value}  ({low} to {high}, before its luck was taken out)"
        yield "a plain loop", f"would need about {steps} steps to be as precise"
    if gain := settings.get("gain_from_resets"):
        text = (
            "none, as this env may be more than a simulator. If it is safe to reset, pass "
            f"variance_reduction=True, which is worth about {number(gain, 2)} times the steps"
        )
        yield "further resets", result._reword(text)


def _start_rows(result: Record) -> Iterator[tuple[str, str]]:
    low, high = (like_start_value(result, end) for end in result.start_interval)
    value = like_start_value(result, result.start_value)
    yield "start value", f"{value}  ({level_of(result)} interval {low} to {high})"
    if source := _origin(result):
        yield "taken from", source
    yield from _luck_rows(result) if result._score == "start_value" else ()
    yield from zip(MARGINS, margins(result), strict=False)
    if result.observational:
        yield "assumption", NO_HIDDEN_CAUSE
    for side in side_values(result):
        ends = " to ".join(like_start_value(result, end) for end in side.interval or ())
        told = "; ".join(filter(None, [side.meaning, ends]))
        yield side.label, f"{like_start_value(result, side.value)}  ({told})"
    for text in time_limits(result):
        yield "why they differ", text
    if result.holdout_error is not None:
        error, spread = (
            number(_beyond_rounding(result, size or 0.0, _ADDING), 3)
            for size in (result.holdout_error, result.holdout_spread)
        )
        where = " in the simulator" * ("simulated_steps" in result.settings)
        yield "held-out error", f"{error}  (RMSE{where}; returns vary by {spread})"


def _data_rows(result: Record) -> Iterator[tuple[str, str]]:
    settings = result.settings
    resets = (
        f", {settings['extra_resets']:,} further resets" if settings.get("extra_resets") else ""
    )
    yield "data", f"{result.n_transitions:,} steps, {result.n_episodes:,} finished episodes{resets}"
    if "stepping" in settings:
        yield "stepping", settings["stepping"]
    if settings["off_policy"]:
        size = f"effective sample size {result.effective_sample_size:,.0f}"
        yield "off-policy", f"{settings['off_policy']}; {size}"
    if "route" in settings:
        yield "route", route_of(result)
    if "simulated_steps" in settings:
        moved = f"the real steps moved the start value by {settings['correction']:+.2g}"
        yield "simulation", f"{settings['simulated_steps']:,} steps; {moved}"


def _fit_rows(result: Record) -> Iterator[tuple[str, str]]:
    settings, weights = result.settings, f"{len(result.weights):,} weights"
    if settings["l1"]:
        weights += f", {np.count_nonzero(result.weights):,} not zero"
    yield "features", f"{settings['features']}; {weights}"
    if used := [name for name in ("prior", "trace_decay", "rho", "l1") if settings[name]]:
        yield "fit", ", ".join(f"{name} {settings[name]:g}" for name in used)
    outcome = "converged" if result.converged else "NOT converged"
    if result.mode in DIRECT_MODES:
        solve = f"direct solve ({result.mode}), {outcome}"
    else:
        solve = f"LPD in {result.mode} mode, {outcome} after {result.n_iter:,} iterations"
    yield "solver", f"{solve}, residual {result.residual:.1e}"


def warnings_of(result: Record) -> Warnings:
    """Return the diagnostics, and a word on a solve that stopped early."""
    notes = map(result._reword, result.diagnostics)
    return Warnings([*notes, *["The solver did not converge."] * (not result.converged)])


def run_of(result: Record, *names: str) -> str:
    """Return the discount, and those of these settings that were given."""
    settings = result.settings
    given = [f"{name} {settings[name]}" for name in names if settings.get(name) is not None]
    return ", ".join([f"gamma {result.gamma:g}", *given])


def level_of(result: Record) -> str:
    """Return the intervals' level as a percentage."""
    return f"{100 * result.level:.10g}%"


def route_of(result: Record) -> str:
    """Return an off-policy result's route, with the reason for it."""
    return "{route}, as {reason}".format_map(result.settings)


def time_limits(*results: Record, effect: str = "") -> list[str]:
    """Name each time limit that sets start values apart from observed returns, and its `effect`."""
    limited = {r.settings["time_limit"]: r for r in results if "time_limit" in r.settings}
    values = "the start value also counts" if len(results) == 1 else "the start values also count"
    effect = effect or (
        f"The observed returns stop there, but {values} what would have come later, so they differ."
    )
    return [
        result._reword(
            f"A time limit cut episodes off after {counted(limit, 'step')}. {effect} To count "
            f"only the steps within the limit, pass horizon={limit}."
        )
        for limit, result in limited.items()
    ]


def margins(result: Record) -> list[str]:
    """Return the two `MARGINS` of the start value's interval; none if they were not saved."""
    if result.noise is None or result.allowance is None:
        return []
    # The solver's rounding is allowed for too, and is not worth showing.
    noise, *sides = (_beyond_rounding(result, size) for size in (result.noise, *result.allowance))
    below, above = (_size(side * (side > _NEGLIGIBLE * noise)) for side in sides)
    allowance = _either_way(below) if below == above else f"{below} below, {above} above"
    return [_either_way(_size(noise)), allowance]


def _size(margin: float) -> str:
    return "unbounded" if math.isinf(margin) else number(float(f"{margin:.2g}"), 4)


def _either_way(size: str) -> str:
    return {"0": "none", "unbounded": size}.get(size, f"{size} either way")


def side_values(result: Record) -> list[SideValue]:
    """Return the numbers that differ from the start value and from each other.

    Many coincide by construction. At gamma 1 the discounted return is the plain one, and on
    one-step episodes a table's start value is the mean reward, or with probabilities the doubly
    robust estimate. Shown twice, such a number would look like two methods that agree.
    """
    kept: list[SideValue] = []
    for side in _candidates(result):
        shown = [result.start_value, *(each.value for each in kept)]
        if not any(_same(result, side.value, value) for value in shown):
            kept.append(side)
    return kept


def _candidates(result: Record) -> Iterator[SideValue]:
    settings = result.settings
    if (fitted := settings.get("fitted_start_value")) is not None:
        yield SideValue("fit's start value", fitted, "the mean of value(obs) over the start states")
    for name, label in CROSS_CHECKS.items():
        if estimate := result.estimates.get(name):
            yield SideValue(label, estimate.value, interval=estimate.interval)
    discounted, plain = result.monte_carlo_return, result.mean_episode_return
    if discounted is None or plain is None:
        return
    whose = ", under the logging policy" * bool(settings["off_policy"])
    whose += ", up to the time limit" * ("time_limit" in settings)

    def side(label: str, score: str, mean: float, kind: str) -> SideValue:
        if known := result.scores.get(score):
            return SideValue(label, known.value, kind + whose, known.interval)
        return SideValue(label, mean, kind + whose)

    if (fitted is None or _was_completed(result)) and result._score != "discounted_return":
        kind = "no discount" if discounted == plain else "discounted"
        yield side("Monte Carlo return", "discounted_return", discounted, kind)
    if not _same(result, discounted, plain) and result._score != "return":
        yield side("mean episode return", "return", plain, "no discount")


def _origin(result: Record) -> str:
    """Say so if the start value is the returns' mean, which then has no line of its own."""
    settings, start, returned = result.settings, result.start_value, result.monte_carlo_return
    mean = "the mean of the episodes' discounted returns"
    if (fitted := settings.get("fitted_start_value")) is None:
        equal = returned is not None and _same(result, start, returned)
        return f"the fit, which here comes to {mean}" * (equal and not settings["off_policy"])
    if "discounted_return" in result.scores and not _same(result, _returned(result), returned):
        mean += ", less their luck"
    if _was_completed(result):
        return f"{mean}; the fit completes those that were cut off"
    alike = _same(result, start, fitted) and result.n_transitions > result.n_episodes
    return f"{mean} (Monte Carlo)" + ", which the fit reproduces" * alike


def _returned(result: Record) -> Any:
    """Return the best estimate of the discounted return up to any time limit, or None."""
    known = result.scores.get("discounted_return")
    return known.value if known else result.monte_carlo_return


def _was_completed(result: Record) -> bool:
    """Whether completing the cut-off returns moved their mean by enough to be seen."""
    returned = _returned(result)
    return returned is None or visibly_apart(result.start_value, returned, result.noise or 0.0)


def like_start_value(result: Record, value: float) -> str:
    """Return a number in as many significant digits as the start value needs."""
    low, high = result.start_interval
    spread = _beyond_rounding(result, result.holdout_spread or 0.0)
    return number(value, digits_for(result.start_value, min(high - low, spread or math.inf)))


def _same(result: Record, a: float, b: Any) -> bool:
    close = abs(a - b) <= _NEGLIGIBLE * (result.noise or 0.0) < math.inf
    return close or like_start_value(result, a) == like_start_value(result, b)


def _beyond_rounding(result: Record, size: float, share: float = _SOLVING) -> float:
    """Return an error's size, or 0 if it is left over from arithmetic."""
    return size if size > share * abs(result.start_value) else 0.0
