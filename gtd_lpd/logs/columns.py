"""Which of a log's columns hold which field."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

from gtd_lpd._checks import check_choice
from gtd_lpd.data.names import (
    BESIDE_S,
    CLOCKS,
    ENDS,
    FALLBACKS,
    FIELD_NAMES,
    FIELD_OF,
    FIELDS,
    PREVIOUS,
    SEPARATOR,
    VECTORS,
    WITHOUT_REWARD,
    entry_of,
    field_of,
    listed,
    split_name,
    under,
)

ColumnMap = Mapping[str, str | Sequence[str] | None]
Choices = dict[str, list[str]]
Found = dict[str, list[int]]

MAX_COLUMNS = 250_000  # holds obs and next_obs of an Atari frame, a column a pixel
_SEVERAL = (*VECTORS, "prev_action")  # the fields that may be made of several columns

_NEXT = re.compile(r"(?i)\W*next(?P<separator>[./:])?[\W_]*(?P<rest>.+)")


@dataclass(frozen=True)
class Match:
    """Where a header has each field.

    Attributes
    ----------
    previous
        Which of the action and the reward led to their row's observation.
    unused
        The positions of all the other columns.
    """

    fields: Found
    previous: tuple[str, ...]
    unused: list[int]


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
        field = FIELD_NAMES.get(key, key)
        check_choice("each key of columns", field, FIELDS)
        names: list[object]
        if value is None or isinstance(value, str):
            names = [value] if value else []
        else:
            names = list(value) if hasattr(value, "__iter__") else [value]
        if len(names) > 1 and field not in (*_SEVERAL, "episode"):
            raise ValueError(f"columns[{key!r}] must be one name, got {value!r}")
        # A DataFrame's labels need not be strings.
        choices[field] = [str(name) for name in names if name != ""]
    for previous, field in PREVIOUS.items():
        if choices.get(previous) and choices.get(field):
            raise ValueError(f"columns names both {field} and {previous}; leave one of them out")
    return choices


def count_fields(header: Sequence[str], choices: Choices) -> int:
    """Count the fields that a row would name if it were the header."""
    others = FALLBACKS | WITHOUT_REWARD
    known = {stem: field for field, stems in others.items() for stem in stems[:1]} | FIELD_OF
    known |= {split_name(n)[0]: field for field, names in choices.items() for n in names}
    # Passing over numbers keeps this quick on the long rows of a log of images.
    names = {entry_of(n)[0] or n for n in header if n[:1] not in "-.0123456789"}
    names |= {SEPARATOR.split(name)[-1] for name in names}
    return len({known[stem] for stem, _ in map(split_name, names) if stem in known})


def check_width(source: str, n_columns: int) -> None:
    """Refuse a table that is too wide."""
    if n_columns > MAX_COLUMNS:
        raise ValueError(f"{source} has {n_columns:,} columns, over the limit of {MAX_COLUMNS:,}")


def reward_names(choices: Choices) -> list[str]:
    """Return what the user calls the reward, if anything."""
    return choices.get("reward") or choices.get("prev_reward") or []


def match_columns(source: str, header: Sequence[str], choices: Choices) -> Match:
    """Find each field that the log has."""
    check_width(source, len(header))
    try:
        return _matched(tuple(header), tuple((f, *names) for f, names in choices.items()))
    except ValueError as error:
        raise ValueError(f"{source}: {error}") from None


@lru_cache(maxsize=4)  # Every block of a file, and every episode's group, has the same header.
def _matched(header: tuple[str, ...], choices: tuple[tuple[str, ...], ...]) -> Match:
    found = _match(header, {field: names for field, *names in choices})
    used = {i for positions in found.values() for i in positions}
    return Match(
        {PREVIOUS.get(field, field): positions for field, positions in found.items()},
        tuple(field for previous, field in PREVIOUS.items() if previous in found),
        [i for i in range(len(header)) if i not in used],
    )


def _match(header: Sequence[str], choices: Choices) -> Found:
    # A prefix that the reward lies under wraps the whole step.
    wrappers = holders(header, reward_names(choices))
    names = [name.removeprefix(wrappers[0]) for name in header] if len(wrappers) == 1 else header
    chosen = {
        field: [i for name in some for i in _find(field, name, header, names)]
        for field, some in choices.items()
    }
    chosen |= {field: [] for previous, field in PREVIOUS.items() if chosen.get(previous)}
    found = _by_name(names, chosen)
    if found.get("behavior_prob") or choices.get("behavior_prob") == []:
        found["behavior_log_prob"] = []
    for field in CLOCKS:  # Any one will do.
        found[field] = found.get(field, [])[:1]
    if choices.get("timestamp") and "step" not in choices:
        found["step"] = []
    elif found["step"] and found.get("episode"):
        found["timestamp"] = []
    for field in found.keys() - choices.keys():
        if not all(entry_of(names[i])[0] for i in found[field]):
            found[field] = _in_order(field, found[field], names)
    found = {field: positions for field, positions in found.items() if positions}
    _check_complete(found, header, choices)
    if "next_obs" in found and not {"obs", "next_obs"} <= choices.keys():
        found["next_obs"] = _paired(found["obs"], found["next_obs"], names)
    return found


def _by_name(names: Sequence[str], chosen: Found) -> Found:
    """Add the fields that the user has not chosen."""
    taken = {i for positions in chosen.values() for i in positions}
    free = {i: name for i, name in enumerate(names) if i not in taken}
    whole, entries = Found(), Found()
    for i, name in free.items():
        if field := entry_of(name)[0]:
            entries.setdefault(field, []).append(i)
        elif field := field_of(name):
            whole.setdefault(field, []).append(i)
    # Beside named observations, robomimic's "states" are those of its simulator.
    if "obs" in entries and [names[i] for i in whole.get("obs", [])] == ["states"]:
        del whole["obs"]

    _fall_back(whole, free, {"reward": FALLBACKS["reward"]})

    # TorchRL's flags at the top are those of the step before.
    rewards = chosen.get("reward") or whole.get("reward", [])
    loosely = all(_under_next(names[i], loosely=True) for i in rewards)
    after = {f: [i] for i, name in free.items() if (f := _under_next(name, loosely=loosely))}
    if after.keys() & ENDS:
        whole = {field: positions for field, positions in whole.items() if field not in ENDS}

    found = entries | whole | after | chosen
    _fall_back(found, free, FALLBACKS)
    if any(split_name(names[i])[0] == "s" for i in found.get("obs", [])):
        _fall_back(found, free, BESIDE_S)
    if not found.get("reward"):
        _fall_back(found, free, WITHOUT_REWARD)
    if found.get("action"):
        found.pop("prev_action", None)
    return found


def _check_complete(found: Found, header: Sequence[str], choices: Choices) -> None:
    if not found.keys() & {"reward", "prev_reward"}:
        raise ValueError(
            f"no column for reward among {listed(header)}; name it with columns={{'reward': ...}}"
        )
    # Any column that is left over might be the observation.
    alone = "next_obs" not in found and sum(map(len, found.values())) == len(header)
    if "obs" not in found and not (alone and "action" in found) and choices.get("obs") != []:
        raise ValueError(
            f"no column for obs among {listed(header)}; name it with columns={{'obs': ...}} or, if "
            "nothing about the situation bears on the actions, pass columns={'obs': None}"
        )
    if "obs" not in found:
        found.pop("next_obs", None)
    if "next_obs" in found and (previous := sorted(found.keys() & PREVIOUS)):
        raise ValueError(
            f"a row with next_obs is a whole step, which has no place for {previous[0]}; if it "
            "does hold what led to its obs, pass columns={'next_obs': None} too"
        )


def _fall_back(found: Found, free: Mapping[int, str], stems: Mapping[str, Sequence[str]]) -> None:
    """Look for the fields that are still missing under other names."""
    missing = stems.keys() - found.keys()
    parts = {i: split_name(name) for i, name in free.items()} if missing else {}
    for field in missing:
        for stem in stems[field]:
            same = [i for i, (s, n) in parts.items() if s == stem and (field in _SEVERAL or not n)]
            if same:
                found[field] = same
                break


def _find(field: str, name: str, header: Sequence[str], names: Sequence[str]) -> list[int]:
    """Find a name that the user gave: as written, loosely, as a prefix, or as a numbered stem."""
    parts, forms = split_name(name), list(enumerate(zip(header, names, strict=True)))
    same = [i for i, both in forms if name in both]
    same = same or [i for i, both in forms if parts in map(split_name, both)]
    if not same and field in _SEVERAL:
        same = [i for i, both in forms if any(under(name, other) for other in both)]
        if any(split_name(names[i])[0] != parts[0] for i in same):
            return same
        if not (same or parts[1]):
            same = [i for i, other in enumerate(names) if split_name(other)[0] == parts[0]]
    if not same:
        hint = "" if all(map(str.isascii, header)) else "; if these look garbled, pass encoding"
        raise ValueError(
            f"columns[{field!r}] names {name!r}, which is not among {listed(header)}{hint}"
        )
    return _in_order(field, same, header)


def _in_order(field: str, positions: list[int], header: Sequence[str]) -> list[int]:
    """Sort numbered columns, having checked that they make up one whole vector."""
    if len(positions) <= 1:
        return positions
    parts = {i: split_name(header[i]) for i in positions}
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
            f"the numbers of the {field} columns {listed([header[i] for i in positions])} have "
            f"a gap; if none is missing, list them in columns={{{field!r}: [...]}}"
        )
    return positions


def _paired(obs: list[int], next_obs: list[int], header: Sequence[str]) -> list[int]:
    """Return the next_obs columns in the order of the obs columns, which they must match."""
    names = [[header[i] for i in positions] for positions in (obs, next_obs)]
    named = all(entry_of(name)[0] for name in (*names[0], *names[1]))
    keys: list[list[Any]] = [
        [entry_of(name)[1].casefold() if named else split_name(name)[1] for name in some]
        for some in names
    ]
    if named and sorted(keys[0]) == sorted(keys[1]):
        place = dict(zip(keys[1], next_obs, strict=True))
        return [place[key] for key in keys[0]]
    if all(keys[0]) and all(keys[1]) and keys[0] != keys[1]:
        raise ValueError(
            f"the obs columns {listed(names[0])} do not match the next_obs columns "
            f"{listed(names[1])}; list both with the columns option"
        )
    return next_obs


def _under_next(name: str, *, loosely: bool) -> str | None:
    """Return the reward or the flag that "next.done" stands for. `loosely`, so does "next_done"."""
    found = _NEXT.fullmatch(name)
    field = found and (loosely or found["separator"]) and field_of(found["rest"])
    return field if isinstance(field, str) and field in ("reward", *ENDS) else None


def holders(names: Iterable[str], rewards: Sequence[str]) -> list[str]:
    """Return the outermost prefixes that have a reward under them, which is "" for the top.

    `rewards` is what the user calls it, if anything.
    """
    found = dict[str, None]()
    for name in names:
        starts = [0, *(mark.end() for mark in SEPARATOR.finditer(name))]
        if (at := next((i for i in starts if _is_reward(name[i:], rewards)), None)) is not None:
            found[name[:at]] = None
    return [
        prefix
        for prefix in found
        if not any(prefix[: mark.end()] in found for mark in SEPARATOR.finditer(prefix[:-1]))
        and not (prefix and "" in found)
    ]


def natural(name: str) -> list[str | int]:
    """Return a key that sorts part-2 before part-10."""
    return [int(p) if i % 2 else p for i, p in enumerate(re.split("([0-9]+)", name))]


def _is_reward(name: str, chosen: Sequence[str]) -> bool:
    if chosen:
        return split_name(name) == split_name(chosen[0])
    stem, index = split_name(name)
    others = ("r", *WITHOUT_REWARD["prev_reward"])
    return "reward" in (field_of(name), _under_next(name, loosely=True)) or (
        stem in others and not index
    )
