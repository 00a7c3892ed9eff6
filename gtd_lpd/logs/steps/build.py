"""From the rows of a log to transitions, none of which crosses from one episode to the next."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from gtd_lpd.data.continuity import Mask
from gtd_lpd.data.description import Account
from gtd_lpd.data.names import FLAGS
from gtd_lpd.data.transitions import Transitions
from gtd_lpd.logs.options import Reading
from gtd_lpd.logs.raw import RawLog
from gtd_lpd.logs.steps import censoring, ends
from gtd_lpd.logs.steps.conventions import as_departures
from gtd_lpd.logs.steps.order import check_step_numbers, put_in_order
from gtd_lpd.logs.steps.rows import check_values, closing_rows, empty, of_next, probabilities
from gtd_lpd.logs.steps.spaces import find_layout, share_labels
from gtd_lpd.logs.steps.unused import check_unused_flags, check_unused_probabilities

_ADD_NEXT = "Add next_obs, or a final row with only that observation"


def to_transitions(log: RawLog, reading: Reading) -> tuple[Transitions | None, dict[str, str]]:
    """Check some whole episodes' rows. Return their steps, if any, and the warnings by kind."""
    share_labels(log)
    if reading.one_step:
        _end_every_row(log)
    if not len(log := as_departures(log, reading)):
        return None, log.doubts
    check_values(log, closing_rows(log, reading))
    log = put_in_order(log, reading)
    closing, reset = closing_rows(log, reading), ends.resets(log)
    terminated, truncated = ends.flags(log, reading)
    last = ends.last_rows(log, closing, terminated | truncated | reset)
    ends.check_padded_rewards(log, reading, last)
    known = [terminated, truncated, terminated | truncated, np.roll(last, 1)]
    check_unused_flags(log, reading, known, last | of_next(closing))
    next_obs, unknown = _next_obs(log, closing, last)

    # From here on, `last` marks an episode's last step, and a closing row is spent.
    closed = of_next(closing) & ~last
    terminated, truncated, reset = (f | closed & of_next(f) for f in (terminated, truncated, reset))
    last = (last | closed) & ~closing
    interrupted = log.flag("interrupted")

    # A log that marks its own interruptions, as a saved one does, needs none found for it.
    if "interrupted" in log.fields and "episode" not in log.fields:
        unflagged = ends.jumps_between_files(log, next_obs, ~last & ~closing) | reset
    else:
        last |= ends.find_jumps(log, next_obs, ~last & ~closing)
        unflagged = last.copy()
    unflagged &= ~(terminated | truncated | interrupted)
    # An env's last row in a buffer is in the middle of an episode.
    finished = unflagged & (reset | (bool(reading.last_row) & ~log.flag("seam")))
    (terminated if reading.last_row == "terminated" else truncated)[finished] = True
    interrupted |= unflagged & ~finished
    ends.check_splits(log, next_obs, unflagged & ~finished & ~unknown & ~closed)

    lacking, donors = unknown & ~terminated & ~closing, ~(unknown | terminated | closing)
    if censoring.biases(log, lacking, terminated, donors, kept=bool(reading.last_row)):
        next_obs = censoring.borrowed(log, next_obs, lacking, donors)
        log.doubt(
            "dropped",
            f"the observation that the last step of {log.episodes(lacking)} led to is not in the "
            f"log, so it is taken from the most similar step that went on. {_ADD_NEXT}",
        )
        lacking[:] = False
    dropped = _lacking_next_obs(log, reading, lacking, interrupted)
    # The step before a dropped one ends the episode in its place.
    truncated |= of_next(dropped) & ~last
    interrupted |= of_next(dropped & interrupted) & ~last
    truncated |= interrupted & ~terminated
    keep = ~(dropped | closing)
    if not keep.any():
        return None, log.doubts
    flags = {"terminated": terminated, "truncated": truncated, "interrupted": interrupted}
    return _kept_steps(log, reading, keep, next_obs, flags), log.doubts


def _end_every_row(log: RawLog) -> None:
    for name in (*FLAGS, "episode", "step", "timestamp"):
        log.fields.pop(name, None)
    log.fields |= {"terminated": np.ones(len(log), bool), "truncated": np.zeros(len(log), bool)}


def _next_obs(log: RawLog, closing: Mask, last: Mask) -> tuple[NDArray[Any], Mask]:
    """Return where each step led, and which steps do not say; those get their own obs."""
    obs, logged = log.fields["obs"], log.fields.get("next_obs")
    if logged is None:
        check_step_numbers(log, ~last, closing)
        return obs[np.arange(len(obs)) + ~last], last.copy()
    missing = empty(logged)
    log.refuse(
        "next_obs",
        missing & ~last & ~of_next(closing),
        "is empty or NaN; fill it in, or pass columns={{'next_obs': None}} to use the next row",
    )
    if missing.any():
        logged = logged.copy()
        logged[missing] = obs[np.flatnonzero(missing) + ~last[missing]]
    return logged, missing & last


def _lacking_next_obs(log: RawLog, reading: Reading, lacking: Mask, interrupted: Mask) -> Mask:
    """Warn of the last steps that lead nobody knows where, and return those to drop."""
    kept = lacking & ~interrupted & bool(reading.last_row)
    if kept.any():
        log.doubt(
            "kept",
            f"the observation that the last step of {log.episodes(kept)} led to is not in the "
            f"log, so the step's own stands in for it. {_ADD_NEXT}",
        )
    if (dropped := lacking & ~kept).any():
        log.doubt(
            "dropped",
            f"dropped the last step of {log.episodes(dropped)}, with its reward: the observation "
            f"it led to is not in the log. {_ADD_NEXT}",
        )
    return dropped


def _kept_steps(
    log: RawLog, reading: Reading, keep: Mask, next_obs: NDArray[Any], flags: dict[str, Mask]
) -> Transitions:
    rows: Any = slice(None) if keep.all() else keep
    layout, (obs, next_obs) = find_layout(log, "obs", log.fields["obs"][rows], next_obs[rows])
    action_layout, actions, discrete = None, None, False
    if "action" in log.fields:
        action_layout, (actions,) = find_layout(log, "action", log.fields["action"][rows])
        discrete = bool(action_layout.discrete.all())
    prob = probabilities(log, keep, discrete=discrete)
    # Only discrete actions have a use for one.
    if prob is None and actions is not None and not (actions % 1 != 0).any():
        check_unused_probabilities(log, reading)
    try:
        return Transitions(
            obs=obs,
            actions=actions,
            rewards=log.fields["reward"][rows],
            next_obs=next_obs,
            terminated=flags["terminated"][keep],
            truncated=flags["truncated"][keep],
            behavior_prob=prob,
            interrupted=flags["interrupted"][keep],
            layout=layout,
            action_layout=action_layout,
            _spare={name: values[rows] for name, values in log.spare.items()},
            _account=_account(log),
        )
    except (TypeError, ValueError) as error:
        raise ValueError(f"{log.source} is damaged: {error}") from None


def _account(log: RawLog) -> Account:
    previous = "previous" in log.remarks
    columns = {name: tuple(dict.fromkeys(names)) for name, names in log.headers.items()}
    columns = {name: names for name, names in columns.items() if name in log.fields}
    remarks = list(log.remarks.values())
    if "next_obs" not in log.fields and not (previous or log.flag("terminated").all()):
        remarks.append("A step leads to the observation in the next row.")
    labelled = "episode" in log.fields and "more rows" not in log.doubts
    return Account(
        log.source, columns, log.ignored, tuple(remarks), labelled or "parts" in log.remarks
    )
