"""Rewriting rows by their log's convention, so that each holds the step that leaves it."""

from __future__ import annotations

import numpy as np

from gtd_lpd._arrays import flat
from gtd_lpd._text import quoted
from gtd_lpd.data.logs.columns.names import FLAGS
from gtd_lpd.data.logs.episodes.conventions import trailing
from gtd_lpd.data.logs.episodes.order import label_ends, marked_ends, put_in_order
from gtd_lpd.data.logs.episodes.rows import closing_rows, empty, of_next, refuse_missing
from gtd_lpd.data.logs.log import Log, Mask
from gtd_lpd.data.logs.options import Reading

_OF_THE_ACTION = ("action", "behavior_prob", "behavior_log_prob")


def as_departures(log: Log, reading: Reading) -> Log:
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


def opening_rows(log: Log, reading: Reading) -> Mask:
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


def _up_to_first_flags(log: Log, reading: Reading) -> Log:
    """End each part where a flag comes on and stays on, as robomimic's does at a success."""
    ends, flagged = log.fields["edge"] > 0, log.flag("terminated") | log.flag("done")
    closing = closing_rows(log, reading)
    held = trailing(flagged | closing, ends)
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


def _moved_up(log: Log, reading: Reading) -> Log:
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


def _forget_fillers(log: Log, steps: Mask) -> None:
    """Keep only the words that some step took, since one such as "start" is no action."""
    codes, labels = flat(log.fields["action"]), []
    for column, words in zip(codes.T, log.labels["action"], strict=True):
        if words and steps.any():
            used, column[steps] = np.unique(column[steps], return_inverse=True)
            words = tuple(words[int(code)] for code in used)
        labels.append(words)
    log.labels = log.labels | {"action": tuple(labels)}
