"""From episodes to weights: choose the features, sum up A, b and C, and solve."""

from __future__ import annotations

import math
from copy import deepcopy
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from gtd_lpd._arrays import Matrix, Vector
from gtd_lpd._notes import note
from gtd_lpd._progress import stage
from gtd_lpd.data.episodes import Episodes
from gtd_lpd.features.base import Kind
from gtd_lpd.mspbe.basis import Basis
from gtd_lpd.mspbe.design import Design, Predictions
from gtd_lpd.mspbe.induction import Induction, Stage, stage_moments
from gtd_lpd.mspbe.moments import Moments, moments_of
from gtd_lpd.mspbe.plan import Plan
from gtd_lpd.mspbe.prepared import Prepared
from gtd_lpd.mspbe.prior import Prior, known_zeros
from gtd_lpd.mspbe.returns import Returns
from gtd_lpd.mspbe.select import LEAST_PRIOR, ROUGH, Candidate, HeldOut, Selection, select
from gtd_lpd.mspbe.solver.solve import minimise, warn_if_unconverged
from gtd_lpd.mspbe.solver.system import MSPBEFit, Settings, System
from gtd_lpd.mspbe.sums import Sums, Totals

# Traces make A dense. With more features than this, keeping the steps takes less memory.
_MAX_TRACED = 2000
# The default tolerance where C is not whitened: an error in the values of about half a percent.
_VALUE_ERROR = 5e-3
_TOL_RANGE = (3e-6, 3e-4)
_LEARNED_TOL = 1e-3  # relative to what the network leaves, which is little of the values
# Pseudo-visits that hold a Newton step back. The sample's A says little about a landmark that has
# only a few visits there, and an undamped step would overshoot.
_DAMPING = 2.0
# A table's rare entries matter to its coverage. Other adjoints only size an interval.
_TABLE_ADJOINT, _ADJOINT = Settings(tol=1e-8, max_iter=3000), Settings(tol=3e-3, max_iter=3000)
_ON_POLICY_MAX_ITER = 500  # of an adjoint, since the interval has the returns to lean on as well
_UNSOLVED = 0.1  # the residual above which the data do not pin the adjoint down


class Adjoint(NamedTuple):
    """The start value is s'theta with A theta = b, so it is w'b where A'w = s.

    Attributes
    ----------
    stages
        One, or after backward induction, one for each step of the horizon.
    shrinkage
        What the prior, the penalties and an unfinished solve have taken from the start value.
    determined
        False if w could not be found, so that the data do not fix the start value.
    """

    stages: list[Stage]
    shrinkage: float
    determined: bool


@dataclass(frozen=True, eq=False)
class Fit:
    """Weights, with the equations that they solve and the sums over all the steps."""

    plan: Plan
    basis: Basis
    kind: Kind
    decay: float
    prior: Prior
    system: System
    solve: MSPBEFit | Induction
    totals: Totals
    returns: Returns
    held_out: HeldOut | None

    @property
    def weights(self) -> Vector:
        """Those of `basis.timed`."""
        return self.solve.weights

    @property
    def start_weights(self) -> Vector:
        """Those of `basis`. After backward induction, they are for step 0."""
        return self.solve.stages[-1] if isinstance(self.solve, Induction) else self.weights

    @property
    def starts(self) -> Vector:
        """The mean features of the start states."""
        return self.totals.starts / self.returns.n_episodes

    def adjoint(self) -> Adjoint:
        """Find how the start value depends on b."""
        if isinstance(self.solve, Induction):
            stages = list(self.solve.adjoints(self.starts))
            return Adjoint(stages, sum(map(self.solve.shrinkage, stages)), True)
        system, weights, w = self.system, self.weights, self._solved(self.system.A.T, self.starts)
        unfitted = system.b - system.A @ weights + system.floor * (weights - system.center)
        stages = [Stage(weights, weights, w.weights)]
        return Adjoint(stages, float(w.weights @ unfitted), w.residual < _UNSOLVED)

    def ending_on_prior(self) -> Vector:
        """Return, for each entry of a table, the chance that a walk from it ends on the prior."""
        return self._solved(self.system.A, np.full(len(self.weights), self.system.floor)).weights

    def _solved(self, A: Matrix, b: Vector) -> MSPBEFit:
        settings, zero = _TABLE_ADJOINT if self.kind is Kind.TABLE else _ADJOINT, np.zeros_like(b)
        if self.kind is not Kind.TABLE and not self.basis.off_policy:
            settings = replace(settings, max_iter=_ON_POLICY_MAX_ITER)
        return minimise(replace(self.system, A=A, b=b, center=zero), settings, zero)


class Fitted(NamedTuple):
    """A fit beside the episodes that it is to be judged on, with its values for their sample."""

    fit: Fit
    episodes: Episodes
    sample: Predictions


def fit_values(prepared: Prepared, candidates: list[Candidate]) -> Fitted:
    """Fit the best of the candidates to all the episodes."""
    plan, episodes = prepared.plan, prepared.episodes
    selection = select(plan, candidates, streaming=episodes.has_rest)
    chosen, decay = selection.candidate, selection.candidate.decay(plan, episodes.has_rest)
    basis, design = chosen.basis, chosen.design
    if episodes.has_rest and chosen.takes_newton_step:
        fit = _solve_then_step(plan, selection, decay, episodes)
        return Fitted(fit, episodes, basis.predict(design, fit.weights))

    if episodes.has_rest:
        selection = replace(selection, trial_weights=None)  # later batches may add features
        if decay and sp.issparse(design.rows) and design.rows.shape[1] > _MAX_TRACED:
            episodes = episodes.in_one_batch()
            basis = basis.grown(episodes.sample)
            design = basis.design(episodes.sample)
    moments = partial(moments_of, decay=decay, explicit=episodes.has_rest)
    sums = Sums.over(episodes, basis, design, stage_moments if basis.backwards else moments)
    if sums.keys is not None and episodes.has_rest:
        encoder = replace(basis.encoder, inner=deepcopy(basis.encoder.inner).add_keys(sums.keys))
        basis = replace(basis, encoder=encoder)
        design = Design.of(design.chain, encoder, plan.gamma, design.action_terms)
    fit = _solve(plan, selection, basis, design, decay, sums)
    return Fitted(fit, episodes, basis.predict(design, fit.weights))


def _solve(
    plan: Plan, selection: Selection, basis: Basis, design: Design, decay: float, sums: Sums
) -> Fit:
    moments, totals, settings = sums.equations, sums.totals, plan.settings
    solve: MSPBEFit | Induction
    if basis.backwards:
        _note_unused(settings)
        solve = Induction.of(plan, design, moments, totals, selection.prior)
        prior, system = solve.prior, solve.prior.applied_to(moments)
    else:
        zeros = known_zeros(design, moments, totals, sums.returns.n_terminated > 0)

        def attempt(visits: float, settings: Settings) -> tuple[Prior, System, MSPBEFit]:
            prior = Prior.of(visits, design, totals, zeros)
            system = _system(settings, prior, design, moments, totals, decay)
            return prior, system, _minimised(system, settings, _start(settings, prior, selection))

        # The default solver decides whether a prior will do, so that every solver gets one problem.
        visits, found = selection.prior, None
        for stronger in selection.stronger:
            found = attempt(visits, Settings(max_iter=ROUGH.max_iter))
            if found[-1].converged:
                break
            visits, found = stronger, None
        prior, system, solve = (
            found if found and settings == Settings() else attempt(visits, settings)
        )
        warn_if_unconverged(solve, settings)
    parts = decay, prior, system, solve, totals, sums.returns, selection.held_out
    return Fit(plan, basis, design.kind, *parts)


def _note_unused(settings: Settings) -> None:
    """Object to LPD's options in backward induction, which is a direct solve."""
    options = {name: getattr(settings, name) for name in ("mode", "tol", "max_iter")}
    if given := [f"{k}={v!r}" for k, v in options.items() if v != getattr(Settings, k)]:
        note(
            "With a horizon, these features are fitted by backward induction, which solves each "
            f"step directly and does not run LPD. So it ignores {' and '.join(given)}."
        )


def _system(
    settings: Settings, prior: Prior, design: Design, moments: Moments, totals: Totals, decay: float
) -> System:
    """Add the prior, and ask for no more digits than the values can use."""
    # Traces, and a short horizon, both make a given residual mean a smaller error in the values.
    horizon = totals.n / max(totals.stopping, 1.0) * (1 - design.gamma * decay)
    loose = float(np.clip(_VALUE_ERROR / max(horizon, 1.0), *_TOL_RANGE))
    loose = _LEARNED_TOL if prior.is_learned else loose
    system = replace(prior.applied_to(moments), loose_tol=loose)
    # Tiles or landmarks with a prior are an approximation anyway; tables and plain fits can be
    # exact. A penalised fit stops on a gradient, which says much less about the values.
    local = prior.is_learned or design.kind is Kind.TILES
    approximate = local and prior.visits > 0 and not settings.penalised
    return replace(system, tight_tol=loose / 10) if approximate else system


def _start(settings: Settings, prior: Prior, selection: Selection) -> Vector:
    # A mode asked for by name does all the work itself. And with too weak a prior, the start would
    # decide which of several solutions is found.
    warm = settings.mode == "auto" and settings.solver == "lpd" and prior.visits >= LEAST_PRIOR
    trial = selection.trial_weights
    return trial if warm and trial is not None else prior.start(settings)


def _minimised(system: System, settings: Settings, start: Vector) -> MSPBEFit:
    with stage("solving") as report:
        # Residuals start at 1 and fall about geometrically.
        def on_check(n_iter: int, residual: float, tol: float) -> None:
            if 0 < tol < residual < 1:
                report(math.log(residual) / math.log(tol))

        return minimise(system, replace(settings, on_check=on_check), start)


def _solve_then_step(plan: Plan, selection: Selection, decay: float, episodes: Episodes) -> Fit:
    """Fit learned features to the sample, and then let the other batches move the weights.

    With traces and 100,000 landmarks, their A is too large to add up. So every batch is reduced to
    its b - A theta at the sample's solution. One more solve, with the sample's A standing in for
    the whole run's, then takes a Newton step (Jordan, Lee and Yang, 2019).
    """
    basis, design = selection.candidate.basis, selection.candidate.design
    alone = Sums.of(basis, design, partial(moments_of, decay=decay))
    first = _solve(plan, selection, basis, design, decay, alone)
    moments, prior, weights = alone.equations, first.prior, first.weights

    sums = Sums.over(episodes, basis, design, partial(_residual, decay, weights))
    n = sums.totals.n
    residual = (sums.equations - prior.visits * (weights - prior.center)) / n
    damping = Prior(prior.visits * moments.n / n + _DAMPING, prior.unit, weights)
    system = damping.applied_to(replace(moments, b=moments.A @ weights + residual))
    system = replace(system, loose_tol=first.system.loose_tol, tight_tol=first.system.tight_tol)
    solve = _minimised(system, plan.settings, weights)
    if first.solve.converged:
        warn_if_unconverged(solve, plan.settings)
    return replace(first, system=system, solve=solve, totals=sums.totals, returns=sums.returns)


def _residual(decay: float, weights: Vector, design: Design) -> Vector:
    """Return the sum over the steps of each one's TD error times its trace."""
    errors = Predictions(design, design.rows @ weights, design).td_errors
    return design.gather(design.trace(decay).backward(errors))
