"""The fit options, checked."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

from gtd_lpd._checks import check_choice, check_int, check_real
from gtd_lpd._options import with_defaults
from gtd_lpd.features.auto import NAMES
from gtd_lpd.features.encoder import check_features
from gtd_lpd.mspbe.solver.system import Settings


@dataclass(frozen=True)
class Plan:
    """What to fit, and how to solve it.

    For the prior and the decay, None stands for "auto".
    """

    gamma: float
    features: Any
    prior: float | None
    decay: float | None
    settings: Settings
    horizon: int | None
    level: float

    @classmethod
    def of(cls, given: Mapping[str, Any]) -> Plan:
        """Check a user's options, and fill in the defaults."""
        options = with_defaults(given)
        if isinstance(features := options["features"], str):
            check_choice("features", features, NAMES)
        else:
            check_features(features)
        horizon = options["horizon"]
        return cls(
            gamma=check_real("gamma", options["gamma"], high=1.0),
            features=features,
            prior=_number_or_auto("prior", options["prior"]),
            decay=_number_or_auto("trace_decay", options["trace_decay"], high=1.0),
            settings=Settings(**{f.name: options[f.name] for f in fields(Settings) if f.compare}),
            horizon=None if horizon is None else check_int("horizon", horizon, minimum=1),
            level=_level(options["level"]),
        )


def _level(value: Any) -> float:
    if not 0 < (level := check_real("level", value)) < 1:
        raise ValueError(f"level must be between 0 and 1, such as 0.9 for 90%, got {value!r}")
    return level


def _number_or_auto(name: str, value: Any, **bounds: float) -> float | None:
    if not isinstance(value, str):
        return check_real(name, value, **bounds)
    if value != "auto":
        raise ValueError(f"{name} must be a number or 'auto', got {value!r}")
    return None
