"""When a run may stop itself: at a precision, or when a race has been decided.

A run is looked at a few times, at sizes that grow in proportion. The levels are raised to allow
for the choice among those looks.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from itertools import permutations
from typing import Any

from gtd_lpd._checks import check_real
from gtd_lpd.inference.differences import Difference
from gtd_lpd.inference.ranking import Ranking
from gtd_lpd.inference.score import ENOUGH_EPISODES, Estimate, Score

FIRST_LOOK, FIRST_HEAT = ENOUGH_EPISODES, 10  # episodes, for a precision and for a race
_GROWTH = 1.3  # from one look to the next, so that a run overshoots by 15 % on average
_LEAP = 4  # the most that a run grows at once, as a small sample's width is a rough guide
# Looks that are _GROWTH apart share most of their episodes. This share of the false alarms at one
# were not already raised at the one before.
_FRESH_ALARMS = 0.65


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


def next_look(count: int, shortfall: float = 1.0) -> int:
    """Return the episodes at the next look, given how many times as many seem to be needed."""
    aimed = min(max(shortfall**0.9, math.sqrt(_GROWTH)), _LEAP) if shortfall > 1 else _GROWTH
    return math.ceil(count * aimed)


@dataclass
class Race:
    """Policies that are dropped as soon as another is seen to be better.

    The best is dropped at most 1 - level of the time, over all its rivals and all the looks.

    Attributes
    ----------
    most
        About the episodes at the last look that the run can afford.
    left
        Those still in, best first.
    dropped
        The others in the order that they went, each with its number of episodes.
    """

    most: float
    lower_is_better: bool
    left: list[str] = field(default_factory=list)
    dropped: dict[str, int] = field(default_factory=dict)
    _ranking: Ranking | None = None
    _widest: float = math.inf

    def look(self, scores: Mapping[str, Score], count: int) -> None:
        """Drop whichever of these policies are beaten, now that each has `count` episodes."""
        if not scores:  # all have failed
            self.left = []
            return
        now, level = Ranking.of(scores, self.lower_is_better), next(iter(scores.values())).level
        looks = 1 + _FRESH_ALARMS * max(math.log(self.most / FIRST_HEAT, _GROWTH), 0)
        # Only one side of each interval can drop the best. But either of two equals could go.
        strict = 1 - (1 - level) * min(2 / max(len(scores) - 1, 1), 1) / looks
        gaps = {
            (a, b): Difference.of(scores[a], scores[b]).at(strict)
            for a, b in permutations(now.names, 2)
        }
        higher = {pair for pair, gap in gaps.items() if gap.interval[0] > 0}
        real = {(b, a) for a, b in higher} if self.lower_is_better else higher
        beaten = {b for _, b in real}
        self.left = [name for name in now.names if name not in beaten]
        self.dropped |= {name: count for name in reversed(now.names) if name in beaten}
        ends = (gaps[pair].interval[1] for pair in permutations(self.left, 2))
        self._widest = max(ends, default=0.0)
        before = self._ranking or replace(now, real=frozenset())
        # Whoever beats a policy is also better than those that it had beaten.
        real |= before.real | {(a, c) for a, b in real for then, c in before.real if then == b}
        self._ranking = replace(
            before,
            differences=before.differences | gaps,
            real=frozenset(real),
            improvement=before.improvement | now.improvement,
        )

    def is_within(self, reach: float) -> bool:
        """Whether none of those that are left can be better than another by more than this."""
        return self._widest <= reach

    def ranking(self, ending: str, names: list[str]) -> Ranking:
        """Return the standing of those in `names`. A gap is as it stood when one of two went."""
        assert self._ranking is not None
        order = tuple(name for name in (*self.left, *reversed(self.dropped)) if name in names)
        real = {pair for pair in self._ranking.real if set(pair) <= set(order)}
        if len(self.left) == 1 and self.left[0] in order:
            real |= {(order[0], other) for other in order[1:]}
        race = ending, self.dropped
        return replace(self._ranking, covered=order, real=frozenset(real), race=race)
