"""Comparing observations in ways that do not depend on their units or offsets."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from gtd_lpd._arrays import flat

Mask = NDArray[np.bool_]

EXACT_INTEGERS = 2**53  # a float holds every whole number below this

# A difference this small, against a typical step, comes from writing a column with fewer digits.
_ROUNDING = 1e-3
_FLOAT32_ROUNDING = 2.0**-24
_SIX_DIGITS = 1e-5  # the rounding of %g, for a column that has no step to judge by
_SAMPLE_CELLS = 100_000  # enough to measure a typical step


def jumps(obs: NDArray[Any], next_obs: NDArray[Any], among: Mask) -> Mask:
    """Mark those of some steps that do not end where the following row starts."""
    obs, next_obs, found = flat(obs), flat(next_obs), np.zeros(len(obs), dtype=bool)
    found[np.flatnonzero(next_obs[:-1] != obs[1:]) // obs.shape[1]] = True
    found &= among
    if found.any() and "f" in (obs.dtype.kind, next_obs.dtype.kind):
        rows = np.flatnonzero(found)
        ends, starts = next_obs[rows].astype(np.float64), obs[rows + 1]
        stride = obs.size // _SAMPLE_CELLS + 1
        absolute, relative = _tolerances(obs[::stride].astype(np.float64), next_obs[::stride])
        found[rows] = (np.abs(ends - starts) > absolute + relative * np.abs(ends)).any(axis=1)
    return found


def _tolerances(obs: NDArray[Any], next_obs: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any]]:
    moves = np.ma.masked_equal(np.nan_to_num(np.abs(next_obs - obs)), 0)
    absolute = _ROUNDING * np.ma.filled(np.ma.median(moves, axis=0), 0.0)
    with np.errstate(over="ignore"):
        single = [(values == values.astype(np.float32)).all(axis=0) for values in (obs, next_obs)]
    constant = (np.ptp(obs, axis=0) == 0) & (np.ptp(next_obs.astype(np.float64), axis=0) == 0)
    relative = np.where(constant, _SIX_DIGITS, (single[0] ^ single[1]) * _FLOAT32_ROUNDING)
    return absolute, relative


def fingerprints(values: NDArray[Any]) -> NDArray[np.uint64]:
    """Return one number a row, equal for equal rows and almost surely for no others."""
    numbers = flat(values).astype(np.float64) + 0.0  # Adding 0 turns -0 into 0.
    bits = numbers.view(np.uint64)
    if values.dtype.kind in "iu" and values.dtype.itemsize == 8:  # Floats would merge large ids.
        bits = np.where(np.abs(numbers) < EXACT_INTEGERS, bits, flat(values).astype(np.uint64))
    odd = np.random.default_rng(0).integers(2**63, size=bits.shape[1], dtype=np.uint64) * 2 + 1
    mixed = (bits ^ (bits >> np.uint64(32))) * odd
    return np.asarray((mixed ^ (mixed >> np.uint64(29))).sum(axis=1))
