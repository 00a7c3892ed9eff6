"""Evaluations: their intervals, diagnostics, files and plots."""

from gtd_lpd.results.evaluation import Evaluation
from gtd_lpd.trust.diagnostics import EvaluationWarning
from gtd_lpd.trust.estimates import Estimate

__all__ = ["Estimate", "Evaluation", "EvaluationWarning"]
