"""Tables whose columns have types: Parquet files and pandas DataFrames."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet

from gtd_lpd.data.logs.columns import Choices, match_columns
from gtd_lpd.data.logs.numbers import Cells
from gtd_lpd.data.logs.tables import Table


def open_parquet(path: Path, choices: Choices) -> Table:
    """Read the columns of a Parquet file that a log needs."""
    with path.open("rb") as file:
        try:
            parquet = pyarrow.parquet.ParquetFile(file)
            header = parquet.schema_arrow.names
            names = [header[i] for i in _needed(str(path), header, choices)]
            table = parquet.read(names, use_threads=False)
        except (pa.ArrowException, OSError) as error:
            raise ValueError(f"{path} is not a readable Parquet file: {error}") from None
    return Table(str(path), names, [table[name] for name in names], "row {}".format)


def open_frame(frame: Any, choices: Choices) -> Table:
    """Take the columns of a DataFrame that a log needs. Named index levels count as columns."""
    source, index = "the DataFrame", frame.index
    series = [frame.iloc[:, i] for i in range(frame.shape[1])]
    header = [
        "_".join(map(str, name)).rstrip("_") if isinstance(name, tuple) else str(name)
        for name in frame.columns
    ]
    for level, name in enumerate(index.names):
        if name is not None and str(name) not in header:
            series.append(index.get_level_values(level).to_series())
            header.append(str(name))
    locate: Callable[[int], str] = "position {}".format
    if index.nlevels == 1 and index.is_unique:
        locate = lambda row: f"index {index[row]}"  # noqa: E731
    needed = _needed(source, header, choices)
    return Table(source, [header[i] for i in needed], [_arrow(series[i]) for i in needed], locate)


def _needed(source: str, header: list[str], choices: Choices) -> list[int]:
    found = match_columns(source, header, choices)
    return sorted({i for positions in found.values() for i in positions})


def _arrow(series: Any) -> Cells:
    """Convert a column, which may hold any Python objects."""
    refused = (pa.ArrowException, TypeError, ValueError, OverflowError)
    with suppress(*refused):
        return pa.array(series, from_pandas=True)
    cells = [None if empty else cell for cell, empty in zip(series, series.isna(), strict=True)]
    if any(isinstance(cell, np.ndarray | list | tuple) for cell in cells):
        # Arrow takes neither images nor tuples of mixed types.
        with suppress(*refused):
            return pa.array([None if cell is None else np.ravel(cell).tolist() for cell in cells])
    return pa.array([None if cell is None else str(cell) for cell in cells], pa.string())
