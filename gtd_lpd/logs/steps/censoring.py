"""Where a censored step led, if the log does not say.

Dropping such a step keeps those that terminated in its place, and so overstates how often episodes
terminate. Instead it goes where the most similar step went that did not terminate: in the terms of
surveys, a hot-deck imputation.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from gtd_lpd._arrays import flat
from gtd_lpd.data.continuity import Mask, fingerprints
from gtd_lpd.logs.raw import RawLog

_FEWEST_DONORS = 20  # among fewer, no step is likely to be similar
_NEGLIGIBLE = 0.05  # standard errors of the rate of termination, which dropping may move it by
_MOST_DONOR_CELLS = 200_000  # that are searched for a step which has no exact match
_OTHER_ACTION = 10.0  # deviations, so that a donor took the same whole action wherever one did


def biases(log: RawLog, lacking: Mask, terminated: Mask, donors: Mask, *, kept: bool) -> bool:
    """Say whether it would matter to drop the `lacking` steps, and there is a better way.

    If they are `kept` instead, it is their own obs standing in that would matter.
    """
    if not lacking.any() or donors.sum() < _FEWEST_DONORS:
        return False
    obs, events = log.fields["obs"], terminated.sum()
    # An id that no donor has is not like any other.
    if kept and (
        (obs[lacking] % 1).any()
        or np.isin(fingerprints(obs[lacking]), fingerprints(obs[donors])).any()
    ):
        events += lacking.sum()
    return bool(lacking.mean() * np.sqrt(events) > _NEGLIGIBLE)


def borrowed(log: RawLog, next_obs: NDArray[Any], lacking: Mask, donors: Mask) -> NDArray[Any]:
    """Return next_obs with the `lacking` rows filled in from the `donors`."""
    rng, obs, after = np.random.default_rng(0), flat(log.fields["obs"]), flat(next_obs).copy()
    actions = flat(log.fields.get("action", np.zeros(len(log))))
    rows, pool = np.flatnonzero(lacking), rng.permutation(np.flatnonzero(donors))

    # Equal steps each take another donor, so that together they go where such steps go.
    keys = fingerprints(obs) * np.uint64(3) + fingerprints(actions)
    ordered = pool[np.argsort(keys[pool], kind="stable")]
    low, high = (np.searchsorted(keys[ordered], keys[rows], side) for side in ("left", "right"))
    exact = high > low
    after[rows[exact]] = after[ordered[rng.integers(low[exact], high[exact])]]

    rows, pool = rows[~exact], pool[: max(_MOST_DONOR_CELLS // obs.shape[1], _FEWEST_DONORS)]
    if len(rows):
        nearest = pool[_nearest(obs, actions, rows, pool)]
        before, later = obs[pool].astype(float), after[pool].astype(float)
        moved = after[nearest] + _carried(before, later) * (obs[rows] - obs[nearest].astype(float))
        after[rows] = np.where((before == later).all(axis=0), obs[rows], moved.astype(after.dtype))
    return after.reshape(next_obs.shape)


def _nearest(obs: NDArray[Any], actions: NDArray[Any], rows: Any, pool: Any) -> NDArray[np.intp]:
    from gtd_lpd.features.neighbours import Neighbours  # here, as few logs need scikit-learn

    known, wanted = (np.hstack([obs[some], actions[some]]).astype(float) for some in (pool, rows))
    scale = 1 / np.where(np.ptp(known, axis=0) > 0, known.std(axis=0), 1.0)
    scale[obs.shape[1] :] *= 1.0 if (actions[pool] % 1).any() else _OTHER_ACTION
    return Neighbours(known * scale, exact=True).nearest(wanted * scale, 1)[1][:, 0]


def _carried(before: NDArray[Any], after: NDArray[Any]) -> NDArray[Any]:
    """Return the share of each entry that lasts a step. Whole numbers may be names, and get 0."""
    centred = before - before.mean(axis=0)
    slope = (centred * after).mean(axis=0) / np.where(centred.any(axis=0), centred.var(axis=0), 1)
    return np.asarray(np.clip(slope, 0, 1) * (after % 1).any(axis=0))
