"""Saving transitions, in the format that the suffix names."""

from __future__ import annotations

from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from gtd_lpd._checks import check_choice, import_extra
from gtd_lpd._files import PathLike, atomic_write
from gtd_lpd.data.logs.log import COLUMNS, Steps
from gtd_lpd.data.logs.npz import write_npz

_DELIMITERS = {".csv": ",", ".tsv": "\t"}


def write_steps(data: Steps, path: PathLike) -> None:
    """Do the work of `Transitions.save`."""
    suffix = Path(path).suffix.lower()
    check_choice(f"the suffix of {path}", suffix, (".npz", ".parquet", *_DELIMITERS))
    with atomic_write(path) as file:
        if suffix == ".npz":
            write_npz(data, file)
        elif suffix == ".parquet":
            _arrow(".parquet").write_table(_arrow("").table(_columns(data)), file)
        else:
            _write_text(_columns(data), file, _DELIMITERS[suffix])


def _arrow(module: str) -> Any:
    return import_extra("pyarrow" + module, extra="logs", purpose="saving CSV, TSV or Parquet")


def _columns(data: Steps) -> dict[str, NDArray[Any]]:
    columns = {}
    for attribute in COLUMNS:
        name = {"actions": "action", "rewards": "reward"}.get(attribute, attribute)
        if (values := data[attribute]) is None:
            continue
        if values.dtype == np.float16:
            values = values.astype(np.float32)  # Older Parquet readers have no half floats.
        if values.ndim == 1:
            columns[name] = values
        else:
            flat = values.reshape(len(values), -1)
            columns |= {f"{name}_{i}": column for i, column in enumerate(flat.T)}
    return columns


def _write_text(columns: dict[str, NDArray[Any]], file: BinaryIO, delimiter: str) -> None:
    pa, compute, csv = _arrow(""), _arrow(".compute"), _arrow(".csv")
    # The shortest spelling of a float32 would be read back as another float64.
    cells = {n: c.astype(np.float64) if c.dtype.kind == "f" else c for n, c in columns.items()}
    if delimiter != ",":
        # Between tabs 1.125 could mean thousands, and 1.1250 cannot.
        for name in [name for name, column in columns.items() if column.dtype.kind == "f"]:
            text = pa.array(cells[name]).cast(pa.string())
            cells[name] = compute.replace_substring_regex(text, r"\.\d{3}$", r"\00")
    file.write((delimiter.join(columns) + "\n").encode())
    options = csv.WriteOptions(include_header=False, delimiter=delimiter, quoting_style="none")
    csv.write_csv(pa.table(cells), file, options)
