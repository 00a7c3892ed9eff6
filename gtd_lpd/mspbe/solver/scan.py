"""A linear recurrence, which gives eligibility traces forwards and returns backwards."""

import numpy as np
from scipy.linalg.lapack import dtbtrs

from gtd_lpd.saddle.linalg import Vector


class Scan:
    """The recurrence z[t] = x[t] + carry[t] z[t - 1] and its transpose, as banded solves."""

    def __init__(self, carry: Vector) -> None:
        self._bands = np.ones((2, len(carry)), order="F")
        self._bands[0] = -carry

    def forward(self, x: Vector) -> Vector:
        """Return z, for a vector or for each column of a matrix."""
        return dtbtrs(self._bands, x, trans="T", diag="U")[0]

    def backward(self, x: Vector) -> Vector:
        """Return g with g[t] = x[t] + carry[t + 1] g[t + 1]; discounted returns, for one."""
        return dtbtrs(self._bands, x, diag="U")[0]
