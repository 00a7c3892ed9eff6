"""The route of a table, which has no bias from its features, and whose gaps can be counted."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import scipy.sparse as sp

from gtd_lpd.mspbe.fitting.fit import ValueFit
from gtd_lpd.offpolicy.linear import Linear
from gtd_lpd.offpolicy.log import Log
from gtd_lpd.trust.coverage import Coverage
from gtd_lpd.trust.influence import Influence

# An action is missing for a reason if the state had enough visits to show one of probability
# 5 %. That matters alone if the target takes it there this often.
_WELL_VISITED, _MAIN_ACTION = 60, 0.4
_KEY_ENTRY = 0.02  # of the start value; so large a gap cannot average out with others
_RARE = 2  # visits; such entries are the best guide to unvisited ones


@dataclass(frozen=True, eq=False)
class Table(Linear):
    """A fit with one feature for each state, or for each state and action."""

    name: ClassVar[str] = "table"

    def coverage(self, fit: ValueFit, influence: Influence, log: Log) -> Coverage:
        return _gaps(fit.pooled or fit, influence)


def _gaps(fit: ValueFit, influence: Influence) -> Coverage:
    """Sort the gaps in a table by their likely cause."""
    design, terms, totals = fit.design, fit.design.action_terms, fit.totals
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
    systematic = (seen >= _WELL_VISITED) & (chance > _MAIN_ACTION)
    systematic |= (share > _KEY_ENTRY) | ~ever[action]

    # With ratios the logged actions stand in for the others, unless none of them counts.
    on_prior = ~systematic & (True if design.copies else totals.weighted_visits[state] == 0)
    rare = (totals.usable > 0) & (totals.usable <= _RARE) & (occupancy > 0)
    gains = (fit.solve.weights - fit.prior.center)[rare]
    mean, square = (
        np.average(gains**power, weights=occupancy[rare]) if rare.any() else 0.0 for power in (1, 2)
    )
    # Where the target's main action has no usable data, it is likely to gain as it does elsewhere.
    main = on_prior & (chance > _MAIN_ACTION)
    usual = occupancy @ (fit.solve.weights - fit.prior.center) / (occupancy.sum() or 1.0)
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
