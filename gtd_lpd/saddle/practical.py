"""LPD as it is run by default: alternating updates, restarts and Anderson acceleration."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from itertools import count, repeat

import numpy as np

from gtd_lpd._arrays import Vector
from gtd_lpd.saddle.acceleration import accelerated
from gtd_lpd.saddle.loop import Measured, Method, SaddleRun
from gtd_lpd.saddle.lpd import (
    LEAST_SMOOTHING,
    Sizes,
    States,
    choose_mode,
    direct_sizes,
    leans_on_y,
    lpd,
    sc_sc_sizes,
    smoothed,
    update,
)
from gtd_lpd.saddle.problem import FAINT, Player, Point, SaddleProblem, curvatures, players_of
from gtd_lpd.saddle.residual import ProxResidual

_SMOOTHING = 0.03  # the added curvature, as a share of the player's own
_PATIENCE = 300  # iterations that acceleration gets to halve the residual
_LOPSIDED = 10  # the ratio between the players' moves that shifts the smoothing
_SHIFT, _MAX_BALANCE = 3, 1e8  # how far it shifts at a time, and in all
_CONDITION_NUMBERS = 3  # this many of them, in plain steps, solve a smoothed problem well enough
# Direct steps restart when the residual falls to the first share, or rebounds below the second.
_AMPLE_DECAY, _SOME_DECAY = 0.2, 0.7


def practical_run(
    problem: SaddleProblem,
    mode: str,
    *,
    start: Point | None = None,
    residual: Callable[[Point], float] | None = None,
) -> SaddleRun:
    """Set up the default LPD, to be judged by the caller's own residual if there is one."""
    players, norm = players_of(problem), problem.norm_A
    start = start or (np.zeros(problem.A.shape[1]), np.zeros(problem.A.shape[0]))
    residual = residual or ProxResidual(players, norm, start)
    f, h = (replace(p, mu=0.0) if mode == "auto" and p.mu < FAINT * p.L else p for p in players)
    mode, first = choose_mode(mode, (f, h)), Measured(0, start, math.inf)
    if mode == "direct":
        method = _restarting(f, h, norm, first)
    else:
        method = _constant(f, h, norm, first, _SMOOTHING if mode == "smoothing" else 0.0)
    # An average of prox outputs would lose their exact zeros.
    judge_average = mode == "direct" and not (problem.prox_x or problem.prox_y)
    return SaddleRun(method, start, residual, mode, keep_best=True, judge_average=judge_average)


def _alternating_step(f: Player, h: Player, x_first: bool, states: States, sizes: Sizes) -> States:
    """Move one player, and let the other answer the new point.

    The coupling is then extrapolated once and not twice, which allows the steps of a smaller A.
    """
    i, j = (0, 1) if x_first else (1, 0)
    first, second = (f, h)[i], (f, h)[j]
    force = first.grad(states[i].x_bar) - sizes[i].mu * states[i].x_bar
    lead = update(states[i], force + first.coupling(states[j].x), sizes[i], first.prox)

    def answering_prox(point: Vector, length: float) -> Vector:
        return second.prox(point - length * second.coupling(lead.x), length)

    force = second.grad(states[j].x_bar) - sizes[j].mu * states[j].x_bar
    answer = update(states[j], force, sizes[j], answering_prox)
    return (lead, answer) if x_first else (answer, lead)


def _restarting(f: Player, h: Player, norm: float, anchor: Measured) -> Method:
    """Take direct steps, and restart them now and then. That turns 1/k^2 into a linear rate."""
    step, last = partial(_alternating_step, f, h, leans_on_y(f, h)), math.inf

    def due(k: int, check: Measured | None) -> bool:
        nonlocal last
        if check is None:
            return False
        progress = check.residual / anchor.residual if anchor.residual else 0.0
        overshot, last = check.residual > last and progress < _SOME_DECAY, check.residual
        return progress < _AMPLE_DECAY or overshot

    while True:
        # Alternating turns the paper's 16 |A|^2 into 2 |A|^2.
        schedule = (direct_sizes(f, h, norm / math.sqrt(8), k) for k in count())
        anchor = yield from lpd(step, anchor.point, schedule, due)
        last = math.inf


def _constant(f: Player, h: Player, norm: float, best: Measured, first_share: float) -> Method:
    """Take SC-SC steps, after smoothing each player up to a share of its curvature.

    Acceleration has no guarantee, so whenever it stalls, plain LPD gets a turn. The turns double
    in length, so the plain method's convergence carries over.
    """
    scales, share, balance = curvatures((f, h), norm), first_share, 1.0
    x_first = leans_on_y(f, h)

    def smoothing(share: float) -> tuple[Player, Player, Sizes]:
        more_f = max(share * max(f.L, scales[0] * balance) - f.mu, 0.0)
        more_h = max(share * max(h.L, scales[1] / balance) - h.mu, 0.0)
        x, y = smoothed(f, more_f, best.point[0]), smoothed(h, more_h, best.point[1])
        return x, y, sc_sc_sizes(x.L, x.mu, y.L, y.mu, norm / 2)  # halved by alternating

    for patience in (_PATIENCE * 2**turn for turn in count()):
        # Smoothing that is centred on the running average changes the steps, but no gradient.
        step = partial(_alternating_step, f, h, x_first)
        best = yield from accelerated(step, smoothing(first_share)[2], best, patience)
        budget = patience
        while budget > 0:
            x, y, sizes = smoothing(share)
            needed = math.ceil(_CONDITION_NUMBERS / max(1 - sizes[0].theta, LEAST_SMOOTHING))
            length = needed if share else patience
            anchor, step = best, partial(_alternating_step, x, y, x_first)
            best = yield from lpd(step, anchor.point, repeat(sizes), partial(_after, length))
            budget -= length
            if share > LEAST_SMOOTHING and best.residual > anchor.residual / 2:
                wanted = _rebalanced(balance, scales, anchor.point, best.point)
                if wanted == balance:
                    share /= 2
                balance = wanted


def _after(length: int, k: int, check: Measured | None) -> bool:
    return check is not None and k >= length


def _rebalanced(balance: float, scales: Sequence[float], old: Point, new: Point) -> float:
    """Shift the smoothing away from a player who has moved much farther than the other.

    The constants do not tell how far each player has to go, and the farther one needs longer steps.
    """
    x, y = (math.sqrt(scales[i]) * float(np.linalg.norm(new[i] - old[i])) for i in (0, 1))
    # One stretch is noisy evidence, so only a lopsided one counts, and only for a little.
    if y > _LOPSIDED * balance * x:
        return min(balance * _SHIFT, _MAX_BALANCE)
    if balance * x > _LOPSIDED * y:
        return max(balance / _SHIFT, 1 / _MAX_BALANCE)
    return balance
