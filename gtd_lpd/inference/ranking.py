"""Which gaps between policies are real."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import combinations, permutations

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
        gaps, level = gaps_between(scores), next(iter(scores.values())).level
        names = in_order(scores, gaps, lower_is_better)
        covered = tuple(name for name in names if scores[name].coverage.covered)
        joint = joint_quantile([scores[name] for name in covered])
        bonferroni = 1 - (1 - level) / max(math.comb(len(covered), 2), 1)
        real = set()
        for a, b in combinations(covered, 2):
            lead = gaps[b, a] if lower_is_better else gaps[a, b]
            if (lead.at(bonferroni) if joint is None else lead.estimate(joint)).interval[0] > 0:
                real.add((a, b))
        return cls(
            covered,
            tuple(name for name in names if name not in covered),
            {pair: gap.at(level) for pair, gap in gaps.items()},
            frozenset(real),
            {frozenset((a, b)): robustness(scores[a], scores[b]) for a, b in gaps if a < b},
            lower_is_better,
            improvements(scores, lower_is_better),
        )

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


def gaps_between(scores: Mapping[str, Score]) -> dict[tuple[str, str], Difference]:
    """Return, for each ordered pair, the first less the second."""
    gaps = {(a, b): Difference.of(scores[a], scores[b]) for a, b in combinations(scores, 2)}
    return gaps | {(b, a): -gap for (a, b), gap in gaps.items()}


def in_order(
    scores: Mapping[str, Score], gaps: Mapping[tuple[str, str], Difference], lower_is_better: bool
) -> list[str]:
    """Return the names, best first. Where luck was taken out, the gaps are the better guide."""
    values = {name: score.estimate.value for name, score in scores.items()}
    if any(score.luck for score in scores.values()):
        values = {a: math.fsum(gaps[a, b].value for b in scores if b != a) for a in scores}
    return sorted(scores, key=lambda name: values[name] if lower_is_better else -values[name])


def improvements(
    scores: Mapping[str, Score], lower_is_better: bool
) -> dict[tuple[str, str], float]:
    """Return, for each ordered pair of algorithms, how often the first one's run is better."""
    sign = -1 if lower_is_better else 1
    runs = {name: sign * score.runs for name, score in scores.items() if len(score.runs)}
    return {(a, b): improvement(runs[a], runs[b]) for a, b in permutations(runs, 2)}
