"""Evaluations and comparisons: their summaries, files, plots and reports."""

from gtd_lpd._notes import EvaluationWarning
from gtd_lpd.inference.score import Estimate
from gtd_lpd.results.comparison import Comparison
from gtd_lpd.results.evaluation import Evaluation

__all__ = ["Comparison", "Estimate", "Evaluation", "EvaluationWarning"]
