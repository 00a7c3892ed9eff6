"""Finding the actions that a log and a target policy have between them."""

from typing import Any

import numpy as np

from gtd_lpd.data import Transitions
from gtd_lpd.policies.probabilities import action_probabilities

_MAX_ACTIONS = 10_000


def action_range(policy: Any, data: Transitions, *, deterministic: bool) -> tuple[int, int]:
    """Return the first action and the number of actions, for a Discrete action space."""
    layout, actions = data.action_layout, data.actions
    known = np.isfinite(layout.high).all()
    if layout.size != 1 or (known and not layout.discrete[0]) or (actions % 1).any():
        raise ValueError(
            "off-policy evaluation of continuous or compound actions is not supported, only of "
            "Discrete ones; run the target policy in its env with evaluate_policy"
        )
    if known:
        return int(layout.low[0]), int(layout.high[0] - layout.low[0]) + 1
    start = min(int(actions.min()), 0)
    count = int(actions.max()) - start + 1
    if count > _MAX_ACTIONS:
        raise ValueError(f"the logged actions span {count:,}, over the limit of {_MAX_ACTIONS:,}")
    if isinstance(policy, str):
        return start, count
    # The target may use actions that the log never does.
    obs = np.concatenate(
        [data.obs, data.next_obs[data.terminated | data.truncated], data.next_obs[-1:]]
    )
    wanted = action_probabilities(
        policy, obs, data.layout, action_start=start, deterministic=deterministic
    )
    return start, max(count, wanted.shape[1])
