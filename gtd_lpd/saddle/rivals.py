"""The methods that the paper compares LPD with, each with its theory's step sizes.

The Mirror-Prox family and OGDA treat the problem as one monotone field, (grad f + A'y,
grad h - Ax), whose Lipschitz constant is at most max(Lx, Ly) + |A|. Chambolle and Pock's
primal-dual method takes each side's whole prox exactly.
"""

import math
from collections.abc import Callable, Sequence
from itertools import count

import numpy as np

from gtd_lpd._arrays import Vector
from gtd_lpd.saddle.loop import Method
from gtd_lpd.saddle.problem import (
    EIGEN_SIZE,
    NAMES,
    Player,
    Point,
    Quadratic,
    SaddleProblem,
    Smooth,
    curvatures,
    no_prox,
    players_of,
)

# Maps b to the minimiser of one side's terms + inverse |z|^2 / 2 - <b, z>.
Resolvent = Callable[[Vector], Vector]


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
        average = _blend(average, point, 1 / k)
        yield point, average


def _extragradient(
    players: Sequence[Player], start: Point, steps: Sequence[float], draw: float = 0.0
) -> Method:
    """Step with the field at a trial midpoint. The gap bounds are for the midpoints' average."""
    point = average = start
    second_steps = [step / (1 + draw) for step in steps]
    for k in count(1):
        middle = _descend(players, point, _field(players, point), steps)
        base = _blend(point, middle, draw / (1 + draw)) if draw else point
        point = _descend(players, base, _field(players, middle), second_steps)
        average = _blend(average, middle, 1 / k)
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


def primal_dual(problem: SaddleProblem, start: Point) -> Method:
    """Run the paper's PD method if both sides are strongly convex, and plain steps if not."""
    players, norm = players_of(problem), problem.norm_A
    scales = curvatures(players, norm)
    coupling = norm / math.sqrt(scales[0]) / math.sqrt(scales[1])
    if all(player.mu > 0 for player in players):
        kappa = 2 * coupling
        t = kappa / (kappa + 1)
    else:
        # Plain steps need eta_x eta_y |A|^2 < 1, strictly.
        kappa, t = 1.01 * coupling or 1.0, 1.0
    inverses = [kappa * scale for scale in scales]
    resolvents = [
        _resolvent(players[i], term, NAMES[i], start[i], inverses[i])
        for i, term in enumerate((problem.f, problem.h))
    ]
    return _iterate(players, resolvents, inverses, t, start)


def _iterate(
    players: Sequence[Player],
    resolvents: Sequence[Resolvent],
    inverses: Sequence[float],
    t: float,
    start: Point,
) -> Method:
    (x, y), last_y, average = start, start[1], start
    for k in count(1):
        x = resolvents[0](inverses[0] * x - players[0].coupling(y + t * (y - last_y)))
        y, last_y = resolvents[1](inverses[1] * y - players[1].coupling(x)), y
        average = _blend(average, (x, y), 1 / k)
        yield (x, y), average


def _resolvent(
    player: Player, term: Smooth | None, names: tuple[str, str], start: Vector, inverse: float
) -> Resolvent:
    if math.isclose(player.L, player.mu, rel_tol=1e-12):
        # Only mu |z|^2 / 2 plus a linear term has L = mu.
        linear = player.grad(start) - player.mu * start
        step = 1 / (inverse + player.mu)
        return lambda b: np.array(player.prox((b - linear) * step, step), dtype=float)
    if isinstance(term, Quadratic) and player.prox is no_prox and len(start) <= EIGEN_SIZE:
        (values, vectors), c = term._eigen, term.c
        shrink = 1 / (np.maximum(values, 0.0) + inverse)
        return lambda b: vectors @ (shrink * (vectors.T @ (b - c)))
    raise ValueError(
        f"method='primal-dual' needs the exact prox of {names[0]}, so L = mu, or a Quadratic of at "
        f"most {EIGEN_SIZE:,} variables without {names[1]}; got L={player.L:g} and "
        f"mu={player.mu:g}; use method='lpd', 'mirror-prox' or 'ogda', which need only gradients"
    )


def _blend(old: Point, new: Point, share: float) -> Point:
    """Return the point `share` of the way from `old` to `new`."""
    return tuple((1 - share) * a + share * b for a, b in zip(old, new, strict=True))


# Each refuses an unsuitable problem when called, before its first step.
RIVALS: dict[str, Callable[[SaddleProblem, Point], Method]] = {
    "mirror-prox": mirror_prox,
    "balanced-mirror-prox": balanced_mirror_prox,
    "relative-mirror-prox": relative_mirror_prox,
    "ogda": ogda,
    "primal-dual": primal_dual,
}
