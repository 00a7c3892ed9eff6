"""The prior that pulls rarely visited features towards a sensible value."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from scipy.sparse.csgraph import breadth_first_order

from gtd_lpd._arrays import Vector
from gtd_lpd.features import LearnedFeatures
from gtd_lpd.features.base import Kind
from gtd_lpd.features.encoder import CONSTANT_SAMPLE, fit_ones
from gtd_lpd.mspbe.design import Design
from gtd_lpd.mspbe.moments import Moments, moments_of
from gtd_lpd.mspbe.solver.factored import Factored, shifted
from gtd_lpd.mspbe.solver.system import Settings, System
from gtd_lpd.mspbe.sums import Totals

_FINITE = "use gamma below 1, or horizon=H for the return of the first H steps"
# Off-policy, the few usable steps of a rare state may all loop back to it by chance.
_SURE_TRAP = 100  # visits, counted by their ratios


@dataclass(frozen=True, eq=False)
class Prior:
    """Pseudo-visits to every feature, which say that its weight is `center`'s.

    Attributes
    ----------
    visits
        How many a feature.
    center : (d,) array
        The weights of the learned network's values; in an off-policy table, of the logging
        policy's; and otherwise of the best constant value.
    unit : (d,) array
        The weights whose values are 1.
    """

    visits: float
    unit: Vector
    center: Vector
    is_learned: bool = False

    @classmethod
    def of(
        cls, visits: float, design: Design, totals: Totals, known_zero: NDArray[np.bool_]
    ) -> Prior:
        rows, featurizer = design.rows, design.encoder.inner
        if isinstance(featurizer, LearnedFeatures):
            center = np.repeat(featurizer.network_weights(), design.copies or 1)
            return cls(visits, 1.0 * (np.arange(len(center)) < (design.copies or 1)), center, True)
        if visits == 0:
            return cls(0.0, np.zeros(rows.shape[1]), np.zeros(rows.shape[1]))
        unit = fit_ones(
            rows if design.kind.is_local else rows[:: rows.shape[0] // CONSTANT_SAMPLE + 1]
        )
        center = totals.constant * unit
        if design.kind is Kind.TABLE and design.action_terms and not design.baseline.any():
            center = _logged_values(totals, design.copies or 1)
        return cls(visits, unit, np.where(known_zero, 0.0, center))

    def start(self, settings: Settings) -> Vector:
        """Return where a solve begins. Penalties pull most weights away from a constant's."""
        spread = settings.penalised and not self.is_learned
        return np.zeros_like(self.center) if spread else self.center

    def applied_to(self, moments: Moments) -> System:
        shift = self.visits / moments.n
        b = moments.b + shift * self.center
        return System(shifted(moments.A, shift), b, shifted(moments.C, shift), self.center, shift)


def _logged_values(totals: Totals, copies: int) -> Vector:
    """Return each state's mean logged return, the best guess where the target lacks data."""
    returns, cuts, visits = (
        sums.reshape(-1, copies).sum(axis=1)
        for sums in (totals.returns, totals.cuts, totals.visits)
    )
    # The constant completes cut-off returns, and counts as one visit.
    return np.repeat((returns + (cuts + 1) * totals.constant) / (visits + 1), copies)


def terminal_entries(design: Design, totals: Totals) -> NDArray[np.bool_]:
    """Return which entries of a table were seen only as the end of an episode."""
    return (design.kind is Kind.TABLE) & (totals.visits == 0) & (totals.endings > 0)


def known_zeros(
    design: Design, moments: Moments | None, totals: Totals, terminates: bool
) -> NDArray[np.bool_]:
    """Return which entries of a table are worth 0: terminal states, and traps that pay nothing.

    Raises
    ------
    ValueError
        If gamma is 1 and rewards go on for ever, as they do unless some episode `terminates`.
    """
    terminal = terminal_entries(design, totals)
    if design.gamma < 1 or design.chain.horizon:
        return terminal
    if not terminates and design.chain.data.rewards.any():
        raise ValueError(
            "gamma=1 needs episodes that terminate, and none did (a time limit does not count), "
            f"so no finite value exists; {_FINITE}"
        )
    if design.kind is not Kind.TABLE:
        return terminal
    if moments is None or isinstance(moments.A, Factored):
        moments = moments_of(design, 0.0, explicit=True)
    trapped = _trapped(design, moments, totals)
    if design.action_terms is not None:
        trapped &= totals.weighted_visits >= _SURE_TRAP
    if moments.b[trapped].any():
        raise ValueError(
            f"gamma=1 needs episodes that terminate, but in these data the policy never gets out "
            f"of {trapped.sum():,} states and keeps being paid there, so no finite value exists; "
            + _FINITE
        )
    return terminal | trapped


def _trapped(design: Design, moments: Moments, totals: Totals) -> NDArray[np.bool_]:
    """Return the visited states from which no recorded path leads to an exit."""
    A, d = sp.csr_array(moments.A), len(moments.b)
    known = totals.visits > 0
    if (design.ratio == 0).any():
        known &= (A.diagonal() != 0) | (moments.b != 0)
    exits = ~known | (A @ np.ones(d) > 1e-10 * totals.visits / moments.n)
    # Walk the steps backwards from one extra node that stands for all the exits.
    graph = sp.block_array([[A.T != 0, sp.csr_array((d, 1))], [exits[None, :], None]])
    trapped = np.ones(d + 1, dtype=bool)
    trapped[breadth_first_order(sp.csr_array(graph), d, return_predecessors=False)] = False
    return trapped[:d]
