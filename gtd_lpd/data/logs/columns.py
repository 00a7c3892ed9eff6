"""Which of a log's columns hold which field."""

from __future__ import annotations

import math
import re
import unicodedata
from collections.abc import Mapping, Sequence

from gtd_lpd._checks import check_choice

ColumnMap = Mapping[str, str | Sequence[str] | None]
Choices = dict[str, list[str]]

_OBS = ("obs", "observation", "observations", "state", "states")
# Lower case and without separators, as `_split` leaves them.
_STEMS = {
    "obs": _OBS,
    "action": ("action", "actions", "act", "acts"),
    "reward": ("reward", "rewards", "rew", "rews"),
    "next_obs": tuple(
        form.format(stem) for stem in _OBS for form in ("next{}", "{}next", "new{}", "{}prime")
    ),
    "terminated": (
        "terminated",
        "terminateds",
        "terminal",
        "terminals",
        "termination",
        "terminations",
        "isterminal",
        "isterminated",
    ),
    "truncated": (
        "truncated",
        "truncateds",
        "truncation",
        "truncations",
        "timeout",
        "timeouts",
        "istruncated",
        "timelimittruncated",
    ),
    "done": ("done", "dones", "isdone"),
    "interrupted": ("interrupted",),
    "behavior_prob": (
        "behaviorprob",
        "behaviourprob",
        "behaviorprobability",
        "behaviourprobability",
        "actionprob",
        "actionprobability",
        "propensity",
    ),
    "episode": (
        "episode",
        "episodes",
        "episodeid",
        "episodeindex",
        "episodeidx",
        "episodenumber",
        "ep",
        "epsid",
        "trajectory",
        "trajectoryid",
    ),
    "step": ("step", "timestep", "t"),
}
_FIELD_OF = {stem: field for field, stems in _STEMS.items() for stem in stems}

VECTORS = ("obs", "next_obs", "action")
FLAGS = ("terminated", "truncated", "done", "interrupted")
_REQUIRED = ("obs", "action", "reward")


def check_columns(columns: ColumnMap | None) -> Choices:
    """Return the `columns` option as lists of names; an empty list rules a field out."""
    if columns is None:
        return {}
    if not isinstance(columns, Mapping):
        raise TypeError(
            f"columns must map fields to the log's names, as in {{'reward': 'r'}}, got {columns!r}"
        )
    choices = {}
    for key, value in columns.items():
        field = {"actions": "action", "rewards": "reward"}.get(key, key)
        check_choice("each key of columns", field, _STEMS)
        names: list[object]
        if value is None or isinstance(value, str):
            names = [value] if value else []
        else:
            names = list(value) if hasattr(value, "__iter__") else [value]
        if len(names) > 1 and field not in (*VECTORS, "episode"):
            raise ValueError(f"columns[{key!r}] must be one name, got {value!r}")
        # A DataFrame's labels need not be strings.
        choices[field] = [str(name) for name in names if name != ""]
    return choices


def count_fields(header: Sequence[str], choices: Choices) -> int:
    """Count the fields that a row would name if it were the header."""
    known = _FIELD_OF | {_split(n)[0]: field for field, names in choices.items() for n in names}
    # Passing over numbers keeps this quick on the long rows of a log of images.
    stems = {_split(name)[0] for name in header if name[:1] not in "-.0123456789"}
    return len({known[stem] for stem in stems & known.keys()})


def match_columns(source: str, header: Sequence[str], choices: Choices) -> dict[str, list[int]]:
    """Return the positions in `header` of each field that the log has."""
    try:
        return _match(header, choices)
    except ValueError as error:
        raise ValueError(f"{source}: {error}") from None


def _match(header: Sequence[str], choices: Choices) -> dict[str, list[int]]:
    found = {
        field: [i for name in names for i in _find(field, name, header)]
        for field, names in choices.items()
    }
    taken = {i for positions in found.values() for i in positions}
    for i, name in enumerate(header):
        stem, index = _split(name)
        field = _FIELD_OF.get(stem)
        if field and field not in choices and i not in taken and (field in VECTORS or not index):
            found.setdefault(field, []).append(i)
    # Step numbers only vouch for taking next_obs from the next row, and any counter will do.
    found["step"] = [] if found.get("next_obs") else found.get("step", [])[:1]
    for field in found.keys() - choices.keys():
        found[field] = _in_order(field, found[field], header)
    for field in _REQUIRED:
        if not found.get(field):
            raise ValueError(
                f"no column for {field} among {_listed(header)}; "
                f"name it with columns={{{field!r}: ...}}"
            )
    if found.get("next_obs") and not {"obs", "next_obs"} <= choices.keys():
        _check_pairs(*([header[i] for i in found[field]] for field in ("obs", "next_obs")))
    return {field: positions for field, positions in found.items() if positions}


def _split(name: str) -> tuple[str, tuple[int, ...]]:
    """Return a name's letters and numbers: "Next Obs[10]" gives ("nextobs", (10,))."""
    name = unicodedata.normalize("NFKC", name).casefold().strip()
    name = re.sub(r"(?<=[\w\])])['\u2019]", "prime", name) if name[:1] != "'" else name
    return "".join(re.findall(r"[^\W\d_]", name)), tuple(map(int, re.findall(r"\d+", name)))


def _find(field: str, name: str, header: Sequence[str]) -> list[int]:
    """Find a name that the user gave: as written, loosely, or as the stem of numbered columns."""
    same = [i for i, other in enumerate(header) if other == name]
    same = same or [i for i, other in enumerate(header) if _split(other) == _split(name)]
    if not same and field in VECTORS and not _split(name)[1]:
        same = [i for i, other in enumerate(header) if _split(other)[0] == _split(name)[0]]
    if not same:
        hint = "" if all(map(str.isascii, header)) else "; if these look garbled, pass encoding"
        raise ValueError(
            f"columns[{field!r}] names {name!r}, which is not among {_listed(header)}{hint}"
        )
    return _in_order(field, same, header)


def _in_order(field: str, positions: list[int], header: Sequence[str]) -> list[int]:
    """Sort numbered columns, having checked that they make up one whole vector."""
    if len(positions) <= 1:
        return positions
    parts = {i: _split(header[i]) for i in positions}
    first, seen = positions[0], dict[tuple[int, ...], int]()
    for i, (stem, index) in parts.items():
        if index in seen or stem != parts[first][0] or len(index) != len(parts[first][1]):
            j = seen.get(index, first)
            fix = "rename one" if header[i] == header[j] else "choose with the columns option"
            raise ValueError(
                f"columns {j + 1} ({header[j]!r}) and {i + 1} ({header[i]!r}) could both be "
                f"{field}; {fix}"
            )
        seen[index] = i
    axes = list(zip(*seen, strict=True))
    positions = [seen[index] for index in sorted(seen)]
    if len(seen) != math.prod(max(axis) - min(1, *axis) + 1 for axis in axes):
        raise ValueError(
            f"the numbers of the {field} columns {_listed([header[i] for i in positions])} have "
            f"a gap; if none is missing, list them in columns={{{field!r}: [...]}}"
        )
    return positions


def _check_pairs(obs: list[str], next_obs: list[str]) -> None:
    numbers = [[_split(name)[1] for name in names] for names in (obs, next_obs)]
    if all(numbers[0]) and all(numbers[1]) and numbers[0] != numbers[1]:
        raise ValueError(
            f"the obs columns {_listed(obs)} do not match the next_obs columns "
            f"{_listed(next_obs)}; list both with the columns option"
        )


def _listed(names: Sequence[str]) -> str:
    shown = [repr(name) for name in names]
    return ", ".join(shown if len(shown) <= 24 else [*shown[:12], "...", *shown[-12:]])
