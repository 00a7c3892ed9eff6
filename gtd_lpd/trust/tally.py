"""A pass over every step, for its part in a start value and in that value's noise.

Every route estimates the mean of V(start), plus the mean over steps of weight times residual.
Routes differ only in how they weigh a step, and in what they set it against.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gtd_lpd._arrays import Vector
from gtd_lpd.data.chain import Chain
from gtd_lpd.data.clock import with_clock
from gtd_lpd.features.encoder import Encoder
from gtd_lpd.mspbe.fitting.fit import ValueFit
from gtd_lpd.mspbe.fitting.horizon import induction_design
from gtd_lpd.mspbe.moments.blocks import BlockSums, block_labels
from gtd_lpd.mspbe.moments.correction import Correction
from gtd_lpd.mspbe.moments.design import Design
from gtd_lpd.trust.estimates import episode_returns


class Steps(NamedTuple):
    """Each step's weight and held-out residual, and any other part of its share in the noise."""

    weights: Vector
    residuals: Vector
    other: Vector | float = 0.0


Weigh = Callable[[Design], Steps]


@dataclass(frozen=True, eq=False)
class Tally:
    """The sums over some batches.

    Attributes
    ----------
    starts, steps
        Of the start states' values, and of the steps' weighted residuals.
    returns
        Of the episodes' returns. Off-policy they are doubly robust, and need logged probabilities.
    absolute, square
        Of the logged steps' weights.
    first
        The weights and residuals of the first batch's logged steps.
    """

    starts: BlockSums
    steps: BlockSums
    returns: BlockSums | None
    absolute: float
    square: float
    first: Steps | None

    @classmethod
    def of(cls, design: Design, values: Vector, steps: Steps, *, later: bool = False) -> Tally:
        """Sum up one batch, given its rows' values."""
        chain, labels = design.chain, block_labels(design.chain, merged=later)
        logged = steps.weights.reshape(chain.repeats, -1).mean(axis=0)
        return cls(
            BlockSums.of(labels, design.state_values(values)[chain.starts], chain.starts),
            BlockSums.of(labels, steps.weights * steps.residuals + steps.other),
            episode_returns(design, values, merged=later) if _has_returns(design) else None,
            float(np.abs(logged).sum()),
            float(logged @ logged),
            None if later else Steps(logged, steps.residuals[: len(logged)]),
        )

    @classmethod
    def over(cls, fit: ValueFit, weigh: Weigh) -> Tally:
        """Go through all of a fit's steps. Those of a long log are read a second time."""
        plain, timed = fit.pooled or fit, fit.solve.weights if fit.pooled else None
        parts = plain.encoder, fit.correction, fit.design.gamma, fit.horizon, plain.solve.weights
        batch = _Batch(*parts, timed, weigh)
        return sum(fit.rest.map(batch) if fit.rest else [], batch.of_design(plain.design))

    def __add__(self, later: Tally) -> Tally:
        return Tally(
            self.starts + later.starts,
            self.steps + later.steps,
            self.returns and later.returns and self.returns + later.returns,
            self.absolute + later.absolute,
            self.square + later.square,
            self.first,
        )

    @property
    def effective_size(self) -> float:
        """The number of equally weighted steps that would be as informative."""
        return self.absolute**2 / (self.square or 1.0)


def _has_returns(design: Design) -> bool:
    return design.action_terms is not None and design.action_terms.logged_ratios


@dataclass(frozen=True, eq=False)
class _Batch:
    """Tallies a batch. Workers are sent this. After backward induction, it has `stage_weights`."""

    encoder: Encoder
    correction: Correction
    gamma: float
    horizon: int | None
    weights: Vector
    stage_weights: Vector | None
    weigh: Weigh

    def __call__(self, chain: Chain) -> Tally:
        chain = with_clock(chain, self.horizon) if self.stage_weights is None else chain
        return self.of_design(self.correction.design(chain, self.encoder, self.gamma), later=True)

    def of_design(self, design: Design, *, later: bool = False) -> Tally:
        steps, weights = self.weigh(design), self.weights
        if self.stage_weights is not None and self.horizon and _has_returns(design):
            design = induction_design(design, self.horizon, self.correction)
            weights = self.stage_weights
        return Tally.of(design, design.rows @ weights, steps, later=later)
