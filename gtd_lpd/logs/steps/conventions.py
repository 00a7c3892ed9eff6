"""What a log's rows mean: where its parts end episodes, and which way its actions point.

`settle` finds that once. `as_departures` then rewrites any rows, so that each holds the step that
leaves its observation.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from gtd_lpd._arrays import flat
from gtd_lpd._text import quoted
from gtd_lpd.data.continuity import Mask, jumps
from gtd_lpd.data.names import CLOCKS, FLAGS
from gtd_lpd.logs.options import Convention, Reading
from gtd_lpd.logs.raw import INNER_EDGE, RawLog
from gtd_lpd.logs.steps.order import label_ends, marked_ends, put_in_order
from gtd_lpd.logs.steps.rows import closing_rows, empty, of_next, refuse_missing
from gtd_lpd.logs.steps.spaces import refuse_measurements

_FILLERS = ("start", "reset", "init", "initial", "begin", "-")
_SURE = 3  # first rows with no action, which are more than a slip
_FEW = 0.1  # of the parts; so many may be exceptions to what the rest show

_OF_THE_ACTION = ("action", "behavior_prob", "behavior_log_prob")


def settle(log: RawLog, reading: Reading) -> Convention:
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


def end_parts(log: RawLog, convention: Convention) -> RawLog:
    """Return the log with an episode's end wherever a part ends, if that is its convention."""
    if not convention.by_part:
        return log
    return replace(log, fields=log.fields | {"reset": log.flag("reset") | (log.fields["edge"] > 0)})


def _parts_are_episodes(log: RawLog, reading: Reading) -> bool:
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
    within = np.unique(part[flagged & ~_trailing(flagged, ends)])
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


def _trailing(marked: Mask, ends: Mask) -> Mask:
    """Mark the rows from which on every row of their part is marked."""
    gaps, tails = np.cumsum(~marked), np.append(np.flatnonzero(ends), len(ends) - 1)
    return np.asarray(marked & (gaps == gaps[tails[np.cumsum(ends) - ends]]))


def _with_first_rows(log: RawLog, reading: Reading, found: Convention) -> Convention:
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


def _fillers(log: RawLog) -> Mask:
    """Mark the actions that are hardly actions: "start", -1 among numbered ones, or all zeros."""
    actions, words = flat(log.fields["action"]), log.labels.get("action", [None])[0]
    if words:
        return np.isin(actions[:, 0], [i for i, w in enumerate(words) if w.lower() in _FILLERS])
    numbered = actions.shape[1] == 1 and not (actions % 1 > 0).any()
    return np.asarray(actions[:, 0] == -1 if numbered else ~actions.any(axis=1))


def as_departures(log: RawLog, reading: Reading) -> RawLog:
    """Return the rows in the usual convention. There may be none left."""
    convention = reading.convention
    if convention.by_part:
        log.remarks["parts"] = "Each file, group or row of lists is one episode."
        log = log if "episode" in log.fields else _up_to_first_flags(log, reading)
    if convention.opening:
        log.remarks["opening"] = "The empty row that begins each episode is no step."
        paid = np.abs(log.fields["reward"]) > 0
        blank = empty(log.fields["action"]) & ~paid & ~marked_ends(log)
        if "is_first" in log.fields:
            log.fields["is_first"] = log.flag("is_first") | np.roll(log.flag("is_first") & blank, 1)
        log = log[~blank]
    return _moved_up(put_in_order(log, reading), reading) if convention.previous else log


def opening_rows(log: RawLog, reading: Reading) -> Mask:
    """Mark where episodes begin if rows hold what led to them, going by each and the row before."""
    previous = reading.convention.previous
    ends = marked_ends(log)
    if "action" in log.fields and "action" not in previous:
        ends &= ~of_next(empty(log.fields["action"]))  # The last reward is still to come.
    first = np.roll(ends | label_ends(log), 1)
    # With nothing else to show an episode that was cut off, an empty row does.
    if not log.fields.keys() & {"episode", "is_first", "reset"}:
        first |= np.all([empty(log.fields[name]) for name in previous], axis=0)
    return first


def _up_to_first_flags(log: RawLog, reading: Reading) -> RawLog:
    """End each part where a flag comes on and stays on, as robomimic's does at a success."""
    ends, flagged = log.fields["edge"] > 0, log.flag("terminated") | log.flag("done")
    closing = closing_rows(log, reading)
    held = _trailing(flagged | closing, ends)
    if (inner := flagged & ~held).any():
        log.doubt(
            "more rows",
            f"there are more rows after the end of {log.episodes(inner)}; "
            "they count as new episodes",
        )
    after = held & np.roll(flagged & held & ~ends, 1) & ~closing
    if not after.any():
        return log
    last = of_next(after) & ~after
    log.doubt(
        "held",
        f"the flag stays set after the end of {log.episodes(last)}, and those later rows were "
        "dropped. If they count, pass columns={'terminated': None, 'done': None} with last_row",
    )
    log.fields["reset"] = log.flag("reset") | last
    return log[~after]


def _moved_up(log: RawLog, reading: Reading) -> RawLog:
    """Give each row the next one's action or reward. An episode's last row then only closes it."""
    previous, fields = reading.convention.previous, log.fields
    first = opening_rows(log, reading)
    last = np.roll(first, -1)
    columns = " and ".join(quoted(log.headers[name][0]) for name in previous)
    log.remarks["previous"] = f"A row's {' and '.join(previous)} led to its observation."
    if reading.convention.guessed:
        named = ", ".join(f"'prev_{name}': {log.headers[name][0]!r}" for name in previous)
        log.doubt(
            "fillers",
            f"each episode's first row seems to hold only fillers in {columns}, so a row's action "
            f"and reward count as having led to its observation. If so, pass columns={{{named}}}; "
            f"if not, columns={{'action': {log.headers['action'][0]!r}}}",
        )
    rewards = np.nan_to_num(fields["reward"])
    if (lost := (first if "reward" in previous else last) & (rewards != 0)).any():
        log.doubt(
            "lost rewards",
            f"dropped the reward at {log.some(lost)}, as the log has only half of that step. Add "
            + (
                "a row before it with the observation that the step began at"
                if "reward" in previous
                else "a row after it, or if it is for arriving, name its column as prev_reward"
            ),
        )
    moved = [*(_OF_THE_ACTION if "action" in previous else ()), *previous]
    for name in fields.keys() & moved:
        gaps = ~np.isfinite(flat(fields[name])) & ~first[:, None]
        refuse_missing(log, name, gaps.reshape(fields[name].shape))
        fields[name] = np.roll(fields[name], -1, axis=0)
    for name in fields.keys() & FLAGS:
        fields[name] = np.where(first & (fields[name] != fields[name]), 0, fields[name])
    if "action" in previous and "action" in log.labels:
        _forget_fillers(log, ~last)
    fields["closing"] = last
    return log[~(first & last)]


def _forget_fillers(log: RawLog, steps: Mask) -> None:
    """Keep only the words that some step took, since one such as "start" is no action."""
    codes, labels = flat(log.fields["action"]), []
    for column, words in zip(codes.T, log.labels["action"], strict=True):
        if words and steps.any():
            used, column[steps] = np.unique(column[steps], return_inverse=True)
            words = tuple(words[int(code)] for code in used)
        labels.append(words)
    log.labels = log.labels | {"action": tuple(labels)}
