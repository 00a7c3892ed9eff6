"""Choosing features and a prior by held-out episodes, and measuring the choice's error."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numpy.typing import NDArray

from gtd_lpd._arrays import Vector
from gtd_lpd._threads import side_by_side
from gtd_lpd.mspbe.fitting.candidates import Candidate
from gtd_lpd.mspbe.fitting.horizon import InductionCandidate, induction_design
from gtd_lpd.mspbe.fitting.induction import Induction, stage_moments
from gtd_lpd.mspbe.fitting.plan import Plan
from gtd_lpd.mspbe.fitting.prior import Prior, known_zeros
from gtd_lpd.mspbe.moments.build import moments_of
from gtd_lpd.mspbe.moments.design import Design
from gtd_lpd.mspbe.moments.totals import Totals
from gtd_lpd.mspbe.solver.solve import minimise
from gtd_lpd.mspbe.solver.system import Settings

# Enough to rank fits and to size their error. It is the same for every solver and mode, so that
# they all get the same problem to solve.
ROUGH = Settings(tol=4e-3, max_iter=1000)
_FAILED = 0.05  # the residual above which a trial says nothing about its prior
# At gamma 1, leaving episodes out can close a loop that has no finite value without this prior.
_LEAST_TRIAL_PRIOR = 0.01
# The finished network leaves less to mend than the trial's, so against noise it gets a stronger
# prior, by half a step between those that are tried. Priors under 1 are not there for noise.
_AFTER_COOLING = 3
# A prior below a few visits suits only returns without noise, which show in a gain of this share of
# the error. Such a prior is the slowest to solve, so it is not tried otherwise.
_FEW_VISITS, _NOISELESS_GAIN = 3, 0.02
_ROUGHER = 0.015  # the tolerance for what a network leaves, which is little of the values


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

    @classmethod
    def of(cls, design: Design, weights: Vector, unseen: float) -> HeldOut:
        """Try weights that were fitted without the held-out steps, on each of those once."""
        held, values = np.flatnonzero(design.chain.untimed.held_out), design.rows @ weights
        predicted = design.step_values(values)[held]
        return cls(predicted, predicted + design.return_errors(values)[held], unseen)

    @property
    def error(self) -> float:
        return float(np.sqrt(np.mean((self.predicted - self.observed) ** 2)))


@dataclass(frozen=True, eq=False)
class Selection:
    """Features and a prior, with their trial if there was one.

    Attributes
    ----------
    stronger
        The priors to fall back on, in order, if the final A cannot be solved.
    """

    candidate: Candidate
    prior: float
    held_out: HeldOut | None = None
    trial_weights: Vector | None = None
    stronger: tuple[float, ...] = ()

    @property
    def error(self) -> float:
        return np.inf if self.held_out is None else self.held_out.error


def select(plan: Plan, candidates: list[Candidate], *, streaming: bool) -> Selection:
    """Try each candidate with its priors, and return the best, fitted to all the steps."""
    first, *others = candidates
    if first.training and not others:
        # It is sure to win, so it need not wait for its trial.
        final, best = side_by_side(first.completed, partial(_trial, plan, first, streaming))
    else:
        best = min((_trial(plan, each, streaming) for each in candidates), key=lambda s: s.error)
        final = best.candidate.completed()
    if final is best.candidate:
        return best
    prior = best.prior * (_AFTER_COOLING if plan.prior is None and best.prior > 1 else 1)
    return replace(best, candidate=final, prior=prior, trial_weights=None)


def _trial(plan: Plan, given: Candidate, streaming: bool) -> Selection:
    candidate = given.for_trial()
    priors = candidate.default_priors() if plan.prior is None else (plan.prior,)
    best, design = Selection(given, priors[0]), candidate.design
    held, totals = design.chain.held_out, Totals.of(design)
    # Only later batches can tell whether the episodes of a streamed run terminate.
    endless = design.gamma == 1 and not (totals.n_terminated or plan.horizon)
    if not held.any() or (streaming and endless):
        return best
    unseen = _unseen_share(design, held)
    if isinstance(candidate, InductionCandidate) and plan.horizon:
        timed = induction_design(design, plan.horizon, candidate.correction)
        moments = stage_moments(design, ~held)
        solved = Induction.of(design, moments, totals, plan.horizon, best.prior, plan.settings.rho)
        return replace(best, held_out=HeldOut.of(timed, solved.weights, unseen))
    zeros = known_zeros(design, None, totals)
    moments = moments_of(design, candidate.decay(plan, streaming), keep=~held)
    rough = ROUGH
    if not candidate.is_learned:  # whose penalties act only on what the network leaves
        rough = replace(ROUGH, rho=plan.settings.rho, l1=plan.settings.l1)
    elif given.training:
        rough = replace(ROUGH, tol=_ROUGHER)
    # Off-policy the prior pulls towards the logging policy, which held-out returns cannot show.
    # So the weakest one that can be solved is taken. Otherwise, go on until the error rises.
    weakest = candidate.is_learned and candidate.correction.off_policy
    for visits in priors:
        strength = max(visits, _LEAST_TRIAL_PRIOR) if visits and design.gamma == 1 else visits
        # Even with no prior, a rough solve must start from the values' offset.
        prior = replace(Prior.of(1.0, design, totals, zeros), visits=strength)
        start = prior.start(rough) if best.trial_weights is None else best.trial_weights
        fit = minimise(prior.applied_to(moments), rough, start)
        if fit.residual > _FAILED or (weakest and not fit.converged and visits != priors[-1]):
            continue
        held_out = HeldOut.of(design, fit.weights, unseen)
        gain = 1 - held_out.error / best.error if best.error else 0.0
        if held_out.error < best.error:
            best = Selection(given, visits, held_out, fit.weights)
        if weakest or gain <= _NOISELESS_GAIN * (candidate.is_learned and visits < _FEW_VISITS):
            break
    return replace(best, stronger=tuple(p for p in priors if weakest and p > best.prior))


def _unseen_share(design: Design, held: NDArray[np.bool_]) -> float:
    if not design.kind.is_local:
        return 0.0
    shared = design.rows @ design.gather(~held)
    return float(np.mean(shared[design.now[held]] == 0))
