"""How any batch of steps is put in feature space, with or without a horizon.

Learned features get the steps left as an input. Fixed ones get weights for each step, by backward
induction. Where that cannot apply, they get weights for each step or at a few times, and the usual
solve.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from gtd_lpd._arrays import Vector
from gtd_lpd.data.action_terms import ActionTerms
from gtd_lpd.data.chain import Chain
from gtd_lpd.data.clock import timed_layout, with_clock
from gtd_lpd.features import LearnedFeatures
from gtd_lpd.features.auto import must_learn
from gtd_lpd.features.cells import MAX_FEATURES
from gtd_lpd.features.encoder import Encoder, TimedEncoder
from gtd_lpd.mspbe.design import Design, Predictions
from gtd_lpd.mspbe.plan import Plan

LONGEST_TIME_LIMIT = 10_000  # steps; a horizon up to this may be one that a small log never met
# As shares of the horizon. They crowd near its end, where values change fastest.
_KNOTS = np.linspace(0, 1, 9) ** 2


@dataclass(frozen=True, eq=False)
class Basis:
    """Features, and what is done to a batch before they meet it. Workers are sent this.

    Attributes
    ----------
    backwards
        Whether the fit is by backward induction. The encoder and the steps then have no clock.
    ask
        Off-policy, gives the target's view of a batch.
    """

    encoder: Encoder
    gamma: float
    horizon: int | None = None
    backwards: bool = False
    ask: Callable[[Chain], ActionTerms] | None = None

    @classmethod
    def of(cls, plan: Plan, encoder: Encoder, sample: Chain, *, timeless: bool = True) -> Basis:
        """Suit the features to any horizon. Induction needs a `timeless` view of the actions."""
        gamma, horizon = plan.gamma, plan.horizon
        if horizon is None:
            return cls(encoder, gamma)
        if horizon > max(len(sample), LONGEST_TIME_LIMIT):
            raise ValueError(
                f"horizon={horizon} is longer than the {len(sample):,} steps that the fit starts "
                "from: use a shorter one, or none"
            )
        if must_learn(encoder.inner):
            return cls(
                Encoder(timed_layout(encoder.layout, horizon), encoder.inner), gamma, horizon
            )
        if isinstance(encoder.inner, LearnedFeatures):
            raise ValueError(
                "with a horizon, LearnedFeatures must be unfitted, to learn the time too"
            )
        if timeless and sample.stationary and not (plan.settings.l1 or plan.decay):
            return cls(encoder, gamma, horizon, backwards=True)
        knots = np.unique(np.ceil(horizon * _KNOTS)).astype(int)
        table = encoder.is_table and horizon * len(encoder.inner.keys_) <= MAX_FEATURES
        if not sample.stationary and (table or horizon < len(_KNOTS)):
            knots = np.arange(horizon + 1)
        return cls(TimedEncoder.around(encoder, knots), gamma, horizon)

    @property
    def off_policy(self) -> bool:
        return self.ask is not None

    @property
    def timed(self) -> Basis:
        """The basis that a fit's weights belong to. Induction's have a copy for each step."""
        if not (self.backwards and self.horizon):
            return self
        encoder = TimedEncoder.around(self.encoder, np.arange(self.horizon + 1))
        return replace(self, encoder=encoder, backwards=False)

    def clocked(self, batch: Chain) -> Chain:
        """Return the steps as the encoder takes them."""
        return batch if self.backwards else with_clock(batch, self.horizon)

    def grown(self, batch: Chain) -> Basis:
        """Return the basis with columns for any new cells that a batch visits."""
        return replace(self, encoder=self.encoder.grown(batch.states, len(batch)))

    def design(self, batch: Chain) -> Design:
        """Put a batch in feature space."""
        chain = self.clocked(batch)
        return Design.of(chain, self.encoder, self.gamma, self.ask(chain) if self.ask else None)

    def predict(self, design: Design, weights: Vector) -> Predictions:
        """Apply a fit's weights to a batch."""
        timed = design
        if self.backwards:
            chain = with_clock(design.chain, self.horizon, shifted_copy=False)
            terms = design.action_terms and design.action_terms.for_clock(chain)
            timed = Design.of(chain, self.timed.encoder, self.gamma, terms)
        return Predictions(timed, timed.rows @ weights, design)
