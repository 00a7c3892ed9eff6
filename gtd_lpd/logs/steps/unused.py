"""Naming the columns that were not read, but look as if they should have been."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gtd_lpd._text import quoted
from gtd_lpd.data.continuity import Mask
from gtd_lpd.data.names import suggests
from gtd_lpd.logs.options import Reading
from gtd_lpd.logs.raw import NO, YES, RawLog

_ROUNDING = 0.02  # of a sum of probabilities that are written with two digits


def check_unused_flags(log: RawLog, reading: Reading, known: Sequence[Mask], ended: Mask) -> None:
    """Warn of a column of flags that says something that the `known` ones do not."""
    if reading.one_step or reading.rules_out("terminated", "truncated", "done"):
        return
    for name, values in _suggesting(log, reading, "flag"):
        marks = np.nan_to_num(values) != 0
        if len(np.unique(values[marks])) != 1:
            continue
        if not 0 < values[marks][0] <= 1:  # A discount is a flag too.
            continue
        # One that is set only where episodes end anyway matters if it tells of time limits.
        harmless = "truncated" in log.fields or not re.search("(?i)time|trunc|limit", name)
        harmless &= bool(log.fields.keys() & {"terminated", "done"})
        if marks.all() or any(
            any(np.array_equal(form, flag) for flag in known) or (harmless and ended[form].all())
            for form in (marks, ~marks)
        ):
            continue
        missing = next((f for f in ("truncated", "terminated") if f not in log.fields), "done")
        log.doubt(
            f"unused {name}",
            f"{quoted(name)} looks like a flag for where episodes end or start, but was not read. "
            "Name it with the columns option, as terminated, truncated, done or is_first; or pass "
            f"columns={{{missing!r}: None}}",
        )


def check_unused_probabilities(log: RawLog, reading: Reading) -> None:
    """Warn of a column that may hold the probabilities of the logged actions."""
    if reading.rules_out("behavior_prob", "behavior_log_prob"):
        return
    found = dict(_suggesting(log, reading, "probability"))
    # Columns that add up to 1 are those of every action, and no one of them is the logged one's.
    if len(found) > 1 and not (np.abs(sum(found.values()) - 1) > _ROUNDING).any():
        return
    for name, values in found.items():
        values = values[values == values]
        is_log = "log" in name.lower() and (values <= 0).all()
        fits = is_log or ((values > 0) & (values <= 1)).all()
        if len(values) and fits:
            field = "behavior_log_prob" if is_log else "behavior_prob"
            log.doubt(
                "unused probability",
                f"{quoted(name)} looks like a probability, but was not read. If it is the logged "
                f"action's, pass columns={{{field!r}: {name!r}}}; if not, "
                "columns={'behavior_prob': None}",
            )


def _suggesting(log: RawLog, reading: Reading, kind: str) -> Iterator[tuple[str, NDArray[Any]]]:
    """Yield as numbers the unused columns whose names suggest this. A target's own are not."""
    for name, values in log.spare.items():
        used = name not in log.ignored or name in (reading.kept or ())
        if used or suggests(name) != kind or values.size != len(log):
            continue
        if values.dtype == object:
            words = np.char.lower(values.astype(str))
            if not np.isin(words, (*YES, *NO, "none")).all():
                continue
            values = np.isin(words, YES)
        yield name, values.reshape(-1).astype(np.float64)
