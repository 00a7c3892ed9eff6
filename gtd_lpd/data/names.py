"""What logs call each field, and how the name of a column is taken apart.

A field may lie under a prefix, as in "observation.state" or "data/demo_3/actions". Nested dicts,
records and HDF5 groups are all named by such paths, so one set of rules reads them.
"""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Sequence
from functools import lru_cache

from gtd_lpd._text import quoted

FIELD_NAMES = {"actions": "action", "rewards": "reward"}  # where `Transitions` has other names
VECTORS = ("obs", "next_obs", "action")
FLAGS = ("terminated", "truncated", "done", "interrupted", "is_first", "is_last")
CLOCKS = ("step", "timestamp")
ENDS = ("terminated", "truncated", "done")
PREVIOUS = {"prev_action": "action", "prev_reward": "reward"}
SEPARATOR = re.compile("[./:]")  # between a prefix and what lies under it


def _following(stems: str) -> str:
    forms = ("next{}", "{}next", "new{}", "{}prime")
    return " ".join(form.format(stem) for stem in stems.split() for form in forms)


def _preceding(stems: str) -> str:
    return " ".join(f"{word}{s}" for s in stems.split() for word in ("prev", "previous", "last"))


_OBS = "obs observation observations state states"
# Lower case and without separators, as `split_name` leaves them.
_STEMS = {
    "obs": _OBS,
    "action": "action actions act acts",
    "reward": "reward rewards rew rews",
    "next_obs": _following(_OBS),
    "prev_action": "",
    "prev_reward": "",
    "terminated": "terminated terminateds terminal terminals termination terminations isterminal "
    "isterminated",
    "truncated": "truncated truncateds truncation truncations timeout timeouts istruncated "
    "timelimittruncated",
    "done": "done dones isdone",
    "interrupted": "interrupted",
    "is_first": "isfirst episodestart episodestarts",
    "is_last": "islast",
    "behavior_prob": "behaviorprob behaviourprob behaviorprobability behaviourprobability "
    "actionprob actionprobability propensity",
    "behavior_log_prob": "",
    "episode": "episode episodes episodeid episodeindex episodeidx episodenumber ep epsid "
    "trajectory trajectoryid",
    "step": "step timestep t",
    "timestamp": "",
}
# These may mean other things, so they count only where a field has no name above. The first of
# a field's names that the log has is taken.
_FALLBACKS = {
    "obs": "s",
    "action": "a",
    "reward": "r",
    "behavior_prob": "pscore propensityscore",
    "behavior_log_prob": "behaviorlogprob behaviourlogprob actionlogprob actionlogprobs actionlogp "
    "logprob logprobs logp",
    "episode": "trajid trajids collectortrajids",
    "step": "stepid stepindex stepidx stepnumber steps timesteps frameindex",
    "timestamp": "timestamp timestamps datetime date time",
}
# And these only beside an obs that is called s.
_BESIDE_S = {"next_obs": "sp " + _following("s"), "done": "d"}
# And these only in a log with no reward of its own.
_WITHOUT_REWARD = {
    "prev_reward": _preceding("reward rewards"),
    "prev_action": _preceding("action actions"),
}

FIELDS = tuple(_STEMS)
FIELD_OF = {stem: field for field, stems in _STEMS.items() for stem in stems.split()}
FALLBACKS = {field: stems.split() for field, stems in _FALLBACKS.items()}
BESIDE_S = {field: stems.split() for field, stems in _BESIDE_S.items()}
WITHOUT_REWARD = {field: stems.split() for field, stems in _WITHOUT_REWARD.items()}

# Columns that are not read, but whose names suggest that they should be.
_FLAG_WORDS = (
    r"done|dones|end|ends|ended|term|termin\w*|trunc\w*|timeout\w*|timed|limit|timelimit|last|"
    r"first|start|starts|reset|over|gameover|final|finish\w*|complete\w*|dead|died|absorbing|"
    r"mask|masks|discount|discounts|continue\w*|notdone|nonterminal|eoe|eos"
)
_COSTS = (
    r"(cost|expense|expenditure|error|regret|delay|wait|death|defect|failure|fault|complaint|"
    r"emission|fee|risk|accident|complication|readmission|relapse|infection)s?|loss(es)?|"
    r"penalt(y|ies)|latency|waiting|downtime|mortality|died|dead|churn(ed)?|waste|pain|damage"
)
_GAINS = r"neg(ative|ated)?|minus|sav(ed|ings?)|reduc\w+|avoided|free|no|not|net|profit|reward|gain"
_PROBABILITY_WORDS = r"\w*probs?|probabilit\w+|proba|propensit\w+|likelihood|logp\w?|p|pi|mu|pb"

_LISTED = 12  # names at each end of a message's list


@lru_cache(maxsize=2**12)  # Matching a header asks about each name many times.
def split_name(name: str) -> tuple[str, tuple[int, ...]]:
    """Return a name's letters and numbers: "Next Obs[10]" gives ("nextobs", (10,))."""
    name = unicodedata.normalize("NFKC", name).casefold().strip()
    name = re.sub(r"(?<=[\w\])])['\u2019]", "prime", name) if name[:1] != "'" else name
    return "".join(re.findall(r"[^\W\d_]", name)), tuple(map(int, re.findall(r"\d{1,18}", name)))


def field_of(name: str) -> str | None:
    """Return the field that a name stands for by itself. Only a vector's may have numbers."""
    stem, index = split_name(name)
    return field if (field := FIELD_OF.get(stem)) in VECTORS or not index else None


def is_plain(name: str) -> bool:
    """Say whether a name, such as "obs_3", tells only the field and a place in it."""
    stem = split_name(name)[0]
    return stem in FIELD_OF or stem in ("s", "a", *BESIDE_S["next_obs"])


def short_name(name: str) -> str:
    """Return "age" for "obs:age", which is how a saved table names an entry."""
    stem, _, entry = name.partition(":")
    return entry if stem.lower() in VECTORS and entry and not entry.isdigit() else name


def _words(name: str) -> list[str]:
    return re.findall(r"[a-z]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())


def suggests_cost(name: str) -> bool:
    """Say whether a name is that of something to keep low, and not, say, "cost_saved"."""
    found = [any(re.fullmatch(kind, w) for w in _words(name)) for kind in (_COSTS, _GAINS)]
    return found == [True, False]


def suggests(name: str) -> str | None:
    """Return "flag" or "probability" if a word in the name suggests one."""
    words = _words(name)
    for kind, pattern in ("flag", _FLAG_WORDS), ("probability", _PROBABILITY_WORDS):
        if any(re.fullmatch(pattern, word) for word in words):
            return kind
    return None


def entry_of(name: str) -> tuple[str | None, str]:
    """Return the vector that a name lies under and the entry's name, or else None and the name."""
    if short_name(name) != name or split_name(name)[0] not in FIELD_OF:
        for mark in SEPARATOR.finditer(name):
            stem, index = split_name(name[: mark.start()])
            if FIELD_OF.get(stem) in VECTORS and not index and name[mark.end() :]:
                return FIELD_OF[stem], name[mark.end() :]
    return None, name


def under(prefix: str, name: str) -> bool:
    """Say whether a name lies under another."""
    return name.startswith(prefix) and bool(SEPARATOR.match(name, len(prefix)))


def places(names: Sequence[str], wanted: Sequence[str]) -> list[int] | None:
    """Return where each of the `wanted` entries is among `names`, or None if they differ.

    Entries that have only numbers keep their order.
    """
    if names == wanted or all(map(is_plain, (*names, *wanted))):
        return list(range(len(names)))
    own, other = ([split_name(entry_of(name)[1]) for name in some] for some in (names, wanted))
    if sorted(own) != sorted(other):
        return None
    ranked = (sorted(range(len(own)), key=keys.__getitem__) for keys in (other, own))
    return [place for _, place in sorted(zip(*ranked, strict=True))]


def listed(names: Sequence[str]) -> str:
    """Return names for a message, without the middle of a long list."""
    shown = [quoted(name[:60]) for name in names]
    if len(shown) > 2 * _LISTED:
        shown[_LISTED:-_LISTED] = ["..."]
    return ", ".join(shown)
