"""Results in one .npz file: JSON for the settings, plain arrays for the rest, and no pickle."""

from __future__ import annotations

import json
from contextlib import suppress
from dataclasses import fields
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gtd_lpd._files import PathLike, atomic_write, check_writable
from gtd_lpd.data import Layout
from gtd_lpd.data.archive import open_archive
from gtd_lpd.inference.means import UNBOUNDED
from gtd_lpd.inference.score import Estimate
from gtd_lpd.policies.action_space import ActionSpace
from gtd_lpd.results.record import Record, Samples

FORMAT = 5
_ALWAYS_SAVED = {"format", "settings", "weights"}


def check_result_path(path: PathLike) -> None:
    """Raise unless a result can go to `path`, replacing at most an earlier one."""
    target = check_writable(path)
    if target.exists() and target.stat().st_size:
        with suppress(ValueError), open_archive(path) as archive:
            if archive.keys() >= _ALWAYS_SAVED:
                return
        raise ValueError(
            f"will not overwrite {path}: it exists, and is not a saved result; "
            "choose another name, or delete it"
        )


def save(result: Record, path: PathLike) -> None:
    """Write `result` to exactly this path."""
    check_result_path(path)
    arrays: dict[str, Any] = {"history": result.history, "weights": np.zeros(0)}
    arrays |= {f"sample_{f.name}": getattr(result._samples, f.name) for f in fields(Samples)}
    # By number, since a metric's name may not suit a member of an archive.
    arrays |= {f"episodes_{i}": column for i, column in enumerate(result.episodes.values())}
    header = {"result": result.to_dict(), "episodes": [*result.episodes], "bounds": result._bounds}
    if result._values is not None:
        from gtd_lpd.results.stored_values import stored  # here, as it needs scikit-learn

        header |= stored(result._values, arrays)
    with atomic_write(path) as file:
        np.savez_compressed(file, format=FORMAT, settings=json.dumps(header), **arrays)


def read(path: PathLike, features: Any, policy: Any) -> dict[str, Any]:
    """Read a result's fields, with the user's own featurizer and policy if they are given."""
    arrays = _arrays(path)
    try:
        header = json.loads(str(arrays["settings"]))
        for migrate in _MIGRATIONS[int(arrays["format"]) - 1 :]:
            migrate(header, arrays)
        found = header["result"]
        found |= {name: tuple(each) for name, each in found.items() if isinstance(each, list)}
        for key in "estimates", "scores":
            found[key] = {
                n: Estimate(e["value"], tuple(e["interval"])) for n, e in found[key].items()
            }
        found["episodes"] = {n: arrays[f"episodes_{i}"] for i, n in enumerate(header["episodes"])}
        found["_samples"] = Samples(*(arrays[f"sample_{f.name}"] for f in fields(Samples)))
        found |= {"history": arrays["history"], "_bounds": tuple(header["bounds"]), "_values": None}
        if "layout" in header:
            from gtd_lpd.results.stored_values import restored, with_own_parts

            found["_values"] = restored(header, arrays)
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError(f"{path} is a damaged result: {error!r}") from None
    if features is not None or policy is not None:
        if found["_values"] is None:
            raise ValueError(
                f"{path} holds scores and no values, so it takes no features or policy"
            )
        own = features, policy, found["settings"].get("deterministic", True)
        found["_values"] = with_own_parts(found["_values"], found["_samples"], path, *own)
    return found


def _migrate_format_1(header: dict[str, Any], arrays: dict[str, Any]) -> None:
    """Add what format 2 stores besides. Format 1's Q fits all have Discrete actions."""
    result, count = header["result"], header["n_actions"]
    fit = {"value": result["start_value"], "interval": result["start_interval"]}
    result["estimates"], result["settings"]["horizon"] = {"fit": fit}, None
    header |= {"code": None, "advantage": None, "horizon": None, "knots": []}
    if count:
        start, layout = result["settings"]["action_start"], Layout.infer(np.zeros(1, int))
        header["code"] = ActionSpace.discrete(layout, start, count).to_json()


def _migrate_format_2(header: dict[str, Any], arrays: dict[str, Any]) -> None:
    """Add what format 3 stores besides. Format 2 kept its coverage only in words."""
    result, code = header["result"], header["code"]
    result["covered"] = not any(note.startswith("Poor coverage") for note in result["diagnostics"])
    header["centred"] = bool(code) and not ActionSpace.from_json(code).n_actions


def _migrate_format_3(header: dict[str, Any], arrays: dict[str, Any]) -> None:
    """Add what format 4 stores besides. Format 3's continuous actions had no dips in their code."""
    result, settings = header["result"], header["result"]["settings"]
    weighed = (
        settings["off_policy"] == "importance ratios" or "doubly_robust" in result["estimates"]
    )
    result["observational"] = bool(settings["off_policy"]) and not (weighed or "env" in settings)
    if header["advantage"]:
        last = header["advantage"]["lists"]["layers_"][-1]
        dips = 2 * header["code"]["counts"].count(0)
        arrays[last] = np.pad(arrays[last], ((0, 0), (0, dips)))


def _migrate_format_4(header: dict[str, Any], arrays: dict[str, Any]) -> None:
    """Add what format 5 stores besides. Format 4 kept no episodes."""
    header["result"]["scores"] = {}
    header |= {"episodes": [], "bounds": UNBOUNDED}


_MIGRATIONS = _migrate_format_1, _migrate_format_2, _migrate_format_3, _migrate_format_4


def _arrays(path: PathLike) -> dict[str, NDArray[Any]]:
    try:
        with open_archive(path, "the file") as archive:
            if not archive.keys() >= _ALWAYS_SAVED:
                raise ValueError("it has no weights; for a log, use read_transitions")
            arrays = dict(archive)
        version = int(arrays["format"])
    except (ValueError, TypeError) as error:
        raise ValueError(f"{path} is not a saved result: {error}") from None
    if version > FORMAT:
        raise ValueError(
            f"{path} has format {version}, and this gtd-lpd reads up to {FORMAT}: upgrade it"
        )
    return arrays
