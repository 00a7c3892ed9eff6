"""A change of variables for a sparse A, by one Gauss-Seidel sweep on each side.

Scale A to B = L + D + U, with L below the diagonal D and U above it. LPD then runs on

    M = (I + omega L)^-1 omega B (I + omega U)^-1,

which is the preconditioner of symmetric successive over-relaxation (SSOR). Nothing is factorised.
As omega B = (I + omega L) + (I + omega U) + (omega D - 2 I), a product with M needs the two
sweeps and no product with B. That saving is known as Eisenstat's trick.
"""

import numpy as np

from gtd_lpd._arrays import Vector
from gtd_lpd.mspbe.solver.kernels import Sweep
from gtd_lpd.saddle.mirrored import rough_norm

_OMEGA = 0.7  # full sweeps slow the last digits where features are redundant, as tilings are
# For a symmetric, definite B, M's norm is at most 1. A skew part makes the sweeps amplify what
# they carry. On tiles the solve is quickest near the first norm, and stalls past about 10.
_BEST_NORM, _MAX_NORM = 1.5, 3.0
_MAX_CUT = 4.0  # of omega at a time, as the norm of an unstable sweep grows exponentially


class Swept:
    """M, for B = diag(scale) A diag(scale). If Mx = left(b), then A right(x) = b.

    Parameters
    ----------
    sweep
        The solves with B's triangles.
    scale, diagonal : (d,) arrays
        The scale, and A's diagonal.

    Attributes
    ----------
    omega : float
        Small enough to keep the sweeps stable. Towards 0, only the scaling is left.
    norm : float
        M's, roughly.
    """

    def __init__(self, sweep: Sweep, scale: Vector, diagonal: Vector) -> None:
        self._sweep, self._scale, self._diagonal = sweep, scale, scale * diagonal * scale
        self.omega = _OMEGA
        while True:
            with np.errstate(over="ignore", invalid="ignore"):
                self.norm = rough_norm(self.pair, len(scale))
            # No omega helps if B itself has overflowed, and the solve reports that.
            if self.norm <= _MAX_NORM or self.omega < np.finfo(float).eps:
                break
            self.omega /= np.fmin(np.sqrt(self.norm / _BEST_NORM), _MAX_CUT)

    def pair(self, p: Vector, q: Vector | None) -> Vector:
        """Return Mp + M'q."""
        q, rest = np.zeros_like(p) if q is None else q, self.omega * self._diagonal - 2
        q_half, p_half = self._sweep(q, p, self.omega, True)
        p_rest, q_rest = self._sweep(p + rest * p_half, q + rest * q_half, self.omega, False)
        return (p_half + p_rest) + (q_half + q_rest)

    def left(self, b: Vector) -> Vector:
        """Return the right-hand side for M, given that for A."""
        return self._sweep(self.omega * self._scale * b, np.zeros_like(b), self.omega, False)[0]

    def right(self, x: Vector) -> Vector:
        """Return the solution for A, given that for M."""
        return self._scale * self._sweep(np.zeros_like(x), x, self.omega, True)[1]
