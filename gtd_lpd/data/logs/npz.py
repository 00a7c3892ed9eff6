"""NumPy archives: our own format, and arrays saved under the usual names."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from gtd_lpd.data.archive import Archive, open_archive
from gtd_lpd.data.layout import Layout
from gtd_lpd.data.logs.columns import Choices, match_columns
from gtd_lpd.data.logs.log import COLUMNS, Log, Steps

_FORMAT_KEY = "transitions_format"
_FORMAT = 1
_LAYOUTS = ("layout", "action_layout")


def write_npz(data: Steps, file: BinaryIO) -> None:
    """Write transitions with their shapes, types and layouts."""
    arrays: dict[str, Any] = {_FORMAT_KEY: _FORMAT}
    arrays |= {name: data[name] for name in COLUMNS if data[name] is not None}
    arrays |= {name: json.dumps(data[name].to_json()) for name in _LAYOUTS}
    np.savez(file, **arrays)


def read_npz(path: Path, choices: Choices) -> Steps | Log:
    """Return the transitions that `write_npz` wrote, or any other archive as a log."""
    with open_archive(path) as archive:
        if _FORMAT_KEY in archive and not choices:
            return _read_own(path, archive)
        return _read_other(path, archive, choices)


def _read_own(path: Path, archive: Archive) -> Steps:
    number = archive[_FORMAT_KEY].tolist()
    if number != _FORMAT:
        raise ValueError(
            f"{path} has format {number!r}, but this version reads format {_FORMAT}; "
            "upgrade gtd-lpd"
        )
    names = [name for name in (*COLUMNS, *_LAYOUTS) if name in list(archive)]
    arrays: dict[str, Any] = {name: archive[name] for name in names}
    try:
        arrays |= {name: Layout.from_json(json.loads(str(arrays[name]))) for name in _LAYOUTS}
        return arrays
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError(f"{path} is damaged: {error}") from None


def _read_other(path: Path, archive: Archive, choices: Choices) -> Log:
    log = Log(str(path), "row {}".format)
    found = match_columns(log.source, list(archive), choices)
    keys = {field: [list(archive)[i] for i in positions] for field, positions in found.items()}
    arrays = {key: np.atleast_1d(archive[key]) for k in keys.values() for key in k}
    reference = keys["reward"][0]
    n_rows = len(arrays[reference])
    if n_rows == 0:
        raise ValueError(f"{path} has no steps")
    for key, array in arrays.items():
        if len(array) != n_rows:
            raise ValueError(f"{path}: {key!r} has {len(array)} rows, but {reference!r} {n_rows}")

    if labels := keys.pop("episode", None):
        for key in labels:
            if arrays[key].size != n_rows:
                raise log.error(0, key, f"holds {arrays[key][0].size} labels, not 1")
            if (empty := arrays[key] != arrays[key]).any():
                raise log.error(empty.argmax(), key, "is NaN")
        log.set_episodes([arrays[key].reshape(-1) for key in labels])
    for field, names in keys.items():
        parts = [arrays[key] for key in names]
        for key, part in zip(names, parts, strict=True):
            if part.dtype.kind not in "biuf":
                raise log.error(0, key, f"holds values of type {part.dtype}, not numbers")
        if len(parts) == 1:
            log.fields[field], log.headers[field] = parts[0], names
        else:
            log.fields[field] = np.hstack([part.reshape(n_rows, -1) for part in parts])
            log.headers[field] = [key for key in names for _ in range(arrays[key][0].size)]
    return log
