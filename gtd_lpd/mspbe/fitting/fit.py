"""From transitions to weights: choose, pool, solve."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import scipy.sparse as sp

from gtd_lpd._arrays import Vector
from gtd_lpd._progress import stage
from gtd_lpd.data import Transitions
from gtd_lpd.data.chain import Chain
from gtd_lpd.data.clock import with_clock
from gtd_lpd.data.episodes import Stream
from gtd_lpd.features.base import Kind
from gtd_lpd.features.encoder import Encoder
from gtd_lpd.mspbe.fitting.candidates import for_streaming
from gtd_lpd.mspbe.fitting.horizon import InductionCandidate, candidate_for, induction_design
from gtd_lpd.mspbe.fitting.induction import Induction
from gtd_lpd.mspbe.fitting.plan import Plan
from gtd_lpd.mspbe.fitting.pool import Pool, Reducer
from gtd_lpd.mspbe.fitting.prepared import Prepared, Rest
from gtd_lpd.mspbe.fitting.prior import Prior, known_zeros
from gtd_lpd.mspbe.fitting.residual import Residual, later_residual
from gtd_lpd.mspbe.fitting.selection import ROUGH, HeldOut, Selection, select
from gtd_lpd.mspbe.moments.blocks import BlockSums
from gtd_lpd.mspbe.moments.build import Moments, moments_of
from gtd_lpd.mspbe.moments.correction import Correction
from gtd_lpd.mspbe.moments.design import Design
from gtd_lpd.mspbe.moments.totals import Totals
from gtd_lpd.mspbe.solver.solve import minimise, warn_if_unconverged
from gtd_lpd.mspbe.solver.system import MSPBEFit, Settings, System

# Traces make A dense. With more features than this, keeping the steps takes less memory.
_MAX_TRACED = 2000
# The default tolerance where C is not whitened: an error in the values of about half a percent.
_VALUE_ERROR = 5e-3
_TOL_RANGE = (3e-6, 3e-4)
# Where even the fit misses the returns by over a fifth of their deviation, it loosens.
_NOTABLE_MISS, _MOST_LOOSENING = 0.2, 3
_LEARNED_TOL = 1e-3  # relative to what the network leaves, which is little of the values
_LEAST_WARM_PRIOR = 0.01  # with less, the start would decide which of several solutions is found


@dataclass(frozen=True, eq=False)
class ValueFit:
    """A fit, with what is needed to judge it.

    `design` and `held_out` cover the first batch, and `rest` goes through any others. On-policy,
    `later_returns` are theirs. All else covers all n steps. After backward induction, `pooled` is
    the fit of step 0, on the same steps with no clock.
    """

    design: Design
    correction: Correction
    held_out: HeldOut | None
    decay: float
    prior: Prior
    system: System
    totals: Totals
    n: int
    solve: MSPBEFit | Induction
    plan: Plan
    pooled: ValueFit | None = None
    rest: Rest | None = None
    later_returns: tuple[BlockSums, ...] = ()

    @property
    def encoder(self) -> Encoder:
        return self.design.encoder

    @cached_property
    def row_values(self) -> Vector:
        """The design's rows, times the weights."""
        return self.design.rows @ self.solve.weights

    @property
    def horizon(self) -> int | None:
        return self.design.chain.horizon

    @property
    def n_logged(self) -> int:
        """The number of steps, without the copies that a horizon adds."""
        return self.n // self.design.chain.repeats


def fit_values(
    plan: Plan,
    data: Transitions,
    route: Callable[[Encoder, Chain], Correction] | None = None,
    more: Stream | None = None,
    prepared: Prepared | None = None,
) -> ValueFit:
    """Fit to `data` and then to the batches of `more`, which are reduced as they come.

    Off-policy, `route` gives the correction that suits each featurizer.
    """
    prepared = prepared or Prepared.of(plan, data, off_policy=[route is not None])
    chain, encoders = prepared.chain, prepared.encoders[route is not None]
    rest = prepared.rest(data, more)
    streaming = rest is not None
    if streaming and route and plan.features == "auto":
        encoders = list(map(for_streaming, encoders))
    candidates = [
        candidate_for(plan, encoder, chain, route(encoder, chain) if route else Correction())
        for encoder in encoders
    ]
    selection = select(plan, candidates, streaming=streaming)
    chosen, decay = selection.candidate, selection.candidate.decay(plan, streaming)
    design, induction = chosen.design, isinstance(chosen, InductionCandidate)
    if rest and chosen.takes_newton_step:
        return _solve_then_step(plan, selection, decay, rest)
    if streaming and decay and sp.issparse(design.rows) and design.rows.shape[1] > _MAX_TRACED:
        chain = Chain.of(Transitions.concatenate([data, *(more(_itself) if more else [])]))
        chain = with_clock(chain, plan.horizon, shifted_copy=plan.stationary)
        encoder, streaming = chosen.encoder.grown(chain.states, len(chain)), False
        design = chosen.correction.design(chain, encoder, plan.gamma)
        selection = replace(selection, trial_weights=None)
    if not (streaming or induction):
        return _solve(plan, selection, design, decay, moments_of(design, decay), Totals.of(design))

    reducer = Reducer(chosen.encoder, plan.gamma, decay, chosen.correction, plan.horizon, induction)
    pool = sum(rest.map(reducer) if rest else [], reducer.of_design(design))
    if chosen.encoder.growing:
        design = replace(chosen, encoder=pool.encoder(chosen.encoder)).design
    if induction:
        fit = _solve_backwards(plan, selection, design, pool)
    else:
        selection = replace(selection, trial_weights=None)
        fit = _solve(plan, selection, design, decay, pool.moments, pool.totals)
    returns = tuple(each.completed(fit.solve.weights, pool.keys) for each in pool.returns)
    return replace(fit, rest=rest, later_returns=returns)


def _solve(
    plan: Plan, selection: Selection, design: Design, decay: float, moments: Moments, totals: Totals
) -> ValueFit:
    settings = plan.settings
    prior = Prior.of(selection.prior, design, totals, known_zeros(design, moments, totals))
    system = prior.applied_to(moments)
    loose = _LEARNED_TOL if prior.is_learned else _loose_tol(selection, decay, moments.n, totals)
    # Tiles or landmarks with a prior are an approximation anyway; tables and plain fits can be
    # exact. A penalised fit stops on a gradient, which says much less about the values.
    local = prior.is_learned or design.kind is Kind.TILES
    approximate = local and prior.visits > 0 and not settings.penalised
    system = replace(system, tight_tol=loose / 10 if approximate else system.tight_tol)
    system, start = replace(system, loose_tol=loose), prior.start(settings)
    # A mode asked for by name does all the work itself.
    warm = settings.mode == "auto" and settings.solver == "lpd"
    if warm and prior.visits >= _LEAST_WARM_PRIOR and selection.trial_weights is not None:
        start = selection.trial_weights
    has_fallback = selection.stronger and settings == Settings()
    budget = ROUGH.max_iter if has_fallback else settings.max_iter
    fit = _minimised(system, replace(settings, max_iter=budget), start)
    if has_fallback and not fit.converged:
        visits, *stronger = selection.stronger
        selection = replace(selection, prior=visits, stronger=tuple(stronger))
        return _solve(plan, selection, design, decay, moments, totals)
    warn_if_unconverged(fit, settings)
    correction, held = selection.candidate.correction, selection.held_out
    return ValueFit(design, correction, held, decay, prior, system, totals, moments.n, fit, plan)


def _minimised(system: System, settings: Settings, start: Vector) -> MSPBEFit:
    with stage("solving") as report:
        # Residuals start at 1 and fall about geometrically.
        def on_check(n_iter: int, residual: float, tol: float) -> None:
            if 0 < tol < residual < 1:
                report(math.log(residual) / math.log(tol))

        return minimise(system, replace(settings, on_check=on_check), start)


def _solve_then_step(plan: Plan, selection: Selection, decay: float, rest: Rest) -> ValueFit:
    """Fit the first batch, and then let the others move its weights."""
    design = selection.candidate.design
    moments = moments_of(design, decay)
    first = _solve(plan, selection, design, decay, moments, Totals.of(design))
    weights = first.solve.weights
    reduce = partial(later_residual, design.encoder, plan.gamma, plan.horizon, decay, weights)
    whole = sum(rest.map(reduce), Residual.of(design, decay, weights))
    system = whole.newton_system(moments, first.prior, weights)
    system = replace(system, loose_tol=first.system.loose_tol, tight_tol=first.system.tight_tol)
    solve = _minimised(system, plan.settings, weights)
    if first.solve.converged:
        warn_if_unconverged(solve, plan.settings)
    returns = tuple(each.completed(solve.weights, None) for each in whole.returns)
    fit = replace(first, system=system, totals=whole.totals, n=whole.n, solve=solve)
    return replace(fit, rest=rest, later_returns=returns)


def _solve_backwards(plan: Plan, selection: Selection, design: Design, pool: Pool) -> ValueFit:
    assert plan.horizon and pool.timed_totals
    settings, moments, totals = plan.settings, pool.moments, pool.totals
    solved = Induction.of(design, moments, totals, plan.horizon, selection.prior, settings.rho)
    correction, held, prior = selection.candidate.correction, selection.held_out, solved.prior
    system, first = prior.applied_to(moments), replace(solved, weights=solved.stages[-1])
    fit = ValueFit(design, correction, held, 0.0, prior, system, totals, moments.n, first, plan)
    timed = induction_design(design, plan.horizon, correction)
    return replace(fit, design=timed, totals=pool.timed_totals, solve=solved, pooled=fit)


def _loose_tol(selection: Selection, decay: float, n: int, totals: Totals) -> float:
    """Ask for no more digits than the values can use."""
    # Traces, and a short horizon, both make a given residual mean a smaller error in the values.
    horizon = n / max(totals.stopping, 1.0) * (1 - selection.candidate.gamma * decay)
    tol = float(np.clip(_VALUE_ERROR / max(horizon, 1.0), *_TOL_RANGE))
    held = selection.held_out
    if held is not None and decay > 0 and held.observed.std() > 0:
        tol *= float(np.clip(held.error / held.observed.std() / _NOTABLE_MISS, 1, _MOST_LOOSENING))
    return tol


def _itself(data: Transitions) -> Transitions:
    return data
