"""Choosing the route, and taking it."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import get_args

import numpy as np
from numpy.typing import NDArray

from gtd_lpd._checks import check_choice
from gtd_lpd._threads import one_blas_thread
from gtd_lpd._types import OffPolicy
from gtd_lpd.data.chain import Chain
from gtd_lpd.features.base import Kind
from gtd_lpd.features.encoder import Encoder
from gtd_lpd.mspbe.fitting.candidates import encoders_for, must_learn
from gtd_lpd.mspbe.fitting.fit import fit_values
from gtd_lpd.mspbe.fitting.horizon import ANY_LOG
from gtd_lpd.mspbe.fitting.plan import Plan
from gtd_lpd.mspbe.fitting.prepared import Prepared
from gtd_lpd.offpolicy.calibration import check_probabilities
from gtd_lpd.offpolicy.direct import Direct
from gtd_lpd.offpolicy.linear import Linear
from gtd_lpd.offpolicy.log import Log
from gtd_lpd.offpolicy.simulated import Simulated
from gtd_lpd.offpolicy.simulator.env import TargetFailed
from gtd_lpd.offpolicy.table import Table
from gtd_lpd.policies.action_code import ActionCode
from gtd_lpd.policies.recorded import Recorded
from gtd_lpd.policies.target import Target, looks_discrete
from gtd_lpd.trust.estimates import Estimate
from gtd_lpd.trust.influence import Influence
from gtd_lpd.trust.interval import Outcome, on_policy

# A direct fit adds up one error for each step over which an action matters, and is the closer one
# up to about this many. A state is forgotten that soon if one step leaves a fifth of its variance
# unexplained, and a simulator would then be mostly its model of the noise.
_FEW_STEPS = 5
_MAX_COPIED_ENTRIES = 30_000_000  # of features copied for each action: about 400 MB
_PROBE = 2000  # states on which features show their kind


def check_route(off_policy: str, lacking: str | None) -> None:
    """Raise unless this names a route. None can be taken while the argument `lacking` is absent."""
    check_choice("off_policy", off_policy, get_args(OffPolicy))
    if lacking and off_policy != "auto":
        raise ValueError(
            f"off_policy={off_policy!r} is for a policy that did not make the data: pass "
            f"{lacking}, or leave off_policy out"
        )


def evaluate_on(log: Log, target: Target | None, off_policy: str) -> Outcome:
    """Return a target's values and score, or with no target, the logging policy's."""
    if target is None:
        return on_policy(fit_values(log.plan, log.data, None, log.more, log.prepared))
    outcome, reason = _routed(log, target, off_policy)
    findings = (*outcome.findings, *check_probabilities(log.chain, target.code))
    return replace(outcome, findings=findings, settings=outcome.settings | {"reason": reason})


def _routed(log: Log, target: Target, off_policy: str) -> tuple[Outcome, str]:
    """Take a route, and say why."""
    named = target.code.counts > 0
    simulate, reason = _wants_simulator(log, named, off_policy, isinstance(target, Recorded))
    if simulate:
        try:
            with one_blas_thread():
                return Simulated(target, log.simulator(named)).outcome(log), reason
        except TargetFailed as error:
            if off_policy != "auto":
                raise
            reason = f"the policy raised {type(error.__cause__).__name__} in a simulated state"
    fit = fit_values(log.plan, log.data, partial(_on_the_log, target), log.more, log.prepared)
    assert isinstance(fit.correction, Linear)
    learned = any(must_learn(encoder.inner) for encoder in log.prepared.encoders[True])
    reference = None if learned or fit.design.kind is Kind.TABLE else partial(_richer, log, target)
    with one_blas_thread():
        return fit.correction.outcome(fit, log, reference), reason


def _richer(log: Log, target: Target) -> Estimate:
    """Return the estimate of a table or of learned features, fitted directly to the first batch."""
    chain = log.chain
    same = {name: getattr(log.plan, name) for name in ("gamma", "horizon", "level")}
    plan = replace(Plan.of(same), stationary=log.plan.stationary)
    prepared = Prepared(chain, len(chain), {True: encoders_for(plan, chain, off_policy=True)})
    fit = fit_values(plan, chain.data, partial(_on_the_log, target), None, prepared)
    assert isinstance(fit.correction, Linear)
    return fit.correction.scored(fit, Influence.of(fit))[0].estimate


def learn_ahead(log: Log, off_policy: str) -> None:
    """Learn any simulator now, so that workers are sent it and do not each learn their own."""
    data = log.data
    spanned = ActionCode.spanning(data.action_layout, data.actions).counts > 0
    named = spanned | looks_discrete(data)
    if _wants_simulator(log, named, off_policy)[0]:
        log.simulator(named)


def _wants_simulator(
    log: Log, named: NDArray[np.bool_], off_policy: str, recorded: bool = False
) -> tuple[bool, str]:
    """Say whether to take the simulator route, and why."""
    obstacle = None if log.plan.stationary else "the steps depend on a clock that obs does not show"
    obstacle = "the target's actions are known only at logged steps" if recorded else obstacle
    if off_policy == "simulator" and obstacle:
        raise ValueError(
            f"off_policy='simulator' cannot be used, as {obstacle}: use off_policy='auto'"
        )
    if off_policy == "simulator" and not log.can_simulate(named):
        raise ValueError(
            "off_policy='simulator' cannot take images, or states and actions with over a "
            "thousand categories: use off_policy='auto'"
        )
    if off_policy != "auto":
        return off_policy == "simulator", f"the route {off_policy!r} was asked for"
    learned = all(must_learn(encoder.inner) for encoder in log.prepared.encoders[True])
    if not learned and log.plan.features != "auto":
        return False, "the features were given"
    if not learned:
        return False, "the observations repeat"
    if obstacle:
        return False, obstacle
    if not log.can_simulate(named):
        return False, "the observations or the actions are too many to simulate"
    if (log.plan.horizon or 0) > ANY_LOG:
        return False, "the horizon is too long to simulate"
    if log.chain.data.terminated.mean() > 1 / _FEW_STEPS:
        return False, f"episodes end in under {_FEW_STEPS} steps on average"
    left, most = float(log.pilot(named).simulator.unexplained), 1 / _FEW_STEPS
    if left >= most and not named.any():
        return True, "continuous actions have no importance ratios to correct a direct fit"
    found = (
        f"a model leaves {left:.1%} of the next state's variance unexplained on held-out episodes"
    )
    return left < most, f"{found} ({'under' if left < most else 'over'} {most:.0%})"


def _on_the_log(target: Target, encoder: Encoder, chain: Chain) -> Linear:
    """Return the route of these features. Only a network can hold very many actions' effects."""
    # A target that knows more than the observations show needs ratios, logged or estimated.
    informed = isinstance(target, Recorded) and target.varies and chain.data.behavior_prob is None
    if must_learn(encoder.inner) or informed:
        return Direct(target)
    rows, count = (
        encoder.transform(chain.states[:: len(chain) // _PROBE + 1]),
        target.code.n_actions,
    )
    entries = rows.shape[1] if encoder.is_table else rows.size / rows.shape[0] * len(chain.states)
    if not count or (chain.data.behavior_prob is None and count * entries > _MAX_COPIED_ENTRIES):
        return Direct(target)
    return Table(target) if encoder.kind_of(rows) is Kind.TABLE else Linear(target)
