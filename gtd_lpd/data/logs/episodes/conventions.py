"""Finding what a log's rows mean: where its parts end episodes, and which way its actions point."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from gtd_lpd._arrays import flat
from gtd_lpd.data.continuity import jumps
from gtd_lpd.data.logs.columns.names import CLOCKS, FLAGS
from gtd_lpd.data.logs.episodes.order import label_ends, marked_ends, put_in_order
from gtd_lpd.data.logs.episodes.rows import closing_rows, empty
from gtd_lpd.data.logs.episodes.spaces import refuse_measurements
from gtd_lpd.data.logs.log import INNER_EDGE, Log, Mask
from gtd_lpd.data.logs.options import Convention, Reading

_FILLERS = ("start", "reset", "init", "initial", "begin", "-")
_SURE = 3  # first rows with no action, which are more than a slip
_FEW = 0.1  # of the parts; so many may be exceptions to what the rest show


def settle(log: Log, reading: Reading) -> Convention:
    """Return the convention of a log, given all of its rows or its first ones."""
    refuse_measurements(log)
    if reading.one_step:
        if log.previous:
            raise ValueError(
                f"{log.source}: with one_step a row is a whole episode, so nothing led to it; "
                f"name the column as {log.previous[0]}, not prev_{log.previous[0]}"
            )
        return Convention()
    found = Convention(by_part=_parts_are_episodes(log, reading), previous=log.previous)
    if log.previous or "action" not in log.fields:
        return found
    return _with_first_rows(end_parts(log, found), reading, found)


def end_parts(log: Log, convention: Convention) -> Log:
    """Return the log with an episode's end wherever a part ends, if that is its convention."""
    if not convention.by_part:
        return log
    return replace(log, fields=log.fields | {"reset": log.flag("reset") | (log.fields["edge"] > 0)})


def _parts_are_episodes(log: Log, reading: Reading) -> bool:
    """Parts are episodes, unless the log shows episodes that run from one into the next."""
    has, ends = log.fields.keys(), log.fields["edge"] > 0
    files = not (log.fields["edge"] == INNER_EDGE).any()
    if files and (ends.sum() < 2 or has & {"episode", "interrupted", "reset", "seam"}):
        return False
    if "episode" in has:
        return bool(np.array_equal(label_ends(log)[:-1], ends[:-1]))
    if files and reading.rules_out("episode"):
        return False
    part: NDArray[np.intp] = np.cumsum(ends) - ends
    flagged = marked_ends(log) | closing_rows(log, reading) & ~np.roll(ends, 1)
    unflagged_seams = ends & ~flagged & (np.arange(len(log)) < len(log) - 1)
    within = np.unique(part[flagged & ~trailing(flagged, ends)])
    crowded = (np.bincount(part, ~marked_ends(log)) == 0) & (np.bincount(part) > 1)
    if len(within) > _FEW * ends.sum() * (not unflagged_seams.any()) or crowded.mean() > _FEW:
        return False
    # A clock that goes on at its usual pace from one part into the next shows one episode.
    for name in [name for name in CLOCKS if name in has and unflagged_seams.any()]:
        rises = np.diff(flat(log.fields[name])[:, 0], append=np.nan)
        usual = np.nanmax(rises[~ends & ~flagged], initial=0)
        if np.mean((rises[unflagged_seams] > 0) & (rises[unflagged_seams] <= usual)) >= 1 - _FEW:
            return False
        if name == "step":
            return True
    if files and "next_obs" in has and unflagged_seams.any():
        breaks = jumps(log.fields["obs"], log.fields["next_obs"], unflagged_seams)
        return bool(breaks.sum() > _FEW * unflagged_seams.sum())
    return not (files and has & set(FLAGS)) or bool((flagged & ends)[:-1].any())


def trailing(marked: Mask, ends: Mask) -> Mask:
    """Mark the rows from which on every row of their part is marked."""
    gaps, tails = np.cumsum(~marked), np.append(np.flatnonzero(ends), len(ends) - 1)
    return np.asarray(marked & (gaps == gaps[tails[np.cumsum(ends) - ends]]))


def _with_first_rows(log: Log, reading: Reading, found: Convention) -> Convention:
    """See whether every episode begins with a row that lacks an action, a reward or both."""
    fillers = "next_obs" not in log.fields and _fillers(log) & (log.fields["reward"] == 0)
    if not (fillers | empty(log.fields["action"]) | empty(log.fields["reward"])).any():
        return found
    log = put_in_order(log[:], reading)
    rewards, no_action = log.fields["reward"], empty(log.fields["action"])
    no_reward, first = empty(rewards), np.roll(label_ends(log) | log.flag("reset"), 1)
    if "episode" not in log.fields:
        # After a flag, an empty row begins an episode if the log's first row is one too.
        first |= np.roll(marked_ends(log), 1) & (no_action[0] | ~no_action)
    unpaid = bool((no_reward | (rewards == 0))[first].all())
    if "next_obs" in log.fields:
        obs, after = flat(log.fields["obs"]), flat(log.fields["next_obs"])
        starts = np.roll(obs, -1, axis=0)
        repeated = (obs == starts).all(axis=1) | (empty(obs) & (after == starts).all(axis=1))
        return replace(found, opening=unpaid and bool((no_action & repeated)[first].all()))
    if no_action[first].all():
        if no_reward.any() and not no_reward[first].any():
            return replace(found, previous=("action",))
        doubtful = bool(first.sum() < _SURE and not no_reward[first].all())
        return replace(found, previous=("action", "reward"), guessed=doubtful) if unpaid else found
    if no_reward[first].all() and no_action.any() and not no_action[first].any():
        return replace(found, previous=("reward",))
    only_first = 1 < first.sum() < len(log) and np.array_equal(_fillers(log), first)
    if only_first and (rewards[first] == 0).all() and "action" not in reading.columns:
        return replace(found, previous=("action", "reward"), guessed=True)
    return found


def _fillers(log: Log) -> Mask:
    """Mark the actions that are hardly actions: "start", -1 among numbered ones, or all zeros."""
    actions, words = flat(log.fields["action"]), log.labels.get("action", [None])[0]
    if words:
        return np.isin(actions[:, 0], [i for i, w in enumerate(words) if w.lower() in _FILLERS])
    numbered = actions.shape[1] == 1 and not (actions % 1 > 0).any()
    return np.asarray(actions[:, 0] == -1 if numbered else ~actions.any(axis=1))
