"""How each kind of features takes a finite horizon.

Learned features get the steps left as an input. Fixed ones get weights for each step, by backward
induction. Where that cannot apply, they get weights for each step or at a few times, and the usual
fit.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from gtd_lpd._checks import refuse_if_large
from gtd_lpd.data.chain import Chain
from gtd_lpd.data.clock import with_clock
from gtd_lpd.features import LearnedFeatures
from gtd_lpd.features.cells import MAX_FEATURES
from gtd_lpd.features.encoder import Encoder
from gtd_lpd.features.timed import TimedEncoder
from gtd_lpd.mspbe.fitting.candidates import Candidate, must_learn
from gtd_lpd.mspbe.fitting.plan import Plan
from gtd_lpd.mspbe.moments.correction import Correction
from gtd_lpd.mspbe.moments.design import Design

ANY_LOG = 10_000  # steps; a horizon up to this may be a time limit that a small log never met
# As shares of the horizon. They crowd near its end, where values change fastest.
_KNOTS = np.linspace(0, 1, 9) ** 2
_CELL_PRIOR = 0.1  # as for tiles, which interpolated cells resemble
_ARRAYS = 12  # with an entry for each weight, held at once


@dataclass(frozen=True, eq=False)
class InductionCandidate(Candidate):
    """Fixed features for backward induction. Its chain and its design have no clock."""

    def decay(self, plan: Plan, streaming: bool) -> float:
        return 0.0


@dataclass(frozen=True, eq=False)
class _Interpolated(Candidate):
    def default_priors(self) -> tuple[float, ...]:
        assert isinstance(self.encoder, TimedEncoder)
        base = self.encoder.base
        kind = base.kind_of(base.transform(self.chain.untimed.states[:2]))
        return (_CELL_PRIOR if kind.is_local else 0.0,)


def candidate_for(plan: Plan, encoder: Encoder, chain: Chain, correction: Correction) -> Candidate:
    """Return the candidate that fits the plan's horizon, if it has one, with these features."""
    horizon = plan.horizon
    if horizon is None:
        return Candidate.of(encoder, chain, plan.gamma, correction)
    if horizon > max(len(chain), ANY_LOG):
        raise ValueError(
            f"horizon={horizon} is longer than the {len(chain):,} steps that the fit starts from: "
            "use a shorter one, or none"
        )
    if must_learn(encoder.inner):
        timed = with_clock(chain, horizon)
        return Candidate.of(
            Encoder(timed.data.layout, encoder.inner), timed, plan.gamma, correction
        )
    if isinstance(encoder.inner, LearnedFeatures):
        raise ValueError("with a horizon, LearnedFeatures must be unfitted, to learn the time too")
    # A network's advantages change with the time.
    if plan.stationary and not (correction.needs_network or plan.settings.l1 or plan.decay):
        return InductionCandidate.of(encoder, chain, plan.gamma, correction)
    table = encoder.is_table and horizon * len(encoder.inner.keys_) <= MAX_FEATURES
    every = not plan.stationary and (table or horizon < len(_KNOTS))
    knots = np.arange(horizon + 1) if every else np.unique(np.ceil(horizon * _KNOTS)).astype(int)
    kind, encoder = Candidate if every else _Interpolated, TimedEncoder.around(encoder, knots)
    return kind.of(encoder, with_clock(chain, horizon), plan.gamma, correction)


def induction_design(design: Design, horizon: int, correction: Correction) -> Design:
    """Return the same steps with their clock, in the features that an `Induction` has fitted."""
    size = design.rows.shape[1]
    refuse_if_large(
        f"{size:,} weights for each step of horizon={horizon}",
        8 * _ARRAYS * size * horizon,
        "use a shorter horizon, fewer features, or features=LearnedFeatures()",
    )
    chain = with_clock(design.chain, horizon, shifted_copy=False)
    encoder = TimedEncoder.around(design.encoder, np.arange(horizon + 1))
    terms = design.action_terms and design.action_terms.for_clock(chain)
    return correction.design(chain, encoder, design.gamma, terms)
