"""From the `features` option to fitted featurizers, each with its off-policy correction."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from sklearn.base import clone

from gtd_lpd.data.action_terms import ActionTerms
from gtd_lpd.data.chain import Chain
from gtd_lpd.features import LearnedFeatures, MultiScaleTiles, NetworkFeatures, SmoothFeatures
from gtd_lpd.features.auto import featurizers, network_for, shapes_if_wide
from gtd_lpd.features.base import Kind
from gtd_lpd.features.encoder import Encoder
from gtd_lpd.mspbe.fitting.learning import averaged, cross_fitted, started, trace_decay
from gtd_lpd.mspbe.fitting.plan import Plan
from gtd_lpd.mspbe.fitting.training import Training
from gtd_lpd.mspbe.moments.correction import Correction
from gtd_lpd.mspbe.moments.design import Design

_MAX_STREAMED_LANDMARKS = 15_000  # in a set; their A and C are explicit, and fill in
_TILE_TRACE_DECAY = 0.75
_USEFUL_DECAY = 0.3  # a shorter trace changes little, and makes each product several times dearer
_LANDMARK_PRIORS = (300.0, 20.0, 2.0, 0.2, 0.02)  # from noisy returns to deterministic ones
_OFF_POLICY_PRIOR = 0.5
_PRIOR_FOR_VARIANCE = 2  # of the ratios; with half as much, ICU-Sepsis's A is nearly singular
_FALLBACKS = (1, 5, 25)


def encoders_for(plan: Plan, chain: Chain, *, off_policy: bool) -> list[Encoder]:
    """Return the featurizers that the `features` option stands for, fitted unless they learn."""
    data, options = chain.data, [plan.features]
    if isinstance(plan.features, str):
        options = featurizers(plan.features, data, off_policy=off_policy)
    return [
        Encoder(data.layout, option)
        if must_learn(option)
        else Encoder.fitted(option, data.layout, chain.states, len(data))
        for option in options
    ]


def for_streaming(encoder: Encoder) -> Encoder:
    """Return default features whose A and C stay small, however many batches are added up."""
    if not must_learn(encoder.inner):
        return encoder
    fewer = clone(encoder.inner).set_params(max_landmarks=_MAX_STREAMED_LANDMARKS)
    return replace(encoder, inner=fewer)


def must_learn(featurizer: Any) -> bool:
    """Whether this featurizer is still to be trained on the rewards."""
    return isinstance(featurizer, LearnedFeatures) and not hasattr(featurizer, "network_")


@dataclass(frozen=True, eq=False)
class Candidate:
    """A featurizer, ready for a trial on these steps.

    Attributes
    ----------
    training
        On-policy, that of features which are still to be learned. Its first stage is done.
    """

    chain: Chain
    gamma: float
    encoder: Encoder
    correction: Correction
    action_terms: ActionTerms | None
    training: Training | None = None

    @classmethod
    def of(cls, encoder: Encoder, chain: Chain, gamma: float, correction: Correction) -> Candidate:
        """Learn whatever the featurizer and the off-policy correction need."""
        learns = must_learn(encoder.inner)
        found = cls(chain, gamma, encoder, *correction.prepared(chain))
        if not (learns or correction.needs_network):
            return found
        layout = chain.untimed.data.layout
        network = encoder.inner.new_network() if learns else network_for(layout, off_policy=True)
        if network.shapes is None:
            network.set_params(shapes=shapes_if_wide(layout))
        started(network, chain, gamma, found.action_terms)
        if not correction.needs_network:
            return replace(found, training=Training(network, chain, gamma).begin())
        members = cross_fitted(network, chain, gamma, found.action_terms)
        found = replace(found, correction=found.correction.with_members(members))
        return found._around(averaged(members), np.ones(len(chain), bool)) if learns else found

    def for_trial(self) -> Candidate:
        """Return the candidate with features that have not learned from the held-out steps."""
        if self.training is None:
            return self
        return self._around(self.training.network, ~self.chain.held_out)

    def completed(self) -> Candidate:
        """Return the candidate with features that have learned from every step."""
        if self.training is None:
            return self
        final = self._around(self.training.finish(), np.ones(len(self.chain), bool))
        _ = final.design  # now, while the trial may still be running
        return final

    def _around(self, network: NetworkFeatures, keep: NDArray[np.bool_]) -> Candidate:
        obs = self.chain.data.obs.reshape(len(self.chain), -1)[keep]
        features = clone(self.encoder.inner).fit_around(network, obs)
        return replace(self, encoder=Encoder(self.encoder.layout, features), training=None)

    @cached_property
    def design(self) -> Design:
        return self.correction.design(self.chain, self.encoder, self.gamma, self.action_terms)

    @property
    def is_learned(self) -> bool:
        return isinstance(self.encoder.inner, LearnedFeatures)

    @property
    def takes_newton_step(self) -> bool:
        """Whether a long run's later batches only move the first one's solution."""
        return self.is_learned and not self.correction.off_policy

    def default_priors(self) -> tuple[float, ...]:
        """Return the strengths to try, in order."""
        if self.is_learned and not self.correction.off_policy:
            return _LANDMARK_PRIORS
        if self.is_learned:
            # Noisy ratios can leave A nearly singular, unless the prior grows with them.
            least = _OFF_POLICY_PRIOR + _PRIOR_FOR_VARIANCE * (self._ratio_noise - 1)
            return tuple(round(least * factor, 1) for factor in _FALLBACKS)
        if isinstance(self.encoder.inner, MultiScaleTiles):
            return (1.0, 10.0)
        if self.design.kind is Kind.TABLE:
            # On-policy this only settles unvisited states. Off-policy a rare state's only usable
            # steps may loop back to it, and would then take all the weight.
            return (0.01,) if self.correction.off_policy else (1e-6,)
        # Dense features have no scale on which a pseudo-visit would mean the same for all.
        return (0.1,) if self.design.kind is Kind.TILES else (0.0,)

    def decay(self, plan: Plan, streaming: bool) -> float:
        """Return lambda. Traces fill A in, so by default they are used where it stays factored."""
        if plan.decay is not None:
            return plan.decay
        tiles = isinstance(self.encoder.inner, MultiScaleTiles | SmoothFeatures)
        summed = streaming and not self.takes_newton_step
        if summed or not (self.is_learned or (tiles and not plan.settings.penalised)):
            return 0.0
        # A trace multiplies importance ratios, so the noisier they are, the shorter it must be.
        decay = trace_decay(self.encoder.inner.network_) if self.is_learned else _TILE_TRACE_DECAY
        decay = round(decay / self._ratio_noise, 2)
        return decay if decay >= _USEFUL_DECAY else 0.0

    @property
    def _ratio_noise(self) -> float:
        return max(round(float(np.mean(self.design.ratio**2)), 1), 1.0)
