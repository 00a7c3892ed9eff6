"""A policy's action probabilities on recorded observations."""

from __future__ import annotations

import reprlib
import sys
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gtd_lpd._checks import check_flag, check_int
from gtd_lpd.data import Layout
from gtd_lpd.policies.actions import ActionCheck, Rejected, check_probabilities
from gtd_lpd.policies.adapt import as_actor, is_model
from gtd_lpd.policies.kinds import check_policy
from gtd_lpd.policies.seeding import Streams

# Scalars in one call of the policy, so that a network's activations stay small.
_CHUNK = 1 << 18
# With no known action space, an action beyond this is a fault, not a reason to allocate.
_MAX_ACTIONS = 100_000
_DISCRETE_ONLY = (
    "off-policy evaluation of continuous or compound actions is not supported, only of Discrete "
    "ones; run the policy in its env with evaluate_policy"
)


def action_probabilities(
    policy: Any,
    obs: NDArray[Any],
    layout: Layout,
    *,
    n_actions: int | None = None,
    action_start: int = 0,
    deterministic: bool = True,
) -> NDArray[np.float64]:
    """Return the probability that a policy gives each Discrete action.

    A policy that gives actions has one-hot rows. If it draws them at random, each row is one
    draw, the same from call to call.

    Parameters
    ----------
    policy : object
        Of any kind that `collect` takes.
    obs : (n, ...) array
        Packed observations.
    layout : Layout
        Of the observations.
    n_actions : int, optional
        The number of actions. By default, as many as the policy's answers need.
    action_start : int
        The action that column 0 stands for.
    deterministic : bool
        For a model with `predict`: its most likely action, or else its distribution.

    Returns
    -------
    (n, k) array

    Raises
    ------
    ValueError
        For continuous actions, an action out of range, or a model whose distribution is hidden.
    """
    from gymnasium.spaces import Discrete

    check_policy(policy)
    deterministic = check_flag("deterministic", deterministic)
    start = check_int("action_start", action_start, minimum=-sys.maxsize)
    count = None if n_actions is None else check_int("n_actions", n_actions, minimum=1)
    space = getattr(policy, "action_space", None) if is_model(policy) else None
    if space is not None and not isinstance(space, Discrete):
        raise ValueError(f"policy has the action space {space}: {_DISCRETE_ONLY}")

    check = ActionCheck(Layout.from_space(Discrete(count or _MAX_ACTIONS, start=start)))
    actor = as_actor(policy, layout, check.layout if count else None, deterministic=deterministic)
    if is_model(policy) and not (deterministic or actor.stochastic):
        raise ValueError(
            "policy is a model that does not expose its action distribution: pass "
            "deterministic=True, or its probabilities as a StochasticPolicy"
        )

    obs = layout.pack(obs)
    size = max(1, _CHUNK // layout.size)
    parts: list[NDArray[Any]] = []
    with Streams(0).seeding(policy=actor):
        for first in range(0, len(obs), size):
            # A copy, because a policy may write to its argument.
            chunk = obs[first : first + size].copy()
            answers = actor.many(chunk, None)
            try:
                if actor.stochastic:
                    parts.append(check_probabilities(answers, len(chunk), count))
                    count = parts[-1].shape[1]
                else:
                    _refuse_continuous(answers, len(chunk))
                    parts.append(check.many(answers, len(chunk)) - start)
            except Rejected as error:
                raise error.at(f"step {first + error.row}") from None
    if not parts:
        return np.zeros((0, count or 0))
    joined = np.concatenate(parts)
    if actor.stochastic:
        return joined
    rows = np.zeros((len(joined), count or int(joined.max()) + 1))
    rows[np.arange(len(joined)), joined] = 1.0
    return rows


def _refuse_continuous(answers: Any, n: int) -> None:
    try:
        values = np.asarray(answers, dtype=np.float64).reshape(n, -1)
    except (TypeError, ValueError):
        return  # ActionCheck says what is wrong with these
    odd = (values - np.floor(values) > 0).any(axis=1) | (values.shape[1] > 1)
    if odd.any():
        raise Rejected(
            f"the action {reprlib.repr(values[odd.argmax()].squeeze().tolist())}",
            f"but {_DISCRETE_ONLY} (if those are probabilities, use StochasticPolicy)",
            int(odd.argmax()),
        )
