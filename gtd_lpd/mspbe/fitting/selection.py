"""Choosing features and a prior by held-out episodes, and measuring the choice's error."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from gtd_lpd.features import MultiScaleTiles, SmoothFeatures
from gtd_lpd.features.auto import candidates
from gtd_lpd.features.encoder import Encoder
from gtd_lpd.mspbe.fitting.plan import Plan
from gtd_lpd.mspbe.fitting.prior import Prior, default_priors, known_zeros
from gtd_lpd.mspbe.moments.build import moments_of
from gtd_lpd.mspbe.moments.chain import Chain
from gtd_lpd.mspbe.moments.design import Design, Target
from gtd_lpd.mspbe.moments.totals import Totals
from gtd_lpd.mspbe.solver.scan import Scan
from gtd_lpd.mspbe.solver.solve import minimise
from gtd_lpd.mspbe.solver.system import Settings
from gtd_lpd.saddle.linalg import Vector

_TRACE_DECAY = 0.75
# Enough to rank fits and to size their error. It is the same for every solver and mode, so that
# they all get the same problem to solve.
ROUGH = Settings(tol=4e-3, max_iter=1000)


@dataclass(frozen=True, eq=False)
class HeldOut:
    """How a fit to four fifths of the episodes did on the rest.

    Attributes
    ----------
    predicted, observed : arrays
        Each held-out step's value, and the discounted return that followed.
    unseen : float
        The share of those steps that had no tile in common with the fitted ones.
    """

    predicted: Vector
    observed: Vector
    unseen: float

    @property
    def error(self) -> float:
        return float(np.sqrt(np.mean((self.predicted - self.observed) ** 2)))


@dataclass(frozen=True, eq=False)
class Choice:
    """Features, trace decay and prior, with their trial if there was one."""

    encoder: Encoder
    design: Design
    totals: Totals
    decay: float
    prior: float
    held_out: HeldOut | None = None
    trial_weights: Vector | None = None


def encoders_for(plan: Plan, chain: Chain, *, q_fit: bool) -> list[Encoder]:
    """Return the fitted featurizers that the `features` option stands for."""
    data, features = chain.data, plan.features

    def returns() -> Vector:
        # A short horizon, so that where a return was cut off hardly shows.
        return Scan(0.97 * plan.gamma * chain.linked).backward(data.rewards)

    options = [features]
    if isinstance(features, str):
        # A penalty needs few enough features to whiten, and a Q fit repeats them for each action.
        tiles = (12, 150) if plan.settings.penalised else (16, 1000) if q_fit else (32, 1500)
        options = candidates(features, data.layout, data.obs, returns, tiles=tiles)
    return [Encoder.fitted(option, data.layout, chain.states, len(data)) for option in options]


def choose(
    plan: Plan, chain: Chain, encoders: list[Encoder], target: Target | None, *, streaming: bool
) -> Choice:
    """Try each encoder with its priors, and return the best."""

    def trials() -> Iterator[Choice]:
        for encoder in encoders:
            design, decay = Design.of(chain, encoder, plan.gamma, target), plan.decay
            if decay is None:
                explicit = streaming or plan.settings.penalised
                decay = 0.0 if explicit else _default_decay(encoder, design)
            priors = default_priors(encoder, design) if plan.prior is None else (plan.prior,)
            untried = Choice(encoder, design, Totals.of(design), decay, priors[0])
            yield _best_prior(untried, priors, plan.settings, streaming)

    return min(trials(), key=_error)


def _default_decay(encoder: Encoder, design: Design) -> float:
    """Return lambda for a fit whose A may stay factored; elsewhere traces would fill it in."""
    if not isinstance(encoder.inner, MultiScaleTiles | SmoothFeatures):
        return 0.0
    # A trace multiplies importance ratios, so the noisier they are, the shorter it must be.
    return round(_TRACE_DECAY / max(float(np.mean(design.ratio**2)), 1.0), 2)


def _error(choice: Choice) -> float:
    return np.inf if choice.held_out is None else choice.held_out.error


def _best_prior(
    best: Choice, priors: tuple[float, ...], settings: Settings, streaming: bool
) -> Choice:
    design, totals = best.design, best.totals
    held = design.chain.blocks % 5 == 4
    # Only later batches can tell whether the episodes of a streamed run terminate.
    if not held.any() or (streaming and design.gamma == 1 and not totals.n_terminated):
        return best
    zeros = known_zeros(design, None, totals)
    moments = moments_of(design, best.decay, keep=~held)
    rough = replace(ROUGH, rho=settings.rho, l1=settings.l1)
    unseen = _unseen_share(design, held)
    for visits in priors:
        # At gamma 1, leaving episodes out can close a loop that has no finite value.
        prior = Prior.of(
            max(visits, 0.01) if visits and design.gamma == 1 else visits, design, totals, zeros
        )
        start = np.zeros_like(prior.center) if settings.penalised else prior.center
        start = start if best.trial_weights is None else best.trial_weights
        fit = minimise(prior.applied_to(moments), rough, start)
        if fit.residual > 0.05:
            continue
        values = design.rows @ fit.weights
        predicted = values[design.now[held]]
        held_out = HeldOut(predicted, predicted + design.return_errors(values)[held], unseen)
        if held_out.error >= _error(best):
            break
        best = replace(best, prior=visits, held_out=held_out, trial_weights=fit.weights)
    return best


def _unseen_share(design: Design, held: NDArray[np.bool_]) -> float:
    if not design.kind.is_local:
        return 0.0
    shared = design.rows @ design.gather(~held)
    return float(np.mean(shared[design.now[held]] == 0))
