"""LPD's modes and their step sizes.

Steps are kept as inverses, because several are infinite in ordinary cases (k = 0, or L = mu).
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from gtd_lpd.saddle.problem import Player

MODES = ("auto", "sc-sc", "direct", "smoothing")
FAINT = 1e-8  # a mu below this share of its L is no guide to steps or weights


class Steps(NamedTuple):
    """One player's step sizes for one iteration."""

    t: float  # the extrapolation, theta
    inverse: float  # 1 / eta_x or 1 / eta_y
    lag: float  # 1 / eta_u or 1 / eta_v
    mu: float  # the curvature that the update treats exactly
    smoothing: float = 0.0  # the part of mu that was added to the problem


def choose_mode(mode: str, players: Sequence[Player]) -> str:
    """Resolve "auto", and refuse a mode that the problem does not allow."""
    x, y = players
    allowed = ["smoothing"]
    if x.mu > 0 or y.mu > 0:
        allowed.insert(0, "direct")
    if x.mu > 0 and y.mu > 0:
        allowed.insert(0, "sc-sc")
    if mode == "auto":
        return allowed[0]
    if mode not in allowed:
        raise ValueError(
            f"mode={mode!r} needs mu > 0 for {'both f and' if mode == 'sc-sc' else 'f or'} h, "
            f"got {x.mu:g} and {y.mu:g}; use mode={' or '.join(map(repr, allowed))}"
        )
    return mode


def without_faint_mu(players: Sequence[Player]) -> list[Player]:
    """Count a faint mu as 0."""
    return [replace(p, mu=0.0) if p.mu < FAINT * p.L else p for p in players]


def curvatures(players: Sequence[Player], norm: float) -> tuple[float, float]:
    """Return a curvature for each player that follows any rescaling of x, y or the objective."""
    x, y = players
    own = [player.mu or player.L for player in players]
    if not any(own):
        return norm or 1.0, norm or 1.0
    if x.mu > 0 and y.mu > 0:
        return x.mu, y.mu
    # A weak player feels the coupling through the other's best response.
    if y.mu > 0 or (x.mu == 0 and y.L > 0):
        return (x.L + norm**2 / own[1]) or 1.0, own[1]
    return own[0], (y.L + norm**2 / own[0]) or 1.0


def constant_steps(
    players: Sequence[Player], norm: float, smoothing: Sequence[float], *, alternating: bool
) -> list[Steps]:
    """Return the SC-SC steps, after adding `smoothing` to each player's L and mu.

    A single player stands for two that mirror each other.
    """
    mus = [player.mu + extra for player, extra in zip(players, smoothing, strict=True)]
    lags = [math.sqrt((player.L - player.mu) / mu) for player, mu in zip(players, mus, strict=True)]
    # Alternating updates extrapolate the coupling once, not twice, which halves its share.
    coupling = (1 if alternating else 2) * norm / math.sqrt(mus[0]) / math.sqrt(mus[-1])
    kappa = lags[0] + coupling + lags[-1]
    return [
        Steps(kappa / (kappa + 1), mu * (lag + coupling), lag, mu, extra)
        for mu, lag, extra in zip(mus, lags, smoothing, strict=True)
    ]


def strong_side(players: Sequence[Player]) -> int:
    """Return which player the direct steps lean on: the better conditioned one."""
    x, y = players
    return 1 if y.mu > 0 and y.mu * x.L >= x.mu * y.L else 0


def direct_steps(
    players: Sequence[Player], norm: float, k: int, *, alternating: bool
) -> list[Steps]:
    """Return the C-SC or SC-C steps for iteration k, counted from 0."""
    side = strong_side(players)
    strong, weak = players[side], players[1 - side]
    t = k / (k + 1)
    # The paper's Theorem 3 prints 16 |A| / mu; its appendix's 16 |A|^2 / mu is right.
    stiffness = 2 * weak.L + (2 if alternating else 16) * norm**2 / strong.mu
    steps = [
        Steps(t, (stiffness or 1.0) / (k + 1), k / 2, 0.0),
        Steps(t, 2 * (strong.L - strong.mu) / (k + 1) + k * strong.mu / 2, k / 2, strong.mu),
    ]
    return steps if side == 1 else steps[::-1]


def shared_direct_steps(L: float, norm: float, k: int) -> list[Steps]:
    """Return the direct schedule for two players who mirror each other, and so share one step.

    The paper lengthens one player's step with k and shortens the other's. Their product, which is
    what the coupling limits, stays the same; here each gets its root.
    """
    return [Steps(k / (k + 1), 2 * L / (k + 1) + 2 * norm, k / 2, 0.0)]
