"""Argument checks whose errors name the argument, what came and what would do."""

import math
from collections.abc import Collection
from importlib import import_module
from numbers import Integral, Real
from types import ModuleType
from typing import Any

MAX_BYTES = 4 * 2**30  # for any one array


def check_int(name: str, value: Any, *, minimum: int) -> int:
    """Return `value` as an int of at least `minimum`."""
    message = f"{name} must be an integer of at least {minimum}, got {value!r}"
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(message)
    if int(value) < minimum:
        raise ValueError(message)
    return int(value)


def check_real(name: str, value: Any, *, low: float = 0.0, high: float = math.inf) -> float:
    """Return `value` as a finite float in [low, high]."""
    wanted = f"of at least {low:g}" if math.isinf(high) else f"from {low:g} to {high:g}"
    message = f"{name} must be a finite number {wanted}, got {value!r}"
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(message)
    if not (math.isfinite(value) and low <= float(value) <= high):
        raise ValueError(message)
    return float(value)


def check_flag(name: str, value: Any) -> bool:
    """Return `value` as a bool."""
    # By name, so that the command can start without NumPy.
    if type(value).__name__ not in ("bool", "bool_"):
        raise TypeError(f"{name} must be True or False, got {value!r}")
    return bool(value)


def check_choice(name: str, value: Any, choices: Collection[str]) -> str:
    """Return `value` if it is one of `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, got {value!r}")
    return value


def refuse_if_large(what: str, n_bytes: float, advice: str) -> None:
    """Raise before an allocation that would pass the limit."""
    if n_bytes > MAX_BYTES:
        raise ValueError(
            f"{what} would take {n_bytes / 2**30:,.1f} GB, over the limit of "
            f"{MAX_BYTES / 2**30:.0f} GB; {advice}"
        )


def import_extra(module: str, *, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say which extra brings it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{purpose} needs {module.partition('.')[0]}: install gtd-lpd with its "
            f"'{extra}' extra, as in pip install \".[{extra}]\""
        ) from error
