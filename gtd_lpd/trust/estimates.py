"""Estimates of the start value from whole episodes, which do not share the features' bias."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import stdtrit

from gtd_lpd._arrays import Vector
from gtd_lpd.mspbe.fitting.fit import ValueFit
from gtd_lpd.mspbe.moments.blocks import BlockSums, block_labels
from gtd_lpd.mspbe.moments.design import Design

ENOUGH_EPISODES = 30  # for a mean and its deviation to be near their limits


@dataclass(frozen=True)
class Estimate:
    """A number with its confidence interval.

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


def quantile(count: int, level: float) -> float:
    """Return the standard errors in half an interval, estimated from `count` samples."""
    return float(stdtrit(max(count - 1, 1), (1 + level) / 2))


def episode_returns(design: Design, values: Vector, *, merged: bool = False) -> BlockSums:
    """Return the episodes' returns, completed by the fit; with ratios, the doubly robust ones."""
    chain = design.chain
    with np.errstate(over="ignore", invalid="ignore"):  # long products of ratios
        errors = np.add.reduceat(design.return_weights * design.td_errors(values), chain.heads)
    returns = design.state_values(values)[chain.starts] + errors[chain.is_episode]
    return BlockSums.of(block_labels(chain, merged=merged), returns, chain.starts)


def mean_return(fit: ValueFit, returns: BlockSums) -> Estimate | None:
    """Return the mean of the whole run's `episode_returns`; None if it overflows."""
    design, chain, level = fit.design, fit.design.chain, fit.plan.level
    errors = design.return_errors(fit.row_values)
    with np.errstate(over="ignore", invalid="ignore"):
        mean, half = returns.mean, quantile(returns.n_blocks, level) * norm(returns.errors)
    if returns.n_blocks == 1:
        # One episode has no variance of its own; the scatter of all steps' returns stands in.
        half = quantile(len(errors), level) * math.sqrt(np.mean(errors**2))

    # A cut-off return inherits the fit's error e. The steps' returns show (1 - cut) e of it.
    cut, steps = design.cut_weights, BlockSums.of(chain.blocks, errors)
    noise = quantile(steps.n_blocks, level) * norm(steps.errors) * math.sqrt(len(errors) / fit.n)
    # Even at gamma 1, half a run shows its share of the error over a whole horizon.
    least = len(chain) / len(chain.heads) / (2 * chain.horizon) if chain.horizon else 1e-3
    inherited = cut[chain.starts].mean() / max(1 - cut.mean(), least)
    half += inherited * (abs(steps.mean) + noise)
    return Estimate.around(mean, half) if math.isfinite(mean + half) else None


def norm(vector: Vector) -> float:
    """Return the root of the sum of the squares."""
    return float(np.linalg.norm(vector))
