"""Policy evaluation for reinforcement learning, by the Lifted Primal-Dual method."""

from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from gtd_lpd.compare import compare_policies
    from gtd_lpd.data import Transitions, read_transitions
    from gtd_lpd.evaluate import evaluate_policy, evaluate_transitions, load
    from gtd_lpd.features import OneHotFeatures, PCAFeatures, TileCoder
    from gtd_lpd.mspbe import Moments, solve_mspbe
    from gtd_lpd.policies.kinds import TrainingRuns
    from gtd_lpd.results import Comparison, Estimate, Evaluation, EvaluationWarning
    from gtd_lpd.rollout import BatchPolicy, ColumnPolicy, StochasticPolicy, collect
    from gtd_lpd.stages import MSPBEEstimator, build_moments

__all__ = [
    "BatchPolicy",
    "ColumnPolicy",
    "Comparison",
    "Estimate",
    "Evaluation",
    "EvaluationWarning",
    "MSPBEEstimator",
    "Moments",
    "OneHotFeatures",
    "PCAFeatures",
    "StochasticPolicy",
    "TileCoder",
    "TrainingRuns",
    "Transitions",
    "build_moments",
    "collect",
    "compare_policies",
    "evaluate_policy",
    "evaluate_transitions",
    "load",
    "read_transitions",
    "solve_mspbe",
]

# Exports load on first use, so the command's help and the saddle package start quickly.
_HOMES = {
    "compare": ("compare_policies",),
    "data": ("Transitions", "read_transitions"),
    "evaluate": ("evaluate_policy", "evaluate_transitions", "load"),
    "features": ("OneHotFeatures", "PCAFeatures", "TileCoder"),
    "mspbe": ("Moments", "solve_mspbe"),
    "policies.kinds": ("TrainingRuns",),
    "results": ("Comparison", "Estimate", "Evaluation", "EvaluationWarning"),
    "rollout": ("BatchPolicy", "ColumnPolicy", "StochasticPolicy", "collect"),
    "stages": ("MSPBEEstimator", "build_moments"),
}


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"{__name__}.{home}"), name)
    if name.isidentifier() and not name.startswith("_") and find_spec(f"{__name__}.{name}"):
        return import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
