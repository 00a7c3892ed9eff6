"""Putting a log's rows in order: each episode's together, and by step or time within it."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from gtd_lpd._arrays import flat
from gtd_lpd._text import quoted
from gtd_lpd.data.continuity import Mask, jumps
from gtd_lpd.data.names import CLOCKS, split_name
from gtd_lpd.logs.options import Reading
from gtd_lpd.logs.raw import RawLog

_ENDS = ("terminated", "truncated", "done", "interrupted", "is_last", "reset", "seam")


def label_ends(log: RawLog) -> Mask:
    """Mark each row that the next does not share an episode label with."""
    if (labels := log.fields.get("episode")) is None:
        return np.arange(len(log)) == len(log) - 1
    return np.append(labels[1:] != labels[:-1], True)


def marked_ends(log: RawLog) -> Mask:
    """Mark the rows at which any flag ends an episode."""
    ends = np.append(log.flag("is_first")[1:], False)
    return np.asarray(np.any([ends, *map(log.flag, _ENDS)], axis=0))


def put_in_order(log: RawLog, reading: Reading) -> RawLog:
    """Group the episodes, in order of first appearance, and sort each by its clock."""
    numbers = np.zeros(len(log), dtype=np.int64)
    if "episode" in log.fields:
        tails, seen = np.flatnonzero(label_ends(log)), dict[Any, int]()
        runs = [
            seen.setdefault(label, len(seen)) for label in log.fields["episode"][tails].tolist()
        ]
        numbers = np.repeat(runs, np.diff(tails, prepend=-1))
        if len(seen) < len(runs):
            order = np.argsort(numbers, kind="stable")
            log, numbers = log[order], numbers[order]
            _check_reused_labels(log, numbers, order)
    # With no label, a step number that falls back is more likely an end that no flag marks.
    clocks = CLOCKS if "episode" in log.fields else ("timestamp",)
    name = next((name for name in clocks if name in log.fields), None)
    return log if name is None else _by_clock(log, name, numbers, reading)


def _check_reused_labels(log: RawLog, numbers: NDArray[Any], order: NDArray[Any]) -> None:
    """Warn where files that each count from 0 would have their episodes joined unseen."""
    if log.fields.keys() & {"next_obs", *CLOCKS}:
        return
    rows = np.flatnonzero((np.diff(numbers) == 0) & (np.diff(order) > 1) & ~marked_ends(log)[:-1])
    rows = rows[log.origins[rows] != log.origins[rows + 1]]
    rows = rows[[log.origins[row].name != log.origins[row + 1].name for row in rows]]
    if len(rows):
        log.doubt(
            "reused labels",
            f"the label of {log.episodes(np.isin(np.arange(len(log)), rows))} comes again in a "
            "later file, and counts as the same episode. If each file has its own labels, read "
            "the files one by one and join them with Transitions.concatenate",
        )


def _by_clock(log: RawLog, name: str, numbers: NDArray[Any], reading: Reading) -> RawLog:
    column, same = log.headers[name][0], np.diff(numbers) == 0
    way_out = f"pass columns={{{name!r}: None}}"
    # Dates such as 01/02/2024 come in two readings, day first and month first.
    readings = [clock for clock in flat(log.fields[name]).T if (clock == clock).all()]
    falls = [same & (clock[1:] < clock[:-1]) for clock in readings]
    if not readings and name == "timestamp" and "next_obs" not in log.fields:
        log.doubt(
            "clock",
            f"not all of {quoted(column)} can be read as times, so the rows are taken in the "
            "order they have. Write them as in 2024-12-31 23:59 or, if that order is right, "
            + way_out,
        )
    if not readings or not all(fall.any() for fall in falls):
        return log
    orders = [np.lexsort((clock, numbers)) for clock in readings]
    ordered, clock = log[orders[0]], readings[0][orders[0]]
    gain = _faults(log) - _faults(ordered)
    restarts = not (falls[0] & ~marked_ends(log)[:-1]).any()
    if gain < 0 or (gain == 0 and (restarts or "next_obs" in log.fields)):
        return log
    if (ties := same & (clock[1:] == clock[:-1])).any():
        if name == "step" or restarts:
            return log  # The checks of the episodes say what is wrong with it.
        problem = "is out of order, and shared with another row, so it cannot order them"
        raise ordered.error(int(ties.argmax()), column, f"{problem}; sort the rows, and {way_out}")
    if not np.array_equal(orders[0], orders[-1]):
        problem = "the order depends on whether days or months come first; write 2024-12-31"
        raise log.error(int(falls[0].argmax()) + 1, column, problem)
    if gain == 0 and name not in reading.columns and split_name(column)[0] == "time":
        ordered.doubt(
            "clock",
            f"the rows were sorted by {quoted(column)}. If that is a duration, {way_out}; if not, "
            f"pass columns={{'timestamp': {column!r}}}",
        )
    return ordered


def _faults(log: RawLog) -> int:
    """Count the signs that the rows are out of order."""
    inner, flagged = ~label_ends(log), marked_ends(log)
    count = (inner & flagged).sum() if "episode" in log.fields else 0
    if "next_obs" in log.fields:
        count += jumps(log.fields["obs"], log.fields["next_obs"], inner & ~flagged).sum()
    return int(count)


def check_step_numbers(log: RawLog, goes_on: Mask, closing: Mask) -> None:
    """Where the steps are numbered, check that the next row really is the next step."""
    if "step" not in log.fields:
        return
    rise = np.diff(log.fields["step"].astype(np.float64), prepend=np.nan)
    follows = np.roll(goes_on, 1) & ~closing
    log.refuse(
        "step",
        follows & (rise <= 0),
        "{:g} does not come after the step before. Give each episode a label of its own, or mark "
        "its end, or pass columns={{'step': None}} if this column does not count steps",
    )
    skips = follows & (rise > 1)
    if skips.any() and (rise[follows] == 1).any():
        log.doubt(
            "skips",
            f"{quoted(log.headers['step'][0])} skips at {log.some(skips)}; if rows are missing, "
            "the steps before them get the wrong next observation",
        )
