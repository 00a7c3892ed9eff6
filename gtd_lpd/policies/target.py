"""Finding the actions that a log and a target policy have between them."""

from typing import Any

import numpy as np

from gtd_lpd.data import Transitions
from gtd_lpd.policies.actions import Actions
from gtd_lpd.policies.adapt import as_actor
from gtd_lpd.policies.probabilities import action_probabilities

# Logged actions that span more than this are identifiers or measurements, not choices.
_MAX_ACTIONS = 10_000
CHUNK_ENTRIES = 4_000_000  # of probabilities, held densely at once


def action_range(policy: Any, data: Transitions, *, deterministic: bool) -> tuple[int, int]:
    """Return the first action and the number of actions, for a Discrete action space."""
    layout, actions = data.action_layout, data.actions
    if np.isfinite(layout.high).all():
        return int(layout.low[0]), int(layout.high[0] - layout.low[0]) + 1
    low, high = int(actions.min()), int(actions.max())
    start = min(low, 0)
    if (span := high - start + 1) > _MAX_ACTIONS:
        raise ValueError(f"the logged actions span {span:,}, over the limit of {_MAX_ACTIONS:,}")
    if isinstance(policy, str):
        return low, high - low + 1
    # The target may use actions that the log never does.
    ends = data.truncated.copy()
    ends[-1] = True
    obs = np.concatenate([data.obs, data.next_obs[ends & ~data.terminated]])
    width, lowest, size = 0, _MAX_ACTIONS, max(CHUNK_ENTRIES // span, 1)
    for part in np.split(obs, range(size, len(obs), size)):
        wanted = action_probabilities(
            policy, part, data.layout, action_start=start, deterministic=deterministic
        )
        width, lowest = max(width, wanted.shape[1]), min(lowest, int(wanted.any(axis=0).argmax()))
    actor = as_actor(
        policy, data.layout, Actions.numbered(start, None), deterministic=deterministic
    )
    space = getattr(policy, "action_space", None)
    if actor.numbers_actions and not hasattr(space, "n"):
        first = min(low, start + lowest)
        return first, max(high + 1, start + width) - first
    if not actor.numbers_actions and low > 0 and width in (high, high - low + 1):
        # Numbered from 0, the columns would not reach the last logged action.
        return high - width + 1, width
    return start, max(span, width)
