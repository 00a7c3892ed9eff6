"""Estimates from whole episodes, which logged probabilities allow."""

import math
from typing import NamedTuple

import numpy as np

from gtd_lpd.mspbe.fitting.fit import ValueFit
from gtd_lpd.mspbe.moments.design import Design
from gtd_lpd.mspbe.solver.kernels import Scan
from gtd_lpd.trust.estimates import ENOUGH_EPISODES, Estimate, mean_return, quantile
from gtd_lpd.trust.tally import Tally

_LOST_WEIGHT = 0.3  # episodes' weights average 1; missing by more, the heavy ones were not seen
_NEGLIGIBLE_CUT = 0.01  # of the discount, lost where episodes were cut short


class CrossChecks(NamedTuple):
    """The estimates by name, and whether their weights are steady enough for intervals."""

    estimates: dict[str, Estimate]
    steady: bool = False

    @property
    def unbiased(self) -> Estimate | None:
        """The doubly robust estimate, if its interval holds."""
        return self.estimates["doubly_robust"] if self.steady else None


def cross_checks(fit: ValueFit, tally: Tally) -> CrossChecks:
    """Return those that apply."""
    design = fit.design
    if tally.returns is None:
        return CrossChecks({})
    found = {
        "weighted_is": _weighted_sampling(design, fit.plan.level),
        "doubly_robust": mean_return(fit, tally.returns),
    }
    checks = {name: estimate for name, estimate in found.items() if estimate is not None}
    if "doubly_robust" in checks and _weights_are_steady(design):
        return CrossChecks(checks, steady=True)
    # The episodes that would carry most of the weight were not seen.
    return CrossChecks({name: Estimate.around(e.value, math.inf) for name, e in checks.items()})


def _weights_are_steady(design: Design) -> bool:
    """Whether enough episodes share the importance weights for their intervals to hold."""
    chain, stopping = design.chain, 1 - design.discount
    stopping[chain.tails] = 1.0
    with np.errstate(over="ignore", invalid="ignore"):
        weights = np.add.reduceat(design.return_weights * stopping, chain.heads)[chain.is_episode]
        balanced = abs(weights.mean() - 1) < _LOST_WEIGHT
        return bool(balanced and weights.sum() ** 2 >= ENOUGH_EPISODES * (weights @ weights))


def _weighted_sampling(design: Design, level: float) -> Estimate | None:
    """Return the weighted per-decision estimate; None if cut-off episodes would bias it."""
    chain = design.chain
    if len(chain.starts) < 2 or design.cut_weights[chain.starts].mean() > _NEGLIGIBLE_CUT:
        return None
    run = np.cumsum(~chain.linked) - 1
    kept = chain.is_episode[run]
    time = chain.ages[kept]
    run, rewards = run[kept], chain.data.rewards[kept]
    ends = np.append(run[1:] != run[:-1], True)
    with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
        weights = Scan(design.trace_ratio).forward(design.ratio * chain.first)[kept]
        # An episode that has ended keeps its last weight, and is paid nothing more.
        totals = np.bincount(time, weights)
        totals[1:] += np.cumsum(np.bincount(time[ends], weights[ends]))[:-1]
        factors = np.where(totals > 0, design.gamma ** np.arange(len(totals)) / totals, 0.0)
        parts = factors * np.bincount(time, weights * rewards)
        # The delta method, for a sum of quotients.
        dilution = np.where(totals > 0, parts / totals, 0.0)
        later = dilution.sum() - np.cumsum(dilution)
        steps = weights * (factors[time] * rewards - dilution[time] - ends * later[time])
        errors = np.bincount(run, steps)
        half = quantile(len(chain.starts), level) * math.sqrt(errors @ errors)
    return Estimate.around(parts.sum(), half) if math.isfinite(parts.sum() + half) else None
