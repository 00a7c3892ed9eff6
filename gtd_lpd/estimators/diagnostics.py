"""What a user should know about a fit, in plain words."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from gtd_lpd._notes import Finding
from gtd_lpd._options import LEVEL
from gtd_lpd._text import digits_for
from gtd_lpd.data.chain import Chain
from gtd_lpd.inference.means import quantile
from gtd_lpd.inference.score import ENOUGH_EPISODES, FEWEST_EPISODES, Estimate, visibly_apart
from gtd_lpd.mspbe.fit import Fitted
from gtd_lpd.mspbe.returns import constant_and_spread

# Each pair is the level at which a finding is noted, and the level at which it is a warning.
_UNTERMINATED = (0.1, 0.5)  # the share of finished episodes, at gamma 1
_BEYOND = (0.01, 0.05)  # the weight of the steps that a horizon adds to the longest episode
_DISAGREEMENT = (0.02, 0.1)  # relative to the values, and beyond the returns' noise
_UNSEEN = (0.01, 0.1)  # the share of held-out steps that have no fitted tile
_EXPLAINED = 2 / 3  # the share of a gap that must come from the steps beyond a time limit
# A fit is worse than a constant if its held-out error is this many times the returns' deviation,
# and at least this share of their size.
_WORSE, _VISIBLE = 1.25, 0.05

_CAUSES = (
    "Likely causes: observations that hide part of the state (as with a policy that has memory, "
    "or rewards that depend on time); episode ends that are marked wrongly (as by autoreset, or a "
    "time limit logged as termination); or features that are too coarse."
)


def diagnose(fitted: Fitted) -> list[Finding]:
    """Return what is worth saying of the episodes and of the held-out error."""
    return [*_episodes(fitted), *_held_out(fitted)]


def _episodes(fitted: Fitted) -> Iterator[Finding]:
    plan, returns, sample = fitted.fit.plan, fitted.fit.returns, fitted.episodes.sample
    if not sample.in_order:
        yield Finding(
            "The steps are not in time order, so the start states are unknown and start_value "
            "means nothing; value(obs) is still fitted. Keep each episode's steps together.",
            serious=True,
        )
    elif returns.n_finished < ENOUGH_EPISODES:
        count = {0: "No episode", 1: "Only 1 episode"}.get(returns.n_finished)
        yield Finding(
            f"{count or f'Only {returns.n_finished} episodes'} finished, too few to know the start "
            "states and the endings well. Use more steps, or a time limit if episodes never end.",
            serious=returns.n_finished < FEWEST_EPISODES,
        )
    if not sample.stationary:
        yield Finding(
            "Episodes terminate at one step number, which the observations do not show. So each "
            f"of the {plan.horizon:,} steps has values of its own, and value(obs, t=...) takes the "
            "step. If that ending is only a time limit, log it as truncated, and pass a horizon."
        )
    if min(returns.rewards.least) == 0 == max(returns.rewards.most):
        yield Finding("Every reward was 0. A reward too rare to be seen would change the values.")
    elif plan.horizon:
        longest, weight = _beyond_the_log(sample, plan.gamma, plan.horizon)
        if weight > _BEYOND[0] and sample.in_order:
            yield Finding(
                f"The horizon of {plan.horizon:,} steps is longer than the data: episodes were "
                f"cut off after at most {longest:,}, and later steps are taken to be like those. "
                "Use a shorter horizon, or longer episodes.",
                serious=weight > _BEYOND[1],
            )
    elif plan.gamma == 1 and returns.n_terminated < (1 - _UNTERMINATED[0]) * returns.n_finished:
        yield Finding(
            f"Only {returns.n_terminated:,} of {returns.n_finished:,} finished episodes "
            "terminated. At gamma=1, values are finite only if every episode would in the end; "
            "horizon=H gives the return of the first H steps.",
            serious=returns.n_terminated < (1 - _UNTERMINATED[1]) * returns.n_finished,
        )


def disagreement(fitted: Fitted, value: float, checks: list[Estimate]) -> tuple[Finding, ...]:
    """Object if the start value is far from every estimate that whole episodes give."""
    fit = fitted.fit
    # Twice the half-width at the usual level, so that chance alone almost never raises this.
    scale = quantile(fit.returns.n_steps, LEVEL) / quantile(fit.returns.n_steps, fit.plan.level)
    close = any(abs(value - check.value) <= scale * np.ptp(check.interval) for check in checks)
    if close or not (checks and fitted.episodes.sample.in_order):
        return ()
    observed, reweighted = checks[-1].value, fit.basis.off_policy
    miss = abs(value - observed)
    size = max(abs(observed), fitted.sample.steps.std())
    if miss <= _DISAGREEMENT[0] * size:
        return ()
    digits = digits_for(observed, miss)
    text = (
        f"The fit disagrees with the observed returns: it gives the start states "
        f"{value:.{digits}g}, and {'importance-weighted ' * reweighted}they give "
        f"{observed:.{digits}g}. "
        + "rho and l1 shrink the values towards 0. " * fit.plan.settings.penalised
        + _CAUSES
        + " The logged probabilities may also be wrong." * reweighted
    )
    return (Finding(text, serious=reweighted or miss > _DISAGREEMENT[1] * size),)


def _held_out(fitted: Fitted) -> Iterator[Finding]:
    held = fitted.fit.held_out
    if held is None:
        yield Finding("The fit's error could not be measured on held-out steps.")
        return
    spread, size = float(held.observed.std()), float(np.abs(held.observed).mean())
    # The held-out episodes may be more alike than the rest, as where few are ever paid.
    overall = constant_and_spread(fitted.sample.design.chain, fitted.fit.plan.gamma)[1]
    if held.error > _WORSE * max(spread, overall) and held.error > _VISIBLE * size:
        yield Finding(
            f"The fit disagrees with the observed returns of held-out steps: it misses them by "
            f"{held.error:.3g}, and a constant by {spread:.3g}. There may be too few "
            f"steps. {_CAUSES}",
            serious=True,
        )
    if held.unseen > _UNSEEN[0]:
        yield Finding(
            f"{held.unseen:.0%} of held-out steps were in states outside the rest of the data, "
            "where values are only a guess. Use more steps or coarser features.",
            serious=held.unseen > _UNSEEN[1],
        )


def explaining_limit(fitted: Fitted, value: float, noise: float) -> int | None:
    """Return the time limit, if that is why a start value is not the finished episodes' return.

    A time limit cuts off several episodes at one length, which no episode exceeds.
    """
    chain, returns = fitted.sample.design.chain, fitted.fit.returns
    data, tails = chain.data, chain.tails[chain.is_episode]
    lengths = tails - chain.starts + 1
    cut = (data.truncated & ~data.interrupted & ~data.terminated)[tails]
    limit = int(lengths.max(initial=0))
    at_limit = tails[cut & (lengths == limit)]
    if len(at_limit) < 2 or not chain.in_order:
        return None
    returned = returns.finished_discounted / returns.n_finished
    if not visibly_apart(value, returned, noise):
        return None
    later = fitted.sample.states[chain.successor[at_limit]].sum()
    beyond = fitted.fit.plan.gamma**limit * later / np.count_nonzero(cut | data.terminated[tails])
    return limit if beyond / (value - returned) >= _EXPLAINED else None


def _beyond_the_log(log: Chain, gamma: float, horizon: int) -> tuple[int, float]:
    """Return the length of the longest episode, and the weight of what the horizon adds to it.

    That is the discount by then, times the Kaplan-Meier estimate of the chance to last so long.
    """
    tails = log.tails[log.is_episode]
    lengths = tails - log.starts + 1
    longest = int(lengths.max())
    if longest >= horizon:
        return longest, 0.0
    at_risk = np.cumsum(np.bincount(lengths)[::-1])[::-1]
    survival = np.prod(1 - np.bincount(lengths, log.data.terminated[tails]) / at_risk)
    return longest, float(survival * gamma**longest)
