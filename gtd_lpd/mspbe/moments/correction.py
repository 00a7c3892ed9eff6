"""What turns a log's steps into evidence about the target policy.

There are three forms. With logged probabilities, V is fitted with importance ratios. Without them,
a few Discrete actions each get a copy of the features. Otherwise a network's advantage is taken
off each reward, and Discrete actions are also weighed by estimated ratios, which makes each step
doubly robust.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from gtd_lpd.features import NetworkFeatures
from gtd_lpd.mspbe.moments.chain import Chain
from gtd_lpd.mspbe.moments.propensity import ActionCounts, LoggingPolicy
from gtd_lpd.mspbe.moments.target import Target
from gtd_lpd.mspbe.moments.timed import TimedChain
from gtd_lpd.saddle.linalg import Vector


@dataclass(frozen=True, eq=False)
class Choices:
    """The target's view of a chain's actions.

    Attributes
    ----------
    taken : (n, k) CSR matrix
        The code of each logged action: one-hot if Discrete, and otherwise centred on the target.
    policy : (states, k) CSR matrix or None
        The target's probabilities of Discrete actions.
    ratio : (n,) array or None
        The importance ratios, if they are logged or estimated.
    logged_ratios : bool
    untimed
        For a `TimedChain`, the choices of its source.
    """

    taken: sp.csr_array
    policy: sp.csr_array | None = None
    ratio: Vector | None = None
    logged_ratios: bool = False
    untimed: Choices | None = None

    @classmethod
    def of(cls, chain: Chain, target: Target) -> Choices:
        data = chain.data
        if not target.code.n_actions:
            return cls(target.centred_codes(data.obs, data.actions))
        terminal = np.zeros(len(chain.states), bool)
        terminal[chain.successor[data.terminated]] = True
        found = cls(target.code.one_hot(data.actions), target.probabilities(chain.states, terminal))
        if data.behavior_prob is None:
            return found
        return replace(found, ratio=found.chosen / data.behavior_prob, logged_ratios=True)

    def for_clock(self, chain: Chain) -> Choices:
        """Given the choices of `chain.untimed`, return those of `chain`."""
        if not isinstance(chain, TimedChain):
            return self
        policy = None if self.policy is None else self.policy[chain.origins]
        ratio = None if self.ratio is None else self.ratio[chain.steps]
        return Choices(self.taken[chain.steps], policy, ratio, self.logged_ratios, self)

    @property
    def chosen(self) -> Vector:
        """The target's probability of each logged Discrete action."""
        assert self.policy is not None
        return self.taken.multiply(self.policy[: self.taken.shape[0]]).sum(axis=1)

    def head_codes(self) -> tuple[sp.csr_array, sp.csr_array | None]:
        """Return what a network's heads are multiplied by, for each step and for each state.

        Where the states' codes are None, they are 0, and V needs no policy. In a Q fit of
        Discrete actions it is Q that needs none.
        """
        if self.policy is not None and self.logged_ratios:
            return self.taken - self.policy[: self.taken.shape[0]], None
        return self.taken, self.policy


@dataclass(frozen=True, eq=False)
class Correction:
    """A target, with what was learned to correct for it. It applies to any batch of the log."""

    target: Target
    logging_policy: LoggingPolicy | None = None
    network: NetworkFeatures | None = None

    def choices(self, chain: Chain) -> Choices:
        """Ask the target about a batch."""
        log, model = chain.untimed, self.logging_policy
        found = Choices.of(log, self.target)
        if model is not None:
            found = _with_ratios(found, model, model.counts.frequencies(log, found.taken.indices))
        return found.for_clock(chain)

    def with_estimated_ratios(self, chain: Chain, choices: Choices) -> tuple[Correction, Choices]:
        """Estimate the logging policy on this batch."""
        key = ("action counts", self.target.code.n_actions, *self.target.code.low)
        log, choices = chain.untimed, choices.untimed or choices
        counts, frequencies = log.shared(key, lambda: ActionCounts.of(log, choices.taken))
        model = LoggingPolicy.of(counts, frequencies, choices.chosen)
        choices = _with_ratios(choices, model, frequencies).for_clock(chain)
        return replace(self, logging_policy=model), choices

    def offsets(self, chain: Chain, choices: Choices) -> tuple[Vector, Vector]:
        """Return what the network's heads add to each step's Q, and to each state's V."""
        steps, states = np.zeros(len(chain)), np.zeros(len(chain.states))
        if (network := self.network) is not None:
            x = network.inputs(chain.states.reshape(len(states), -1))
            step_codes, state_codes = choices.head_codes()
            steps = network.scale_ * network.outputs(x[: len(chain)], step_codes)
            if state_codes is not None:
                states = network.scale_ * network.outputs(x, state_codes)
        return steps, states


def _with_ratios(choices: Choices, model: LoggingPolicy, frequencies: Vector) -> Choices:
    chosen = choices.chosen
    return replace(choices, ratio=chosen / model.probabilities(frequencies, chosen))
