"""The Mirror-Prox family and OGDA, which treat the problem as one monotone field.

The field is (grad f + A'y, grad h - Ax). Its Lipschitz constant is at most max(Lx, Ly) + |A|.
"""

import math
from collections.abc import Sequence
from itertools import count

import numpy as np

from gtd_lpd.saddle.loop import Method, blend
from gtd_lpd.saddle.problem import Player, Point, SaddleProblem, players_of


def mirror_prox(problem: SaddleProblem, start: Point) -> Method:
    """Run Euclidean Mirror-Prox, the extragradient method, with the step 1 / (sqrt(2) L)."""
    players = players_of(problem)
    step = 1 / (math.sqrt(2) * _lipschitz(players, problem.norm_A))
    return _extragradient(players, start, (step, step))


def balanced_mirror_prox(problem: SaddleProblem, start: Point) -> Method:
    """Run Mirror-Prox in the units in which both sides have mu = 1.

    The paper prints the step 1 / max(kappa_x, kappa_xy, kappa_y). That cycles for ever on
    x^2/2 + xy - y^2/2, so this takes Mirror-Prox's own step in those units.
    """
    players = players_of(problem)
    kappa_x, kappa_xy, kappa_y = _conditions("balanced-mirror-prox", players, problem.norm_A)
    step = 1 / (math.sqrt(2) * (max(kappa_x, kappa_y) + kappa_xy))
    return _extragradient(players, start, [step / player.mu for player in players])


def relative_mirror_prox(problem: SaddleProblem, start: Point) -> Method:
    """Run the strongly monotone Mirror-Prox that rests on relative Lipschitzness.

    Against r = (mu_x |x|^2 + mu_y |y|^2) / 2, the field is 1-strongly monotone and relatively
    Lipschitz with lambda = kappa_x + kappa_xy + kappa_y. The second half-step is also drawn to
    the midpoint, and then each iteration divides r(z - z*) by at least 1 + 1 / lambda.
    """
    players = players_of(problem)
    step = 1 / sum(_conditions("relative-mirror-prox", players, problem.norm_A))
    return _extragradient(players, start, [step / player.mu for player in players], draw=step)


def ogda(problem: SaddleProblem, start: Point) -> Method:
    """Run optimistic gradient descent-ascent with the step 1 / (2 L)."""
    players = players_of(problem)
    step = 1 / (2 * _lipschitz(players, problem.norm_A))
    point = average = start
    last = None
    for k in count(1):
        field = _field(players, point)
        guess = tuple(2 * now - before for now, before in zip(field, last or field, strict=True))
        point, last = _descend(players, point, guess, (step, step)), field
        average = blend(average, point, 1 / k)
        yield point, average


def _extragradient(
    players: Sequence[Player], start: Point, steps: Sequence[float], draw: float = 0.0
) -> Method:
    """Step with the field at a trial midpoint. The gap bounds are for the midpoints' average."""
    point = average = start
    second_steps = [step / (1 + draw) for step in steps]
    for k in count(1):
        middle = _descend(players, point, _field(players, point), steps)
        base = blend(point, middle, draw / (1 + draw)) if draw else point
        point = _descend(players, base, _field(players, middle), second_steps)
        average = blend(average, middle, 1 / k)
        yield point, average


def _field(players: Sequence[Player], point: Point) -> Point:
    return tuple(p.grad(point[i]) + p.coupling(point[1 - i]) for i, p in enumerate(players))


def _descend(
    players: Sequence[Player], point: Point, field: Point, steps: Sequence[float]
) -> Point:
    # The copy is for a prox that reuses its buffer.
    return tuple(
        np.array(player.prox(own - step * slope, step), dtype=float)
        for player, own, slope, step in zip(players, point, field, steps, strict=True)
    )


def _lipschitz(players: Sequence[Player], norm: float) -> float:
    return (max(player.L for player in players) + norm) or 1.0


def _conditions(method: str, players: Sequence[Player], norm: float) -> tuple[float, float, float]:
    x, y = players
    if not (x.mu > 0 and y.mu > 0):
        raise ValueError(
            f"method={method!r} needs mu > 0 for both f and h, got {x.mu:g} and {y.mu:g}; "
            "use method='lpd', 'mirror-prox' or 'ogda'"
        )
    return x.L / x.mu, norm / math.sqrt(x.mu) / math.sqrt(y.mu), y.L / y.mu
