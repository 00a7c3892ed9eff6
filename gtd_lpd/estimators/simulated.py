"""The estimator that fits a target's simulated episodes, and corrects the result by real steps."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from gtd_lpd._arrays import Array, Vector, flat
from gtd_lpd._notes import Finding
from gtd_lpd._progress import stage
from gtd_lpd.data import Transitions
from gtd_lpd.data.action_terms import ActionTerms
from gtd_lpd.data.chain import Chain
from gtd_lpd.data.episodes import Episodes
from gtd_lpd.estimators.action_values import QFunction
from gtd_lpd.estimators.coverage import Visits, simulator_coverage
from gtd_lpd.estimators.cross_checks import CrossChecks
from gtd_lpd.estimators.outcome import Outcome, with_coverage
from gtd_lpd.estimators.residuals import Residuals
from gtd_lpd.estimators.returns import OwnReturns
from gtd_lpd.estimators.simulator.env import simulate
from gtd_lpd.estimators.simulator.logged import Simulators, sample_of
from gtd_lpd.estimators.simulator.support import Support
from gtd_lpd.estimators.weighing import Weighed
from gtd_lpd.features import NetworkFeatures
from gtd_lpd.features.auto import network_for
from gtd_lpd.learning.trainer import Regression, Trainer, rounded
from gtd_lpd.mspbe.fit import Fitted
from gtd_lpd.mspbe.function import ValueFunction, range_of
from gtd_lpd.mspbe.plan import Plan
from gtd_lpd.mspbe.prepared import Prepared
from gtd_lpd.mspbe.returns import Returns
from gtd_lpd.mspbe.select import Candidate
from gtd_lpd.policies.target import Target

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
    """A target's episodes in a simulator of the log.

    Attributes
    ----------
    run
        The episodes that begin at the log's `starts`, which they take in turn.
    prepared
        Some of those, and short ones from all over the log.
    """

    log: Prepared
    target: Target
    reason: str
    support: Support
    starts: Array
    run: Chain
    prepared: Prepared
    findings: tuple[Finding, ...]

    @classmethod
    def collect(cls, simulators: Simulators, target: Target, reason: str) -> Simulated:
        """Run the target."""
        log, support = simulators.log, simulators.full()
        chain, simulator, obs = log.sample, support.simulator, log.sample.data.obs
        usual = simulators.usual_length(_STEPS[1] // _FEWEST_EPISODES)
        n_steps = int(np.clip(max(_STEPS_A_STEP * len(chain), _FEWEST_EPISODES * usual), *_STEPS))
        limit = simulators.episode_limit(n_steps // _FEWEST_EPISODES)
        n_fitted = max(round(_FITTED_SHARE * n_steps), _FEWEST_FITTED)
        starts = np.random.default_rng(0).permutation(chain.starts)
        anywhere = np.random.default_rng(0).permutation(len(chain))[:n_fitted]
        with stage("simulating") as report:
            run = Chain.of(simulate(simulator, target, obs[starts], n_steps, limit, usual))
            report(n_steps / (n_steps + n_fitted))
            limit = min(n_fitted // _OTHER_STARTS, limit)
            others = simulate(simulator, target, obs[anywhere], n_fitted, limit, usual)
        findings = _endless(log.plan, run) if chain.data.terminated.any() else ()
        episodes = Episodes(Transitions.concatenate([run.data[:n_fitted], others]))
        prepared = Prepared.as_they_are(log.plan, episodes, off_policy=[True])
        return cls(log, target, reason, support, starts, run, prepared, findings)

    def candidates(self) -> list[Candidate]:
        # The smaller off-policy features will do, since the simulator's error is the larger one.
        smaller = replace(self.prepared, encoders={False: self.prepared.encoders[True]})
        return OwnReturns(smaller).candidates()

    def judge(self, fitted: Fitted) -> Outcome:
        """Set the fit against every logged step."""
        chain, target = self.log.sample, self.target
        function = ValueFunction.of(fitted)
        function = replace(function, box=range_of(chain, function.features()))
        real, visits = self._on_the_log(fitted), Visits.of(self.run, self.log.plan.gamma)
        residuals = Residuals(self.support.simulator, visits, real.fit.basis, real.fit.weights)
        steps, distances = residuals.with_distances(real.sample)
        weighed = Weighed.over(real, residuals, steps)
        real = real._replace(fit=replace(real.fit, returns=weighed.returns))

        change, probes = residuals.correction(weighed.terms, distances)
        missed, errors = self._missed_by_the_fit(real, function)
        score = weighed.score(real, weighed.terms.starts.mean + missed + change)
        errors = score.errors + np.pad(errors, (0, len(score.errors) - len(errors)))
        coverage = simulator_coverage(self.log, target, self.support, visits)
        score = replace(score, errors=errors, probes=probes)
        score = with_coverage(real, score, coverage, weighed.terms.effective_size)

        rows = sample_of(len(real.sample.steps), _HEAD_STEPS)
        logged = real.sample.design.chain.data[rows]
        terms = target.ask(Chain.of(chain.data[rows % len(chain)]))
        heads = _trained_heads(logged, terms, residuals.backups(logged) - real.sample.steps[rows])
        function = QFunction.of_heads(function, target, heads, centred=terms.centred)
        settings = {
            "off_policy": "simulator",
            "route": "simulator",
            "simulated_steps": len(self.run),
            "correction": change,
            "reason": self.reason,
        }
        outcome = Outcome(real, function, score, {}, self.findings, settings)
        outcome = CrossChecks.of(real, weighed).concluded(outcome, target, terms)
        return replace(outcome, estimates=outcome.estimates | {"simulator": outcome.score.estimate})

    def _on_the_log(self, fitted: Fitted) -> Fitted:
        """Return the fit beside the real steps, with any ratios that the cross-checks can use."""
        fit, sample = fitted.fit, self.log.sample
        has_ratios = sample.data.behavior_prob is not None and self.target.space.n_actions
        basis = replace(fit.basis.timed, ask=self.target.ask if has_ratios else None)
        values = basis.predict(basis.design(sample), fit.weights)
        return Fitted(replace(fit, basis=basis), self.log.episodes, values)

    def _missed_by_the_fit(self, real: Fitted, function: ValueFunction) -> tuple[float, Vector]:
        """Return the mean simulated return less the fit's value, and each block's error."""
        plan, run, blocks = self.log.plan, self.run, self.log.sample.blocks
        # Some starts may have had one more episode than others.
        turns = (np.cumsum(~run.linked) - 1) % len(self.starts)
        returns = Returns.of(run, plan.gamma, plan.horizon, turns).completed(function.predict)
        used = self.starts[: len(returns.sums)]
        gaps = returns.sums / returns.counts - real.sample.steps[used]
        shares = (gaps - gaps.mean()) / len(gaps)
        return float(gaps.mean()), np.bincount(blocks[used], shares, blocks.max() + 1)


def _trained_heads(steps: Transitions, terms: ActionTerms, effects: Vector) -> NetworkFeatures:
    """Return a network whose heads give what each logged action adds to the value of its state."""
    obs, step_codes = flat(steps.obs), terms.head_codes()[0]
    network = network_for(steps.layout, off_policy=True)
    network.start(obs, 0.0, float(np.sqrt(np.mean(effects**2))) or 1.0, step_codes.shape[1])
    x, wanted = network.inputs(obs).astype(np.float32), rounded(effects / network.scale_)
    # Centred heads add nothing to V, so the first output takes up V's own error.
    first = np.full((len(x), 1), 1.0 * terms.centred)
    Trainer(network.layers_).regress(
        x,
        lambda done: Regression(wanted, np.ones(len(x))),
        np.arange(len(x)),
        network.passes,
        np.random.default_rng(network.random_state),
        codes=sp.hstack([first, step_codes], format="csr", dtype=np.float32),
    )
    return network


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
