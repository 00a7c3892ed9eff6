"""The columns that make up one vector: their order, and their pairing in obs and next_obs."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

from gtd_lpd._text import quoted
from gtd_lpd.data.logs.columns.names import is_plain, split_name
from gtd_lpd.data.logs.columns.prefixes import entry_of

_LISTED = 12  # names at each end of a message's list


def in_order(field: str, positions: list[int], header: Sequence[str]) -> list[int]:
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


def paired(obs: list[int], next_obs: list[int], header: Sequence[str]) -> list[int]:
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
    shown = [quoted(name[:60]) for name in names]
    if len(shown) > 2 * _LISTED:
        shown[_LISTED:-_LISTED] = ["..."]
    return ", ".join(shown)
