"""Reading a log of any kind."""

from __future__ import annotations

import os
import re
import sys
import warnings
from pathlib import Path
from typing import Any

from gtd_lpd._checks import check_choice, import_extra
from gtd_lpd.data.logs.columns import Choices, ColumnMap, check_columns
from gtd_lpd.data.logs.episodes import to_steps
from gtd_lpd.data.logs.log import Log, Steps
from gtd_lpd.data.logs.minari_datasets import find_dataset, open_dataset, read_dataset
from gtd_lpd.data.logs.npz import read_npz
from gtd_lpd.data.transitions import Transitions

_SUFFIXES = {
    ".csv": "text",
    ".tsv": "text",
    ".txt": "text",
    ".parquet": "Parquet",
    ".pq": "Parquet",
    ".npz": "NPZ",
}
_OPTIONS = {
    "text": ("columns", "encoding", "delimiter", "decimal"),
    "Parquet": ("columns", "decimal"),
    "DataFrame": ("columns", "decimal"),
    "NPZ": ("columns",),
    "Minari": (),
}


def read_transitions(
    source: Any,
    *,
    columns: ColumnMap | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
) -> Transitions:
    """Read recorded episodes. Nothing is ever downloaded or unpickled.

    A table has one row a step, and the columns `obs` (or `obs_0`, `obs_1`, ...), `action`,
    `reward`, `next_obs`, `terminated` and `truncated`; optionally `episode`, `behavior_prob` and
    `interrupted`. The usual other names, such as `state`, `timeout` and `done`, also work. Without
    `next_obs`, it is taken from the episode's next row. docs/logs.md has all the rules.

    Parameters
    ----------
    source : path, str, pandas.DataFrame or minari.MinariDataset
        A .csv, .tsv, .txt, .parquet or .npz file; a DataFrame; or a Minari dataset as an object,
        a local id or a folder. All but NPZ need the `logs` extra.
    columns : mapping, optional
        From our names to the log's, as in ``{"obs": ["x", "v"], "reward": "r"}``. `obs`,
        `next_obs`, `action` and `episode` may have a list. None says that there is no such column.
    encoding : str, optional
        Of a text file. Needed only if `columns` has names in a legacy code page.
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
        If a step is dropped for lack of its next observation, or the log leaves in doubt where
        or how its episodes end.
    """
    choices = check_columns(columns)
    _check_encoding(encoding)
    delimiter = _check_delimiter(delimiter)
    if decimal is not None:
        check_choice("decimal", decimal, (".", ","))
    kind, source = _identify(source)
    given = {"columns": choices, "encoding": encoding, "delimiter": delimiter, "decimal": decimal}
    for name, value in given.items():
        if value and name not in _OPTIONS[kind]:
            raise ValueError(f"{name} does not apply to a {kind} source; leave it out")

    log = _read(kind, source, choices, encoding, delimiter, decimal)
    if not isinstance(log, Log):
        try:
            return Transitions(**log)
        except (TypeError, ValueError) as error:
            raise ValueError(f"{source} is damaged: {error}") from None
    log.absent = {field for field, names in choices.items() if not names}
    data = Transitions(**to_steps(log))
    for doubt in log.doubts:
        warnings.warn(doubt, stacklevel=2)
    return data


def _identify(source: Any) -> tuple[str, Any]:
    """Return the kind of a source, and the source as a Path unless it is an object."""
    for kind, module, name in (
        ("DataFrame", "pandas", "DataFrame"),
        ("Minari", "minari", "MinariDataset"),
    ):
        # There can be no such object unless its library is loaded.
        if isinstance(source, getattr(sys.modules.get(module), name, ())):
            return kind, source
    if not isinstance(source, str | os.PathLike):
        raise TypeError(
            "source must be a path, a pandas DataFrame, or a Minari dataset or its id, "
            f"got {type(source).__name__}"
        )
    path = Path(source).expanduser()
    if path.is_dir():
        return "Minari", path
    if not path.exists():
        if isinstance(source, str) and re.fullmatch(r"([-\w]+/)*[-\w]+-v\d+", source):
            return "Minari", find_dataset(source)
        raise FileNotFoundError(f"there is no file {source}")
    return _SUFFIXES[check_choice(f"the suffix of {path}", path.suffix.lower(), _SUFFIXES)], path


def _read(
    kind: str,
    source: Any,
    choices: Choices,
    encoding: str | None,
    delimiter: str | None,
    decimal: str | None,
) -> Steps | Log:
    if kind == "NPZ":
        return read_npz(source, choices)
    if kind == "Minari":
        return read_dataset(open_dataset(source) if isinstance(source, Path) else source)

    import_extra("pyarrow", extra="logs", purpose=f"reading a {kind} log")
    from gtd_lpd.data.logs.frames import open_frame, open_parquet
    from gtd_lpd.data.logs.tables import read_table
    from gtd_lpd.data.logs.text import open_text

    if kind == "text":
        table = open_text(source, choices, encoding, delimiter)
    else:
        table = open_parquet(source, choices) if kind == "Parquet" else open_frame(source, choices)
    return read_table(table, choices, decimal)


def _check_encoding(encoding: str | None) -> None:
    try:
        if encoding is not None:
            "a".encode(encoding)
    except (LookupError, TypeError):
        raise ValueError(
            f"encoding must name a text encoding, such as 'cp1252', got {encoding!r}"
        ) from None


def _check_delimiter(delimiter: str | None) -> str | None:
    # A tab is hard to type in a shell.
    if delimiter in ("tab", "\\t"):
        return "\t"
    if delimiter is None or (isinstance(delimiter, str) and re.fullmatch("[\t !#-~]", delimiter)):
        return delimiter
    raise ValueError(f"delimiter must be one ASCII character or 'tab', got {delimiter!r}")
