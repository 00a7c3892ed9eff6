"""Summing batches of transitions, whose featurizers may each have found new cells."""

from __future__ import annotations

from copy import deepcopy
from dataclasses import dataclass, replace
from functools import reduce
from operator import add

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from gtd_lpd._threads import one_blas_thread
from gtd_lpd.data import Transitions
from gtd_lpd.features.encoder import Encoder
from gtd_lpd.mspbe.fitting.horizon import staged_design
from gtd_lpd.mspbe.fitting.induction import stage_moments
from gtd_lpd.mspbe.moments.build import Moments, chunk_size, moments_of
from gtd_lpd.mspbe.moments.chain import Chain, batches
from gtd_lpd.mspbe.moments.correction import Correction
from gtd_lpd.mspbe.moments.design import Design
from gtd_lpd.mspbe.moments.timed import with_clock
from gtd_lpd.mspbe.moments.totals import Totals
from gtd_lpd.saddle.linalg import Matrix, Vector


@dataclass(frozen=True, eq=False)
class Pool:
    """The moments and totals of some transitions.

    Attributes
    ----------
    keys
        The cell of each feature, if the featurizer is a growing one.
    staged
        For backward induction, the totals of the `staged_design`.
    """

    moments: Moments
    totals: Totals
    keys: NDArray[np.int64] | None
    staged: Totals | None = None

    def __add__(self, other: Pool) -> Pool:
        first, second, keys = self, other, None
        if self.keys is not None and other.keys is not None:
            keys = np.union1d(self.keys, other.keys)
            first, second = self._spread(keys), other._spread(keys)
        staged = first.staged and second.staged and first.staged + second.staged
        return Pool(first.moments + second.moments, first.totals + second.totals, keys, staged)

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
        return Pool(moments, totals(self.totals), keys, self.staged and totals(self.staged))

    def encoder(self, original: Encoder) -> Encoder:
        """Return the encoder whose features this pool follows."""
        if self.keys is None:
            return original
        return replace(original, inner=deepcopy(original.inner).add_keys(self.keys))


@dataclass(frozen=True)
class Reducer:
    """Turns transitions into a `Pool`. This is what workers are sent."""

    encoder: Encoder
    gamma: float
    decay: float
    correction: Correction
    horizon: int | None = None
    staged: bool = False

    def __call__(self, data: Transitions) -> Pool:
        # One thread, so that the result is the same to the last bit here and in any worker.
        with one_blas_thread():
            return reduce(add, map(self.of_chain, batches(data, chunk_size(self.encoder, data))))

    def of_chain(self, chain: Chain) -> Pool:
        """Sum up one batch, with columns for any new cells."""
        chain = chain if self.staged else with_clock(chain, self.horizon)
        encoder = self.encoder.grown(chain.states, len(chain))
        return self.of_design(self.correction.design(chain, encoder, self.gamma))

    def of_design(self, design: Design) -> Pool:
        """Sum up steps that are in feature space already."""
        keys = design.encoder.inner.keys_ if design.encoder.growing else None
        if self.staged and self.horizon:
            staged = Totals.of(staged_design(design, self.horizon, self.correction))
            return Pool(stage_moments(design), Totals.of(design), keys, staged)
        return Pool(moments_of(design, self.decay, explicit=True), Totals.of(design), keys)
