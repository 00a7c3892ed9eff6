"""A comparison in words: the verdict and the tables that printing, a notebook and a report show."""

from collections.abc import Callable, Sequence

from gtd_lpd._text import counted, quoted
from gtd_lpd.inference.score import Estimate
from gtd_lpd.results.chart import Bar
from gtd_lpd.results.document import Document, Grid, Warnings, spelled, with_interval
from gtd_lpd.results.record import LOGGED, Standings, label_of
from gtd_lpd.results.summary import (
    MARGINS,
    NO_HIDDEN_CAUSE,
    level_of,
    margins,
    route_of,
    run_of,
    time_limits,
    warnings_of,
)

# How a sentence calls a policy. A report calls the one that made the log "current practice".
Naming = Callable[[str], str]

ASSUMPTION = f"This assumes that {NO_HIDDEN_CAUSE}."
_MOST_NAMED = 3  # rivals in one sentence
_UNCOVERED = "not covered by the log"


def comparison_summary(found: Standings) -> Document:
    """Return the answer and what it assumes, the tables behind it, and any warnings."""
    results, level, score = found.results, level_of(found._first), found._first._score
    parts = [(name, *margins(results[name])) for name in found._ranking.names]
    of_values = score == "start_value"
    blocks: list[str | Grid] = [
        answer(found),
        ASSUMPTION * any(result.observational for result in results.values()),
        sensitivity(found, weakest_lead(found, found._ranking.winner)),
        _table("policy", f"{label_of(score)} ({level} interval)", value_bars(found)),
        _table("pair", f"difference ({level} interval)", gap_bars(found)),
        Grid([("policy", *MARGINS), *parts] * of_values),
        _other_scores(found),
        *chances(found),
        race_course(found)
        or f"A gap is called real if it stands at {level} over all the pairs at once.",
        _effort(found),
        *(time_limits(*results.values()) if of_values else ()),
        *_routes(found),
    ]
    return Document(_title(found), blocks, _warnings(found))


def _other_scores(found: Standings) -> Grid:
    """Return the means that were not ranked. The discounted return is left to the results."""
    results, hidden = found.results, {found._first._score, "discounted_return"}
    names = [n for n in found._first.scores if all(n in r.scores for r in results.values())]
    rows = [
        (
            name,
            ", ".join(
                f"{label_of(n)} {spelled(results[name].scores[n])[0]}"
                for n in names
                if n not in hidden
            ),
        )
        for name in found._ranking.names
    ]
    return Grid([("policy", "other scores"), *rows] if names else [])


def chances(found: Standings, named: Naming = quoted) -> list[str]:
    """Say how often a training run of the leading algorithm beats one of each other."""
    leader, *others = found._ranking.names
    return [
        f"A training run of {named(leader)} beats one of {named(name)} with a probability of "
        f"{found._ranking.improvement[leader, name]:.0%}."
        for name in others
        if (leader, name) in found._ranking.improvement
    ]


def race_course(found: Standings, named: Naming = quoted) -> str:
    """Say how a race went, and what that means for its numbers."""
    if found._ranking.race is None:
        return ""
    (ending, dropped), leader = found._ranking.race, found._ranking.names[0]
    went = [f"{named(name)} after {counted(n, 'episode')}" for name, n in dropped.items()]
    endings = {
        "winner": "one policy was left",
        "precision": "those that were left were within the precision of each other",
        "cap": "it reached its cap",
    }
    text = f"The race dropped {listed(went, named=str) if went else 'no policy'}."
    text += f" It ended when {endings[ending]}."
    text += f" The best policy is kept in at least {level_of(found._first)} of races."
    if fresh := found.results[leader].settings.get("scored_episodes"):
        text += (
            f" {named(leader)} is scored on {fresh:,} further episodes, so that being picked does "
            "not flatter it. The differences come from the episodes that the two shared."
        )
    return text


def _effort(found: Standings) -> str:
    """Say what an env's comparison took, and what was done about luck."""
    results = found.results.values()
    if "env" not in found._first.settings:
        return ""
    steps, episodes = sum(r.n_transitions for r in results), sum(r.n_episodes for r in results)
    resets = max(result.settings["extra_resets"] for result in results)
    text = f"In all, {steps:,} steps in {episodes:,} episodes"
    text += f", and {resets:,} further resets." if resets else "."
    if plain := {
        name: r.estimates["plain"] for name, r in found.results.items() if "plain" in r.estimates
    }:
        means = listed(
            [f"{spelled(each)[0]} for {quoted(name)}" for name, each in plain.items()], named=str
        )
        text += f" Before luck was taken out, the plain mean was {means}."
    if any("gain_from_resets" in result.settings for result in results):
        text += " If the env is safe to reset, pass variance_reduction=True for narrower intervals."
    return found._first._reword(text)


def _title(found: Standings) -> str:
    result = found._first
    run = run_of(result, "horizon", "seed") + ", lower is better" * found._ranking.lower_is_better
    if "env" in result.settings:
        return f"Policy comparison on {result.settings['env']} ({run})"
    return f"Policy comparison from {result.n_transitions:,} recorded steps ({run})"


def answer(found: Standings) -> str:
    """Return the verdict, and which policies had no part in it."""
    return " ".join([verdict(found), *left_out(found)])


def verdict(found: Standings, named: Naming = quoted, unit: str = "") -> str:
    """Say which policy is best, if the data can tell. A `unit` replaces its lead's interval."""
    ranking = found._ranking
    if len(ranking.covered) < 2:
        return "There is no winner: fewer than two policies could be judged."
    leader, *others = ranking.covered
    partial = " of those that could be judged" if ranking.uncovered or found.failures else ""
    if ranking.winner is None:
        best = "lowest" if ranking.lower_is_better else "highest"
        close = [name for name in others if name not in ranking.beats(leader)]
        return (
            f"There is no clear winner: {named(leader)} has the {best} estimate{partial}, but the "
            f"data cannot tell it from {listed(close, _MOST_NAMED, named)}."
        )
    lead, level = gain(found, leader, others[0]), level_of(found._first)
    amount = f"{spelled(lead)[0]} {unit}" if unit else with_interval(lead, f"{level} interval ")
    text = f"{named(leader)} is the best{partial}: it beats {named(others[0])} by {amount}."
    return text[0].upper() + text[1:]


def left_out(found: Standings, named: Naming = quoted, *, explain: bool = False) -> list[str]:
    """Say which policies could not be judged. With `explain`, also say what that means."""
    texts = []
    if names := found._ranking.uncovered:
        who = "those policies" if len(names) > 1 else "that policy"
        meaning = f": it holds too little of what {who} would do to allow a judgement" * explain
        texts.append(f"The log does not cover {listed(names, named=named)}{meaning}.")
    if names := tuple(found.failures):
        meaning = " with an error, and could not be judged" * explain
        texts.append(f"{listed(names, named=named)} failed{meaning}.")
    return texts


def gain(found: Standings, a: str, b: str) -> Estimate:
    """Return by how much `a` is better than `b`. With costs, that is what it saves."""
    ranking = found._ranking
    return ranking.differences[(b, a) if ranking.lower_is_better else (a, b)]


def weakest_lead(found: Standings, name: str | None) -> list[tuple[str, str]]:
    """Return the real lead of this policy that a hidden cause erases most easily, if it has any."""
    if name is None:
        return []
    leads = [(name, rival) for rival in found._ranking.beats(name)]
    return sorted(leads, key=lambda pair: (found._robustness(*pair), pair))[:1]


def sensitivity(found: Standings, leads: Sequence[tuple[str, str]], named: Naming = quoted) -> str:
    """Say how strong a hidden cause would have to be to erase these leads of one policy."""
    if not leads or not any(result.observational for result in found.results.values()):
        return ""
    (rival, share), *others = [(named(b), _percentage(found._robustness(a, b))) for a, b in leads]
    text = (
        f"To erase the lead over {rival}, a hidden cause would have to explain {share} of what the "
        "observations leave unexplained, in both the actions and the rewards."
    )
    text += "".join(f" For the lead over {b}, it is {each}." for b, each in others if each != share)
    if not all(result.settings.get("one_step") for result in found.results.values()):
        text += " That is if it arose afresh at each step; one that lasts may need less."
    return text


def _percentage(share: float) -> str:
    """Return a robustness in whole percent, unless that would read as none or all."""
    return f"{share:.{0 if 0.01 <= share <= 0.99 else 2}%}"


def value_bars(found: Standings) -> list[Bar]:
    """Return the leading scores in order, each with how it stands to the others."""
    ranking, bars = found._ranking, []
    for name in ranking.names:
        beaten, firm = ranking.beats(name), name in ranking.covered
        remark = f"really better than {listed(beaten, _MOST_NAMED)}" if beaten else ""
        estimate = found.results[name]._leading
        bars.append(Bar(name, estimate, remark if firm else _UNCOVERED, firm))
    return bars


def gap_bars(found: Standings) -> list[Bar]:
    """Return the differences worth showing: from the leader, and from the logging policy."""
    ranking, (leader, *others), bars = found._ranking, found._ranking.names, []
    pairs = [(leader, name) for name in others]
    if found._baseline in others:
        pairs += [(name, LOGGED) for name in others if name != LOGGED]
    for a, b in pairs:
        remark = "a real gap" if {(a, b), (b, a)} & ranking.real else "too close to call"
        firm = a in ranking.covered and b in ranking.covered
        estimate = ranking.differences[a, b]
        bars.append(Bar(f"{a} - {b}", estimate, remark if firm else _UNCOVERED, firm))
    return bars


def _table(name: str, measure: str, bars: list[Bar]) -> Grid:
    rows = [(bar.label, bar.text, bar.remark) for bar in bars]
    return Grid([(name, measure, ""), *rows] if rows else [])


def _routes(found: Standings) -> list[str]:
    """Say how the policies were valued from a log, and why."""
    taken: dict[str, list[str]] = {}
    for name, result in found.results.items():
        if "route" in result.settings:
            taken.setdefault(route_of(result), []).append(name)
    if len(taken) == 1:
        return [f"Route: {route}." for route in taken]
    return [f"Route for {listed(names)}: {route}." for route, names in taken.items()]


def _warnings(found: Standings) -> Warnings:
    """Return the failures, and each diagnostic once, with its policies unless it is about all."""
    about: dict[str, list[str]] = {}
    for name, result in found.results.items():
        for note in warnings_of(result):
            about.setdefault(note, []).append(name)
    texts = [failure(name, error) for name, error in found.failures.items()]
    for note, names in about.items():
        texts.append(note if names == list(found.results) else f"{listed(names)}: {note}")
    return Warnings(texts)


def failure(name: str, error: Exception) -> str:
    """Say why a policy has no result."""
    return f"{quoted(name)} failed: {error_text(error)}"


def error_text(error: Exception) -> str:
    """Return an error's kind and message."""
    return f"{type(error).__name__}: {error}"


def listed(names: Sequence[str], most: int | None = None, named: Naming = quoted) -> str:
    """Return names as a phrase, with a count in place of those beyond `most`."""
    shown = list(map(named, names))
    if most is not None and len(shown) > most + 1:
        shown[most:] = [f"{len(shown) - most} more"]
    *others, last = shown
    return f"{', '.join(others)} and {last}" if others else last
