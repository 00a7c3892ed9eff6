"""A comparison's answer in plain words. From a log, it is the gain over current practice."""

from gtd_lpd._text import number
from gtd_lpd.inference.score import Estimate
from gtd_lpd.results.report.words import ONLY_IF, is_one_step, likely_range, named, unit
from gtd_lpd.results.rows import Row, figures
from gtd_lpd.results.standings import (
    MOST_NAMED,
    Standings,
    baseline,
    listed,
    percentage,
    robustness,
)


def gain(found: Standings, a: str, b: str) -> Estimate:
    """Return by how much `a` is better than `b`. With costs, that is what it saves."""
    ranking = found._ranking
    return ranking.differences[(b, a) if ranking.lower_is_better else (a, b)]


def gain_word(found: Standings) -> str:
    """Return the name of what `gain` gives."""
    return "saving" if found._ranking.lower_is_better else "gain"


def gains(found: Standings) -> tuple[str, list[Row]]:
    """Return a title, and the gains over current practice, or with none, those of the leader."""
    ranking, base = found._ranking, baseline(found)
    what = f"{gain_word(found).capitalize()} {unit(*found.results.values())}"
    if base:
        title = f"{what} compared with current practice"
        pairs = {name: (name, base) for name in ranking.covered if name != base}
    else:
        leader = ranking.names[0]
        title = f"{what} from choosing {named(leader)}"
        pairs = {f"Instead of {named(name)}": (leader, name) for name in ranking.covered[1:]}
    remarks = {-1: "Clearly worse.", 0: "Too close to call.", 1: "Clearly better."}
    return title, [
        Row(label, gain(found, *pair), remarks[_side(found, *pair)])
        for label, pair in pairs.items()
    ]


def _side(found: Standings, a: str, b: str) -> int:
    """Return 1 if `a` is clearly better than `b`, -1 if it is clearly worse, and otherwise 0."""
    return ((a, b) in found._ranking.real) - ((b, a) in found._ranking.real)


def main_pair(found: Standings) -> tuple[str, str] | None:
    """Return the two that the headline sets against each other, if two could be judged."""
    ranking, base = found._ranking, baseline(found)
    if len(ranking.covered) < 2:
        return None
    others = [name for name in ranking.covered if name != base]
    if base is None:
        # The nearest rival is the first that the leader does not clearly beat.
        return others[0], min(others[1:], key=lambda name: (others[0], name) in ranking.real)
    # A gain that is clear comes before a larger one that is not, and a clear loss comes last.
    return max(others, key=lambda name: _side(found, name, base)), base


def verdict(found: Standings) -> tuple[str, list[str]]:
    """Return the headline, and the paragraphs under it."""
    if (pair := main_pair(found)) is None:
        against = "current practice" if baseline(found) else "another"
        return f"No policy could be compared with {against}.", [_left_out(found)]
    headline, lead = (_against_practice if baseline(found) else _among_themselves)(found, *pair)
    return headline, [*lead, _left_out(found), _hidden_cause(found, *pair)]


def _hidden_cause(found: Standings, a: str, b: str) -> str:
    """State any assumption, and how badly it would have to fail to erase the gaps just claimed."""
    if not any(found.results[name].observational for name in found._ranking.covered):
        return ""
    if not (side := _side(found, a, b)):
        return ONLY_IF
    a, b = (a, b)[::side]
    shares = {rival: robustness(found, a, rival) for rival in found._ranking.beats(a)}
    weakest = min(shares, key=shares.__getitem__)
    text = (
        f"{ONLY_IF} To erase the lead over {_called(found, b)}, such a cause would have to explain "
        f"{percentage(shares[b])} of the variation that the log leaves unexplained, in both the "
        "decisions and their results."
    )
    if percentage(shares[weakest]) != percentage(shares[b]):
        text += (
            f" For the lead over {_called(found, weakest)}, it is {percentage(shares[weakest])}."
        )
    if not is_one_step(*found.results.values()):
        text += " A cause that lasts for several steps may need less."
    return f"{text} The smaller the share, the more easily the answer could be overturned."


def _called(found: Standings, name: str) -> str:
    return "current practice" if name == baseline(found) else named(name)


def _against_practice(found: Standings, name: str, base: str) -> tuple[str, list[str]]:
    ranking, result, word = found._ranking, found.results[base], gain_word(found)
    costs, per = ranking.lower_is_better, unit(*found.results.values())
    gap, today = gain(found, name, base), result.estimates["fit"]
    worth = f"{'costs' if costs else 'is worth'} {figures(today)[0]} {per}"
    stands = f"Current practice, as the log records it, {worth}"
    others = [other for other in ranking.covered if other not in (name, base)]
    if (base, name) in ranking.real:
        loss, what = gain(found, base, name), "extra cost" if costs else "loss"
        rivals = "every other policy that could be judged" if others else named(name)
        who = f"The best of them, {named(name)}," if others else "That policy"
        text = f"{who} would {'cost an extra' if costs else 'lose'} {figures(loss)[0]} {per}. "
        text += likely_range(f"the {what}", loss, result)
        return f"Current practice is better than {rivals}.", [f"{text} {stands}."]
    if (name, base) not in ranking.real:
        headline = f"The data cannot tell whether {named(name)} is better than current practice."
        text = f"Its estimated {word} is {figures(gap)[0]} {per}. {_open_gap(found, name, base)}"
        rest = "No other policy is clearly better than current practice either." * bool(others)
        return headline, [f"{text} {stands}.", rest]
    verb, versus = ("save", "compared with") if costs else ("gain", "over")
    headline = f"{named(name)} would {verb} {figures(gap)[0]} {per} {versus} current practice."
    # A share of a value that may be zero or negative would mean nothing.
    if today.interval[0] > 0:
        percent = float(f"{100 * gap.value / today.value:.2g}")
        stands += f", so that is a {word} of about {number(percent, 2)}%"
    text = f"{likely_range(f'the {word}', gap, result)} {stands}."
    return headline, [text, _rivals(found, name, others)]


def _among_themselves(found: Standings, name: str, rival: str) -> tuple[str, list[str]]:
    ranking, gap = found._ranking, gain(found, name, rival)
    amount, word = f"{figures(gap)[0]} {unit(*found.results.values())}", gain_word(found)
    others = [other for other in ranking.covered if other != name]
    rest = _rivals(found, name, others) if len(others) > 1 else ""
    if ranking.winner is None:
        text = f"The estimated {word} from choosing {named(name)} is {amount}. "
        headline = f"The data cannot tell whether {named(name)} or {named(rival)} is better."
        return headline, [text + _open_gap(found, name, rival), rest]
    does = f"saves {amount} compared with" if ranking.lower_is_better else f"gains {amount} over"
    headline = f"{named(name)} is the best: it {does} {named(rival)}."
    return headline, [likely_range(f"the {word}", gap, found.results[name]), rest]


def _open_gap(found: Standings, a: str, b: str) -> str:
    gap, word = gain(found, a, b), gain_word(found)
    text = likely_range(f"the {word}", gap, found.results[a])
    if gap.interval[0] <= 0 <= gap.interval[1]:
        return f"{text} So there may be no {word} at all."
    return f"{text} But among this many policies, a gap of that size can arise by luck."


def _rivals(found: Standings, name: str, others: list[str]) -> str:
    """Say how the policy of the headline stands to the rest."""
    real, parts = found._ranking.real, []
    if beaten := [other for other in others if (name, other) in real]:
        parts.append(f"{named(name)} is clearly better than {_listed(beaten)}.")
    if close := [other for other in others if other not in beaten]:
        parts.append(f"The data do not show that {named(name)} is better than {_listed(close)}.")
    return " ".join(parts)


def _left_out(found: Standings) -> str:
    reasons = {
        "the log holds too little of what {} would do": found._ranking.uncovered,
        "{} stopped with an error": tuple(found.failures),
    }
    return " ".join(
        f"{_listed(list(names))} could not be judged, because "
        f"{reason.format('they' if len(names) > 1 else 'it')}."
        for reason, names in reasons.items()
        if names
    )


def _listed(names: list[str]) -> str:
    return listed(names, MOST_NAMED, named)
