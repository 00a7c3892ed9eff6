"""Our own fitted featurizers as JSON and arrays.

Saved results hold these classes' names and attributes, so changing one needs a migration.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.pipeline import Pipeline

from gtd_lpd import features
from gtd_lpd.features.scaling import Compressor, Standardiser

_CLASSES = {name: getattr(features, name) for name in features.__all__}
_CLASSES |= {"Standardiser": Standardiser, "Compressor": Compressor}


def to_state(featurizer: Any, arrays: dict[str, Any], prefix: str) -> dict[str, Any] | None:
    """Return a description, and add its arrays to `arrays`. None if it is not ours."""
    if type(featurizer) is Pipeline:
        steps = [
            (name, to_state(step, arrays, f"{prefix}_{i}"))
            for i, (name, step) in enumerate(featurizer.steps)
        ]
        return {"steps": steps} if all(state for _, state in steps) else None
    if type(featurizer) not in _CLASSES.values():
        return None
    state: dict[str, Any] = {"class": type(featurizer).__name__, "values": {}, "arrays": {}}
    state |= {"parts": {}, "lists": {}}
    for name, value in vars(featurizer).items():
        if name.startswith("_") or name == "feature_names_in_":
            continue
        if isinstance(value, BaseEstimator):
            state["parts"][name] = to_state(value, arrays, f"{prefix}_{name}")
            if state["parts"][name] is None:
                return None
        elif isinstance(value, list) and all(isinstance(item, np.ndarray) for item in value):
            state["lists"][name] = [f"{prefix}_{name}_{i}" for i in range(len(value))]
            arrays.update(zip(state["lists"][name], value, strict=True))
        elif np.ndim(value):
            state["arrays"][name] = f"{prefix}_{name}"
            arrays[f"{prefix}_{name}"] = np.asarray(value, dtype=_dtype(value))
        else:
            plain = np.asarray(value).item()
            state["values"][name] = plain if isinstance(plain, int | float) else None
    return state


def from_state(state: Mapping[str, Any], arrays: Mapping[str, Any]) -> Any:
    """Undo `to_state`."""
    if "steps" in state:
        return Pipeline([(name, from_state(step, arrays)) for name, step in state["steps"]])
    featurizer = _CLASSES[state["class"]]()
    vars(featurizer).update(state["values"], **{k: arrays[v] for k, v in state["arrays"].items()})
    # Format 1 has neither of these.
    for name, part in state.get("parts", {}).items():
        vars(featurizer)[name] = from_state(part, arrays)
    for name, keys in state.get("lists", {}).items():
        vars(featurizer)[name] = [arrays[key] for key in keys]
    return featurizer


def _dtype(value: Any) -> Any:
    return float if np.asarray(value).dtype == object else None  # None among bounds
