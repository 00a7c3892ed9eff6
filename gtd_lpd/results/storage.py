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
from gtd_lpd.data.clock import with_steps_left
from gtd_lpd.estimators.action_values import QFunction
from gtd_lpd.features.encoder import Encoder
from gtd_lpd.features.state import from_state, to_state
from gtd_lpd.inference.score import Estimate
from gtd_lpd.mspbe.function import ValueFunction
from gtd_lpd.policies.action_space import ActionSpace
from gtd_lpd.results.record import Record, Samples

FORMAT = 4
_FUNCTION_ARRAYS = ("weights", "visited", "box")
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
    function, encoder = result._function, result._function.encoder
    arrays: dict[str, Any] = {name: getattr(function, name) for name in _FUNCTION_ARRAYS}
    q = function if isinstance(function, QFunction) else None
    arrays["policy_table"] = q.policy_table if q else np.zeros((0, 0))
    arrays |= {f"sample_{f.name}": getattr(result._samples, f.name) for f in fields(Samples)}
    header = {
        "result": result.to_dict(),
        "layout": function.layout.to_json(),
        "n_actions": function.n_actions,
        "featurizer": None if encoder is None else to_state(encoder.inner, arrays, "featurizer"),
        "horizon": function.horizon,
        "knots": function.knots,
        "code": q and q.space.to_json(),
        "advantage": q and q.advantage and to_state(q.advantage, arrays, "advantage"),
        "centred": q is not None and q.centred,
    }
    with atomic_write(path) as file:
        np.savez_compressed(
            file, format=FORMAT, settings=json.dumps(header), history=result.history, **arrays
        )


def read(path: PathLike, features: Any) -> dict[str, Any]:
    """Read a result's fields, with the user's own featurizer if it had one."""
    arrays = _arrays(path)
    try:
        header = json.loads(str(arrays["settings"]))
        layout, state = Layout.from_json(header["layout"]), header["featurizer"]
        stored = None if state is None else from_state(state, arrays)
        parts: dict[str, Any] = {name: arrays[name] for name in _FUNCTION_ARRAYS}
        samples = Samples(*(arrays[f"sample_{f.name}"] for f in fields(Samples)))
        scalars = header["result"]
        scalars |= {name: tuple(each) for name, each in scalars.items() if isinstance(each, list)}
        history, n_actions = arrays["history"], header["n_actions"]
        for migrate in _MIGRATIONS[int(arrays["format"]) - 1 :]:
            migrate(header, arrays)
        scalars["estimates"] = {
            name: Estimate(each["value"], tuple(each["interval"]))
            for name, each in scalars["estimates"].items()
        }
        parts |= {"horizon": header["horizon"], "knots": tuple(header["knots"])}
        function = ValueFunction(layout, None, n_actions=n_actions, **parts)
        if header["code"]:
            function = QFunction(
                **vars(function),
                space=ActionSpace.from_json(header["code"]),
                policy_table=arrays["policy_table"],
                advantage=header["advantage"] and from_state(header["advantage"], arrays),
                centred=header["centred"],
            )
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError(f"{path} is a damaged result: {error!r}") from None
    if features is not None:
        function = _with_own_features(function, features, samples.states)
    elif stored is not None:
        function = function.with_features(stored)
    return {**scalars, "history": history, "_function": function, "_samples": samples}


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


_MIGRATIONS = _migrate_format_1, _migrate_format_2, _migrate_format_3


def check_reproduces(result: Record, path: PathLike) -> None:
    """Raise unless the features and policy that were passed back give the saved values."""
    function, samples = result._function, result._samples
    if function.lacks_policy:
        return
    miss = np.abs(function.values(samples.states)[0] - samples.values)
    # A policy that draws its actions at random gives some other values each time.
    typical = np.median(miss) if isinstance(function, QFunction) and function.target else miss.max()
    if typical > 1e-4 * np.abs(samples.values).max():
        raise ValueError(
            f"what was passed does not reproduce the values saved in {path}: pass the fitted "
            "features (result.featurizer) and the policy of that run"
        )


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


def _with_own_features(
    function: ValueFunction, features: Any, states: NDArray[Any]
) -> ValueFunction:
    encoder = Encoder.wrap(features, function.input_layout)
    n_features = len(function.weights) // (function.n_actions or 1) // (len(function.knots) or 1)
    probe = with_steps_left(states[:2], 0, None if function.knots else function.horizon)
    # The fit may have added a constant to these features.
    short = encoder.transform(probe).shape[1] == n_features - 1
    return function.with_features(encoder.inner, short or encoder.add_constant)
