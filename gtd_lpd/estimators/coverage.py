"""Coverage: does the log have the steps that the target takes?

A table's gaps can be counted. With other features, a simulator shows where the target would go.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from gtd_lpd.data.action_terms import ActionTerms
from gtd_lpd.data.chain import Chain
from gtd_lpd.estimators.influence import Influence
from gtd_lpd.estimators.simulator.env import TargetFailed, simulate
from gtd_lpd.estimators.simulator.logged import Simulators
from gtd_lpd.estimators.simulator.support import Support
from gtd_lpd.features.neighbours import NearestStates
from gtd_lpd.inference.coverage import Coverage
from gtd_lpd.mspbe.fit import Fitted
from gtd_lpd.mspbe.prepared import Prepared
from gtd_lpd.policies.target import Target

_VISITS = 2000  # that are checked, which fixes a share to about 1 %
_PILOT_EPISODES, _PILOT_LIMIT = 50, 200  # enough to see which way a target heads
# The share of a target's steps that may be beyond the support. On the benchmarks, the agents that
# made the log have up to 0.06, and those whose values are far out have 0.15 or more.
_USUAL_GUESSES = 0.1
_NEIGHBOURS = 100  # enough to show an action that is taken 3 % of the time
_MAIN_ACTION = 0.1  # a probability; a lesser action may be missing nearby by chance
_CHANCE = 0.02  # the share of steps whose action seems to be missing even in a good log
_MISSING = 0.05  # of the start value, beyond chance, from which missing actions count
_SAME_ACTION = 0.01  # of the actions' deviation
# The logged actions' squared distance from the target's, in their own deviations, summed over
# entries. For Gaussian noise it is the log of the mean squared importance ratio.
_FAR_ACTION = 6.0

# In a table, an action is missing for a reason if the state had enough visits to show one of
# probability 5 %. That matters alone if the target takes it there this often.
_WELL_VISITED, _USUAL_ACTION = 60, 0.4
_KEY_ENTRY = 0.02  # of the start value; so large a gap cannot average out with others
_RARE = 2  # visits; such entries are the best guide to unvisited ones


@dataclass(frozen=True, eq=False)
class Visits:
    """Steps that are drawn as the start value weighs them.

    Attributes
    ----------
    times
        How many steps of its episode came before each.
    length
        The mean discounted number of steps in an episode.
    """

    obs: NDArray[Any]
    actions: NDArray[Any]
    times: NDArray[np.intp]
    length: float

    @classmethod
    def of(cls, chain: Chain, gamma: float) -> Visits:
        weights = gamma**chain.ages
        spots = (np.arange(_VISITS) + np.random.default_rng(0).random(_VISITS)) / _VISITS
        rows = np.searchsorted(np.cumsum(weights), spots * weights.sum()).clip(max=len(chain) - 1)
        length = float(weights.sum() / len(chain.heads))
        return cls(chain.data.obs[rows], chain.data.actions[rows], chain.ages[rows], length)


def simulator_coverage(log: Prepared, target: Target, support: Support, visits: Visits) -> Coverage:
    """Return what a simulator lacks. It can carry a number's effect some way beyond the log's."""
    guessed = _guessed(support, visits)
    if target.space.n_actions:
        return _blamed(guessed, _missing_actions(log, target, visits))
    if not guessed:
        return Coverage()
    # To name the cause, see whether the target's actions are new even where the log has been.
    logged = Visits.of(log.sample, log.plan.gamma)
    return _blamed(guessed, _guessed(support, replace(logged, actions=target.draws(logged.obs)[0])))


def fit_coverage(log: Prepared, target: Target, terms: ActionTerms) -> Coverage:
    """Return what a fit to the log lacks. A pilot simulator shows where the target would go."""
    chain, gamma = log.sample, log.plan.gamma
    visits, guessed = Visits.of(chain, gamma), 0.0
    # Failing that, the target's actions are checked where the logging policy went.
    if (simulators := Simulators(log, target.space.counts > 0)).possible:
        support, limit = simulators.pilot(), simulators.episode_limit(_PILOT_LIMIT)
        usual = simulators.usual_length(limit)
        starts = np.random.default_rng(0).permutation(chain.data.obs[chain.starts])
        steps = max(round(_PILOT_EPISODES * usual), _VISITS)
        with suppress(TargetFailed):
            run = simulate(support.simulator, target, starts, steps, limit, usual)
            visits = Visits.of(Chain.of(run), gamma)
            # The actions are checked below, so here each state gets the nearest logged step's.
            usual_actions = chain.data.actions[_neighbours(chain, visits.obs)[:, 0]]
            guessed = _guessed(support, replace(visits, actions=usual_actions))
    if target.space.n_actions:
        return _blamed(guessed, _missing_actions(log, target, visits))
    codes = (terms.untimed or terms).taken[_neighbours(chain, visits.obs).ravel()].toarray()
    codes = codes.reshape(len(visits.obs), -1, codes.shape[1])
    return _blamed(guessed, _beside(codes, int(np.sum(target.space.counts == 0))) - _CHANCE)


def table_coverage(fitted: Fitted, influence: Influence) -> Coverage:
    """Sort the gaps in a table by their likely cause."""
    fit, design = fitted.fit, fitted.sample.solved
    terms, totals, gains = design.action_terms, fit.totals, fit.start_weights - fit.prior.center
    assert terms is not None and terms.policy is not None
    k = design.copies or 1
    occupancy = np.abs(influence.occupancy)
    state_visits = totals.visits.reshape(-1, k).sum(axis=1)
    state_occupancy = occupancy.reshape(-1, k).sum(axis=1)
    unvisited = float(state_occupancy[state_visits == 0].sum())

    ever: Any
    if design.copies:
        logged = totals.visits.reshape(-1, k)
        state, action = np.nonzero((logged == 0) & (occupancy.reshape(-1, k) > 0))
        chance = occupancy[k * state + action] / state_occupancy[state]
        seen, ever = state_visits[state], logged.any(axis=0)
    else:
        here = design.rows[design.now].T
        logged, counts = here @ terms.taken, here.sum(axis=1)
        wanted = sp.csr_array(here @ terms.policy[: len(design.now)])
        gaps = sp.coo_array(wanted - wanted.multiply(logged > 0))
        state, action, seen = gaps.row, gaps.col, counts[gaps.row]
        chance, ever = gaps.data / seen, logged.sum(axis=0) > 0
    share = state_occupancy[state] * chance * (seen > 0)
    systematic = (seen >= _WELL_VISITED) & (chance > _USUAL_ACTION)
    systematic |= (share > _KEY_ENTRY) | ~ever[action]

    # With ratios the logged actions stand in for the others, unless none of them counts.
    on_prior = ~systematic & (True if design.copies else totals.weighted_visits[state] == 0)
    rare = (totals.usable > 0) & (totals.usable <= _RARE) & (occupancy > 0)
    mean, square = (
        np.average(gains[rare] ** power, weights=occupancy[rare]) if rare.any() else 0.0
        for power in (1, 2)
    )
    # Where the target's main action has no usable data, it is likely to gain as it does elsewhere.
    main = on_prior & (chance > _USUAL_ACTION)
    usual = occupancy @ gains / (occupancy.sum() or 1.0)
    shift = mean * share[on_prior & ~main].sum() + usual * (
        share[main].sum() + influence.looped.sum()
    )
    return Coverage(
        actions=float(share[systematic].sum()),
        states=unvisited + float(influence.looped[influence.looped > _KEY_ENTRY].sum()),
        by_chance=float(share[~systematic].sum() / (occupancy.sum() or 1.0)),
        shift=float(shift),
        variance=float(square * np.sum(share[~systematic] ** 2)),
    )


def _guessed(support: Support, visits: Visits) -> float:
    """Return the share of the visits that are beyond the support, if it is more than usual."""
    share = float(support.guesses(visits.obs, visits.actions).mean(axis=1).max())
    return share if share > _USUAL_GUESSES else 0.0


def _blamed(guessed: float, missing: float) -> Coverage:
    """Where actions are missing, they are the likely cause of any new states too."""
    return (
        Coverage(actions=max(missing, guessed)) if missing > _MISSING else Coverage(states=guessed)
    )


def _neighbours(chain: Chain, obs: NDArray[Any]) -> NDArray[np.intp]:
    """Return the logged steps that are nearest to each of these states."""
    index = chain.shared("neighbours", lambda: NearestStates(chain.data.obs, chain.data.layout))
    return index.nearest(obs, _NEIGHBOURS)


def _missing_actions(log: Prepared, target: Target, visits: Visits) -> float:
    """Return the share of the start value that rests on Discrete actions that no neighbour took."""
    # Where real states lie in clusters, simulated ones fall between them and have odd neighbours.
    chain, logged = log.sample, target.space.indices(log.sample.data.actions)
    obs = chain.data.obs[_neighbours(chain, visits.obs)[:, 0]]
    wanted, nearby = target.probabilities(obs).tocoo(), logged[_neighbours(chain, obs)]
    missing = ~(nearby[wanted.row] == wanted.col[:, None]).any(axis=1)
    missing &= (wanted.data >= _MAIN_ACTION) | ~np.isin(wanted.col, logged)
    share = max(wanted.data @ missing / len(visits.obs) - _CHANCE, 0.0)
    # Nothing stands in for such an action, or for the steps that follow it.
    return 1 - (1 - share) ** visits.length


def _beside(codes: NDArray[Any], n_numbers: int) -> float:
    """Return the share of visits whose neighbours' actions lie far off, or all to one side.

    The codes are centred on the target. The first `n_numbers` are distances along each number.
    """
    d, others = codes[..., :n_numbers], codes[..., n_numbers:]
    beside = (d.min(axis=1) > _SAME_ACTION) | (d.max(axis=1) < -_SAME_ACTION)
    far = (d.mean(axis=1) ** 2 / (d.var(axis=1) + _SAME_ACTION**2)).sum(axis=1) > _FAR_ACTION
    never = others.max(axis=1) < -_MAIN_ACTION
    return float(np.mean(beside.any(axis=1) | far | never.any(axis=1)))
