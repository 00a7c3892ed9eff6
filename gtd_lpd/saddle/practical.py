"""LPD as it is run by default: alternating updates, restarts and Anderson acceleration."""

import math
from collections.abc import Sequence
from itertools import count

import numpy as np

from gtd_lpd.saddle.accelerated import Stretch, accelerated
from gtd_lpd.saddle.loop import Check, Method
from gtd_lpd.saddle.lpd import Iteration
from gtd_lpd.saddle.problem import Player, Point
from gtd_lpd.saddle.steps import Steps, constant_steps, curvatures, direct_steps, strong_side

SMOOTHING = 0.03  # the added curvature, as a share of the player's own
PATIENCE = 300  # iterations that acceleration gets to halve the residual
_LOPSIDED = 10  # the ratio between the players' moves that shifts the smoothing
_SHIFT, _MAX_BALANCE = 3, 1e8  # how far it shifts at a time, and in all
_LEAST_SHARE = 1e-12  # less smoothing than this is lost in rounding
# A few condition numbers' worth of plain steps solve a smoothed problem well enough.
_CONDITION_NUMBERS, _MIN_STRETCH = 3, 30
# Direct steps restart when the residual has fallen to the first share, or rebounds below the
# second, or the stretch is longer than half the run by this many iterations.
_AMPLE_DECAY, _SOME_DECAY, _GRACE = 0.2, 0.7, 100


def practical_lpd(players: Sequence[Player], norm: float, start: Point, *, mode: str) -> Method:
    """Run LPD for speed."""
    iteration = Iteration.of(players, start, leader=1 - strong_side(players))
    best = Check(0, start, math.inf)
    if mode == "direct":
        while True:
            best = yield from _direct(iteration, norm, best)

    balance = 1.0

    def steps_at(share: float) -> list[Steps]:
        x_scale, y_scale = curvatures(players, norm)
        scales = zip(players, (x_scale * balance, y_scale / balance), strict=True)
        smoothing = [max(share * max(p.L, scale) - p.mu, 0.0) for p, scale in scales]
        return constant_steps(players, norm, smoothing, alternating=True)

    # Acceleration has no guarantee, so whenever it stalls, plain LPD gets a turn. The turns
    # double in length, so the plain method's convergence carries over.
    share = first_share = SMOOTHING if mode == "smoothing" else 0.0
    for patience in (PATIENCE * 2**turn for turn in count()):
        best = yield from accelerated(iteration, steps_at(first_share), best, patience)
        budget = patience
        while budget > 0:
            steps = steps_at(share)
            needed = math.ceil(_CONDITION_NUMBERS / max(1 - steps[0].t, _LEAST_SHARE))
            length = max(_MIN_STRETCH, needed) if share else patience
            anchor = best
            best = yield from _plain(iteration, steps, anchor, length)
            budget -= length
            if share > _LEAST_SHARE and best.residual > anchor.residual / 2:
                wanted = _rebalanced(balance, curvatures(players, norm), anchor.point, best.point)
                if wanted == balance:
                    share /= 2
                balance = wanted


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


def _direct(iteration: Iteration, norm: float, anchor: Check) -> Stretch:
    """Take direct steps until a restart is due. Restarts turn their 1/k^2 into a linear rate."""
    state, last = iteration.start(anchor.point), math.inf
    for k in count():
        steps = direct_steps(iteration.players, norm, k, alternating=True)
        state = iteration.step(state, steps, fresh=k == 0)
        check = yield iteration.candidates(state)
        if check is None:
            continue
        progress = check.residual / anchor.residual if anchor.residual else 0.0
        overshot = check.residual > last and progress < _SOME_DECAY
        if progress < _AMPLE_DECAY or overshot or k > check.n_iter / 2 + _GRACE:
            return check
        last = check.residual
    raise AssertionError("unreachable")


def _plain(iteration: Iteration, steps: Sequence[Steps], anchor: Check, length: int) -> Stretch:
    """Take at least `length` constant steps, with any smoothing centred on the anchor."""
    state = iteration.start(anchor.point)
    for k in count():
        state = iteration.step(state, steps, fresh=k == 0, center=anchor.point)
        check = yield iteration.candidates(state)
        if check is not None and k >= length:
            return check
    raise AssertionError("unreachable")
