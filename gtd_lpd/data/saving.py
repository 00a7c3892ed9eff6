"""Saving transitions: as our own NPZ format, or as a table with a column for each scalar."""

from __future__ import annotations

import csv
import io
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from gtd_lpd._arrays import flat
from gtd_lpd._checks import check_choice, import_extra
from gtd_lpd._files import PathLike, atomic_write
from gtd_lpd.data.layout import Layout
from gtd_lpd.data.names import FIELD_NAMES, FIELD_OF, split_name

# The arrays of `Transitions`, which a file holds under the same names.
COLUMNS = (
    "obs",
    "actions",
    "rewards",
    "next_obs",
    "terminated",
    "truncated",
    "behavior_prob",
    "interrupted",
)
LAYOUT_OF = {"obs": "layout", "next_obs": "layout", "actions": "action_layout"}

FORMAT_KEY = "transitions_format"
FORMAT = 3  # 2 added words, names and steps with no action, and 3 added text
LAYOUT_KEYS = {"obs": "layout", "action": "action_layout"}  # by the field that each describes

_DELIMITERS = {".csv": ",", ".tsv": "\t"}


def write_steps(data: Mapping[str, Any], path: PathLike) -> None:
    """Do the work of `Transitions.save`."""
    suffix = Path(path).suffix.lower()
    check_choice(f"the suffix of {path}", suffix, (".npz", ".parquet", *_DELIMITERS))
    with atomic_write(path) as file:
        if suffix == ".npz":
            _write_npz(data, file)
        elif suffix == ".parquet":
            table = _table(data, escaped=False)
            _arrow(".parquet").write_table(table, file, write_page_checksum=True)
        else:
            _write_text(_table(data, escaped=True), file, _DELIMITERS[suffix])


def _write_npz(data: Mapping[str, Any], file: BinaryIO) -> None:
    """Write transitions with their shapes, types and layouts."""
    layouts = [data[key] for key in LAYOUT_KEYS.values()]
    # The earliest format that can hold them is used, so that earlier releases read it too.
    plain = all(each.size and not each.names and not any(each.labels) for each in layouts)
    number = 3 if data["layout"].has_text else 1 if plain else 2
    arrays: dict[str, Any] = {FORMAT_KEY: number}
    arrays |= {name: data[name] for name in COLUMNS if data[name] is not None}
    arrays |= {key: json.dumps(data[key].to_json()) for key in LAYOUT_KEYS.values()}
    np.savez(file, **arrays)


def _arrow(module: str) -> Any:
    return import_extra("pyarrow" + module, extra="logs", purpose="saving CSV, TSV or Parquet")


def _table(data: Mapping[str, Any], *, escaped: bool) -> Any:
    """Return a column for each scalar, with words for codes."""
    pa = _arrow("")
    from gtd_lpd.data.cells import LABELLED, as_cells

    fields, columns = [], []
    for attribute in COLUMNS:
        if (values := data[attribute]) is None or not values.size:
            continue
        if values.dtype == np.float16:
            values = values.astype(np.float32)  # Older Parquet readers have no half floats.
        layout = data.get(LAYOUT_OF.get(attribute, ""))
        names = _names(FIELD_NAMES.get(attribute, attribute), values, layout)
        for i, (name, column) in enumerate(zip(names, flat(values).T, strict=True)):
            if words := layout and layout.labels[i]:
                columns.append(as_cells(words, escaped=escaped).take(column.astype(np.int64)))
            else:
                columns.append(pa.array(column))
            fields.append(pa.field(name, columns[-1].type, metadata=LABELLED if words else None))
    return pa.table(columns, schema=pa.schema(fields))


def _names(field: str, values: NDArray[Any], layout: Layout | None) -> list[str]:
    own = layout.names if layout else None
    if own and any(split_name(name)[0] not in FIELD_OF for name in own):
        return [f"{field}:{name}" for name in own]
    return [field] if values.ndim == 1 else [f"{field}_{i}" for i in range(values[0].size)]


def _write_text(table: Any, file: BinaryIO, delimiter: str) -> None:
    pa, compute, arrow_csv = _arrow(""), _arrow(".compute"), _arrow(".csv")
    has_words = pa.string() in table.schema.types
    columns = []
    for column in table.columns:
        if pa.types.is_floating(column.type):
            # The shortest spelling of a float32 would be read back as another float64.
            column = column.cast(pa.float64())
            if delimiter != ",":
                # Between tabs 1.125 could mean thousands, and 1.1250 cannot.
                text = column.cast(pa.string())
                column = compute.replace_substring_regex(text, r"\.\d{3}$", r"\00")
        columns.append(column)
    header = io.StringIO()
    csv.writer(header, delimiter=delimiter, lineterminator="\n").writerow(table.column_names)
    file.write(header.getvalue().encode())
    quoting = "needed" if has_words else "none"
    options = arrow_csv.WriteOptions(
        include_header=False, delimiter=delimiter, quoting_style=quoting
    )
    arrow_csv.write_csv(pa.table(columns, names=table.column_names), file, options)
