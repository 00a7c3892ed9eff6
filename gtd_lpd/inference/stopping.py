"""When a run may stop itself: at a precision, or when a race has been decided.

A run is looked at a few times, at sizes that grow in proportion. The levels are raised to allow
for the choice among those looks.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import permutations
from typing import Any

from gtd_lpd._checks import check_real
from gtd_lpd.inference.ranking import Ranking, gaps_between, improvements, in_order
from gtd_lpd.inference.score import ENOUGH_EPISODES, Estimate, Score

FIRST_LOOK, FIRST_HEAT = ENOUGH_EPISODES, 10  # episodes, for a precision and for a race
# A run grows by at least the first factor from one look to the next, so it overshoots by about
# 7 %. A race whose looks each take a fit grows by the second.
GROWTH, SLOW_GROWTH = 1.15, 1.3
# A small sample's interval narrows faster than with the root of its size. So a run grows by only
# this power of what it seems to need, and at most so many times at once.
_CAUTION, _LEAP = 0.6, 3
_USUAL_Z = 3.0  # about the standard errors at which a race drops a policy


@dataclass(frozen=True)
class Precision:
    """How far an interval may reach either way: an amount, or a share of the value."""

    size: float
    relative: bool = False

    @classmethod
    def of(cls, given: Any) -> Precision:
        """Check what the user gave."""
        message = f"precision must be a number above 0, or a percentage such as '1%', got {given!r}"
        relative = isinstance(given, str) and given.endswith("%")
        try:
            size = check_real("precision", float(given[:-1]) / 100 if relative else given)
        except (TypeError, ValueError) as error:
            raise (ValueError if isinstance(given, str) else type(error))(message) from None
        if not size:
            raise ValueError(message)
        return cls(size, relative)

    def __str__(self) -> str:
        return f"{100 * self.size:g}%" if self.relative else f"{self.size:g}"

    def at(self, value: float) -> float:
        """Return the reach that is allowed around this value."""
        return self.size * abs(value) if self.relative else self.size

    def shortfall(self, estimate: Estimate, value: float | None = None) -> float:
        """Return about how many times as many episodes it takes; at most 1 if it is reached."""
        allowed = self.at(estimate.value if value is None else value)
        return (reach(estimate) / allowed) ** 2 if allowed else math.inf


def reach(estimate: Estimate) -> float:
    """Return how far an interval reaches on its longer side."""
    return max(estimate.value - estimate.interval[0], estimate.interval[1] - estimate.value)


def stopping_level(level: float, count: int) -> float:
    """Return the level at which an interval still holds if the run stops because it is narrow.

    A run stops soonest where its episodes happen to be alike, which is when the interval is too
    narrow. That fades as the variance comes to be known (Chow and Robbins, 1965).
    """
    return 1 - (1 - level) / (1 + 3 * FIRST_LOOK / count)


def next_look(count: int, shortfall: float) -> int:
    """Return the episodes at the next look, given how many times as many seem to be needed."""
    return math.ceil(count * min(max(shortfall**_CAUTION, GROWTH), _LEAP))


def effective_looks(span: float, growth: float) -> float:
    """Return as how many independent tests the looks count, while a run grows `span` times.

    Neighbouring looks share most of their episodes. This is Siegmund's (1985) approximation.
    """
    overshoot = math.exp(-0.583 * _USUAL_Z * math.sqrt(math.log(growth)))
    return 1 + _USUAL_Z**2 / 2 * math.log(max(span, 1)) * overshoot


@dataclass
class Race:
    """Policies that are dropped as soon as another is seen to be better.

    The best is dropped at most 1 - level of the time, over all its rivals and all the looks.

    Attributes
    ----------
    most, growth
        About the episodes at the last look that the run can afford, and their growth at each.
    left
        Those still in, best first.
    dropped
        The others in the order that they went, each with its number of episodes.
    """

    most: float
    growth: float
    lower_is_better: bool
    left: list[str] = field(default_factory=list)
    dropped: dict[str, int] = field(default_factory=dict)
    _gaps: dict[tuple[str, str], Estimate] = field(default_factory=dict)
    _real: set[tuple[str, str]] = field(default_factory=set)
    _chances: dict[tuple[str, str], float] = field(default_factory=dict)

    def look(self, scores: Mapping[str, Score], count: int) -> None:
        """Drop whichever of these policies are beaten, now that each has `count` episodes."""
        looks = effective_looks(self.most / FIRST_HEAT, self.growth)
        # Only one side of each interval can drop the best. But either of two equals could go.
        share = min(2 / max(len(scores) - 1, 1), 1) / looks
        found = gaps_between(scores)
        gaps = {(a, b): gap.at(1 - (1 - scores[a].level) * share) for (a, b), gap in found.items()}
        higher = {pair for pair, gap in gaps.items() if gap.interval[0] > 0}
        real = {(b, a) for a, b in higher} if self.lower_is_better else higher
        names, beaten = in_order(scores, found, self.lower_is_better), {b for _, b in real}
        self.left = [name for name in names if name not in beaten]
        self.dropped |= {name: count for name in reversed(names) if name in beaten}
        # Whoever beats a policy is also better than those that it had beaten.
        self._real |= real | {(a, c) for a, b in real for then, c in self._real if then == b}
        self._gaps |= gaps
        self._chances |= improvements(scores, self.lower_is_better)

    def is_within(self, reach: float) -> bool:
        """Whether none of those that are left can be better than another by more than this."""
        return all(self._gaps[pair].interval[1] <= reach for pair in permutations(self.left, 2))

    def ranking(self, ending: str, names: list[str]) -> Ranking:
        """Return the standing of those in `names`. A gap is as it stood when one of two went."""
        order = tuple(name for name in (*self.left, *reversed(self.dropped)) if name in names)
        real = {pair for pair in self._real if set(pair) <= set(order)}
        if len(self.left) == 1 and self.left[0] in order:
            real |= {(order[0], other) for other in order[1:]}
        robust = dict.fromkeys(map(frozenset, self._gaps), 1.0)
        parts = robust, self.lower_is_better, self._chances, (ending, self.dropped)
        return Ranking(order, (), self._gaps, frozenset(real), *parts)
