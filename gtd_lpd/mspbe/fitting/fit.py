"""From transitions to weights: choose, pool, solve."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from gtd_lpd.data import Transitions
from gtd_lpd.features.base import Kind
from gtd_lpd.features.encoder import Encoder
from gtd_lpd.mspbe.fitting.plan import Plan
from gtd_lpd.mspbe.fitting.pool import Reducer
from gtd_lpd.mspbe.fitting.prior import Prior, known_zeros
from gtd_lpd.mspbe.fitting.selection import Choice, HeldOut, choose, encoders_for
from gtd_lpd.mspbe.moments.build import MAX_CHUNK, Moments, chunk_size, moments_of
from gtd_lpd.mspbe.moments.chain import Chain, batches
from gtd_lpd.mspbe.moments.design import Design, Target
from gtd_lpd.mspbe.moments.totals import Totals
from gtd_lpd.mspbe.solver.solve import minimise, warn_if_unconverged
from gtd_lpd.mspbe.solver.system import MSPBEFit, Settings, System

# Applies a function to each further batch of transitions, wherever the batch is.
Stream = Callable[[Callable[[Transitions], Any]], Iterable[Any]]

# Traces make A dense. With more features than this, keeping the steps takes less memory.
_MAX_TRACED_STREAM = 2000


@dataclass(frozen=True, eq=False)
class ValueFit:
    """A fit, with what is needed to judge it.

    `design` and `held_out` cover the sample that was kept in memory. The rest cover all n steps.
    """

    encoder: Encoder
    design: Design
    held_out: HeldOut | None
    decay: float
    prior: Prior
    system: System
    totals: Totals
    n: int
    solve: MSPBEFit
    settings: Settings


def fit_values(
    plan: Plan, data: Transitions, target: Target | None = None, more: Stream | None = None
) -> ValueFit:
    """Fit to `data` and then to the batches of `more`, which are reduced as they come."""
    others = batches(data, MAX_CHUNK)
    chain = next(others)
    q_fit = target is not None and data.behavior_prob is None
    encoders = encoders_for(plan, chain, q_fit=q_fit)
    size = min(chunk_size(encoder, data) for encoder in encoders)
    if len(chain) > size:
        others = batches(data, size)
        chain = next(others)

    streaming = len(chain) < len(data) or more is not None
    choice = choose(plan, chain, encoders, target, streaming=streaming)
    rows = choice.design.rows
    if streaming and choice.decay > 0 and sp.issparse(rows) and rows.shape[1] > _MAX_TRACED_STREAM:
        chain = Chain.of(Transitions.concatenate([data, *(more(_itself) if more else [])]))
        encoders, streaming = [choice.encoder.grown(chain.states, len(chain))], False
        choice = choose(plan, chain, encoders, target, streaming=False)
    if not streaming:
        return _solve(plan, choice, moments_of(choice.design, choice.decay))

    reducer = Reducer(choice.encoder, plan.gamma, choice.decay, target)
    pool = reducer.of_design(choice.design, choice.encoder)
    for batch in others:
        pool += reducer.of_chain(batch)
    for part in more(reducer) if more else []:
        pool += part
    encoder = pool.encoder(choice.encoder)
    design = Design.of(chain, encoder, plan.gamma, target) if encoder.growing else choice.design
    pooled = replace(choice, encoder=encoder, design=design, totals=pool.totals, trial_weights=None)
    return _solve(plan, pooled, pool.moments)


def _solve(plan: Plan, choice: Choice, moments: Moments) -> ValueFit:
    design, totals, settings = choice.design, choice.totals, plan.settings
    prior = Prior.of(choice.prior, design, totals, known_zeros(design, moments, totals))
    system = _with_tolerances(prior.applied_to(moments), choice, moments.n, settings)
    start = np.zeros_like(prior.center) if settings.penalised else prior.center
    # A mode asked for by name does all the work itself. With no prior, the start would decide
    # which of several solutions is found.
    warm = settings.mode == "auto" and settings.solver == "lpd" and choice.prior >= 0.01
    if warm and choice.trial_weights is not None:
        start = choice.trial_weights
    fit = minimise(system, settings, start)
    warn_if_unconverged(fit, settings)
    return ValueFit(
        encoder=choice.encoder,
        design=design,
        held_out=choice.held_out,
        decay=choice.decay,
        prior=prior,
        system=system,
        totals=totals,
        n=moments.n,
        solve=fit,
        settings=settings,
    )


def _with_tolerances(system: System, choice: Choice, n: int, settings: Settings) -> System:
    """Ask for no more digits than the values can use."""
    design = choice.design
    # Traces, and a short horizon, both make a given residual mean a smaller error in the values.
    horizon = n / max(choice.totals.stopping, 1.0) * (1 - design.gamma * choice.decay)
    loose = float(np.clip(5e-3 / max(horizon, 1.0), 3e-6, 3e-4))
    held = choice.held_out
    if held is not None and choice.decay > 0 and held.observed.std() > 0:
        # Where even the fit misses the returns by much, the solver's last digit is lost in that.
        loose *= float(np.clip(5 * held.error / held.observed.std(), 1, 3))
    # Tiles with a prior are an approximation anyway; tables and plain fits can be exact. A
    # penalised fit stops on a gradient, which says much less about the values.
    approximate = design.kind is Kind.TILES and choice.prior > 0 and not settings.penalised
    tight = loose / 10 if approximate else system.tight_tol
    return replace(system, tight_tol=tight, loose_tol=loose)


def _itself(data: Transitions) -> Transitions:
    return data
