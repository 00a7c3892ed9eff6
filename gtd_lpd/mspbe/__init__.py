"""The MSPBE: its moments, its minimiser, and an estimator built on both."""

from gtd_lpd.mspbe.estimator import MSPBEEstimator
from gtd_lpd.mspbe.moments.build import Moments, build_moments
from gtd_lpd.mspbe.solver.solve import solve_mspbe
from gtd_lpd.mspbe.solver.system import MSPBEFit

__all__ = ["MSPBEEstimator", "MSPBEFit", "Moments", "build_moments", "solve_mspbe"]
