"""The simulator route: run the target in an env learned from the log, and correct the result."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from gtd_lpd._arrays import Vector
from gtd_lpd._progress import stage
from gtd_lpd.data import Transitions
from gtd_lpd.data.action_terms import ActionTerms
from gtd_lpd.data.chain import Chain
from gtd_lpd.features import NetworkFeatures
from gtd_lpd.features.auto import network_for
from gtd_lpd.mspbe.fitting.fit import ValueFit, fit_values
from gtd_lpd.mspbe.fitting.learning import trained_heads
from gtd_lpd.mspbe.fitting.plan import Plan
from gtd_lpd.mspbe.fitting.prepared import Prepared
from gtd_lpd.mspbe.function import ValueFunction, range_of
from gtd_lpd.mspbe.moments.correction import Correction
from gtd_lpd.offpolicy.coverage import Visits, simulator_coverage
from gtd_lpd.offpolicy.cross_checks import cross_checks
from gtd_lpd.offpolicy.linear import Linear
from gtd_lpd.offpolicy.log import Log, sample_of
from gtd_lpd.offpolicy.residuals import Residuals
from gtd_lpd.offpolicy.scoring import outcome_of, with_coverage
from gtd_lpd.offpolicy.simulator.env import simulate
from gtd_lpd.offpolicy.simulator.support import Support
from gtd_lpd.policies.target import Target
from gtd_lpd.trust.finding import Finding
from gtd_lpd.trust.interval import Outcome, sampled

# Simulated steps from the start states: this many for each logged step, within this range.
_STEPS_A_STEP, _STEPS = 3, (10_000, 60_000)
_FEWEST_EPISODES = 50  # among those, which sets how long one may last
# The values are fitted to this share of them, and to as many again from states all over the log.
_FITTED_SHARE, _FEWEST_FITTED = 1 / 3, 5000
_OTHER_STARTS = 500
_HEAD_STEPS = 20_000  # logged steps on which the actions' effects are learned, for `q_value`
_ENDLESS = 0.1  # the share of episodes that may outlast the simulation at gamma 1


@dataclass(frozen=True, eq=False)
class Simulated:
    """A target, and the simulator that it is to run in."""

    target: Target
    support: Support
    name: ClassVar[str] = "simulator"

    def outcome(self, log: Log) -> Outcome:
        """Collect, fit on-policy, and set the fit against every logged step."""
        plan, chain, target = log.plan, log.chain, self.target
        starts = np.random.default_rng(0).permutation(chain.starts)
        run, training = self._collect(log, chain.data.obs[starts])
        findings = _endless(plan, run) if chain.data.terminated.any() else ()
        fit = _fit_on_policy(plan, training)
        function = replace(ValueFunction.of(fit), box=range_of(chain, fit.encoder))

        visits = Visits.of(run, plan.gamma)
        weighed = chain.data.behavior_prob is not None and target.code.n_actions
        correction = Linear(target) if weighed else Correction()  # for the cross-checks
        residuals = Residuals.of(self.support.simulator, visits, fit, correction)
        fit, found = residuals.over(log, fit)
        missed, missed_errors = _missed_by_the_fit(fit, function, run, starts)
        value = fit.totals.start_value(fit.solve.weights) + missed + found.change
        score = sampled(fit, value, found.tally)
        errors = score.errors + np.pad(missed_errors, (0, len(score.errors) - len(missed_errors)))
        score = replace(score, errors=errors, probes=found.probes)
        coverage = simulator_coverage(log, target, self.support, visits)
        score = with_coverage(fit, score, coverage, found.tally.effective_size)

        rows = sample_of(len(fit.design.chain), _HEAD_STEPS)
        terms = target.ask(Chain.of(chain.data[rows % len(chain)]))
        heads = _action_effects(fit, residuals, rows, terms)
        function = function.with_q(target, heads, centred=terms.centred)
        outcome = outcome_of(fit, function, score, target, terms, cross_checks(fit, found.tally))
        settings = {"off_policy": self.name, "route": self.name, "simulated_steps": len(run)}
        return replace(
            outcome,
            estimates={**outcome.estimates, self.name: outcome.score.estimate},
            findings=(*outcome.findings, *findings),
            settings=outcome.settings | settings | {"correction": found.change},
        )

    def _collect(self, log: Log, starts: NDArray[Any]) -> tuple[Chain, Transitions]:
        """Return the target's run from the start states, and the steps to fit its values to."""
        chain, simulator, target = log.chain, self.support.simulator, self.target
        usual = log.usual_length(_STEPS[1] // _FEWEST_EPISODES)
        n_steps = int(np.clip(max(_STEPS_A_STEP * len(chain), _FEWEST_EPISODES * usual), *_STEPS))
        limit = log.episode_limit(n_steps // _FEWEST_EPISODES)
        n_fitted = max(round(_FITTED_SHARE * n_steps), _FEWEST_FITTED)
        anywhere = np.random.default_rng(0).permutation(len(chain))[:n_fitted]
        with stage("simulating") as report:
            run = simulate(simulator, target, starts, n_steps, limit, usual)
            report(n_steps / (n_steps + n_fitted))
            limit = min(n_fitted // _OTHER_STARTS, limit)
            others = simulate(simulator, target, chain.data.obs[anywhere], n_fitted, limit, usual)
        return Chain.of(run), Transitions.concatenate([run[:n_fitted], others])


def _action_effects(
    fit: ValueFit, residuals: Residuals, rows: NDArray[np.intp], terms: ActionTerms
) -> NetworkFeatures:
    """Train a network on these logged steps' simulated backups, less their states' values."""
    steps = fit.design.chain.data[rows]
    effects = residuals.backups(steps) - fit.design.step_values(fit.row_values)[rows]
    return trained_heads(network_for(steps.layout, off_policy=True), steps.obs, terms, effects)


def _fit_on_policy(plan: Plan, steps: Transitions) -> ValueFit:
    """Fit with the smaller off-policy features, since the simulator's error is the larger one."""
    prepared = Prepared.of(plan, steps, off_policy=[True])
    prepared = replace(prepared, encoders={False: prepared.encoders[True]})
    return fit_values(plan, steps, prepared=prepared)


def _endless(plan: Plan, run: Chain) -> tuple[Finding, ...]:
    """Object if the target's episodes do not end, and nothing else bounds their returns."""
    share = float(run.data.truncated.sum() / len(run.heads))
    if plan.gamma < 1 or plan.horizon or share <= _ENDLESS or not run.data.rewards.any():
        return ()
    text = (
        f"{share:.0%} of the target's simulated episodes had not ended after "
        f"{run.ages.max() + 1:,} steps, so at gamma=1 its value may not be finite: use gamma "
        "below 1, or horizon=H for the return of the first H steps"
    )
    if not run.data.terminated.any():
        raise ValueError(text)
    return (Finding(f"{text}.", serious=True),)


def _missed_by_the_fit(
    fit: ValueFit, function: ValueFunction, run: Chain, starts: NDArray[np.intp]
) -> tuple[float, Vector]:
    """Return the mean simulated return less the fit's value, with each block's share of noise."""
    data, gamma, lengths = run.data, fit.design.gamma, run.ages[run.tails] + 1
    returns = np.add.reduceat(gamma**run.ages * data.rewards, run.heads)
    if (cut := ~data.terminated[run.tails] & (lengths < (fit.horizon or math.inf))).any():
        later = replace(function, t=lengths[cut]).values(data.next_obs[run.tails[cut]])[0]
        returns[cut] += gamma ** lengths[cut] * later
    # Episodes took the starts in turn, so some may have had one more than others.
    turn, used = np.arange(len(returns)) % len(starts), starts[: len(returns)]
    gaps = np.bincount(turn, returns) / np.bincount(turn)
    gaps -= fit.design.step_values(fit.row_values)[used]
    blocks, shares = fit.design.chain.blocks, (gaps - gaps.mean()) / len(gaps)
    return float(gaps.mean()), np.bincount(blocks[used], shares, blocks.max() + 1)
