"""Summing batches of transitions, whose featurizers may each have found new cells."""

from __future__ import annotations

from copy import deepcopy
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from gtd_lpd._arrays import Matrix, Vector
from gtd_lpd.data.chain import Chain
from gtd_lpd.data.clock import with_clock
from gtd_lpd.features.encoder import Encoder
from gtd_lpd.mspbe.fitting.horizon import induction_design
from gtd_lpd.mspbe.fitting.induction import stage_moments
from gtd_lpd.mspbe.moments.blocks import Returns
from gtd_lpd.mspbe.moments.build import Moments, moments_of
from gtd_lpd.mspbe.moments.correction import Correction
from gtd_lpd.mspbe.moments.design import Design
from gtd_lpd.mspbe.moments.totals import Totals


@dataclass(frozen=True, eq=False)
class Pool:
    """The moments and totals of some transitions.

    Attributes
    ----------
    keys
        The cell of each feature, if the featurizer is a growing one.
    timed_totals
        For backward induction, the totals of the `induction_design`.
    returns
        On-policy, those of each batch after the first, so that an env need not be run again.
    """

    moments: Moments
    totals: Totals
    keys: NDArray[np.int64] | None
    timed_totals: Totals | None = None
    returns: tuple[Returns, ...] = ()

    def __add__(self, other: Pool) -> Pool:
        first, second, keys = self, other, None
        if self.keys is not None and other.keys is not None:
            keys = np.union1d(self.keys, other.keys)
            first, second = self._spread(keys), other._spread(keys)
        ours, theirs = first.timed_totals, second.timed_totals
        sums = first.moments + second.moments, first.totals + second.totals
        return Pool(*sums, keys, ours and theirs and ours + theirs, self.returns + other.returns)

    def _spread(self, keys: NDArray[np.int64]) -> Pool:
        """Renumber the features to follow `keys`, a superset of this pool's."""
        assert self.keys is not None
        if len(keys) == len(self.keys):
            return self
        m, cells = self.moments, np.searchsorted(keys, self.keys)
        per_cell = len(m.b) // len(cells)
        places = (cells[:, None] * per_cell + np.arange(per_cell)).ravel()
        size = len(keys) * per_cell

        def vector(old: Vector) -> Vector:
            new = np.zeros((len(keys), len(old) // len(cells)))
            new[cells] = old.reshape(len(cells), -1)
            return new.ravel()

        def matrix(old: Matrix) -> Matrix:
            if not sp.issparse(old):
                new = np.zeros((size, size))
                new[np.ix_(places, places)] = old
                return new
            starts = np.append(0, np.cumsum(vector(np.diff(old.indptr)))).astype(old.indptr.dtype)
            columns = places.astype(old.indices.dtype)[old.indices]
            return sp.csr_array((old.data, columns, starts), shape=(size, size))

        def totals(old: Totals) -> Totals:
            vectors = {k: vector(v) for k, v in vars(old).items() if isinstance(v, np.ndarray)}
            return replace(old, **vectors)  # type: ignore[arg-type]

        moments = Moments(matrix(m.A), vector(m.b), matrix(m.C), m.n)
        timed = self.timed_totals and totals(self.timed_totals)
        return Pool(moments, totals(self.totals), keys, timed)

    def encoder(self, original: Encoder) -> Encoder:
        """Return the encoder whose features this pool follows."""
        if self.keys is None:
            return original
        return replace(original, inner=deepcopy(original.inner).add_keys(self.keys))


@dataclass(frozen=True)
class Reducer:
    """Turns a batch into a `Pool`. This is what workers are sent."""

    encoder: Encoder
    gamma: float
    decay: float
    correction: Correction
    horizon: int | None = None
    induction: bool = False

    def __call__(self, chain: Chain) -> Pool:
        """Sum up one batch, with columns for any new cells."""
        chain = chain if self.induction else with_clock(chain, self.horizon)
        encoder = self.encoder.grown(chain.states, len(chain))
        return self.of_design(self.correction.design(chain, encoder, self.gamma), later=True)

    def of_design(self, design: Design, *, later: bool = False) -> Pool:
        """Sum up steps that are in feature space already."""
        keys, timed = design.encoder.inner.keys_ if design.encoder.growing else None, design
        if self.induction and self.horizon:
            timed = induction_design(design, self.horizon, self.correction)
            pool = Pool(stage_moments(design), Totals.of(design), keys, Totals.of(timed))
        else:
            pool = Pool(moments_of(design, self.decay, explicit=True), Totals.of(design), keys)
        wanted = later and not self.correction.off_policy
        return replace(pool, returns=(Returns.of(timed, keys),)) if wanted else pool
