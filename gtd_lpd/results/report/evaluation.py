"""The report on one policy, and the parts that a comparison's report shares."""

import math

from gtd_lpd._files import PathLike
from gtd_lpd._text import number
from gtd_lpd.inference.score import Estimate
from gtd_lpd.results.checks import checks, digits_of
from gtd_lpd.results.markup import element, paragraphs, table
from gtd_lpd.results.plots import PANELS
from gtd_lpd.results.record import Record
from gtd_lpd.results.report import words
from gtd_lpd.results.report.page import warning_list, write_page
from gtd_lpd.results.report.pictures import intervals, plots
from gtd_lpd.results.rows import Row, figures, margins, warnings_of
from gtd_lpd.results.summary import facts, title

_CHECK = "A second estimate from the same data, as a check."
_NO_BASELINE = (
    "This report does not say whether the policy is better than current practice. The report on a "
    "comparison of policies does."
)
_FIT_PLOTS = (
    "The first plot sets predicted values against the returns of steps that a trial fit did not "
    "see; the means should lie on the line. The second shows how the solver converged."
)


def write_evaluation(result: Record, path: PathLike) -> None:
    """Write the report."""
    estimate, warnings, per = result.estimates["fit"], warnings_of(result), words.unit(result)
    from_log, off_policy = "env" not in result.settings, result.settings["off_policy"]
    who = "The policy that made the log" if from_log and not off_policy else "The policy"
    worth = f"worth {figures(estimate)[0]} {per}"
    headline = f"{who} is {worth}."
    if not result.covered:
        headline = f"{who} may be {worth}, but the log lacks some of what it does."
    elif all(map(math.isinf, estimate.interval)):
        headline = "These data cannot tell what the policy is worth."
    lead = [words.likely_range("its value", estimate, result)]
    lead += [
        words.what_is_counted(result),
        _within_limit(result),
        _NO_BASELINE * bool(from_log and off_policy),
    ]
    lead += [words.ONLY_IF] * result.observational + [words.SEE_WARNINGS] * bool(warnings)
    rows = [Row("The policy", estimate, firm=result.covered)] + [
        Row(check.label.capitalize(), Estimate(check.value, check.interval), _CHECK)
        for check in checks(result)
        if check.interval and all(map(math.isfinite, check.interval))
    ]
    sections = {
        f"Value {per}": intervals(rows) + paragraphs([words.how_to_read(result)]),
        "Warnings": warning_list(warnings),
        "What the numbers mean": paragraphs(words.meaning(result)),
        "What this assumes": paragraphs([words.HIDDEN_CAUSE] * result.observational),
        "Values in each situation": plots({"": result}, words.about_plots(result), "values"),
    }
    details = {
        "The full summary": paragraphs([f"{title(result)}."])
        + table(facts(result), head=False)
        + paragraphs([words.MARGINS_MEAN] * bool(margins(result))),
        "How good the fit is": plots({"": result}, _FIT_PLOTS, *PANELS),
        **provenance(result, result._call),
    }
    write_page(path, headline, lead, sections, details)


def _within_limit(result: Record) -> str:
    """Say what the policy's own episodes collected, if a time limit sets that apart."""
    returned, settings = result.monte_carlo_return, result.settings
    if returned is None or settings["off_policy"] or "time_limit" not in settings:
        return ""
    return f"Within that limit, the policy was worth {number(returned, digits_of(result))}."


def provenance(result: Record, call: str) -> dict[str, str]:
    """Return how any log was read, and the call that repeats a run unless that was loaded."""
    texts = {"How the log was read": result.log_description, "Python to repeat the run": call}
    return {name: element("pre", text) for name, text in texts.items() if text}
