"""Evaluations and comparisons: their summaries, files, plots and reports."""

from gtd_lpd.results.comparison import Comparison
from gtd_lpd.results.evaluation import Evaluation
from gtd_lpd.trust.estimates import Estimate
from gtd_lpd.trust.finding import EvaluationWarning

__all__ = ["Comparison", "Estimate", "Evaluation", "EvaluationWarning"]
