"""The Lifted Primal-Dual method and its step sizes, as in the paper.

Source: Thekumparampil, He and Oh, "Lifted Primal-Dual Method for Bilinearly Coupled Smooth
Minimax Optimization", AISTATS 2022. Comments give the line numbers of its Algorithm 1.

Every variant of LPD in this package is a `step` for `lpd`, and makes its moves by `update`.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import partial
from itertools import count, repeat
from typing import NamedTuple

import numpy as np

from gtd_lpd._arrays import Vector
from gtd_lpd.saddle.loop import Measured, Method
from gtd_lpd.saddle.problem import Player, Point, Prox, curvatures

MODES = ("auto", "sc-sc", "direct", "smoothing")
LEAST_SMOOTHING = 1e-12  # of a player's curvature; less is lost in rounding


class PlayerState(NamedTuple):
    """What a player carries from one iteration to the next, in x's symbols."""

    x: Vector
    x_bar: Vector  # the running average, at which gradients are taken
    force: Vector | None = None  # the last iteration's, if there was one


class StepSizes(NamedTuple):
    """One player's, for one iteration. Each eta is inverted, as it is infinite in plain cases."""

    theta: float
    inv_eta: float  # 1 / eta_x, or 1 / eta_y
    inv_eta_u: float  # 1 / eta_u, or 1 / eta_v
    mu: float  # the curvature that the update treats exactly


# Each of these has an item for each player.
States = Sequence[PlayerState]
Sizes = Sequence[StepSizes]


def lpd(
    step: Callable[[States, Sizes], States],
    start: Point,
    schedule: Iterable[Sizes],
    until: Callable[[int, Measured | None], bool] = lambda k, check: False,
) -> Method:
    """Run Algorithm 1. In place of K, `until` hears of each k and of any check that followed."""
    states: States = [PlayerState(x_0, x_bar=x_0) for x_0 in start]  # lines 1 and 2
    for k, sizes in enumerate(schedule):
        states = step(states, sizes)  # lines 3 to 7
        check = yield tuple(s.x for s in states), tuple(s.x_bar for s in states)  # line 8
        if until(k, check):
            return check
    return None


def textbook_step(f: Player, h: Player, states: States, sizes: Sizes) -> States:
    """Move both players at once. A force is the coupling's gradient, plus that of line 2's term."""
    (x, x_bar, _), (y, y_bar, _) = states
    mu_x, mu_y = sizes[0].mu, sizes[1].mu
    force_x = f.grad(x_bar) - mu_x * x_bar + f.coupling(y)  # the coupling is A'y
    force_y = h.grad(y_bar) - mu_y * y_bar + h.coupling(x)  # and here it is -Ax
    return (
        update(states[0], force_x, sizes[0], f.prox),  # lines 3, 4 and 6
        update(states[1], force_y, sizes[1], h.prox),  # lines 3, 5 and 7
    )


def update(state: PlayerState, force: Vector, sizes: StepSizes, prox: Prox) -> PlayerState:
    """Move one player. The paper misprints its divisor, which holds that player's eta and mu."""
    (x, x_bar, last_force), (theta, inv_eta, inv_eta_u, mu) = state, sizes
    # Line 3. A is linear, so this extrapolates the other player's point and the gradient at once.
    force_tilde = force if last_force is None else force + theta * (force - last_force)
    # Line 4 or 5: x = P((x - eta force_tilde) / (1 + eta mu)). The prox may reuse its buffer.
    length = 1 / (inv_eta + mu)
    x = np.array(prox((inv_eta * x - force_tilde) * length, length), dtype=float)
    # Line 6 or 7: x_bar = (x_bar + eta_u x) / (1 + eta_u).
    x_bar = (inv_eta_u * x_bar + x) / (inv_eta_u + 1)
    return PlayerState(x, x_bar, force)


def textbook_lpd(
    players: Sequence[Player], norm: float, start: Point, *, mode: str, tol: float
) -> Method:
    """Run the paper's iteration with the paper's step sizes."""
    f, h = players
    if mode == "smoothing":
        # The paper smooths in proportion to the accuracy wanted, and accepts the bias.
        share = max(tol / 10, LEAST_SMOOTHING)
        f, h = (
            player if player.mu else smoothed(player, share * scale, center)
            for player, scale, center in zip(players, curvatures(players, norm), start, strict=True)
        )
    schedule: Iterable[Sizes]
    if mode == "direct":
        schedule = (direct_sizes(f, h, norm, k) for k in count())
    else:
        schedule = repeat(sc_sc_sizes(f.L, f.mu, h.L, h.mu, norm))
    return lpd(partial(textbook_step, f, h), start, schedule)


def sc_sc_sizes(L_x: float, mu_x: float, L_y: float, mu_y: float, norm: float) -> Sizes:
    """Return the constant step sizes for two strongly convex players. `norm` is A's."""
    root_x, root_y = math.sqrt((L_x - mu_x) / mu_x), math.sqrt((L_y - mu_y) / mu_y)
    coupling = 2 * norm / math.sqrt(mu_x) / math.sqrt(mu_y)
    kappa = root_x + coupling + root_y
    theta = kappa / (kappa + 1)
    return (
        StepSizes(theta, mu_x * (root_x + coupling), root_x, mu_x),
        StepSizes(theta, mu_y * (root_y + coupling), root_y, mu_y),
    )


def direct_sizes(f: Player, h: Player, norm: float, k: int) -> Sizes:
    """Return the C-SC or SC-C step sizes for iteration k, counted from 0."""
    theta, on_y = k / (k + 1), leans_on_y(f, h)
    weak, strong = (f, h) if on_y else (h, f)
    # The paper's Theorem 3 prints 16 |A| / mu; its appendix's 16 |A|^2 / mu is right.
    weak_inv_eta = (2 * weak.L + 16 * norm**2 / strong.mu or 1.0) / (k + 1)
    strong_inv_eta = 2 * (strong.L - strong.mu) / (k + 1) + k * strong.mu / 2
    sizes = (
        StepSizes(theta, weak_inv_eta, k / 2, 0.0),
        StepSizes(theta, strong_inv_eta, k / 2, strong.mu),
    )
    return sizes if on_y else sizes[::-1]


def leans_on_y(f: Player, h: Player) -> bool:
    """Return whether the direct steps use y's strong convexity: it is the better conditioned."""
    return h.mu > 0 and h.mu * f.L >= f.mu * h.L


def smoothed(player: Player, curvature: float, center: Vector) -> Player:
    """Add curvature |x - center|^2 / 2 to a player's term."""
    return replace(
        player,
        grad=lambda x: player.grad(x) + curvature * (x - center),
        L=player.L + curvature,
        mu=player.mu + curvature,
    )


def choose_mode(mode: str, players: Sequence[Player]) -> str:
    """Resolve "auto", and refuse a mode that the problem does not allow."""
    f, h = players
    allowed = ["smoothing"]
    if f.mu > 0 or h.mu > 0:
        allowed.insert(0, "direct")
    if f.mu > 0 and h.mu > 0:
        allowed.insert(0, "sc-sc")
    if mode == "auto":
        return allowed[0]
    if mode not in allowed:
        raise ValueError(
            f"mode={mode!r} needs mu > 0 for {'both f and' if mode == 'sc-sc' else 'f or'} h, "
            f"got {f.mu:g} and {h.mu:g}; use mode={' or '.join(map(repr, allowed))}"
        )
    return mode
