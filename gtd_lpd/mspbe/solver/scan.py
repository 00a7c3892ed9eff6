"""A linear recurrence, which gives eligibility traces forwards and returns backwards."""

from functools import cached_property

import numpy as np
from scipy.linalg.lapack import dtbtrs

from gtd_lpd._arrays import Vector
from gtd_lpd.mspbe.solver import kernels


class Scan:
    """The recurrence z[t] = x[t] + carry[t] z[t - 1] and its transpose."""

    def __init__(self, carry: Vector) -> None:
        self._carry = np.array(carry, dtype=float)

    def forward(self, x: Vector) -> Vector:
        """Return z, for a vector or for each column of a matrix."""
        return self._run(x, backwards=False)

    def backward(self, x: Vector) -> Vector:
        """Return g with g[t] = x[t] + carry[t + 1] g[t + 1]; discounted returns, for one."""
        return self._run(x, backwards=True)

    def _run(self, x: Vector, *, backwards: bool) -> Vector:
        if kernels.compiled is None or np.shape(x) != self._carry.shape:
            return dtbtrs(self._bands, x, trans="N" if backwards else "T", diag="U")[0]
        z = np.array(x, dtype=float)
        kernels.compiled.scan(self._carry, z, backwards)
        return z

    @cached_property
    def _bands(self) -> Vector:
        """The recurrence as a banded triangular matrix."""
        return np.array([-self._carry, np.ones_like(self._carry)], order="F")
