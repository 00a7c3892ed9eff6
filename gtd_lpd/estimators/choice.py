"""Choosing the estimator for a policy."""

from __future__ import annotations

from gtd_lpd._threads import one_blas_thread
from gtd_lpd.estimators.linear import Linear
from gtd_lpd.estimators.outcome import Estimator
from gtd_lpd.estimators.returns import OwnReturns
from gtd_lpd.estimators.simulated import Simulated
from gtd_lpd.estimators.simulator.env import TargetFailed
from gtd_lpd.estimators.simulator.logged import Simulators
from gtd_lpd.features.auto import must_learn
from gtd_lpd.mspbe.basis import LONGEST_TIME_LIMIT
from gtd_lpd.mspbe.prepared import Prepared
from gtd_lpd.policies.action_space import ActionSpace
from gtd_lpd.policies.target import Target, looks_discrete

# A direct fit adds up one error for each step over which an action matters, and is the closer one
# up to about this many. A state is forgotten that soon if one step leaves a fifth of its variance
# unexplained, and a simulator would then be mostly its model of the noise.
_FEW_STEPS = 5


def estimator_for(log: Prepared, target: Target | None, off_policy: str) -> Estimator:
    """Return the way to a target's values, or with none, to those of the policy that was run."""
    if target is None:
        return OwnReturns(log)
    simulators = Simulators(log, target.space.counts > 0)
    simulate, reason = _wants_simulator(simulators, off_policy, target.recorded)
    if simulate:
        try:
            with one_blas_thread():
                return Simulated.collect(simulators, target, reason)
        except TargetFailed as error:
            if off_policy != "auto":
                raise
            reason = f"the policy raised {type(error.__cause__).__name__} in a simulated state"
    return Linear(log, target, reason)


def learn_ahead(log: Prepared, off_policy: str) -> None:
    """Learn any simulator now, so that workers are sent it and do not each learn their own."""
    data = log.episodes.held
    spanned = ActionSpace.spanning(data.action_layout, data.actions).counts > 0
    simulators = Simulators(log, spanned | looks_discrete(data))
    if _wants_simulator(simulators, off_policy, recorded=False)[0]:
        simulators.full()


def _wants_simulator(simulators: Simulators, off_policy: str, recorded: bool) -> tuple[bool, str]:
    """Say whether to take the simulator route, and why."""
    log = simulators.log
    obstacle = "the steps depend on a clock that obs does not show" * (not log.episodes.stationary)
    obstacle = "the target's actions are known only at logged steps" if recorded else obstacle
    if off_policy == "simulator" and obstacle:
        raise ValueError(
            f"off_policy='simulator' cannot be used, as {obstacle}: use off_policy='auto'"
        )
    if off_policy == "simulator" and not simulators.possible:
        raise ValueError(
            "off_policy='simulator' cannot take images, or states and actions with over a "
            "thousand categories: use off_policy='auto'"
        )
    if off_policy != "auto":
        return off_policy == "simulator", f"the route {off_policy!r} was asked for"
    learned = all(must_learn(encoder.inner) for encoder in log.encoders[True])
    if not learned and log.plan.features != "auto":
        return False, "the features were given"
    if not learned:
        return False, "the observations repeat"
    if obstacle:
        return False, obstacle
    if not simulators.possible:
        return False, "the observations or the actions are too many to simulate"
    if (log.plan.horizon or 0) > LONGEST_TIME_LIMIT:
        return False, "the horizon is too long to simulate"
    if log.sample.data.terminated.mean() > 1 / _FEW_STEPS:
        return False, f"episodes end in under {_FEW_STEPS} steps on average"
    left, most = float(simulators.pilot().simulator.unexplained), 1 / _FEW_STEPS
    if left >= most and not simulators.named.any():
        return True, "continuous actions have no importance ratios to correct a direct fit"
    found = (
        f"a model leaves {left:.1%} of the next state's variance unexplained on held-out episodes"
    )
    return left < most, f"{found} ({'under' if left < most else 'over'} {most:.0%})"
