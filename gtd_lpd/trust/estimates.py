"""Estimates of the start value from whole episodes, which do not share the features' bias."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import stdtrit

from gtd_lpd.mspbe.fitting.fit import ValueFit
from gtd_lpd.mspbe.moments.design import Design
from gtd_lpd.mspbe.solver.scan import Scan
from gtd_lpd.saddle.linalg import Vector

ENOUGH_EPISODES = 30  # for a mean and its deviation to be near their limits
_LOST_WEIGHT = 0.3  # episodes' weights average 1; missing by more, the heavy ones were not seen
_NEGLIGIBLE_CUT = 0.01  # of the discount, lost where episodes were cut short


@dataclass(frozen=True)
class Estimate:
    """A number with its 95 % interval.

    Attributes
    ----------
    value : float
    interval : (low, high)
    """

    value: float
    interval: tuple[float, float]

    @classmethod
    def around(cls, value: float, half_width: float) -> Estimate:
        """Return the estimate with a symmetric interval."""
        return cls(float(value), (float(value - half_width), float(value + half_width)))


def quantile(count: int) -> float:
    """Return the standard errors in half a 95 % interval, estimated from `count` samples."""
    return float(stdtrit(max(count - 1, 1), 0.975))


def episode_returns(design: Design, values: Vector) -> Vector:
    """Return each episode's return, completed by the fit; with ratios, the doubly robust one."""
    chain = design.chain
    with np.errstate(over="ignore", invalid="ignore"):  # long products of ratios
        errors = np.add.reduceat(design.return_weights * design.td_errors(values), chain.heads)
    return design.state_values(values)[chain.starts] + errors[chain.is_episode]


def mean_return(fit: ValueFit, values: Vector) -> Estimate | None:
    """Return the mean of `episode_returns` over the whole run; None if it overflows."""
    design, chain = fit.design, fit.design.chain
    errors, returns = design.return_errors(values), episode_returns(design, values)
    with np.errstate(over="ignore", invalid="ignore"):
        # One episode has no variance of its own; the scatter of all steps' returns stands in.
        spread = returns.std(ddof=1) if len(returns) > 1 else math.sqrt(np.mean(errors**2))
    count = len(returns) if len(returns) > 1 else len(errors)
    half = quantile(count) * spread / math.sqrt(fit.totals.n_episodes)

    # A cut-off return inherits the fit's error e. The steps' returns show (1 - cut) e of it.
    cut = design.cut_weights
    by_block = np.bincount(chain.blocks, errors - errors.mean())
    noise = quantile(len(by_block)) * math.sqrt(by_block @ by_block / len(errors) / fit.n)
    # Even at gamma 1, half a run shows its share of the error over a whole horizon.
    least = len(chain) / len(chain.heads) / (2 * chain.horizon) if chain.horizon else 1e-3
    inherited = cut[chain.starts].mean() / max(1 - cut.mean(), least)
    half += inherited * (abs(errors.mean()) + noise)
    mean = fit.totals.mean_return(fit.solve.weights)
    return Estimate.around(mean, half) if math.isfinite(mean + half) else None


def weights_are_steady(design: Design) -> bool:
    """Whether enough episodes share the importance weights for their intervals to hold."""
    chain, stopping = design.chain, 1 - design.discount
    stopping[chain.tails] = 1.0
    with np.errstate(over="ignore", invalid="ignore"):
        weights = np.add.reduceat(design.return_weights * stopping, chain.heads)[chain.is_episode]
        balanced = abs(weights.mean() - 1) < _LOST_WEIGHT
        return bool(balanced and weights.sum() ** 2 >= ENOUGH_EPISODES * (weights @ weights))


def weighted_importance_sampling(design: Design) -> Estimate | None:
    """Return the weighted per-decision estimate; None if cut-off episodes would bias it."""
    chain = design.chain
    if len(chain.starts) < 2 or design.cut_weights[chain.starts].mean() > _NEGLIGIBLE_CUT:
        return None
    run = np.cumsum(~chain.linked) - 1
    kept = chain.is_episode[run]
    time = (np.arange(len(run)) - chain.heads[run])[kept]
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
        half = quantile(len(chain.starts)) * math.sqrt(errors @ errors)
    return Estimate.around(parts.sum(), half) if math.isfinite(parts.sum() + half) else None
