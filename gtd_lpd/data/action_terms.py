"""How a target policy sees the actions of a log."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import scipy.sparse as sp

from gtd_lpd._arrays import Vector
from gtd_lpd.data.chain import Chain
from gtd_lpd.data.clock import TimedChain


class Effects(NamedTuple):
    """What is added to the features' value: in each state for V, and at each step for Q."""

    states: Vector
    steps: Vector


@dataclass(frozen=True, eq=False)
class ActionTerms:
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
        For a `TimedChain`, the terms of its source.
    effects
        What networks have learned, if the features are to fit only the rest.
    """

    taken: sp.csr_array
    policy: sp.csr_array | None = None
    ratio: Vector | None = None
    logged_ratios: bool = False
    untimed: ActionTerms | None = None
    effects: Effects | None = None

    def for_clock(self, chain: Chain) -> ActionTerms:
        """Given the terms of `chain.untimed`, return those of `chain`."""
        if not isinstance(chain, TimedChain):
            return self
        policy = None if self.policy is None else self.policy[chain.origins]
        ratio = None if self.ratio is None else self.ratio[chain.steps]
        return ActionTerms(self.taken[chain.steps], policy, ratio, self.logged_ratios, self)

    @property
    def chosen(self) -> Vector:
        """The target's probability of each logged Discrete action."""
        assert self.policy is not None
        return self.taken.multiply(self.policy[: self.taken.shape[0]]).sum(axis=1)

    @property
    def centred(self) -> bool:
        """Whether a network's heads count from the target's action, so that V needs no policy."""
        return self.policy is None or self.logged_ratios

    def head_codes(self) -> tuple[sp.csr_array, sp.csr_array | None]:
        """Return what a network's heads are multiplied by, for each step and for each state.

        Where the states' codes are None, they are 0, and V needs no policy. In a Q fit of
        Discrete actions it is Q that needs none.
        """
        if self.policy is not None and self.logged_ratios:
            return self.taken - self.policy[: self.taken.shape[0]], None
        return self.taken, self.policy
