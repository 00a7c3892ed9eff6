"""What a finite horizon or a time limit changes in judging a fit."""

import numpy as np

from gtd_lpd.data.chain import Chain
from gtd_lpd.mspbe.fitting.fit import ValueFit

# A gap counts if it exceeds the noise, held within these shares of the values.
_VISIBLE = (0.001, 0.02)
_EXPLAINED = 2 / 3  # the share of a gap that must come from the steps beyond a time limit


def later_endings(chain: Chain) -> float:
    """Return the rate of termination, if every one came after the horizon; otherwise 0.

    They could have come sooner, which the returns do not show.
    """
    log = chain.untimed
    tails = log.tails[log.is_episode]
    early = log.data.terminated[tails] & (tails - log.starts < (chain.horizon or np.inf))
    return 0.0 if early.any() or not chain.horizon else float(log.data.terminated.mean())


def beyond_the_log(chain: Chain, gamma: float) -> tuple[int, float]:
    """Return the length of the longest episode, and the weight of what the horizon adds to it.

    That is the discount by then, times the Kaplan-Meier estimate of the chance to last so long.
    """
    log = chain.untimed
    tails = log.tails[log.is_episode]
    lengths = tails - log.starts + 1
    longest = int(lengths.max())
    if chain.horizon is None or longest >= chain.horizon:
        return longest, 0.0
    at_risk = np.cumsum(np.bincount(lengths)[::-1])[::-1]
    survival = np.prod(1 - np.bincount(lengths, log.data.terminated[tails]) / at_risk)
    return longest, float(survival * gamma**longest)


def visibly_apart(value: float, other: float, noise: float) -> bool:
    """Whether a reader would wonder why these two differ."""
    size = max(abs(value), abs(other))
    return abs(value - other) > min(max(noise, _VISIBLE[0] * size), _VISIBLE[1] * size)


def explaining_limit(fit: ValueFit, value: float, noise: float) -> int | None:
    """Return the time limit, if that is why a start value is not the finished episodes' return.

    A time limit cuts off several episodes at one length, which no episode exceeds.
    """
    design, chain, totals = fit.design, fit.design.chain, fit.totals
    data, tails = chain.data, chain.tails[chain.is_episode]
    lengths = tails - chain.starts + 1
    cut = (data.truncated & ~data.interrupted & ~data.terminated)[tails]
    limit = int(lengths.max(initial=0))
    at_limit = tails[cut & (lengths == limit)]
    if len(at_limit) < 2:
        return None
    returned = totals.finished_discounted / totals.n_finished
    if not visibly_apart(value, returned, noise):
        return None
    later = design.state_values(fit.row_values)[chain.successor[at_limit]].sum()
    beyond = design.gamma**limit * later / np.count_nonzero(cut | data.terminated[tails])
    return limit if beyond / (value - returned) >= _EXPLAINED else None
