"""Solvers for min over x, max over y of F(x) + f(x) + <y, Ax> - h(y) - H(y).

This package needs only NumPy and SciPy, and knows nothing of reinforcement learning.
"""

from gtd_lpd.saddle import prox
from gtd_lpd.saddle.examples import random_quadratic, robust_least_squares
from gtd_lpd.saddle.loop import DivergenceError, Iterate, Solution
from gtd_lpd.saddle.problem import Quadratic, SaddleProblem, Smooth
from gtd_lpd.saddle.solver import solve

__all__ = [
    "DivergenceError",
    "Iterate",
    "Quadratic",
    "SaddleProblem",
    "Smooth",
    "Solution",
    "prox",
    "random_quadratic",
    "robust_least_squares",
    "solve",
]
