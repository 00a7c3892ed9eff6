"""How the later batches of a long run enter a fit with learned features.

With traces and 100,000 landmarks, their A is too large to add up. So the first batch is solved, and
every batch is reduced to its b - A theta at that solution. One more solve, with the first batch's A
standing in for the whole run's, then takes a Newton step (Jordan, Lee and Yang, 2019).
"""

from __future__ import annotations

from dataclasses import dataclass, replace

from gtd_lpd._arrays import Vector
from gtd_lpd.data.chain import Chain
from gtd_lpd.data.clock import with_clock
from gtd_lpd.features.encoder import Encoder
from gtd_lpd.mspbe.fitting.prior import Prior
from gtd_lpd.mspbe.moments.blocks import Returns
from gtd_lpd.mspbe.moments.build import Moments
from gtd_lpd.mspbe.moments.design import Design
from gtd_lpd.mspbe.moments.totals import Totals
from gtd_lpd.mspbe.solver.system import System

# Pseudo-visits that hold the step back. The first batch's A says little about a landmark that has
# only a few visits there, and an undamped step would overshoot.
_DAMPING = 2.0


@dataclass(frozen=True, eq=False)
class Residual:
    """The sum, over n steps, of each one's TD error times its trace."""

    total: Vector
    n: int
    totals: Totals
    returns: tuple[Returns, ...] = ()

    @classmethod
    def of(cls, design: Design, decay: float, weights: Vector) -> Residual:
        errors = design.trace(decay).backward(design.td_errors(design.rows @ weights))
        return cls(design.gather(errors), len(errors), Totals.of(design))

    def __add__(self, other: Residual) -> Residual:
        sums = self.total + other.total, self.n + other.n, self.totals + other.totals
        return Residual(*sums, self.returns + other.returns)

    def newton_system(self, first: Moments, prior: Prior, weights: Vector) -> System:
        """Return the system whose solution is a step from `weights` to the whole run's."""
        residual = (self.total - prior.visits * (weights - prior.center)) / self.n
        damping = Prior(prior.visits * first.n / self.n + _DAMPING, prior.unit, weights)
        return damping.applied_to(replace(first, b=first.A @ weights + residual))


def later_residual(
    encoder: Encoder, gamma: float, horizon: int | None, decay: float, weights: Vector, chain: Chain
) -> Residual:
    """Reduce a batch after the first. Workers run this."""
    design = Design.of(with_clock(chain, horizon), encoder, gamma)
    return replace(Residual.of(design, decay, weights), returns=(Returns.of(design, None),))
