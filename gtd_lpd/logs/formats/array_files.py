"""Files of named arrays: NPZ archives, ours among them, HDF5, and TorchRL's folders."""

from __future__ import annotations

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from gtd_lpd._checks import import_extra
from gtd_lpd.data.archive import Archive, check_expansion, open_archive
from gtd_lpd.data.layout import Layout
from gtd_lpd.data.names import FIELD_NAMES
from gtd_lpd.data.saving import COLUMNS, FORMAT, FORMAT_KEY, LAYOUT_KEYS
from gtd_lpd.logs.formats.arrays import read_arrays
from gtd_lpd.logs.options import Reading
from gtd_lpd.logs.raw import MAX_NESTING, Origin, RawLog, join

_META = "meta.json"


def read_npz(path: Path, name: str, reading: Reading, *, alone: bool) -> Iterator[RawLog]:
    """Yield the transitions that `Transitions.save` wrote, or any other archive, as a log."""
    with open_archive(path, name) as archive:
        if FORMAT_KEY in archive:
            yield _read_own(name, archive, reading)
        else:
            yield from read_arrays(archive, name, reading, alone=alone)


def _read_own(name: str, archive: Archive, reading: Reading) -> RawLog:
    number = archive[FORMAT_KEY].tolist()
    if number not in range(1, FORMAT + 1):
        raise ValueError(
            f"{name} has format {number!r}, but this version reads up to format {FORMAT}; "
            "upgrade gtd-lpd"
        )
    if missing := {*COLUMNS, *LAYOUT_KEYS.values()} - {"behavior_prob", *archive}:
        raise ValueError(f"{name} is damaged: it lacks {', '.join(sorted(missing))}")
    fields = {FIELD_NAMES.get(key, key): archive[key] for key in COLUMNS if key in archive}
    try:
        layouts = {
            f: Layout.from_json(json.loads(str(archive[key]))) for f, key in LAYOUT_KEYS.items()
        }
        if len({len(values) for values in fields.values()}) > 1:
            raise ValueError("its arrays differ in length")
        if any(values.dtype.kind not in "biuf" for values in fields.values()):
            raise ValueError("its arrays are not all numbers")
    except (AttributeError, KeyError, TypeError, ValueError, RecursionError) as error:
        raise ValueError(f"{name} is damaged: {error}") from None
    if not layouts["action"].size or reading.rules_out("action"):
        del fields["action"], layouts["action"]
    if any(reading.columns.values()):
        log = join(list(read_arrays(archive, name, reading)))
        # The layouts still describe the fields that the user has not chosen anew.
        layouts = {f: each for f, each in layouts.items() if f not in reading.columns}
    else:
        log = RawLog.of(Origin(name), np.arange(len(fields["obs"])))
        log.fields |= {f: values for f, values in fields.items() if not reading.rules_out(f)}
        log.headers = {field: [field] for field in fields}
    log.layouts = {field: each for field, each in layouts.items() if field in log.fields}
    for field in log.fields:
        if layout := layouts.get(field.removeprefix("next_")):
            log.headers[field] = list(layout.names or log.headers[field])
            log.stated |= set(log.headers[field])
            log.labels |= {field: layout.labels} if any(layout.labels) else {}
    return log


def read_hdf5(path: Path, name: str, reading: Reading, *, alone: bool) -> Iterator[RawLog]:
    """Yield the steps in a file. Links to other files are not followed."""
    h5py = import_extra("h5py", extra="logs", purpose="reading HDF5")
    size, seen = path.stat().st_size, set()

    def datasets(group: Any, prefix: str) -> Iterator[tuple[str, Any]]:
        # A dataset counts under each of its names, but a group only once.
        seen.add(group.id)
        for key in group:
            if not isinstance(group.get(key, getlink=True), h5py.HardLink):
                continue
            item = group[key]
            if isinstance(item, h5py.Group) and item.id not in seen:
                if prefix.count("/") < MAX_NESTING:
                    yield from datasets(item, f"{prefix}{key}/")
            elif isinstance(item, h5py.Dataset) and not (item.external or item.is_virtual):
                check_expansion(item.nbytes if item.shape else 0, size)
                yield prefix + key, item

    try:
        with h5py.File(path, "r") as file:
            stored = {key: item for key, item in datasets(file, "") if item.shape is not None}
            # At the top of a whole log, a lone number is a setting, such as the time limit.
            stored = {k: v for k, v in stored.items() if v.shape or not (alone and k.isalpha())}
            yield from read_arrays(stored, name, reading, alone=alone)
    except (OSError, RuntimeError, KeyError) as error:
        raise ValueError(f"{name} is not a readable HDF5 file: {error}") from None


def find_tensordict(folder: Path) -> Path | None:
    """Return the folder itself, or a replay buffer's storage in it, if that is a TensorDict."""
    for place in folder, folder / "storage":
        if (place / _META).is_file() and b"tensordict" in (place / _META).read_bytes():
            return place
    return None


def read_tensordict(folder: Path, name: str, reading: Reading) -> Iterator[RawLog]:
    """Yield the steps that have been written. Pickled entries are never loaded."""
    try:
        arrays, storage = dict(_memmaps(folder)), folder / "storage_metadata.json"
        if storage.is_file():
            capacity = min(map(len, arrays.values()))
            unfilled = max(capacity - int(json.loads(storage.read_bytes())["len"]), 0)
            arrays = {key: array[: len(array) - unfilled] for key, array in arrays.items()}
    except (AttributeError, KeyError, OSError, TypeError, ValueError) as error:
        raise ValueError(f"{name} is not a readable TensorDict: {error!r}") from None
    yield from read_arrays(arrays, name, reading)


def _memmaps(folder: Path) -> Iterator[tuple[str, Any]]:
    for meta in sorted(folder.rglob(_META)):
        entries = json.loads(meta.read_bytes())
        for file in sorted(meta.parent.glob("*.memmap")):
            if (entry := entries.get(file.stem)) and entry["shape"] and not entry.get("is_nested"):
                dtype = np.dtype(entry["dtype"].removeprefix("torch."))
                if dtype.kind in "biuf":
                    array = np.memmap(file, dtype, "r", shape=tuple(entry["shape"]))
                    yield file.relative_to(folder).with_suffix("").as_posix(), array
