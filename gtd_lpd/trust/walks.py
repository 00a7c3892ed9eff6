"""Coverage with any features: walk the target through the log, and see where it leaves.

A walker borrows the outcome of a nearby logged step, one whose action the target would take, and
a linear model corrects that for the difference in state and action. It only has to show where the
target heads, so no value is taken from it.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from gtd_lpd.features.auto import categorical_columns
from gtd_lpd.features.landmarks import Neighbours
from gtd_lpd.features.standard import common_scale
from gtd_lpd.mspbe.fitting.fit import ValueFit
from gtd_lpd.mspbe.moments.chain import Chain
from gtd_lpd.saddle.linalg import Vector
from gtd_lpd.trust.table_coverage import Coverage

_WALKERS = 100
_LONGEST = 300  # steps
_FADED = 0.05  # the discount at which a walk stops
_NEIGHBOURS = 100  # enough to show an action that is taken 3 % of the time
_FEW_NEIGHBOURS, _CHECK_EVERY = 8, 5  # steps between looks at all of those, for numbers
_GAP_SAMPLE = 1000
_LEAST_RADIUS = 0.25  # deviations; where states repeat exactly, there are no gaps to go by
_GAP_MARGIN = 1.5  # times the widest gap between episodes, from which a state is outside the log
_MAIN_ACTION = 0.1  # a probability; a lesser action may be missing nearby by chance
_BANDWIDTH = 0.3  # deviations, within which an action appeals about as the target's own does
_SAME_ACTION = 0.01  # of the actions' deviation
# The logged actions' squared distance from the target's, in their own deviations, summed over
# entries. For Gaussian noise it is the log of the mean squared importance ratio.
_FAR_ACTION = 6.0
_CHANCE = 0.02  # the share of steps that seems uncovered even in a good log


@dataclass(frozen=True, eq=False)
class Terrain:
    """The log's states on a common scale, their usual gap, and the gap that is outside the log."""

    states: Vector
    index: Neighbours
    spacing: float
    radius: float

    @classmethod
    def of(cls, chain: Chain) -> Terrain:
        flat, n = chain.states.reshape(len(chain.states), -1), len(chain)
        scale = common_scale(flat.shape[1], categorical_columns(chain.data.layout))
        states = scale.fit_transform(flat)
        index = Neighbours(states[:n])
        sample = np.random.default_rng(0).integers(n, size=_GAP_SAMPLE)
        distances, found = index.nearest(states[sample], _NEIGHBOURS)
        others = chain.blocks[found] != chain.blocks[sample, None]
        gaps = np.where(others, distances, distances[:, -1:]).min(axis=1)
        radius = max(_GAP_MARGIN * gaps.max(), _LEAST_RADIUS)
        return cls(states, index, float(np.median(gaps)), radius)


def walk_coverage(fit: ValueFit) -> Coverage:
    """Return the shares of the start value for which the log lacks the actions, or the states."""
    chain = fit.design.chain.untimed
    terrain = chain.shared("terrain", lambda: Terrain.of(chain))
    lacking, left, length = _walk(fit, terrain, as_target=True)
    if left > _CHANCE:
        # Walkers also stray by the model's own errors, as those of the logging policy show.
        discrete = fit.design.choices is not None and fit.design.choices.policy is not None
        key = "logged walk", fit.design.gamma, fit.horizon, discrete
        left -= chain.shared(key, lambda: _walk(fit, terrain, as_target=False), keep=discrete)[1]
    lacking = max(lacking - _CHANCE, 0.0)
    if fit.design.choices is not None and fit.design.choices.policy is not None:
        # A number is extrapolated to, but nothing stands in for a Discrete action, or what follows.
        lacking = 1 - (1 - lacking) ** length
    return Coverage(actions=lacking, states=max(left - _CHANCE, 0.0))


def _walk(fit: ValueFit, terrain: Terrain, *, as_target: bool) -> tuple[float, ...]:
    """Walk from the start states.

    Return the share of steps that lack the target's action, the mean discount left on leaving the
    log, and the mean discounted number of steps that were checked.
    """
    design, choices, rng = fit.design, fit.design.choices, np.random.default_rng(0)
    assert choices is not None and fit.correction is not None
    chain, choices = design.chain.untimed, choices.untimed or choices
    states, n = terrain.states, len(chain)
    if choices.policy is None:
        codes = choices.taken.toarray()
        carried, effects = _linear_model(chain, states, codes)
        n_numbers = np.count_nonzero(fit.correction.target.code.counts == 0)
        lacks = partial(_beside_the_log, codes, int(n_numbers))
        # The closer a step's action is to the target's, the less the linear model has to correct.
        d = codes[:, :n_numbers] / (_BANDWIDTH * codes[:, :n_numbers].std(axis=0) + _SAME_ACTION)
        appeal = 1 / (1 + (d**2).sum(axis=1)) ** 2
    else:
        least = np.where(choices.taken.sum(axis=0) > 0, _MAIN_ACTION, 0.0)
        lacks = partial(_never_taken, choices.policy, choices.taken.indices, least)
        appeal = choices.chosen if choices.ratio is None else choices.ratio
        carried, effects = _linear_model(chain, states, np.zeros((n, 0)))
    after = states[chain.successor] - as_target * effects

    here = states[rng.choice(chain.starts, _WALKERS)]
    steps = lacking = left = 0.0
    for t, discount in enumerate(design.gamma ** np.arange(min(fit.horizon or _LONGEST, _LONGEST))):
        if discount < _FADED or not len(here):
            break
        # A number can stand in for its neighbours, so few are needed to take a step.
        checked = choices.policy is not None or t % _CHECK_EVERY == 0
        distances, near = terrain.index.nearest(here, _NEIGHBOURS if checked else _FEW_NEIGHBOURS)
        inside = distances[:, 0] <= terrain.radius
        left += discount * np.count_nonzero(~inside) / _WALKERS
        here, near, close = here[inside], near[inside], distances[inside] <= terrain.radius
        if not len(here):
            break
        if checked:
            steps += discount * len(here)
            lacking += discount * lacks(near, close).sum()
        odds = close * (appeal[near] if as_target else 1.0) / np.arange(1, near.shape[1] + 1) ** 2
        odds[:, 0] += 1e-12  # the nearest, if no close step will do
        taken = near[np.arange(len(near)), (odds / rng.exponential(size=near.shape)).argmax(axis=1)]
        # An offset of the usual gap is noise, which would add up over the steps.
        offset = here - states[taken]
        length = np.maximum(np.linalg.norm(offset, axis=1, keepdims=True), terrain.spacing + 1e-12)
        offset *= 1 - terrain.spacing / length
        here = (after[taken] + offset @ carried)[~chain.data.terminated[taken]]
    return lacking / (steps or 1.0), left, steps / _WALKERS


def _linear_model(chain: Chain, states: Vector, codes: Vector) -> tuple[Vector, Vector]:
    """Regress next states on states and action codes. Return the first map, and the effects."""
    size, inputs = states.shape[1], np.hstack([states[: len(chain)], codes])
    centred = (inputs - inputs.mean(axis=0)) * ~chain.data.terminated[:, None]
    gram = centred.T @ centred + np.eye(inputs.shape[1])  # one pseudo-step of no effect
    weights = np.linalg.solve(gram, centred.T @ states[chain.successor])
    return weights[:size], codes @ weights[size:]


def _never_taken(
    policy: sp.csr_array, logged: NDArray[Any], least: Vector, near: NDArray[np.intp], close: Any
) -> Vector:
    """Return the target's probability of the Discrete actions that no close neighbour took.

    An action counts from its `least` probability on.
    """
    wanted = policy[near[:, 0]].tocoo()
    missing = ~(np.where(close, logged[near], -1)[wanted.row] == wanted.col[:, None]).any(axis=1)
    missing &= wanted.data >= least[wanted.col]
    return np.bincount(wanted.row, wanted.data * missing, len(near))


def _beside_the_log(codes: Vector, n_numbers: int, near: NDArray[np.intp], close: Any) -> Vector:
    """Say where the neighbours' actions all lie to one side of the target's, close or not.

    The codes are centred on the target. The first `n_numbers` are distances along each number.
    """
    local = codes[near]
    d, others = local[..., :n_numbers], local[..., n_numbers:]
    beside = (d.min(axis=1) > _SAME_ACTION) | (d.max(axis=1) < -_SAME_ACTION)
    far = (d.mean(axis=1) ** 2 / (d.var(axis=1) + _SAME_ACTION**2)).sum(axis=1) > _FAR_ACTION
    never = others.max(axis=1) < -_MAIN_ACTION
    return beside.any(axis=1) | far | never.any(axis=1)
