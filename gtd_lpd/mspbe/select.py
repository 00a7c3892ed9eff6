"""Choosing features and a prior by held-out episodes, and measuring the choice's error."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from sklearn.base import clone

from gtd_lpd._arrays import Array, Vector, flat
from gtd_lpd._threads import side_by_side
from gtd_lpd.data.action_terms import ActionTerms
from gtd_lpd.data.chain import Chain
from gtd_lpd.features import LearnedFeatures, MultiScaleTiles, NetworkFeatures, SmoothFeatures
from gtd_lpd.features.auto import must_learn
from gtd_lpd.features.base import Kind
from gtd_lpd.features.encoder import Encoder, TimedEncoder
from gtd_lpd.mspbe.basis import Basis
from gtd_lpd.mspbe.design import Design, Predictions
from gtd_lpd.mspbe.induction import Induction, stage_moments
from gtd_lpd.mspbe.moments import moments_of
from gtd_lpd.mspbe.plan import Plan
from gtd_lpd.mspbe.prior import Prior, known_zeros
from gtd_lpd.mspbe.solver.solve import minimise
from gtd_lpd.mspbe.solver.system import Settings
from gtd_lpd.mspbe.sums import Totals
from gtd_lpd.mspbe.training import Training, started, trace_decay

# Enough to rank fits and to size their error. It is the same for every solver and mode, so that
# they all get the same problem to solve.
ROUGH = Settings(tol=4e-3, max_iter=1000)
_ROUGHER = 0.015  # the tolerance for what a network leaves, which is little of the values
_FAILED = 0.05  # the residual above which a trial says nothing about its prior

_LANDMARK_PRIORS = (300.0, 20.0, 2.0, 0.2, 0.02)  # from noisy returns to deterministic ones
# The finished network leaves less to mend than the trial's, so against noise it gets a stronger
# prior, by half a step between those that are tried. Priors under 1 are not there for noise.
_AFTER_COOLING = 3
# A prior below a few visits suits only returns without noise, which show in a gain of this share of
# the error. Such a prior is the slowest to solve, so it is not tried otherwise.
_FEW_VISITS, _NOISELESS_GAIN = 3, 0.02
_OFF_POLICY_PRIOR = 0.5
_PRIOR_FOR_VARIANCE = 2  # of the ratios; with half as much, ICU-Sepsis's A is nearly singular
_FALLBACKS = (1, 5, 25)
_TILE_PRIOR = 0.1
# The least prior that stops a loop of rare states from taking all the weight. There are such loops
# off-policy, and at gamma 1 once a trial has left episodes out.
LEAST_PRIOR = 0.01
_UNVISITED_PRIOR = 1e-6  # only settles the states of a table that have no steps

_TILE_TRACE_DECAY = 0.75
_USEFUL_DECAY = 0.3  # a shorter trace changes little, and makes each product several times dearer


@dataclass(frozen=True, eq=False)
class Candidate:
    """A basis, ready for a trial on the sample.

    Attributes
    ----------
    chain, action_terms
        The sample with any clock, and off-policy the target's view of it.
    training
        On-policy, that of features which are still to be learned. Its first stage is done.
    """

    basis: Basis
    chain: Chain
    action_terms: ActionTerms | None = None
    training: Training | None = None

    @classmethod
    def of(cls, basis: Basis, sample: Chain) -> Candidate:
        """Ask any target about the sample, or begin to learn the features from it."""
        chain, featurizer = basis.clocked(sample), basis.encoder.inner
        if basis.ask or not must_learn(featurizer):
            return cls(basis, chain, basis.ask(chain) if basis.ask else None)
        network = started(featurizer.new_network(), chain, basis.gamma)
        return cls(basis, chain, training=Training(network, chain, basis.gamma).begin())

    def for_trial(self) -> Candidate:
        """Return the candidate with features that have not learned from the held-out steps."""
        return self.around(self.training.network, ~self.chain.held_out) if self.training else self

    def completed(self) -> Candidate:
        """Return the candidate with features that have learned from every step."""
        final = self.around(self.training.finish()) if self.training else self
        _ = final.design  # now, while the trial may still be running
        return final

    def around(self, network: NetworkFeatures, keep: Array | slice = slice(None)) -> Candidate:
        """Return the candidate with a trained network, and landmarks from the steps in `keep`."""
        encoder = self.basis.encoder
        features = clone(encoder.inner).fit_around(network, flat(self.chain.data.obs)[keep])
        basis = replace(self.basis, encoder=Encoder(encoder.layout, features))
        return replace(self, basis=basis, training=None)

    @cached_property
    def design(self) -> Design:
        return Design.of(self.chain, self.basis.encoder, self.basis.gamma, self.action_terms)

    @property
    def is_learned(self) -> bool:
        return isinstance(self.basis.encoder.inner, LearnedFeatures)

    @property
    def takes_newton_step(self) -> bool:
        """Whether a long run's later batches only move the sample's solution."""
        return self.is_learned and not self.basis.off_policy

    def default_priors(self) -> tuple[float, ...]:
        """Return the strengths to try, in order."""
        encoder, kind = self.basis.encoder, self.design.kind
        if self.is_learned and not self.basis.off_policy:
            return _LANDMARK_PRIORS
        if self.is_learned:
            # Noisy ratios can leave A nearly singular, unless the prior grows with them.
            least = _OFF_POLICY_PRIOR + _PRIOR_FOR_VARIANCE * (self._ratio_noise - 1)
            return tuple(round(least * factor, 1) for factor in _FALLBACKS)
        if isinstance(encoder.inner, MultiScaleTiles):
            return (1.0, 10.0)
        if kind is Kind.TABLE:
            return (LEAST_PRIOR if self.basis.off_policy else _UNVISITED_PRIOR,)
        if isinstance(encoder, TimedEncoder):  # cells that are interpolated in time are like tiles
            kind = encoder.base.kind_of(encoder.base.transform(self.chain.untimed.states[:2]))
        # Dense features have no scale on which a pseudo-visit would mean the same for all.
        return (_TILE_PRIOR if kind.is_local else 0.0,)

    def decay(self, plan: Plan, streaming: bool) -> float:
        """Return lambda. Traces fill A in, so by default they are used where it stays factored."""
        if plan.decay is not None:
            return plan.decay
        featurizer = self.basis.encoder.inner
        smooth = isinstance(featurizer, MultiScaleTiles | SmoothFeatures)
        summed = self.basis.backwards or (streaming and not self.takes_newton_step)
        if summed or not (self.is_learned or (smooth and not plan.settings.penalised)):
            return 0.0
        # A trace multiplies importance ratios, so the noisier they are, the shorter it must be.
        decay = trace_decay(featurizer.network_) if self.is_learned else _TILE_TRACE_DECAY
        decay = round(decay / self._ratio_noise, 2)
        return decay if decay >= _USEFUL_DECAY else 0.0

    @property
    def _ratio_noise(self) -> float:
        return max(round(float(np.mean(self.design.ratio**2)), 1), 1.0)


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
    def of(cls, trial: Predictions, unseen: float) -> HeldOut:
        """Take what a fit without the held-out steps says of them, each once."""
        held = np.flatnonzero(trial.design.chain.untimed.held_out)
        return cls(trial.steps[held], trial.steps[held] + trial.return_errors[held], unseen)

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
    """Try each candidate with its priors, and return the best, fitted to all of the sample."""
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
    best, basis, design = Selection(given, priors[0]), candidate.basis, candidate.design
    held, totals = design.chain.held_out, Totals.of(design)
    terminates = bool(design.chain.data.terminated.any())
    # Only later batches can tell whether the episodes of a streamed run terminate.
    endless = design.gamma == 1 and not (terminates or plan.horizon)
    if not held.any() or (streaming and endless):
        return best
    unseen = _unseen_share(design, held)
    if basis.backwards:
        solved = Induction.of(plan, design, stage_moments(design, ~held), totals, best.prior)
        return replace(best, held_out=HeldOut.of(basis.predict(design, solved.weights), unseen))
    zeros = known_zeros(design, None, totals, terminates)
    moments = moments_of(design, candidate.decay(plan, streaming), keep=~held)
    rough = ROUGH
    if not candidate.is_learned:  # whose penalties act only on what the network leaves
        rough = replace(ROUGH, rho=plan.settings.rho, l1=plan.settings.l1)
    elif given.training:
        rough = replace(ROUGH, tol=_ROUGHER)
    # Off-policy the prior pulls towards the logging policy, which held-out returns cannot show.
    # So the weakest one that can be solved is taken. Otherwise, go on until the error rises.
    weakest = candidate.is_learned and basis.off_policy
    for visits in priors:
        strength = max(visits, LEAST_PRIOR) if visits and design.gamma == 1 else visits
        # Even with no prior, a rough solve must start from the values' offset.
        prior = replace(Prior.of(1.0, design, totals, zeros), visits=strength)
        start = prior.start(rough) if best.trial_weights is None else best.trial_weights
        fit = minimise(prior.applied_to(moments), rough, start)
        if fit.residual > _FAILED or (weakest and not fit.converged and visits != priors[-1]):
            continue
        held_out = HeldOut.of(basis.predict(design, fit.weights), unseen)
        gain = 1 - held_out.error / best.error if best.error else 0.0
        if held_out.error < best.error:
            best = Selection(given, visits, held_out, fit.weights)
        if weakest or gain <= _NOISELESS_GAIN * (candidate.is_learned and visits < _FEW_VISITS):
            break
    return replace(best, stronger=tuple(p for p in priors if weakest and p > best.prior))


def _unseen_share(design: Design, held: Array) -> float:
    if not design.kind.is_local:
        return 0.0
    shared = design.rows @ design.gather(~held)
    return float(np.mean(shared[design.now[held]] == 0))
