"""From episodes to weights: the MSPBE's moments, the choice of features, and the solve."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from gtd_lpd.mspbe.moments import Moments
from gtd_lpd.mspbe.solver.solve import solve_mspbe
from gtd_lpd.mspbe.solver.system import MSPBEFit

if TYPE_CHECKING:
    from gtd_lpd.stages import MSPBEEstimator, build_moments

__all__ = ["MSPBEEstimator", "MSPBEFit", "Moments", "build_moments", "solve_mspbe"]


def __getattr__(name: str) -> Any:
    # These two take policies and run the whole pipeline, so they live above this package.
    if name in __all__:
        return getattr(import_module("gtd_lpd.stages"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
