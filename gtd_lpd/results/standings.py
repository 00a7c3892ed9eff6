"""A comparison's contents, and its answer in words."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from unicodedata import combining, east_asian_width

from gtd_lpd._text import printable, quoted
from gtd_lpd.inference.ranking import Ranking
from gtd_lpd.results.record import Record
from gtd_lpd.results.rows import (
    ASSUMPTION,
    MARGINS,
    Row,
    level_of,
    margins,
    route_of,
    time_limits,
    warnings_of,
    with_interval,
    wrapped,
)

LOGGED = "logged"
MOST_NAMED = 3  # rivals in one sentence
_WIDEST = 44  # a longer label gets a line of its own
_UNCOVERED = "not covered by the log"


@dataclass(frozen=True, eq=False, repr=False)
class Standings:
    """The fields of `Comparison`, which documents them."""

    results: Mapping[str, Record]
    failures: dict[str, Exception]
    _ranking: Ranking
    _call: str


def level(found: Standings) -> str:
    """Return the level that all the intervals share, as a percentage."""
    return level_of(next(iter(found.results.values())))


def real_means(found: Standings) -> str:
    """Say what makes a gap real."""
    return f"A gap is called real if it stands at {level(found)} over all the pairs at once."


def title(found: Standings) -> str:
    """Say what was compared on what."""
    result = next(iter(found.results.values()))
    settings = {"gamma": f"{result.gamma:g}"} | {
        name: result.settings.get(name) for name in ("horizon", "seed")
    }
    run = ", ".join(f"{name} {value}" for name, value in settings.items() if value is not None)
    run += ", lower is better" * found._ranking.lower_is_better
    if "env" in result.settings:
        return f"Policy comparison on {result.settings['env']} ({run})"
    return f"Policy comparison from {result.n_transitions:,} recorded steps ({run})"


def answer(found: Standings) -> str:
    """Say which policy is best, if the data can tell, and which could not be judged."""
    ranking = found._ranking
    partial = " of those that could be judged" if ranking.uncovered or found.failures else ""
    if ranking.winner is not None:
        first, second = ranking.covered[:2]
        pair = (second, first) if ranking.lower_is_better else (first, second)
        lead = with_interval(ranking.differences[pair], f"{level(found)} interval ")
        text = f"{quoted(first)} is the best{partial}: it beats {quoted(second)} by {lead}."
    elif len(ranking.covered) > 1:
        leader, best = ranking.covered[0], "lowest" if ranking.lower_is_better else "highest"
        close = [name for name in ranking.covered[1:] if name not in ranking.beats(leader)]
        text = (
            f"There is no clear winner: {quoted(leader)} has the {best} estimate{partial}, but the "
            f"data cannot tell it from {listed(close, MOST_NAMED)}."
        )
    else:
        text = "There is no winner: fewer than two policies could be judged."
    if ranking.uncovered:
        text += f" The log does not cover {listed(ranking.uncovered)}."
    if found.failures:
        text += f" {listed(list(found.failures))} failed."
    return text


def robustness(found: Standings, a: str, b: str) -> float:
    """Return how strong a hidden cause would have to be; 1 if none could bias these two."""
    observational = found.results[a].observational or found.results[b].observational
    return found._ranking.robustness[frozenset((a, b))] if observational else 1.0


def caveats(found: Standings) -> list[str]:
    """State any assumption, and how badly it would have to fail for the winner to lose its lead."""
    if not any(result.observational for result in found.results.values()):
        return []
    if (winner := found._ranking.winner) is None:
        return [ASSUMPTION]
    share, rival = min((robustness(found, winner, b), b) for b in found._ranking.beats(winner))
    text = (
        f"To erase the lead over {quoted(rival)}, a hidden cause would have to explain "
        f"{percentage(share)} of what the observations leave unexplained, in both the actions and "
        "the rewards."
    )
    if found.results[winner].n_transitions > found.results[winner].n_episodes:
        text += " That is if it arose afresh at each step; one that lasts may need less."
    return [ASSUMPTION, text]


def percentage(share: float) -> str:
    """Return a robustness in whole percent, unless that would read as none or all."""
    return f"{share:.{0 if 0.01 <= share <= 0.99 else 2}%}"


def values(found: Standings) -> list[Row]:
    """Return the start values in order, each with how it stands to the others."""
    ranking, rows = found._ranking, []
    for name in ranking.names:
        beaten, firm = ranking.beats(name), name in ranking.covered
        remark = f"really better than {listed(beaten, MOST_NAMED)}" if beaten else ""
        rows.append(
            Row(name, found.results[name].estimates["fit"], remark if firm else _UNCOVERED, firm)
        )
    return rows


def gaps(found: Standings) -> list[Row]:
    """Return the differences worth showing: from the leader, and from the logging policy."""
    ranking, (leader, *others), rows = found._ranking, found._ranking.names, []
    pairs = [(leader, name) for name in others]
    if baseline(found) in others:
        pairs += [(name, LOGGED) for name in others if name != LOGGED]
    for a, b in pairs:
        remark = "a real gap" if {(a, b), (b, a)} & ranking.real else "too close to call"
        firm = a in ranking.covered and b in ranking.covered
        rows.append(
            Row(f"{a} - {b}", ranking.differences[a, b], remark if firm else _UNCOVERED, firm)
        )
    return rows


def remarks(found: Standings) -> list[str]:
    """Return the failures, and each diagnostic once, with its policies unless it is about all."""
    about: dict[str, list[str]] = {}
    for name, result in found.results.items():
        for note in warnings_of(result):
            about.setdefault(note, []).append(name)
    failed = [failure(name, error) for name, error in found.failures.items()]
    everyone = list(found.results)
    return failed + [
        note if names == everyone else f"{listed(names)}: {note}" for note, names in about.items()
    ]


def routes(found: Standings) -> list[str]:
    """Say how the policies were valued from a log, and why."""
    taken: dict[str, list[str]] = {}
    for name, result in found.results.items():
        if "route" in result.settings:
            taken.setdefault(route_of(result), []).append(name)
    if len(taken) == 1:
        return [f"Route: {route}." for route in taken]
    return [f"Route for {listed(names)}: {route}." for route, names in taken.items()]


def failure(name: str, error: Exception) -> str:
    """Say why a policy has no result."""
    return f"{quoted(name)} failed: {error_text(error)}"


def error_text(error: Exception) -> str:
    """Return an error's kind and message."""
    return f"{type(error).__name__}: {error}"


def tables(found: Standings) -> list[Sequence[Sequence[str]]]:
    """Return the tables that the summary, a notebook and a report all show, each with its head."""
    estimates = {"policy": ("start value", values(found)), "pair": ("difference", gaps(found))}
    shown = [
        [(head, f"{measure} ({level(found)} interval)", "")]
        + [(row.label, with_interval(row.estimate), row.remark) for row in rows]
        for head, (measure, rows) in estimates.items()
        if rows
    ]
    parts = [(name, *margins(found.results[name])) for name in found._ranking.names]
    return [*shown, [("policy", *MARGINS), *parts]]


def footnotes(found: Standings) -> list[str]:
    """Return what follows the tables."""
    return [real_means(found), *time_limits(*found.results.values()), *routes(found)]


def summary(found: Standings) -> str:
    """Return what printing a comparison shows."""
    rows = [[*map(printable, row)] for table in tables(found) for row in [("", "", ""), *table]]
    first = max(width for row in rows if (width := _width(row[0])) <= _WIDEST)
    second = max(len(row[1]) for row in rows)
    lines = [title(found), *wrapped([answer(found), *caveats(found)], "  ")]
    for a, b, c in rows:
        padding = " " * (first - _width(a)) if _width(a) <= first else "\n  " + " " * first
        lines.append(f"  {a}{padding}  {b:<{second}}  {c}".rstrip())
    lines += ["", *wrapped(footnotes(found), "  ")]
    return "\n".join(lines + wrapped(remarks(found), "  ! "))


def _width(text: str) -> int:
    """Return the columns of a terminal that text takes: two for a Chinese character."""
    return sum(1 + (east_asian_width(c) in "WF") for c in text if not combining(c))


def baseline(found: Standings) -> str | None:
    """Return the name of the policy that made the log, if there is a log and that has a result."""
    return (
        LOGGED if LOGGED in found.results and "env" not in found.results[LOGGED].settings else None
    )


def listed(
    names: Sequence[str], most: int | None = None, quote: Callable[[str], str] = quoted
) -> str:
    """Return names as a phrase, with a count in place of those beyond `most`."""
    shown = list(map(quote, names))
    if most is not None and len(shown) > most + 1:
        shown[most:] = [f"{len(shown) - most} more"]
    *others, last = shown
    return f"{', '.join(others)} and {last}" if others else last
