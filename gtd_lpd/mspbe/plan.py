"""The fit options, checked."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

from gtd_lpd._checks import check_choice, check_real
from gtd_lpd._options import check_question, with_defaults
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
        elif features is None:
            raise TypeError(
                "features=None gives only the scores of a policy that is run in an env. Values "
                "from recorded steps need features: leave that out"
            )
        else:
            check_features(features)
        gamma, horizon, level = check_question(options)
        return cls(
            gamma=gamma,
            features=features,
            prior=_number_or_auto("prior", options["prior"]),
            decay=_number_or_auto("trace_decay", options["trace_decay"], high=1.0),
            settings=Settings(**{f.name: options[f.name] for f in fields(Settings) if f.compare}),
            horizon=horizon,
            level=level,
        )


def _number_or_auto(name: str, value: Any, **bounds: float) -> float | None:
    if not isinstance(value, str):
        return check_real(name, value, **bounds)
    if value != "auto":
        raise ValueError(f"{name} must be a number or 'auto', got {value!r}")
    return None
