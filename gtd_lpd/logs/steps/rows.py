"""Checking a log's rows, and telling its steps from the rows that only close an episode."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from gtd_lpd._arrays import flat
from gtd_lpd.data.continuity import Mask
from gtd_lpd.data.names import FLAGS, VECTORS
from gtd_lpd.data.transitions import MAX_PROBABILITY
from gtd_lpd.logs.options import Reading
from gtd_lpd.logs.raw import RawLog
from gtd_lpd.logs.steps.order import label_ends, marked_ends

_WAY_FORWARD = {
    "obs": "; fill it in, as with the episode's last measurement, or leave the column out with "
    "the columns option",
    "reward": "; write 0 if the step earned nothing",
    "action": "; fill it in or, for the logged policy's value, pass columns={{'action': None}}",
}
_WAY_FORWARD["next_obs"] = _WAY_FORWARD["obs"]
_WAY_FORWARD |= dict.fromkeys(
    ("behavior_prob", "behavior_log_prob"),
    "; fill it in or, to do without, pass columns={{'behavior_prob': None}}",
)


def check_shapes(log: RawLog) -> None:
    """Give every field but the vectors one number a row, and next_obs the shape of obs."""
    if "obs" not in log.fields:
        log.remarks["obs"] = "There are no observations, so every step has the same one, 0."
    obs = log.fields.setdefault("obs", np.zeros(len(log), np.int64))
    for name, values in log.fields.items():
        if name in VECTORS and values[0].size == 0:
            raise log.error(0, log.headers.get(name, [name])[0], "holds no numbers")
        if name not in (*VECTORS, "timestamp", "episode"):
            if values[0].size != 1:
                raise log.error(0, log.headers[name][0], f"holds {values[0].size} numbers, not 1")
            log.fields[name] = values.reshape(-1)
    if (next_obs := log.fields.get("next_obs")) is not None and next_obs.shape != obs.shape:
        if empty(next_obs).all():
            next_obs = np.full(obs.shape, np.nan)
        elif not next_obs.size == obs.size == len(obs):
            raise ValueError(
                f"{log.source}: obs (from {log.headers['obs'][0]!r}) has shape {obs.shape[1:]}, "
                f"but next_obs (from {log.headers['next_obs'][0]!r}) has {next_obs.shape[1:]}"
            )
        log.fields["next_obs"] = next_obs.reshape(obs.shape)


def closing_rows(log: RawLog, reading: Reading) -> Mask:
    """Mark the rows with an observation and no step: where an episode's last step led."""
    fields = log.fields
    if "closing" in fields:
        return fields["closing"]
    if reading.one_step or (reading.last_row and "action" not in fields):
        return np.zeros(len(log), dtype=bool)
    # Beside an empty action, a reward of 0 is only a filler.
    closing = empty(fields["action" if "action" in fields else "reward"])
    if closing.any():
        closing &= empty(fields["reward"]) | (fields["reward"] == 0)
        closing &= empty(fields["next_obs"]) if "next_obs" in fields else True
    return closing | padded_rows(log, reading)


def padded_rows(log: RawLog, reading: Reading) -> Mask:
    """Mark the last rows of RLDS, whose action and reward are only there to fill them."""
    padded = not (log.fields.keys() & {"next_obs", "closing"} or reading.last_row)
    return log.flag("is_last") & padded


def check_values(log: RawLog, closing: Mask) -> None:
    """Refuse the first cell that is missing or out of its range."""
    for name, values in log.fields.items():
        if name == "timestamp":
            continue
        if values.dtype.kind == "f" and not np.isfinite(values).all():
            excused = closing & (name != "obs") | (name == "next_obs" and empty(values))
            excused = excused.reshape(-1, *[1] * (values.ndim - 1))
            refuse_missing(log, name, np.isnan(values) & ~excused | np.isinf(values))
        if name in FLAGS and values.dtype != bool:
            bad = (values != 0) & (values != 1) & ~np.isnan(values)
            log.refuse(name, bad, "must be true, false, 1 or 0, got {:g}")
        if name == "behavior_prob":
            bad = (values <= 0) & ~closing
            log.refuse(name, bad, "must be above 0, since the action was taken, got {:g}")


def refuse_missing(log: RawLog, name: str, bad: Mask) -> None:
    """Raise for the first of these cells, with advice that is safe to follow there."""
    if not bad.any():
        return
    if bad.shape == log.fields[name].shape:
        log.refuse(name, bad & np.isinf(log.fields[name]), "must be finite, got {}")
    row, advice = int(flat(bad).any(axis=1).argmax()), _WAY_FORWARD.get(name, "")
    # At an episode's edge, filling the cell in would hide that the log is shifted by a row.
    edges = label_ends(log) | marked_ends(log)
    if name in ("action", "reward") and edges[row - 1]:
        named = {f"prev_{f}": log.headers[f][0] for f in ("action", "reward") if f in log.fields}
        shown = str(named).replace("{", "{{").replace("}", "}}")
        advice = (
            " on an episode's first row. If a row holds what led to its observation, pass "
            f"columns={shown}, or just the one that did. If not, {advice[2:]}"
        )
    elif name == "action" and edges[row] and "next_obs" not in log.fields:
        advice = (
            " on an episode's last row, which has a reward. If rewards are for arriving, pass "
            f"columns={{{{'prev_reward': {log.headers['reward'][0]!r}}}}}. If not, {advice[2:]}"
        )
    log.refuse(name, bad, "is empty or NaN" + advice)


def probabilities(log: RawLog, steps: Mask, *, discrete: bool) -> NDArray[Any] | None:
    """Return the logged probability of each of these steps' actions."""
    if (logged := log.fields.get("behavior_prob")) is not None:
        problem = "{:g} is not a probability, which for a discrete action is at most 1"
        log.refuse("behavior_prob", steps & discrete & (logged > MAX_PROBABILITY), problem)
        return np.asarray(logged[steps])
    if (logs := log.fields.get("behavior_log_prob")) is None:
        return None
    with np.errstate(over="ignore"):
        values = np.exp(logs[steps].astype(np.float64))
    if discrete:
        problem = (
            "{:g} is not the logarithm of a probability; to leave the column out, pass "
            "columns={{'behavior_log_prob': None}}"
        )
        log.refuse("behavior_log_prob", steps & (logs > np.log(MAX_PROBABILITY)), problem)
    return values if np.isfinite(values).all() and values.all() else None


def empty(values: NDArray[Any]) -> Mask:
    """Mark the rows that have no value at all."""
    if values.dtype.kind != "f":
        return np.zeros(len(values), dtype=bool)
    found = np.isnan(flat(values)[:, 0])
    found[found] = np.isnan(flat(values)[found]).all(axis=1)
    return found


def of_next(mask: Mask) -> Mask:
    """Return each row's successor's mark."""
    return np.append(mask[1:], False)
