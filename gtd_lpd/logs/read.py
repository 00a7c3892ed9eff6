"""Reading a log of any kind into memory."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from gtd_lpd._notes import warn
from gtd_lpd.data.transitions import Transitions
from gtd_lpd.logs.columns import ColumnMap
from gtd_lpd.logs.marks import find_marks
from gtd_lpd.logs.options import LastRow, Reading
from gtd_lpd.logs.raw import RawLog, join
from gtd_lpd.logs.sources import LogSource, open_source
from gtd_lpd.logs.steps.build import to_transitions


def read_transitions(
    source: Any,
    *,
    columns: ColumnMap | None = None,
    labels: str | Sequence[str] | None = None,
    last_row: LastRow | None = None,
    one_step: bool = False,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
) -> Transitions:
    """Read recorded episodes into memory. Nothing is ever downloaded or unpickled.

    A table has a row for each step, with `obs` (or `obs_0`, `obs_1`, ...), `action`,
    `reward`, `next_obs`, `terminated` and `truncated`; optionally `episode`, `step` and
    `behavior_prob`. The usual other names, such as `state`, `timeout` and `done`, also work.
    Without `next_obs`, it is taken from the episode's next row. If a row holds the action or the
    reward that led to its observation, those are `prev_action` and `prev_reward`. Print the result
    to see how the log was read; docs/reference/log-rules.md has all the rules.

    Parameters
    ----------
    source : path, list of paths, table, dict of arrays or minari.MinariDataset
        A CSV, TSV, JSON Lines, Parquet, Feather, HDF5 or NPZ file; a folder, pattern or list of
        them; an open file, or "-" for standard input; a pandas, polars or Arrow table; a TorchRL
        folder; or a Minari dataset as an object, a local id or a folder. Most need the `logs`
        extra.
    columns : mapping, optional
        Your name for each field, as in ``{"obs": ["x", "v"], "reward": "r"}``. `obs`,
        `next_obs`, `action` and `episode` may have a list. None says that there is no such column.
    labels : list of str, optional
        Columns of observations or actions whose cells are all names, even those such as "3" and
        "NA". A column that has only words need not be listed.
    last_row : {"terminated", "truncated"}, optional
        How an episode with no flag ends. Its last row is then a step, and keeps its reward.
    one_step : bool
        Every row is a whole episode, as in a bandit log.
    encoding : str, optional
        The encoding of a text file. It is needed only for words in a legacy code page.
    delimiter : str, optional
        The character between the cells of a text file. By default the header shows it.
    decimal : {".", ","}, optional
        The decimal mark of numbers held as text. By default the numbers show it.

    Returns
    -------
    Transitions
        Episodes in order of first appearance. One that stops with no flag is marked truncated
        and interrupted.

    Raises
    ------
    ValueError
        If the log is broken or ambiguous, naming the file, row and column.

    Warns
    -----
    UserWarning
        If a step is dropped, the log leaves in doubt where or how its episodes end, or it shows a
        fault of its recording. The texts are kept in `notes`.

    Examples
    --------
    >>> import gtd_lpd as gl
    >>> log = {"day": [1, 1, 2], "state": ["ill", "well", "well"], "gain": [0, 1, 1]}
    >>> columns = {"episode": "day", "reward": "gain"}
    >>> data = gl.read_transitions(log, columns=columns, last_row="terminated")
    >>> data.terminated
    array([False,  True,  True])
    """
    reading = Reading.of(
        {
            "columns": columns,
            "labels": labels,
            "last_row": last_row,
            "one_step": one_step,
            "encoding": encoding,
            "delimiter": delimiter,
            "decimal": decimal,
        },
        kept=None,
    )
    with open_source(source, reading) as opened:
        data = read_whole(opened, list(opened.logs()))
    for text in data.notes:
        warn(text)
    return data


def read_whole(source: LogSource, logs: list[RawLog]) -> Transitions:
    """Return the transitions in all the rows of a source, emptying `logs` to save memory."""
    if not logs:
        raise ValueError(f"{source.name} has no steps")
    log = join(logs)
    logs.clear()
    source = source.settled(log)
    data, doubts = to_transitions(source.conformed(log), source.reading)
    if data is None:
        raise no_steps(source)
    return data.with_notes([*doubts.values(), *find_marks(data)])


def no_steps(source: LogSource) -> ValueError:
    """Return the error for a log whose every step was dropped."""
    return ValueError(
        f"{source.name}: no step has a next observation; add next_obs or, if every row is a "
        "whole episode, pass one_step=True"
    )
