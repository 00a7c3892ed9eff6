"""The featurizers that a name stands for, given the space and the data."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from sklearn.base import clone
from sklearn.pipeline import make_pipeline

from gtd_lpd.data import Layout, Transitions
from gtd_lpd.data.frames import Frames
from gtd_lpd.features.learned import LearnedFeatures
from gtd_lpd.features.network import NetworkFeatures
from gtd_lpd.features.onehot import OneHotFeatures
from gtd_lpd.features.pca import PCAFeatures
from gtd_lpd.features.scaling import (
    WIDE,
    Compressor,
    categorical_columns,
)
from gtd_lpd.features.smooth import SmoothFeatures
from gtd_lpd.features.tiles import TileCoder

NAMES = ("auto", "tile", "pca", "onehot")

_TILE_DIMENSIONS = 6  # beyond these, few observations share a tile
_VISITS_AN_ENTRY = 20  # that make a table the clear choice
_DISTINCT_SAMPLE = 5000  # wide observations, among which the distinct ones are counted
_SMALL_TABLE = 100  # entries; so few are worth a try, however rarely they repeat
# With more than a few entries, and between these numbers of steps for each, a quadratic with
# random ramps can beat a network.
_FEW_ENTRIES, _SMOOTH_STEPS = 3, (20, 1000)
_RAMPS, _STEPS_A_RAMP = 200, 100
# Ratios thin the usable steps, which then cannot fill the finest set of landmarks.
_OFF_POLICY_SHARES = (0.005, 0.04)
# Off-policy errors come from extrapolation, which a larger network does not lessen.
_OFF_POLICY_NETWORK: dict[str, Any] = {"depth": 3, "passes": 7}


def must_learn(featurizer: Any) -> bool:
    """Whether this featurizer is still to be trained on the rewards."""
    return isinstance(featurizer, LearnedFeatures) and not hasattr(featurizer, "network_")


def takes_shrunken(features: Any) -> bool:
    """Whether, on-policy, this option stands for features that shrink images themselves."""
    return features == "auto" or must_learn(features)


def featurizers(
    features: Any, data: Transitions, shrunken: Frames | None, *, off_policy: bool
) -> list[Any]:
    """Return the featurizers that the `features` option stands for, to choose among."""
    if shrunken is None:
        return _named(features, data, off_policy) if isinstance(features, str) else [features]
    layout, shapes = shrunken.layout, shrunken.shapes
    if features == "auto" and _few_distinct(data.obs):
        return [make_pipeline(Compressor(shapes=shapes), PCAFeatures())]
    learned = learned_for(layout, off_policy=False) if features == "auto" else clone(features)
    network = learned.new_network()
    network.set_params(categorical=categorical_columns(layout), shapes=shapes)
    return [learned.set_params(network=network)]


def _named(name: str, data: Transitions, off_policy: bool) -> list[Any]:
    layout, flat = data.layout, data.obs.reshape(len(data), -1)
    if name == "tile":
        return [_tiles(layout)]
    if name == "onehot":
        return [_checked_table(layout, flat)]
    if layout.size > WIDE:
        exact = name == "pca" or _few_distinct(flat)
        return [PCAFeatures() if exact else learned_for(layout, off_policy=off_policy)]
    if name == "pca":
        if layout.shape == () and layout.discrete[0]:
            return [make_pipeline(_table(layout), PCAFeatures())]
        few = layout.size <= _TILE_DIMENSIONS
        return [make_pipeline(_tiles(layout), PCAFeatures()) if few else PCAFeatures()]

    learners: list[Any] = [learned_for(layout, off_policy=off_policy)]
    if (
        not off_policy
        and layout.size > _FEW_ENTRIES
        and _SMOOTH_STEPS[0] < len(flat) / layout.size <= _SMOOTH_STEPS[1]
    ):
        learners.append(SmoothFeatures(min(_RAMPS, len(flat) // _STEPS_A_RAMP)))
    # A Box that holds only whole numbers is a grid or a one-hot code.
    if not layout.discrete.all() and ((flat[0] % 1).any() or (flat % 1).any()):
        return learners
    # Off-policy, a table must hold each action's worth in each state.
    actions = data.actions.reshape(len(data), -1)
    listed = off_policy and not (actions % 1).any()
    n_entries = _count_rows(np.hstack([flat, actions]) if listed else flat)
    ids, repeat = layout.shape == () and layout.discrete[0], _repeat(n_entries, len(flat))
    if (ids and (repeat or not listed)) or n_entries <= len(flat) / _VISITS_AN_ENTRY:
        return [_table(layout)]
    return [_table(layout), *learners] if repeat or ids else learners


def _few_distinct(flat: NDArray[Any]) -> bool:
    """Whether wide observations repeat so much that their principal components are a table."""
    sample = flat[:: len(flat) // _DISTINCT_SAMPLE + 1]
    count = len({hash(row.tobytes()) for row in sample})
    return count <= min(PCAFeatures().n_components, len(flat) / _VISITS_AN_ENTRY)


def learned_for(layout: Layout, *, off_policy: bool) -> LearnedFeatures:
    """Return the default learned features, unfitted."""
    learned = LearnedFeatures(network_for(layout, off_policy=off_policy))
    return learned.set_params(shares=_OFF_POLICY_SHARES) if off_policy else learned


def network_for(layout: Layout, *, off_policy: bool) -> NetworkFeatures:
    """Return the default network, unfitted."""
    shape = _OFF_POLICY_NETWORK if off_policy else {}
    return NetworkFeatures(categorical=categorical_columns(layout), **shape)


def _count_rows(flat: NDArray[Any]) -> int:
    return len(OneHotFeatures().fit(flat).keys_) - 1


def _repeat(n_entries: int, n_steps: int) -> bool:
    return n_entries <= max(n_steps / 2, _SMALL_TABLE)


def _tiles(layout: Layout) -> TileCoder:
    return TileCoder(low=layout.low, high=layout.high)


def _table(layout: Layout) -> OneHotFeatures:
    if layout.discrete.all():
        return OneHotFeatures(low=layout.low, high=layout.high)
    return OneHotFeatures()


def _checked_table(layout: Layout, flat: NDArray[Any]) -> OneHotFeatures:
    if not layout.discrete.all() and (flat % 1).any():
        n_states = _count_rows(flat)
        if not _repeat(n_states, len(flat)):
            raise ValueError(
                f"features='onehot' needs observations that repeat, but {n_states:,} of these "
                f"{len(flat):,} are distinct; use features='auto'"
            )
    return _table(layout)
