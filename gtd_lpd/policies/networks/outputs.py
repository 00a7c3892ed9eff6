"""Telling a network's outputs apart."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from gtd_lpd.policies.action_space import ActionSpace
from gtd_lpd.policies.networks.feeds import STATE_NAME, Network
from gtd_lpd.policies.tensors import is_distribution

_ACTION_NAMES = ("action", "actions")


def several(output: Any, space: ActionSpace) -> dict[Any, Any]:
    """Return the outputs by key, if there are several and they are not the parts of one action."""
    layout = space.check.layout
    if not isinstance(output, Mapping | tuple | list) or layout.parts:
        return {}
    parts = dict(output) if isinstance(output, Mapping) else dict(enumerate(output))
    numbers = all(np.isscalar(part) or size_of(part) == 1 for part in parts.values())
    entries = numbers and len(parts) == layout.size and not isinstance(output, Mapping)
    return {} if entries else {key: part for key, part in parts.items() if part is not None}


def action_key(parts: Mapping[Any, Any], space: ActionSpace) -> Any:
    """Return the key of the output that must be the action or its distribution, or None."""
    whole = space.check.layout.discrete.all()
    for keys in (
        list(parts),
        [key for key, part in parts.items() if is_distribution(part)],
        [key for key in parts if str(key).lower() in _ACTION_NAMES],
        [key for key, part in parts.items() if whole and _is_whole(part)],
    ):
        if len(keys) == 1:
            return keys[0]
    return None


def likely_key(parts: Mapping[Any, Any], space: ActionSpace) -> Any:
    """Return the key of the output to write advice for, or None if there is only one output."""
    if (key := action_key(parts, space)) is not None:
        return key
    scores = [key for key, part in parts.items() if is_scores(part, space)]
    fitting = [key for key, part in parts.items() if size_of(part) == space.check.layout.size]
    return next(iter([*scores, *fitting, *parts]), None)


def state_key(network: Network, parts: Mapping[Any, Any], space: ActionSpace) -> Any:
    """Return the key of the output that a recurrent network wants back, or None."""
    others = [key for key in parts if key != likely_key(parts, space)]
    if not (network.state_name and others):
        return None
    return next((key for key in others if STATE_NAME.search(str(key))), others[-1])


def is_scores(answer: Any, space: ActionSpace) -> bool:
    """Whether the answer for one observation has a number for each Discrete action."""
    return space.numbered and size_of(answer) > 1 and space.count in (None, size_of(answer))


def size_of(part: Any) -> int:
    """Return the count of numbers in an array, and 0 for anything else."""
    return part.size if isinstance(part, np.ndarray | np.generic) else 0


def _is_whole(part: Any) -> bool:
    return isinstance(part, int) or (bool(size_of(part)) and part.dtype.kind != "f")
