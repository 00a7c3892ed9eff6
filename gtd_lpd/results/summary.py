"""An evaluation in a dozen lines of text."""

import textwrap

import numpy as np

from gtd_lpd._text import number
from gtd_lpd.results.checks import checks, digits_of, origin
from gtd_lpd.results.record import DIRECT_MODES, Record
from gtd_lpd.results.rows import (
    ADDING,
    MARGINS,
    NO_HIDDEN_CAUSE,
    beyond_rounding,
    level_of,
    margins,
    route_of,
    time_limits,
    warnings_of,
    wrapped,
)


def summary(result: Record) -> str:
    """Return what printing a result shows."""
    lines = [title(result)]
    for name, text in facts(result):
        lines += textwrap.wrap(
            text, 100, initial_indent=f"  {name:<21}", subsequent_indent=" " * 23
        )
    return "\n".join(lines + wrapped(warnings_of(result), "  ! "))


def title(result: Record) -> str:
    """Say what was evaluated on what."""
    settings, named = result.settings, ("horizon", "seed", "deterministic")
    run = [f"{name} {settings[name]}" for name in named if settings.get(name) is not None]
    where = f" on {settings['env']}" if "env" in settings else " from recorded steps"
    return f"Policy evaluation{where} ({', '.join([f'gamma {result.gamma:g}', *run])})"


def facts(result: Record) -> list[tuple[str, str]]:
    """Return the labelled rows that the summary, a notebook and a report all show."""
    settings, (low, high), digits = result.settings, result.start_interval, digits_of(result)
    interval = f"{level_of(result)} interval {number(low, digits)} to {number(high, digits)}"
    rows = [("start value", f"{number(result.start_value, digits)}  ({interval})")]
    if source := origin(result):
        rows.append(("taken from", source))
    rows += zip(MARGINS, margins(result), strict=False)
    if result.observational:
        rows.append(("assumption", NO_HIDDEN_CAUSE))
    for check in checks(result):
        ends = " to ".join(number(end, digits) for end in check.interval or ())
        rows.append((check.label, f"{number(check.value, digits)}  ({ends or check.meaning})"))
    rows += [("why they differ", text) for text in time_limits(result)]
    if result.holdout_error is not None:
        error, spread = (
            number(beyond_rounding(result, size or 0.0, ADDING), 3)
            for size in (result.holdout_error, result.holdout_spread)
        )
        where = " in the simulator" * ("simulated_steps" in settings)
        rows.append(("held-out error", f"{error}  (RMSE{where}; returns vary by {spread})"))
    rows.append(
        ("data", f"{result.n_transitions:,} steps, {result.n_episodes:,} finished episodes")
    )
    if "stepping" in settings:
        rows.append(("stepping", settings["stepping"]))
    if settings["off_policy"]:
        size = f"effective sample size {result.effective_sample_size:,.0f}"
        rows.append(("off-policy", f"{settings['off_policy']}; {size}"))
    if "route" in settings:
        rows.append(("route", route_of(result)))
    if "simulated_steps" in settings:
        moved = f"the real steps moved the start value by {settings['correction']:+.2g}"
        rows.append(("simulation", f"{settings['simulated_steps']:,} steps; {moved}"))
    weights = f"{len(result.weights):,} weights"
    if settings["l1"]:
        weights += f", {np.count_nonzero(result.weights):,} not zero"
    rows.append(("features", f"{settings['features']}; {weights}"))
    used = [name for name in ("prior", "trace_decay", "rho", "l1") if settings[name]]
    if used:
        rows.append(("fit", ", ".join(f"{name} {settings[name]:g}" for name in used)))
    rows.append(("solver", _solver(result)))
    return rows


def _solver(result: Record) -> str:
    outcome = "converged" if result.converged else "NOT converged"
    if result.mode in DIRECT_MODES:
        return f"direct solve ({result.mode}), {outcome}, residual {result.residual:.1e}"
    return (
        f"LPD in {result.mode} mode, {outcome} after {result.n_iter:,} iterations, "
        f"residual {result.residual:.1e}"
    )
