"""What a log lacks of a target policy, and the one rule for whether it is covered."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

from gtd_lpd._notes import Finding

# Each pair is the level at which a finding is noted, and the level at which it is a warning.
_UNCOVERED = (0.002, 0.01)  # the share of the start value
_GAPS = (0.005, 0.05)  # the share of steps in many small gaps, which mostly average out
_MOSTLY_UNCOVERED = 0.5  # from which the log says nothing of the start value
_FEWEST_EFFECTIVE_STEPS = 100


@dataclass(frozen=True)
class Coverage:
    """The evidence on whether a start value rests on data. By default, all of it does.

    Attributes
    ----------
    actions, states
        The shares that rest on what the logging policy does not do, or where it does not go.
    by_chance
        The share of the target's steps that fall in many small gaps, as any finite log has.
    shift, variance
        Of the start value, if those gaps are like the entries that the log did reach.
    value_range
        How far an uncovered value may be from its guess.
    effective_size
        The number of equally weighted steps that would be as informative as the log.
    determined
        False if the steps' weights could not be found.
    """

    actions: float = 0.0
    states: float = 0.0
    by_chance: float = 0.0
    shift: float = 0.0
    variance: float = 0.0
    value_range: float = 0.0
    effective_size: float | None = None
    determined: bool = True

    @property
    def covered(self) -> bool:
        """Whether the log holds enough of what the policy does."""
        return not any(finding.serious for finding in self.findings())

    @property
    def uncovered(self) -> float:
        return min(self.actions + self.states, 1.0)

    @property
    def gap(self) -> float:
        """What an interval must allow on each side for the uncovered share."""
        unknown = self.uncovered > _MOSTLY_UNCOVERED or (self.uncovered and not self.value_range)
        return math.inf if unknown or not self.determined else self.uncovered * self.value_range

    def findings(self) -> Iterator[Finding]:
        """Say what is lacking. Only a serious finding speaks of poor coverage."""
        if self.uncovered > _UNCOVERED[0]:
            lacking = "actions" if self.actions >= self.states else "states"
            yield _share(
                self.uncovered,
                f"of the start value rests on {lacking} that the target policy needs and the log "
                "lacks. Log a policy that explores them.",
                _UNCOVERED[1],
            )
        if self.by_chance > _GAPS[0]:
            yield _share(
                self.by_chance,
                "of the target's steps are at pairs of state and action that the log missed. The "
                "interval takes them to be like those that it only just reached.",
                _GAPS[1],
            )
        if not self.determined:
            yield Finding(
                "Poor coverage: the log does not pin the start value down with these features. Log "
                "more steps, or use a stronger prior.",
                serious=True,
            )
        few = self.effective_size is not None and self.effective_size < _FEWEST_EFFECTIVE_STEPS
        # A log that lacks what the target does has few such steps, and more of it would not help.
        if few and self.uncovered <= _MOSTLY_UNCOVERED:
            yield Finding(
                f"Poor coverage: the effective sample size is only {self.effective_size:.0f}. "
                "Log more steps, or a policy closer to the target.",
                serious=True,
            )


def _share(share: float, text: str, limit: float) -> Finding:
    if share <= limit:
        return Finding(f"About {share:.1%} {text}")
    amount = f"about {share:.1%}".replace("about 100.0%", "all")
    return Finding(f"Poor coverage: {amount} {text}", serious=True)
