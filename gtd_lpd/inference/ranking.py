"""Which gaps between policies are real."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import combinations

from gtd_lpd.inference.differences import Difference, improvement, joint_quantile, robustness
from gtd_lpd.inference.score import Estimate, Score


@dataclass(frozen=True)
class Ranking:
    """Policies in order, with their differences.

    Attributes
    ----------
    covered, uncovered
        The names of those that the data cover, and of the others, each best first.
    differences
        For each ordered pair, the first less the second, with its own interval.
    real
        The pairs of covered policies whose first is better, by intervals that all hold at once.
    robustness
        For each pair, how strong a hidden cause would have to be to erase its gap.
    lower_is_better
        Whether the rewards are costs.
    improvement
        For each ordered pair of algorithms, the chance that the first one's run is the better.
    race
        After a race, how it ended, and the number of episodes after which each policy was dropped.
    """

    covered: tuple[str, ...]
    uncovered: tuple[str, ...]
    differences: dict[tuple[str, str], Estimate]
    real: frozenset[tuple[str, str]]
    robustness: dict[frozenset[str], float]
    lower_is_better: bool
    improvement: dict[tuple[str, str], float] = field(default_factory=dict)
    race: tuple[str, dict[str, int]] | None = None

    @classmethod
    def of(cls, scores: Mapping[str, Score], lower_is_better: bool = False) -> Ranking:
        sign = -1 if lower_is_better else 1
        names = sorted(scores, key=lambda name: -sign * scores[name].estimate.value)
        covered = tuple(name for name in names if scores[name].coverage.covered)
        joint, level = joint_quantile([scores[name] for name in covered]), scores[names[0]].level
        bonferroni = 1 - (1 - level) / max(math.comb(len(covered), 2), 1)
        differences, real = {}, set()
        for a, b in combinations(names, 2):
            found = Difference.of(scores[a], scores[b])
            differences[a, b], differences[b, a] = found.at(level), (-found).at(level)
            lead = -found if lower_is_better else found
            strict = lead.at(bonferroni) if joint is None else lead.estimate(joint)
            if a in covered and b in covered and strict.interval[0] > 0:
                real.add((a, b))
        uncovered = tuple(name for name in names if name not in covered)
        robust = {
            frozenset((a, b)): robustness(scores[a], scores[b]) for a, b in differences if a < b
        }
        chances = {
            (a, b): improvement(sign * scores[a].runs, sign * scores[b].runs)
            for a, b in differences
            if len(scores[a].runs) and len(scores[b].runs)
        }
        parts = differences, frozenset(real), robust, lower_is_better, chances
        return cls(covered, uncovered, *parts)

    @property
    def names(self) -> list[str]:
        """All the names, with the uncovered ones last."""
        return [*self.covered, *self.uncovered]

    @property
    def winner(self) -> str | None:
        """The policy that is really better than every other covered one, if there is any."""
        rivals = self.covered[1:]
        clear = rivals and self.beats(self.covered[0]) == list(rivals)
        return self.covered[0] if clear else None

    def beats(self, name: str) -> list[str]:
        """Return the policies that this one is really better than."""
        return [other for other in self.covered if (name, other) in self.real]
