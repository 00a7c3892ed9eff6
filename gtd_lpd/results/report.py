"""A result as one HTML file, for a reader who knows no reinforcement learning.

A report opens with the answer, charts it, explains its terms from the `glossary`, and folds the
whole summary away at the end. From a log, the answer is the gain over current practice.
"""

import math
from collections.abc import Mapping, Sequence
from functools import partial
from importlib.util import find_spec

from gtd_lpd._files import PathLike, atomic_write, check_writable
from gtd_lpd._text import number
from gtd_lpd.inference.score import Estimate
from gtd_lpd.results import glossary, standings
from gtd_lpd.results.chart import Bar, Chart
from gtd_lpd.results.document import Document, Warnings, render, spelled
from gtd_lpd.results.episode_plots import draw_scores
from gtd_lpd.results.plots import Painter, draw_convergence, draw_returns, draw_values, pictures
from gtd_lpd.results.record import Record, Standings, label_of
from gtd_lpd.results.summary import (
    evaluation_summary,
    like_start_value,
    margins,
    side_values,
    warnings_of,
)

_OPENING = '<!DOCTYPE html>\n<html lang="en" data-generator="gtd-lpd">\n'  # marks a report
_SIDES = {-1: "Clearly worse.", 0: "Too close to call.", 1: "Clearly better."}


class Verbatim(str):
    """Text whose lines and spaces are kept."""


class Pictures(tuple[tuple[str, str, str], ...]):
    """Images, each as its caption, its description and its address."""


# Blocks under their headings. Empty blocks are left out, and so is a section with no others.
Sections = dict[str, Sequence[str | Chart | Pictures | Warnings | Document]]


def write_evaluation(result: Record, path: PathLike) -> None:
    """Write the report on one policy."""
    summary, estimate = evaluation_summary(result), result._leading
    of_values = result._score == "start_value"
    fitted = {} if result._values is None else {"": result}
    from_others_log = "env" not in result.settings and bool(result.settings["off_policy"])
    lead = [
        glossary.likely_range("its value" if of_values else "it", estimate, result),
        glossary.what_is_counted(result),
        _within_limit(result) if of_values else "",
        glossary.NO_BASELINE * from_others_log,
        glossary.ONLY_IF * result.observational,
        glossary.SEE_WARNINGS * bool(summary.warnings),
    ]
    bars = [Bar("The policy", estimate, firm=result.covered)] + [
        Bar(side.label.capitalize(), Estimate(side.value, side.interval), glossary.SECOND_ESTIMATE)
        for side in (side_values(result) if fitted and of_values else ())
        if side.interval and not side.meaning and all(map(math.isfinite, side.interval))
    ]
    sections: Sections = {
        _heading(result, "Value", glossary.unit(result)): [
            Chart(bars),
            glossary.how_to_read(result),
        ],
        "Warnings": [summary.warnings],
        "Single episodes": _plots(
            {"": result} if result.scores else {}, glossary.EPISODES, draw_scores
        ),
        "What the numbers mean": glossary.meaning(result),
        "What this assumes": [glossary.HIDDEN_CAUSE * result.observational],
        "Values in each situation": _value_plots(fitted),
    }
    fit_plots = _plots(fitted, glossary.FIT_PLOTS, draw_returns, draw_convergence)
    details: Sections = {
        "The full summary": [summary, glossary.MARGINS_MEAN * bool(fitted and margins(result))],
        "How good the fit is": fit_plots,
        **_provenance(result, result._call),
    }
    _write(path, [_worth(result), *lead], sections, details)


def _worth(result: Record) -> str:
    """Return the headline on one policy."""
    estimate, settings = result._leading, result.settings
    if result._score != "start_value":
        return f"The policy's {label_of(result._score)} is {spelled(estimate)[0]}."
    own_log = "env" not in settings and not settings["off_policy"]
    who = "The policy that made the log" if own_log else "The policy"
    worth = f"worth {spelled(estimate)[0]} {glossary.unit(result)}"
    if not result.covered:
        return f"{who} may be {worth}, but the log lacks some of what it does."
    if all(map(math.isinf, estimate.interval)):
        return "These data cannot tell what the policy is worth."
    return f"{who} is {worth}."


def _heading(result: Record, value: str, per: str) -> str:
    """Return the heading over the chart of the leading score."""
    label = label_of(result._score)
    return f"{value} {per}" if result._score == "start_value" else label[0].upper() + label[1:]


def _value_plots(results: Mapping[str, Record]) -> list[str | Pictures]:
    fitted = {label: result for label, result in results.items() if result._values is not None}
    return _plots(fitted, glossary.about_plots(*fitted.values()), draw_values) if fitted else []


def _within_limit(result: Record) -> str:
    """Say what the policy's own episodes collected, if a time limit sets that apart."""
    returned, settings = result.monte_carlo_return, result.settings
    if returned is None or settings["off_policy"] or "time_limit" not in settings:
        return ""
    return f"Within that limit, the policy was worth {like_start_value(result, returned)}."


def write_comparison(found: Standings, path: PathLike) -> None:
    """Write the report on several policies."""
    ranking, summary = found._ranking, standings.comparison_summary(found)
    results, costs = [found.results[name] for name in ranking.names], ranking.lower_is_better
    per = glossary.unit(*results)
    # An uncovered policy's number is a guess, which must not be read off a chart as a gain.
    judged = {
        f"Current practice ({name})" if name == found._baseline else name: found.results[name]
        for name in ranking.covered
    }
    scored = {label: result for label, result in judged.items() if result.scores}
    heading, gains = _gains(found, per)
    sections: Sections = {
        heading: [gains, f"{glossary.how_to_read(found._first)} {glossary.CLEAR}" * bool(gains)],
        _heading(found._first, f"{'Cost' if costs else 'Value'} of each policy,", per): [
            Chart([Bar(label, result._leading) for label, result in judged.items()]),
            glossary.OVERLAP * _overlap_misleads(found),
            *standings.chances(found, partial(_called, found)),
            standings.race_course(found, partial(_called, found)),
        ],
        "Warnings": [summary.warnings],
        "Single episodes": _plots(scored, glossary.EPISODES, draw_scores),
        "What the numbers mean": glossary.meaning(*results, costs=costs),
        "What this assumes": [glossary.HIDDEN_CAUSE * any(r.observational for r in results)],
        "Values in each situation": _value_plots(judged),
    }
    details: Sections = {
        "The full comparison": [
            summary,
            glossary.MARGINS_MEAN * (found._first._score == "start_value"),
        ],
        **{
            f"The data and the fit for {_called(found, name)}": [evaluation_summary(result)]
            for name, result in zip(ranking.names, results, strict=True)
        },
        **_provenance(results[0], found._call),
    }
    _write(path, _opening(found, per), sections, details)


def _opening(found: Standings, per: str) -> list[str]:
    """Return a comparison's headline, and the paragraphs under it."""
    named, pair = partial(_called, found), _main_pair(found)
    verdict = standings.verdict(found, named, per)
    scope = " ".join(standings.left_out(found, named, explain=True))
    counted = glossary.what_is_counted(*found.results.values())
    if pair is None:
        return [verdict, scope, counted]
    if pair[1] == found._baseline:
        answer = _against_practice(found, *pair, per)
        if len(found._ranking.covered) > 2:  # With one candidate, that is the whole verdict.
            answer.append(verdict)
    else:
        answer = [verdict, f"{_gap(found, *pair, per)} {_practice(found, per)}".strip()]
    warned = any(warnings_of(found.results[name]) for name in pair)
    return [*answer, scope, *_hidden_cause(found, *pair), counted, glossary.SEE_WARNINGS * warned]


def _main_pair(found: Standings) -> tuple[str, str] | None:
    """Return the two that the headline sets against each other, if two could be judged."""
    ranking, base = found._ranking, found._baseline
    if len(ranking.covered) < 2:
        return None
    if base is None or base == ranking.winner:
        # The nearest rival is the first that the leader does not clearly beat.
        leader, *others = ranking.covered
        return leader, min(others, key=lambda name: _side(found, leader, name))
    # A gain that is clear comes before a larger one that is not, and a clear loss comes last.
    others = [name for name in ranking.covered if name != base]
    return max(others, key=lambda name: _side(found, name, base)), base


def _against_practice(found: Standings, name: str, base: str, per: str) -> list[str]:
    """Return the headline on what a policy gains over current practice, and the evidence."""
    who, costs = _called(found, name), found._ranking.lower_is_better
    text = f"{_gap(found, name, base, per)} {_practice(found, per)}"
    if _side(found, name, base) < 1:
        if len(found._ranking.covered) > 2:
            text += " No other policy is clearly better than current practice either."
        return [f"The data cannot tell whether {who} is better than current practice.", text]
    gain, today = standings.gain(found, name, base), found.results[base].estimates["fit"]
    # A share of a value that may be zero or negative would mean nothing.
    if today.interval[0] > 0:
        percent = number(float(f"{100 * gain.value / today.value:.2g}"), 2)
        text += f" So that is a {_gain_word(found)} of about {percent}%."
    verb, versus = ("save", "compared with") if costs else ("gain", "over")
    return [f"{who} would {verb} {spelled(gain)[0]} {per} {versus} current practice.", text]


def _practice(found: Standings, per: str) -> str:
    """Say what current practice is worth, if there is a log."""
    if found._baseline is None:
        return ""
    today = spelled(found.results[found._baseline].estimates["fit"])[0]
    worth = "costs" if found._ranking.lower_is_better else "is worth"
    return f"Current practice, as the log records it, {worth} {today} {per}."


def _gap(found: Standings, a: str, b: str, per: str) -> str:
    """Say how large the gain of `a` over `b` may be, and why it is in doubt if it is."""
    gain, word = standings.gain(found, a, b), _gain_word(found)
    # From current practice's side there is nothing to gain, only a lead to keep.
    what = "its lead" if a == found._baseline else f"the {word}"
    likely = glossary.likely_range(what, gain, found.results[a])
    if _side(found, a, b) > 0:
        return likely
    doubt = "But among this many policies, a gap of that size can arise by luck."
    if gain.interval[0] <= 0 <= gain.interval[1]:
        doubt = f"So there may be no {word} at all."
    choice = f"choosing {_called(found, a)} over {_called(found, b)}"
    return f"The estimated {word} from {choice} is {spelled(gain)[0]} {per}. {likely} {doubt}"


def _hidden_cause(found: Standings, a: str, b: str) -> list[str]:
    """State any assumption, and how badly it would have to fail to erase the gaps just claimed."""
    if not any(found.results[name].observational for name in found._ranking.covered):
        return []
    if _side(found, a, b) < 1:
        return [glossary.ONLY_IF]
    leads = [(a, b), *standings.weakest_lead(found, a)]
    shares = standings.sensitivity(found, leads, partial(_called, found))
    return [glossary.ONLY_IF, f"{shares} {glossary.SHARE_MEANS}"]


def _gains(found: Standings, per: str) -> tuple[str, Chart]:
    """Return a heading, and the gains over current practice, or with none, those of the leader."""
    ranking, what = found._ranking, f"{_gain_word(found).capitalize()} {per}"
    if base := found._baseline:
        heading = f"{what} compared with current practice"
        pairs = {name: (name, base) for name in ranking.covered if name != base}
    else:
        leader, others = ranking.names[0], ranking.covered[1:]
        heading = f"{what} from choosing {_called(found, leader)}"
        pairs = {f"Instead of {_called(found, name)}": (leader, name) for name in others}
    bars = [
        Bar(label, standings.gain(found, *pair), _SIDES[_side(found, *pair)])
        for label, pair in pairs.items()
    ]
    return heading, Chart(bars, zero=True)


def _side(found: Standings, a: str, b: str) -> int:
    """Return 1 if `a` is clearly better than `b`, -1 if it is clearly worse, and otherwise 0."""
    return ((a, b) in found._ranking.real) - ((b, a) in found._ranking.real)


def _called(found: Standings, name: str) -> str:
    return "current practice" if name == found._baseline else f"\u201c{name}\u201d"


def _gain_word(found: Standings) -> str:
    return "saving" if found._ranking.lower_is_better else "gain"


def _overlap_misleads(found: Standings) -> bool:
    """Whether two policies' intervals overlap, although the gap between them is real."""
    pairs = (
        [found.results[name]._leading.interval for name in pair] for pair in found._ranking.real
    )
    return any(max(a[0], b[0]) < min(a[1], b[1]) for a, b in pairs)


def _plots(results: Mapping[str, Record], about: str, *painters: Painter) -> list[str | Pictures]:
    """Return what the plots show, and these plots of each result under its caption."""
    if not results:
        return []
    if find_spec("matplotlib") is None:
        return ["The plots need matplotlib: pip install 'gtd-lpd[plot]'."]
    return [about, Pictures(each for draw in painters for each in pictures(results, draw))]


def _provenance(result: Record, call: str) -> Sections:
    """Return how any log was read, and the call that repeats a run unless that was loaded."""
    return {
        "How the log was read": [Verbatim(result.log_description)],
        "Python to repeat the run": [Verbatim(call)],
    }


def check_report_path(path: PathLike) -> None:
    """Raise unless a report can go to `path`, replacing at most an earlier one."""
    if (target := check_writable(path)).exists():
        with target.open("rb") as file:
            if file.read(len(_OPENING)) not in (b"", _OPENING.encode()):
                raise ValueError(
                    f"will not overwrite {path}: it exists, and is not a report; "
                    "choose another name, or delete it"
                )


def _write(path: PathLike, opening: Sequence[str], sections: Sections, details: Sections) -> None:
    """Write the headline and its paragraphs, the sections, and then the folded details."""
    check_report_path(path)
    headline, *lead = opening
    page = render("report.html", headline=headline, lead=lead, sections=sections, details=details)
    with atomic_write(path) as file:
        file.write((_OPENING + page).encode())
