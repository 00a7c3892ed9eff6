"""Named arrays, as NPZ and HDF5 files, dicts and replay buffers hold them.

They need not have one row a step: envs may lie side by side, and an episode of T steps may have
T + 1 observations.
"""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gtd_lpd._checks import import_extra
from gtd_lpd.data.archive import Archive
from gtd_lpd.data.continuity import Mask
from gtd_lpd.data.names import CLOCKS, ENDS, SEPARATOR, VECTORS, field_of, split_name
from gtd_lpd.logs.columns import holders, match_columns, natural, reward_names
from gtd_lpd.logs.options import Reading
from gtd_lpd.logs.raw import (
    CHUNK_BYTES,
    INNER_EDGE,
    WIDEST_UNASKED,
    Origin,
    RawLog,
    episode_labels,
    in_one_type,
)

_NUMBER = re.compile(r"[\W_]?(\d+)")

Keys = dict[str, list[str]]  # the names of each field's arrays
Arrays = dict[str, Any]


def flatten(arrays: Mapping[Any, Any], prefix: str = "") -> dict[str, Any]:
    """Name the arrays in nested dicts by their paths, as HDF5 does."""
    found: dict[str, Any] = {}
    for key, value in arrays.items():
        name = prefix + "/".join(map(str, key if isinstance(key, tuple) else [key]))
        found |= flatten(value, f"{name}/") if isinstance(value, Mapping) else {name: value}
    return found


def read_arrays(
    stored: Mapping[str, Any], name: str, reading: Reading, *, alone: bool = True
) -> Iterator[RawLog]:
    """Yield a log from its arrays. Unless they are `alone` in it, they may be just one episode."""
    groups = _episodes_in(list(stored), reward_names(reading.columns))
    if not groups:
        yield from _read_group(stored, name, reading, alone=alone)
    grouped = {key for group in groups.values() for key in group.values()}
    others = tuple(key for key in stored if key not in grouped)
    for label, group in groups.items():
        arrays = {plain: stored[key] for plain, key in group.items()}
        for log in _read_group(arrays, f"{name}, {label}", reading, alone=False):
            log.fields["edge"] *= INNER_EDGE
            log.ignored += others
            yield log


def _episodes_in(names: Sequence[str], rewards: Sequence[str]) -> dict[str, dict[str, str]]:
    """Split arrays into the groups that have rewards of their own, or else by their numbers.

    Each group maps plain names to the stored ones. There are none if the arrays are one log.
    """
    groups: dict[str, dict[str, str]] = {prefix: {} for prefix in holders(names, rewards)}
    if len(groups) == 1:
        return {}
    for name in names if groups else ():
        for mark in SEPARATOR.finditer(name):
            if (group := groups.get(name[: mark.end()])) is not None:
                group[name[mark.end() :]] = name
    if not groups and not any(field_of(name) and not _NUMBER.search(name) for name in names):
        for name in names:
            if found := _NUMBER.search(name):
                before, after = name[: found.start()], name[found.end() :]
                # The number may follow the field, as in rewards_3, or lead it, as in ep3_rewards.
                plain = after.lstrip("_-. ") if split_name(after)[0] else before + after
                groups.setdefault(f"number {found[1]}", {})[plain] = name
    chosen = [key for key, group in groups.items() if holders(group, rewards)]
    return {key.rstrip("./:"): groups[key] for key in sorted(chosen, key=natural)}


def _read_group(
    stored: Mapping[str, Any], name: str, reading: Reading, *, alone: bool
) -> Iterator[RawLog]:
    """Yield the arrays that a log needs. Those on disk are read a part at a time."""
    header = list(stored)
    match = match_columns(name, header, reading.columns)
    keys: Keys = {field: [header[i] for i in some] for field, some in match.fields.items()}
    arrays = {key: _array(stored[key]) for some in keys.values() for key in some}
    if not (shape := arrays[keys["reward"][0]].shape or (1,))[0]:
        return
    for field in keys.keys() & CLOCKS - reading.columns.keys():
        if arrays[keys[field][0]].shape[:1] != shape[:1]:
            del arrays[keys.pop(field)[0]]
    for key in [key for field in keys.keys() & ENDS for key in keys[field]]:
        if not alone and arrays[key].size == 1 and np.ndim(arrays[key]) < 2:
            arrays[key] = np.ravel(arrays[key]) * (np.arange(shape[0]) == shape[0] - 1)
    arrays = {key: a if a.shape else np.full(shape, a) for key, a in arrays.items()}
    spare = _spare(stored, [header[i] for i in reading.spare(header, match.unused)], shape, reading)
    indices = np.asarray(stored["indices"]) if "indices" in stored else None
    origin, arrays, marks = _one_row_a_step(name, spare | arrays, keys, indices)

    n_rows = len(arrays[keys["reward"][0]])
    size = max(CHUNK_BYTES * n_rows // max(sum(a.nbytes for a in arrays.values()), 1), 1)
    for start in range(0, n_rows, size):
        rows = slice(start, start + size)
        part = {key: np.asarray(array[rows]) for key, array in arrays.items()}
        log = _to_log(origin, part, keys, start, reading)
        log.fields |= {field: mask[rows][log.rows - start] for field, mask in marks.items()}
        log.fields["edge"][-1:] |= not alone and start + size >= n_rows
        log.spare = {key: _cells(part[key])[log.rows - start] for key in spare}
        log.previous, log.ignored = match.previous, tuple(header[i] for i in match.unused)
        yield log


def _spare(stored: Mapping[str, Any], names: list[str], shape: Any, reading: Reading) -> Arrays:
    """Return those of these arrays that have an entry for each reward, and are not too wide."""
    steps, found = shape[:-1] if len(shape) > 1 and shape[-1] == 1 else shape, {}
    for key in names:
        with suppress(ValueError):  # It is not needed, so it may hold anything.
            own = stored.shape(key) if isinstance(stored, Archive) else np.shape(stored[key])
            narrow = key in (reading.kept or ()) or np.prod(own[len(steps) :]) <= WIDEST_UNASKED
            if own[: len(steps)] == steps and narrow:
                array = _array(stored[key])
                found[key] = np.reshape(array, shape) if own == steps != shape else array
    return found


def _array(values: Any) -> Any:
    if type(values).__module__.startswith("h5py"):
        return values if values.shape else np.asarray(values[()])
    if np.ma.is_masked(values):
        numeric = values.dtype.kind in "biuf"
        return np.where(values.mask, np.nan if numeric else None, values.data)
    try:
        return np.asarray(values)
    except ValueError:  # Rows of several lengths, which a table can point out.
        return np.fromiter(values, dtype=object)


def _cells(array: NDArray[Any]) -> NDArray[Any]:
    """Return numbers as they are, and anything else as Python objects, with bytes decoded."""
    if array.dtype.kind == "S" or isinstance(array.flat[0], bytes):
        array = np.char.decode(array.astype(bytes), "utf-8", "replace")
    return array if array.dtype.kind in "biufmM" else array.astype(object)


def _to_log(
    origin: Origin, arrays: dict[str, NDArray[Any]], keys: Keys, start: int, reading: Reading
) -> RawLog:
    n_rows = len(arrays[keys["reward"][0]])
    log = RawLog.of(origin, np.arange(start, start + n_rows))
    others = [key for field, some in keys.items() if field != "episode" for key in some]
    if reading.labels or any(arrays[key].dtype.kind not in "biuf" for key in others):
        return _by_table(log, arrays, keys, reading)
    for field, names in keys.items():
        parts = [arrays[key].reshape(n_rows, arrays[key][0].size) for key in names]
        log.headers[field] = [key for key in names for _ in range(arrays[key][0].size)] or names
        if field == "episode":
            for key, part in zip(names, parts, strict=True):
                if part.size != n_rows:
                    raise log.error(0, key, f"holds {part[0].size} labels, not 1")
                if (empty := part != part).any():
                    raise log.error(int(empty.argmax()), key, "is NaN")
            columns = [p.astype(str) if p.dtype == object else p for p in parts]
            log.fields[field] = episode_labels([column.reshape(-1) for column in columns])
        elif len(names) > 1 and field in VECTORS:
            log.fields[field] = np.hstack(in_one_type(log, field, parts))
        else:
            log.fields[field] = arrays[names[0]]
    return log


def _by_table(log: RawLog, arrays: dict[str, NDArray[Any]], keys: Keys, reading: Reading) -> RawLog:
    """Read words, times and Python objects as a table's are read."""
    import_extra("pyarrow", extra="logs", purpose="reading words or times")
    from gtd_lpd.logs.formats.typed import to_arrow
    from gtd_lpd.logs.tables.table import CellTable, read_table

    names = list(dict.fromkeys(key for some in keys.values() for key in some))
    cells = (_cells(arrays[key]) for key in names)
    columns = [to_arrow(array if array.ndim == 1 else array.tolist()) for array in cells]
    chosen = {"obs": [], "next_obs": [], **keys}
    table = CellTable(log.origins[0], names, columns, log.rows)
    return read_table(table, replace(reading, columns=chosen, kept=()))


def _one_row_a_step(
    name: str, arrays: Arrays, keys: Keys, indices: NDArray[Any] | None
) -> tuple[Origin, Arrays, dict[str, Mask]]:
    """Return arrays of one length, and the ends that their shapes showed. `keys` may grow.

    `indices` are where the actions split into episodes, as the imitation library saves them.
    """
    origin, marks = Origin(name), dict[str, Mask]()
    reference = keys["reward"][0]
    shape, obs = arrays[reference].shape, _first_obs(arrays, keys)
    each = [key for key in _flags(keys) if arrays[key].shape == shape[:1]]
    others = [a for key, a in arrays.items() if key not in (*keys.get("obs", []), *each)]
    side_by_side = len(shape) > 1 and all(a.shape[:2] == shape[:2] for a in others)
    if side_by_side and obs.ndim > 1 and (shape[1] > 1 or (obs.ndim > 2 and obs.shape[1] == 1)):
        is_last = np.arange(shape[1]) == shape[1] - 1
        arrays = arrays | {key: np.outer(arrays[key], is_last) for key in each}
        origin, arrays, marks = _env_by_env(name, arrays, keys, by_episode=bool(each))
    n_rows = len(arrays[reference])
    if len(_first_obs(arrays, keys)) > n_rows and "next_obs" not in keys:
        marks |= _split_observations(arrays, keys, indices, marks.get("seam", marks.get("reset")))
    for key, array in arrays.items():
        if len(array) != n_rows:
            raise ValueError(f"{name}: {key!r} has {len(array)} rows, but {reference!r} {n_rows}")
    return origin, arrays, marks


def _env_by_env(
    name: str, arrays: Arrays, keys: Keys, by_episode: bool
) -> tuple[Origin, Arrays, dict[str, Mask]]:
    """Lay the envs of (steps, envs, ...) arrays end to end; or episodes, if they come first."""
    arrays = {key: np.asarray(array) for key, array in arrays.items()}
    by_episode = by_episode or _time_is_second(arrays, keys)
    if not by_episode:
        arrays = {key: array.swapaxes(0, 1) for key, array in arrays.items()}
    count, length = arrays[keys["reward"][0]].shape[:2]
    arrays = {key: array.reshape(-1, *array.shape[2:]) for key, array in arrays.items()}
    last = np.arange(count * length) % length == length - 1
    unit = "episode" if by_episode else "env"
    origin = Origin(name, lambda row: f"{unit} {row // length}, step {row % length}")
    # Flags in the middle show that these are envs after all, each stopped in an episode.
    inner = any(
        (np.ravel(arrays[k]) == 1)[~last].any() for k in _flags(keys) if arrays[k].size == last.size
    )
    return origin, arrays, {"reset" if by_episode and not inner else "seam": last}


def _first_obs(arrays: Arrays, keys: Keys) -> Any:
    """In a log with no observations, the rewards have the shape that those would."""
    return arrays[keys.get("obs", keys["reward"])[0]]


def _flags(keys: Keys) -> list[str]:
    return [key for field in ENDS for key in keys.get(field, [])]


def _time_is_second(arrays: Arrays, keys: Keys) -> bool:
    obs, shape = _first_obs(arrays, keys), arrays[keys["reward"][0]].shape
    if obs.shape[:2] != shape[:2] or shape[1] == 1:
        return bool(obs.shape[1] == shape[1] + 1)
    if "next_obs" in keys and (after := arrays[keys["next_obs"][0]]).shape == obs.shape:
        return bool(
            len(obs) < 2 or (after[:, :-1] == obs[:, 1:]).mean() > (after[:-1] == obs[1:]).mean()
        )
    ends = np.any([arrays[key] == 1 for key in _flags(keys)], axis=0)
    return bool(ends.ndim > 1 and ends[:, -1].all())


def _split_observations(
    arrays: Arrays, keys: Keys, indices: NDArray[Any] | None, seams: Mask | None
) -> dict[str, Mask]:
    """Make obs and next_obs of observations that include each episode's last, if they do."""
    n_rows = len(arrays[keys["reward"][0]])
    n_episodes = len(arrays[keys["obs"][0]]) - n_rows
    flags = _flags(keys)
    last = np.arange(n_rows) == n_rows - 1
    if seams is not None:
        last = seams
    elif indices is not None and indices.dtype.kind in "iu":
        last |= np.isin(np.arange(1, n_rows + 1), indices)
    else:
        for key in flags + keys.get("episode", []):
            if (values := np.ravel(arrays[key])).size == n_rows:
                last |= values == 1 if key in flags else np.append(values[1:] != values[:-1], True)
    if last.sum() != n_episodes:
        return {}
    for key in flags:
        if np.size(arrays[key]) == n_episodes != n_rows:
            arrays[key], each = np.zeros(n_rows), np.ravel(arrays[key])
            arrays[key][last] = each
    rows = np.arange(n_rows) + np.cumsum(last) - last
    keys["next_obs"] = [f"next {key}" for key in keys["obs"]]
    for key, after in zip(keys["obs"], keys["next_obs"], strict=True):
        values = np.asarray(arrays[key])
        arrays[key], arrays[after] = values[rows], values[rows + 1]
    return {"reset": last} if indices is not None else {}
