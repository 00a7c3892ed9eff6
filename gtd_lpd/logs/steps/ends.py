"""Where and how a log's episodes end."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from gtd_lpd._arrays import flat
from gtd_lpd._text import quoted
from gtd_lpd.data.continuity import Mask, fingerprints, jumps
from gtd_lpd.logs.options import Reading
from gtd_lpd.logs.raw import RawLog
from gtd_lpd.logs.steps.conventions import opening_rows
from gtd_lpd.logs.steps.order import label_ends, marked_ends
from gtd_lpd.logs.steps.rows import closing_rows, of_next, padded_rows, refuse_missing

# Any of these shows an end that is no termination.
_BOUNDARIES = {"truncated", "episode", "is_first", "is_last", "reset"}
_SHORTEST_TIME_LIMIT = 50  # steps, as in Gymnasium's Reacher


def flags(log: RawLog, reading: Reading) -> tuple[Mask, Mask]:
    """Return (terminated, truncated) from whichever flags the log has."""
    has = log.fields.keys()
    terminated, truncated, done = map(log.flag, ("terminated", "truncated", "done"))
    if {"done", "terminated", "truncated"} <= has:
        log.refuse("done", done & ~terminated & ~truncated, "is set, but neither other flag is")
    elif {"done", "terminated"} <= has:
        truncated = done & ~terminated
    elif "done" in has:
        terminated = done & ~truncated
        if "truncated" not in has and not reading.rules_out("truncated"):
            name = log.headers["done"][0]
            log.doubt(
                "flags",
                f"with only {quoted(name)}, time limits cannot be told from termination, so every "
                "episode's end counts as termination. Add a truncated column or, if there was no "
                f"time limit, pass columns={{'terminated': {name!r}}}",
            )
    elif "terminated" not in has:
        if reading.last_row and not has & {*_BOUNDARIES, "next_obs", "closing"}:
            raise ValueError(
                f"{log.source}: last_row needs to know where episodes end; name the column that "
                "labels them with columns={'episode': ...}"
            )
        if not (reading.last_row or reading.rules_out("terminated")):
            log.doubt(
                "flags",
                "there is no terminated or done column, so no episode counts as terminated. Name "
                "it with the columns option, or pass last_row='terminated' if every episode ends "
                "on its last row, or columns={'terminated': None}",
            )
    elif not has & {*_BOUNDARIES, "next_obs"} and not reading.rules_out("truncated"):
        log.doubt(
            "flags",
            "with no truncated, episode or next_obs column, an episode cut off by a time limit "
            "runs on into the next. Add one or, if none was cut off, pass "
            "columns={'truncated': None}",
        )
    elif "reset" in has and not has & {"truncated", "is_first"}:
        _check_time_limit(log, reading, terminated)
    return terminated, truncated


def _check_time_limit(log: RawLog, reading: Reading, terminated: Mask) -> None:
    """Warn of one flag an episode, as imitation has, that seems to be set by a time limit."""
    tails = np.flatnonzero(log.flag("reset"))
    lengths, name = np.diff(tails, prepend=-1), log.headers["terminated"][0]
    longest = terminated[tails] & (lengths == lengths.max(initial=_SHORTEST_TIME_LIMIT))
    if longest.sum() > 1 and not reading.columns.keys() & {"terminated", "truncated"}:
        log.doubt(
            "flags",
            f"{quoted(name)} counts as termination, but the longest episodes all have "
            f"{lengths.max()} steps, as at a time limit. If it is one, pass "
            f"columns={{'truncated': {name!r}}}, and if not, columns={{'terminated': {name!r}}}",
        )


def resets(log: RawLog) -> Mask:
    """Mark the rows that the log says an episode finished on, without saying how."""
    followed = of_next(log.flag("is_first")) & ~label_ends(log) & ~log.flag("seam")
    return followed | log.flag("is_last") | log.flag("reset")


def last_rows(log: RawLog, closing: Mask, flagged: Mask) -> Mask:
    """Mark the row that ends each episode, which is the closing row where there is one."""
    outer = label_ends(log) | log.flag("seam")
    # An RLDS episode may be over before its first step.
    stray = closing & np.roll(outer | closing, 1) & ~log.flag("is_last")
    # A reward of 0 is too weak a sign to end an episode by.
    doubtful = bool(log.fields.keys() & _BOUNDARIES) | (log.fields["reward"] == 0)
    stray |= closing & doubtful & ~(outer | flagged | np.roll(flagged, 1) | log.flag("closing"))
    refuse_missing(log, "action" if "action" in log.fields else "reward", stray)
    last = outer | closing | (flagged & ~of_next(closing))
    if "episode" in log.fields and (last & ~outer).any():
        log.doubt(
            "more rows",
            f"there are more rows after the end of {log.episodes(last & ~outer)}; "
            "they count as new episodes",
        )
    return last


def episode_starts(log: RawLog, reading: Reading) -> Mask:
    """Mark the rows that surely begin an episode, going by each and the row before it alone."""
    if reading.one_step:
        return np.arange(len(log)) > 0
    if "episode" in log.fields:
        return np.append(False, label_ends(log)[:-1])
    if reading.convention.by_part:
        return np.append(False, log.flag("reset")[:-1])
    if reading.convention.previous:
        return np.append(False, opening_rows(log, reading)[1:])
    closing = closing_rows(log, reading)
    return np.append(False, ((marked_ends(log) | closing) & ~of_next(closing))[:-1])


def check_padded_rewards(log: RawLog, reading: Reading, last: Mask) -> None:
    """Warn if the rewards on RLDS's last rows, which are dropped, look like real ones."""
    rewards, padded = log.fields["reward"], padded_rows(log, reading)
    dropped, opening = rewards[padded & (rewards == rewards)], rewards[np.roll(last, 1)]
    if len(dropped) and (np.ptp(dropped) or (dropped[0] and not opening.any())):
        log.doubt(
            "padded rewards",
            f"the rows with {quoted(log.headers['is_last'][0])} set count as final observations, "
            "as in RLDS, so their rewards are dropped, though they look real. If such a row is a "
            "step, pass last_row='terminated'; if a row has the reward for arriving, pass "
            f"columns={{'prev_reward': {log.headers['reward'][0]!r}}}",
        )


def find_jumps(log: RawLog, next_obs: NDArray[Any], goes_on: Mask) -> Mask:
    """Warn where a step does not start from the last one's end; return the ends that implies."""
    found = jumps(log.fields["obs"], next_obs, goes_on)
    if not found.any():
        return found
    where = f"next_obs is not the following step's obs at {log.some(found)}"
    if log.fields.keys() & _BOUNDARIES:
        log.doubt(
            "jumps",
            f"{where}, though no episode ends there. If rows are missing or out of order, "
            "start values, episode returns and traces will be wrong",
        )
        return np.zeros_like(found)
    advice = "an episode counts as cut off there. Add a truncated or episode column"
    log.doubt("jumps", f"{where}; {advice}")
    return found


def jumps_between_files(log: RawLog, next_obs: NDArray[Any], goes_on: Mask) -> Mask:
    """Mark where one file's last step is not continued by the next file's first."""
    found = jumps(log.fields["obs"], next_obs, goes_on)
    rows = np.flatnonzero(found)
    found[rows] = [log.origins[row].name != log.origins[row + 1].name for row in rows]
    return found


def check_splits(log: RawLog, next_obs: NDArray[Any], cut: Mask) -> None:
    """Warn where an unflagged episode goes on under another label, as after a slip in typing."""
    rows, obs, splits = np.flatnonzero(cut[:-1]), flat(log.fields["obs"]), np.zeros_like(cut)
    splits[rows] = (flat(next_obs)[rows] == obs[rows + 1]).all(axis=1)
    # If most do, a continuing task was cut in pieces. If states recur, this one may by chance.
    few = 0 < splits.sum() <= max(len(rows) // 2, 1)
    if few and len(np.unique(fingerprints(obs))) == len(obs):
        log.doubt(
            "splits",
            f"the next episode starts just where {log.episodes(splits)} stops with no flag; "
            "if they are one episode, give them one label",
        )
