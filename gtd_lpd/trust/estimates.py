"""Estimates of the start value from whole episodes, which do not share the features' bias."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import stdtrit

from gtd_lpd.mspbe.fitting.fit import ValueFit
from gtd_lpd.mspbe.moments.design import Design
from gtd_lpd.saddle.linalg import Vector

ENOUGH_EPISODES = 30  # for a mean and its deviation to be near their limits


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

    def within(self, bounds: tuple[float, float]) -> Estimate:
        """Return the estimate, held within these bounds."""
        value, low, high = np.clip([self.value, *self.interval], *bounds).tolist()
        return Estimate(value, (low, high))


def quantile(count: int) -> float:
    """Return the standard errors in half a 95 % interval, estimated from `count` samples."""
    return float(stdtrit(max(count - 1, 1), 0.975))


def episode_returns(design: Design, values: Vector) -> Vector:
    """Return each episode's return, completed by the fit; with ratios, the doubly robust one."""
    chain = design.chain
    with np.errstate(over="ignore", invalid="ignore"):  # long products of ratios
        errors = np.add.reduceat(design.return_weights * design.td_errors(values), chain.heads)
    return design.state_values(values)[chain.starts] + errors[chain.is_episode]


def mean_return(fit: ValueFit) -> Estimate | None:
    """Return the mean of `episode_returns` over the whole run; None if it overflows."""
    design, chain, values = fit.design, fit.design.chain, fit.row_values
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
