"""Allowing for the bias of features off-policy, where no unbiased estimate can show it."""

import math

import numpy as np

from gtd_lpd.mspbe.fitting.fit import ValueFit
from gtd_lpd.mspbe.fitting.induction import Induction, stage_moments
from gtd_lpd.mspbe.fitting.prior import Prior
from gtd_lpd.mspbe.fitting.selection import ROUGH
from gtd_lpd.mspbe.moments.build import moments_of
from gtd_lpd.mspbe.moments.totals import Totals
from gtd_lpd.mspbe.solver.scan import Scan
from gtd_lpd.mspbe.solver.solve import minimise

# With ratios or a copy of the features for each action, only the features' coarseness can hide
# part of the effect of changing the policy. The interval allows for up to this share.
MOST_BLURRED = 0.35
_BACK = 0.5  # of that, towards the logging policy: a regression more often shrinks an effect
_STAND_IN = 2  # times the logging policy's bias, which is only a stand-in for the target's


def bias_allowance(fit: ValueFit, start_value: float, missed: float) -> tuple[float, float]:
    """Return what to add below the interval and above it, if this share of the effect is missed."""
    both = 0.0 if fit.prior.is_learned else _STAND_IN * _logged_bias(fit)
    effect, doubt = _policy_effect(fit, start_value)
    away, back = (missed * math.hypot(share * effect, doubt) for share in (1, _BACK))
    return (both + back, both + away) if effect > 0 else (both + away, both + back)


def _policy_effect(fit: ValueFit, start_value: float) -> tuple[float, float]:
    """Return the fit's move from the logging policy's returns, and the size of what cancelled."""
    design, chain = fit.design, fit.design.chain
    scan, rewards = Scan(design.gamma * chain.linked), chain.data.rewards.copy()
    ahead = design.discount * design.state_values(fit.row_values)[chain.successor]
    rewards[chain.tails] += ahead[chain.tails]
    effect = float(start_value - scan.backward(rewards)[chain.starts].mean())
    if design.choices is None or design.choices.ratio is not None:
        return effect, 0.0
    return effect, float(scan.backward(chain.data.rewards - design.rewards)[chain.starts].std())


def _logged_bias(fit: ValueFit) -> float:
    """Return how far these features miss the logging policy's start value, which can be checked."""
    key = "logged bias", fit.encoder, fit.design.gamma, fit.horizon, fit.decay, fit.prior.visits
    return fit.design.chain.shared(key, lambda: _on_policy_miss(fit))


def _on_policy_miss(fit: ValueFit) -> float:
    design = fit.design.on_policy()
    totals = Totals.of(design)
    if fit.pooled and fit.horizon:
        pooled = fit.pooled.design.on_policy()
        sums = stage_moments(pooled), Totals.of(pooled)
        weights = Induction.of(pooled, *sums, fit.horizon, fit.prior.visits, 0.0).weights
    else:
        prior = Prior.of(fit.prior.visits, design, totals, np.zeros(design.rows.shape[1], bool))
        system = prior.applied_to(moments_of(design, fit.decay))
        weights = minimise(system, ROUGH, prior.center).weights
    return abs(totals.mean_return(weights) - totals.start_value(weights))
