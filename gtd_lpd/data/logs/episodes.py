"""From the rows of a log to transitions, none of which crosses from one episode to the next."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gtd_lpd.data.logs.columns import FLAGS, VECTORS
from gtd_lpd.data.logs.log import Log, Steps

Mask = NDArray[np.bool_]


def to_steps(log: Log) -> Steps:
    """Check a log and join its rows into episodes. Warnings are left in `log.doubts`."""
    _check_shapes(log)
    # Rows with an observation and no step: where an episode's last step led.
    closing = _empty(log.fields["action"]) & _empty(log.fields["reward"])
    if "next_obs" in log.fields:
        closing &= _empty(log.fields["next_obs"])
    _check_values(log, closing)
    log, closing = _group(log, closing)
    terminated, truncated = _flags(log)
    last = _last_rows(log, closing, terminated | truncated)
    next_obs, unknown = _next_obs(log, closing, last)

    # From here on, `last` marks an episode's last step, and a closing row is spent.
    closed = _of_next(closing)
    terminated |= closed & _of_next(terminated)
    truncated |= closed & _of_next(truncated)
    last = (last | closed) & ~closing
    interrupted = log.fields.get("interrupted", np.zeros(len(last))) == 1
    truncated |= interrupted & ~terminated

    # A log that marks its own interruptions, as a saved one does, needs none found for it.
    if "interrupted" not in log.fields or "episode" in log.fields:
        last |= _jumps(log, next_obs, ~last & ~closing)
        interrupted |= last & ~terminated & ~truncated
        _check_splits(log, next_obs, interrupted & ~unknown & ~closed)

    dropped = unknown & ~terminated & ~closing
    if dropped.any():
        log.doubt(
            f"dropped the last step of {_episodes(log, dropped)}: the observation it led to is "
            "not in the log. Add next_obs, or a final row with only that observation"
        )
    interrupted |= _of_next(dropped) & ~last
    truncated |= interrupted & ~terminated
    keep = ~(dropped | closing)
    if not keep.any():
        raise ValueError(f"{log.source}: no step has a next observation; add next_obs")

    obs, next_obs = _restore_integers(log, "obs", log.fields["obs"][keep], next_obs[keep])
    prob = log.fields.get("behavior_prob")
    return {
        "obs": obs,
        "actions": _restore_integers(log, "action", log.fields["action"][keep])[0],
        "rewards": log.fields["reward"][keep],
        "next_obs": next_obs,
        "terminated": terminated[keep],
        "truncated": truncated[keep],
        "behavior_prob": None if prob is None else prob[keep],
        "interrupted": interrupted[keep],
        "layout": log.layout,
        "action_layout": log.action_layout,
    }


def _check_shapes(log: Log) -> None:
    obs = log.fields["obs"]
    if len(obs) == 0:
        raise ValueError(f"{log.source} has no steps")
    for name, values in log.fields.items():
        if name in VECTORS and values[0].size == 0:
            raise log.error(0, log.headers.get(name, [name])[0], "holds no numbers")
        if name not in VECTORS:
            if values[0].size != 1:
                raise log.error(0, log.headers[name][0], f"holds {values[0].size} numbers, not 1")
            log.fields[name] = values.reshape(-1)
    if (next_obs := log.fields.get("next_obs")) is not None:
        if next_obs.shape != obs.shape and not next_obs.size == obs.size == len(obs):
            raise ValueError(
                f"{log.source}: obs (from {log.headers['obs'][0]!r}) has shape {obs.shape[1:]}, "
                f"but next_obs (from {log.headers['next_obs'][0]!r}) has {next_obs.shape[1:]}"
            )
        log.fields["next_obs"] = next_obs.reshape(obs.shape)


def _check_values(log: Log, closing: Mask) -> None:
    for name, values in log.fields.items():
        if values.dtype.kind == "f":
            excused = closing & (name != "obs") | (name == "next_obs" and _empty(values))
            excused = excused.reshape(-1, *[1] * (values.ndim - 1))
            log.refuse(name, np.isnan(values) & ~excused, "is empty or NaN")
            log.refuse(name, np.isinf(values), "must be finite, got {}")
        if name in FLAGS:
            bad = (values != 0) & (values != 1) & ~np.isnan(values)
            log.refuse(name, bad, "must be true, false, 1 or 0, got {:g}")
        if name == "behavior_prob":
            bad = (values <= 0) & ~closing
            log.refuse(name, bad, "must be above 0, since the action was taken, got {:g}")


def _group(log: Log, closing: Mask) -> tuple[Log, Mask]:
    """Bring each episode's rows together, in their order."""
    episode = log.fields.get("episode")
    if episode is None or (np.diff(episode) >= 0).all():
        return log, closing
    order = np.argsort(episode, kind="stable")
    fields = {name: values[order] for name, values in log.fields.items()}
    return replace(log, fields=fields, locate=lambda i: log.locate(int(order[i]))), closing[order]


def _flags(log: Log) -> tuple[Mask, Mask]:
    """Return (terminated, truncated) from whichever flags the log has."""
    has = log.fields.keys()
    terminated, truncated, done = (
        log.fields.get(name, np.zeros(len(log.fields["obs"]))) == 1
        for name in ("terminated", "truncated", "done")
    )
    if {"done", "terminated", "truncated"} <= has:
        log.refuse("done", done & ~terminated & ~truncated, "is set, but neither other flag is")
    elif {"done", "terminated"} <= has:
        truncated = done & ~terminated
    elif "done" in has:
        terminated = done & ~truncated
        if "truncated" not in has and "truncated" not in log.absent:
            name = log.headers["done"][0]
            log.doubt(
                f"with only {name!r}, time limits cannot be told from termination, so every "
                "episode's end counts as termination. Add a truncated column or, if there was no "
                f"time limit, pass columns={{'terminated': {name!r}}}"
            )
    elif "terminated" not in has:
        if "terminated" not in log.absent:
            log.doubt(
                "there is no terminated or done column, so no episode counts as terminated. "
                "Name it with the columns option, or pass columns={'terminated': None}"
            )
    elif not {"truncated", "episode", "next_obs"} & has and "truncated" not in log.absent:
        log.doubt(
            "with no truncated, episode or next_obs column, an episode cut off by a time limit "
            "runs on into the next. Add one or, if none was cut off, pass "
            "columns={'truncated': None}"
        )
    return terminated, truncated


def _last_rows(log: Log, closing: Mask, flagged: Mask) -> Mask:
    """Mark the row that ends each episode, which is the closing row where there is one."""
    episode = log.fields.get("episode", np.zeros(len(closing)))
    label_ends = np.append(episode[1:] != episode[:-1], True)
    stray = closing & np.roll(label_ends | closing, 1)
    if log.fields.keys() & {"episode", "truncated"}:
        stray |= closing & ~(label_ends | flagged | np.roll(flagged, 1))
    log.refuse("reward", stray, "is empty, which only the row after an episode's last step may be")
    last = label_ends | closing | (flagged & ~_of_next(closing))
    if "episode" in log.fields and (last & ~label_ends).any():
        log.doubt(
            f"there are more rows after the end of {_episodes(log, last & ~label_ends)}; "
            "they count as new episodes"
        )
    return last


def _next_obs(log: Log, closing: Mask, last: Mask) -> tuple[NDArray[Any], Mask]:
    """Return where each step led, and which steps do not say; those get their own obs."""
    obs, logged = log.fields["obs"], log.fields.get("next_obs")
    if logged is None:
        _check_step_numbers(log, ~last, closing)
        return obs[np.arange(len(obs)) + ~last], last
    empty = _empty(logged)
    log.refuse("next_obs", empty & ~last & ~_of_next(closing), "is empty or NaN")
    if empty.any():
        logged = logged.copy()
        logged[empty] = obs[np.flatnonzero(empty) + ~last[empty]]
    return logged, empty & last


def _check_step_numbers(log: Log, goes_on: Mask, closing: Mask) -> None:
    """Where the steps are numbered, check that the next row really is the next step."""
    if "step" not in log.fields:
        return
    rise = np.diff(log.fields["step"].astype(np.float64), prepend=np.nan)
    follows = np.roll(goes_on, 1) & ~closing
    log.refuse(
        "step",
        follows & (rise <= 0),
        "{:g} does not come after the step before. Sort the rows and mark each episode's end, "
        "or pass columns={{'step': None}} if this column does not count steps",
    )
    skips = follows & (rise > 1)
    if skips.any() and (rise[follows] == 1).any():
        log.doubt(
            f"{log.headers['step'][0]!r} skips at {_some(skips, log.locate)}; if rows are "
            "missing, the steps before them get the wrong next observation"
        )


def _jumps(log: Log, next_obs: NDArray[Any], goes_on: Mask) -> Mask:
    """Warn where a step does not start from the last one's end; return the ends that implies."""
    following = np.roll(log.fields["obs"], -1, axis=0)
    jumps = goes_on & _flat(next_obs != following).any(axis=1)
    if next_obs.dtype.kind == "f":
        # The two columns may have been written with different precision.
        near = np.isclose(_flat(next_obs)[jumps], _flat(following)[jumps], atol=1e-6)
        jumps[jumps] = ~near.all(axis=1)
    if not jumps.any():
        return jumps
    where = f"next_obs is not the following step's obs at {_some(jumps, log.locate)}"
    if log.fields.keys() & {"truncated", "episode"}:
        log.doubt(
            f"{where}, though no episode ends there. If rows are missing or out of order, "
            "start values, episode returns and traces will be wrong"
        )
        return np.zeros_like(jumps)
    log.doubt(f"{where}; an episode counts as cut off there. Add a truncated or episode column")
    return jumps


def _check_splits(log: Log, next_obs: NDArray[Any], cut: Mask) -> None:
    """Warn where an unflagged episode goes on under another label, as after a slip in typing."""
    rows = np.flatnonzero(cut[:-1])
    ends, starts = _flat(next_obs)[rows], _flat(log.fields["obs"])[rows + 1]
    splits = np.zeros_like(cut)
    # Discrete states also recur by chance.
    splits[rows] = (ends == starts).all(axis=1) & (ends % 1 != 0).any(axis=1)
    if splits.any():
        log.doubt(
            f"the next episode starts just where {_episodes(log, splits)} stops with no flag; "
            "if they are one episode, give them one label"
        )


def _restore_integers(log: Log, name: str, *arrays: NDArray[Any]) -> list[NDArray[Any]]:
    """Give a field's arrays one type: integers, if only text or empty cells made them floats."""
    source = log.fields[name]
    dtype = np.result_type(*arrays)
    doubtful = name in log.untyped or source.dtype.kind != "f" or np.isnan(source).any()
    if dtype.kind == "f" and doubtful and log.layout is None and all(map(_whole, arrays)):
        dtype = np.dtype(np.int64)
    return [array.astype(dtype, copy=False) for array in arrays]


def _whole(values: NDArray[Any]) -> bool:
    if values.dtype.kind != "f":
        return True
    return bool((values == np.trunc(values)).all() and float(np.abs(values).max()) < 2**53)


def _flat(values: NDArray[Any]) -> NDArray[Any]:
    return values.reshape(len(values), -1)


def _empty(values: NDArray[Any]) -> Mask:
    if values.dtype.kind != "f":
        return np.zeros(len(values), dtype=bool)
    return np.asarray(np.isnan(_flat(values)).all(axis=1))


def _of_next(mask: Mask) -> Mask:
    return np.append(mask[1:], False)


def _episodes(log: Log, rows: Mask) -> str:
    def name(row: int) -> str:
        if "episode" not in log.fields:
            return f"the episode ending at {log.locate(row)}"
        return f"episode {log.episode_names[log.fields['episode'][row]]} ({log.locate(row)})"

    return _some(rows, name)


def _some(mask: Mask, describe: Callable[[int], str]) -> str:
    rows = np.flatnonzero(mask)
    more = f" and {len(rows) - 5:,} more" if len(rows) > 5 else ""
    return ", ".join(map(describe, rows[:5].tolist())) + more
