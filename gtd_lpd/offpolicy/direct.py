"""The direct route: a network learns each action's effect from the log.

That effect is taken off each reward, and the features fit what is left. Discrete actions are also
weighed by importance ratios, logged or estimated, which makes each step doubly robust.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from gtd_lpd.features import NetworkFeatures
from gtd_lpd.features.encoder import Encoder
from gtd_lpd.mspbe.fitting.fit import ValueFit
from gtd_lpd.mspbe.function import ValueFunction
from gtd_lpd.mspbe.moments.chain import Chain
from gtd_lpd.mspbe.moments.choices import Choices
from gtd_lpd.mspbe.moments.design import Design
from gtd_lpd.offpolicy.bias import MOST_BLURRED
from gtd_lpd.offpolicy.linear import Linear
from gtd_lpd.offpolicy.propensity import ActionCounts, LoggingPolicy
from gtd_lpd.saddle.linalg import Vector


@dataclass(frozen=True, eq=False)
class Direct(Linear):
    """A target, with the network, and the logging policy if that had to be estimated."""

    logging_policy: LoggingPolicy | None = None
    network: NetworkFeatures | None = None
    name: ClassVar[str] = "direct"
    needs_network: ClassVar[bool] = True

    def choices(self, chain: Chain) -> Choices:
        log, model = chain.untimed, self.logging_policy
        found = Choices.of(log, self.target)
        if model is not None:
            found = _with_ratios(found, model, model.counts.frequencies(log, found.taken.indices))
        return found.for_clock(chain)

    def prepared(self, chain: Chain) -> tuple[Self, Choices]:
        log, code = chain.untimed, self.target.code
        found = Choices.of(log, self.target)
        if found.centred:
            return self, found.for_clock(chain)
        key = ("action counts", code.n_actions, *code.low)
        counts, frequencies = log.shared(key, lambda: ActionCounts.of(log, found.taken))
        model = LoggingPolicy.of(counts, frequencies, found.chosen)
        choices = _with_ratios(found, model, frequencies).for_clock(chain)
        return replace(self, logging_policy=model), choices

    def with_network(self, network: NetworkFeatures) -> Self:
        return replace(self, network=network)

    def design(
        self, chain: Chain, encoder: Encoder, gamma: float, choices: Choices | None = None
    ) -> Design:
        choices, network = choices or self.choices(chain), self.network
        assert network is not None
        x = network.inputs(chain.states.reshape(len(chain.states), -1))
        step_codes, state_codes = choices.head_codes()
        effects, baseline = (
            network.scale_ * network.outputs(x[: len(chain)], step_codes),
            np.zeros(len(x)),
        )
        if state_codes is not None:
            baseline = network.scale_ * network.outputs(x, state_codes)
        design = Design.of(chain, encoder, gamma).with_ratios(choices)
        rewards = design.rewards - effects + design.discount * baseline[chain.successor]
        # In a log by several policies, the episodes of the one most like the target have ratios
        # above 1 at nearly every step. Uncapped, their traces grow to millions and ruin A.
        return replace(design, rewards=rewards, baseline=baseline, capped=True)

    def function(self, fit: ValueFit) -> ValueFunction:
        assert fit.design.choices is not None
        return ValueFunction.of(fit).with_q(
            self.target, self.network, centred=fit.design.choices.centred
        )

    def missed_effect(self, fit: ValueFit) -> float:
        if self.target.code.n_actions:
            return MOST_BLURRED
        # With no ratios the effect is all the network's, and held-out steps show its error.
        return 1.0 if fit.held_out is None else fit.held_out.missed_effect


def _with_ratios(choices: Choices, model: LoggingPolicy, frequencies: Vector) -> Choices:
    chosen = choices.chosen
    return replace(choices, ratio=chosen / model.probabilities(frequencies, chosen))
