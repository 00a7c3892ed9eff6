"""Tables with structure in their cells: a row an episode, and records or lists with words."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from gtd_lpd.data.cells import Cells, is_list, is_text, tidy
from gtd_lpd.data.names import field_of, is_plain, under
from gtd_lpd.logs.columns import Choices
from gtd_lpd.logs.raw import MAX_NESTING
from gtd_lpd.logs.tables.numbers import CellError
from gtd_lpd.logs.tables.words import holds_words


def depth(kind: Any) -> int:
    """Return how deeply a type nests, counting no further than just over the limit."""
    level, kinds = 0, [kind]
    while level <= MAX_NESTING:
        kinds = [k.field(i).type for k in kinds for i in range(k.num_fields)]
        if not kinds:
            break
        level += 1
    return level


def opened(name: str, cells: Cells, choices: Choices) -> Iterator[tuple[str, Cells]]:
    """Yield a column, or if it holds records that are no field by themselves, their parts."""
    if not _holds_records(cells.type) or _is_field(name, choices):
        yield name, cells
        return
    records = pc.list_flatten(cells) if is_list(cells) else cells
    for key in sorted(part.name for part in records.type):
        part = pc.struct_field(records, key)
        if is_list(cells):  # An episode's steps, as records in a list.
            ends = np.cumsum(np.asarray(pc.list_value_length(cells).fill_null(0)))
            part = pa.LargeListArray.from_arrays(np.append(0, ends), _in_one_piece(part))
        yield from opened(f"{name}:{key}", part, choices)


def _is_field(name: str, choices: Choices) -> bool:
    chosen = [each for names in choices.values() for each in names]
    named = name in chosen or (is_plain(name) and field_of(name) != "step")
    return named and not any(under(name, each) for each in chosen)


def _in_one_piece(cells: Cells) -> Cells:
    return cells.combine_chunks() if isinstance(cells, pa.ChunkedArray) else cells


def _holds_records(kind: Any) -> bool:
    """Say whether a type is a record, or a list of them."""
    listed = pa.types.is_list(kind) or pa.types.is_large_list(kind)
    return bool(pa.types.is_struct(kind.value_type if listed else kind))


def holds_bytes(kind: Any) -> bool:
    """Say whether a type is raw bytes or a record with some, as an encoded image is."""
    if pa.types.is_struct(kind):
        return any(holds_bytes(part.type) for part in kind)
    return bool(pa.types.is_binary(kind) or pa.types.is_large_binary(kind))


def leaves(name: str, cells: Cells) -> Iterator[tuple[str, Cells]]:
    """Yield a column's parts with their names. A list of numbers stays in one."""
    if pa.types.is_struct(cells.type):
        # By name, so that obs and next_obs agree however their keys were ordered.
        for key in sorted(part.name for part in cells.type):
            yield from leaves(f"{name}:{key}", tidy(pc.struct_field(cells, key)))
        return
    if is_list(cells) and is_text(entries := tidy(pc.list_flatten(cells))):
        lengths = pc.unique(pc.list_value_length(cells)).drop_null().to_pylist()
        if len(lengths) == 1 and any(holds_words(entries[i : i + 1]) for i in range(lengths[0])):
            for i in range(lengths[0]):
                yield f"{name}[{i}]", tidy(pc.list_element(cells, i))
            return
    yield name, cells


def episode_lengths(rewards: Cells) -> NDArray[Any] | None:
    """Return each row's number of steps, if its rewards are a list."""
    if not is_list(rewards) or rewards.null_count:
        return None
    return np.asarray(pc.list_value_length(rewards)).astype(np.int64)


def per_step(cells: Cells, lengths: NDArray[Any], *, is_obs: bool, is_flag: bool) -> list[Cells]:
    """Return a column with a row a step. Observations that include the last give two."""
    episode, last = np.repeat(np.arange(len(lengths)), lengths), np.cumsum(lengths) - 1
    if pa.types.is_struct(cells.type):
        keys = [part.name for part in cells.type]
        parts = (pc.struct_field(cells, key) for key in keys)
        spread = (per_step(part, lengths, is_obs=is_obs, is_flag=is_flag) for part in parts)
        return [
            pa.table(dict(zip(keys, each, strict=True))).to_struct_array()
            for each in zip(*spread, strict=False)
        ]
    if not is_list(cells):
        if not is_flag:
            return [cells.take(episode)]
        is_last = np.isin(np.arange(len(episode)), last)
        return [pc.if_else(is_last, cells.take(episode), pa.scalar(False).cast(cells.type))]
    own, entries = np.asarray(pc.list_value_length(cells)), pc.list_flatten(cells)
    if is_obs and (own == lengths + 1).all():
        rows = np.arange(len(episode)) + episode
        return [entries.take(rows), entries.take(rows + 1)]
    if (odd := np.flatnonzero(own != lengths)).size:
        row = int(odd[0])
        raise CellError(row, f"has {own[row]} entries, for an episode of {lengths[row]} rewards")
    return [entries]
