"""Chambolle and Pock's primal-dual method, which takes each side's whole prox exactly."""

import math
from collections.abc import Callable, Sequence
from itertools import count

import numpy as np

from gtd_lpd._arrays import Vector
from gtd_lpd.saddle.loop import Method, blend
from gtd_lpd.saddle.problem import NAMES, Player, Point, SaddleProblem, no_prox, players_of
from gtd_lpd.saddle.smooth import EIGEN_SIZE, Quadratic, Smooth
from gtd_lpd.saddle.steps import curvatures

# Maps b to the minimiser of one side's terms + inverse |z|^2 / 2 - <b, z>.
Resolvent = Callable[[Vector], Vector]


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
        average = blend(average, (x, y), 1 / k)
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
