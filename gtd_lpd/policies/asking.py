"""Asking a policy about recorded observations, which come in no particular order."""

from __future__ import annotations

import reprlib
import sys
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gtd_lpd._arrays import row_blocks
from gtd_lpd._checks import check_flag, check_int
from gtd_lpd._notes import note
from gtd_lpd.data import Layout
from gtd_lpd.policies.action_space import ActionSpace
from gtd_lpd.policies.actor import Actor
from gtd_lpd.policies.adapt import as_actor, is_model
from gtd_lpd.policies.answers import Rejected, check_probabilities, draw_many
from gtd_lpd.policies.files import opened
from gtd_lpd.policies.kinds import check_policy
from gtd_lpd.policies.memory import REPLAYED, order_matters
from gtd_lpd.policies.seeding import Streams
from gtd_lpd.policies.tensors import explaining_arrays

# Scalars in one call of the policy, so that a network's activations stay small.
_CHUNK = 1 << 18
_REMEDY = "evaluate it in the env, with evaluate_policy"
_DISCRETE_ONLY = (
    "continuous or compound actions are not supported where the logged ones are Discrete, or in "
    "action_probabilities"
)


def action_probabilities(
    policy: Any,
    obs: NDArray[Any],
    layout: Layout,
    *,
    n_actions: int | None = None,
    action_start: int = 0,
    deterministic: bool = True,
    action_layout: Layout | None = None,
    unused: ArrayLike | None = None,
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
    action_layout : Layout, optional
        Needed only if the actions have labels, which the policy may then give. Column k stands
        for label k.
    unused : (n,) bool array, optional
        Rows whose answers do not matter, such as terminal states. The policy is not asked about
        them, and they get uniform probabilities.

    Returns
    -------
    (n, k) array

    Raises
    ------
    ValueError
        For continuous actions, an action out of range, or a model whose distribution is hidden.

    Warns
    -----
    UserWarning
        If the policy has memory, or needs action masks.
    """
    check_policy(policy)
    policy = opened(policy)
    deterministic = check_flag("deterministic", deterministic)
    start = check_int("action_start", action_start, minimum=-sys.maxsize)
    count = None if n_actions is None else check_int("n_actions", n_actions, minimum=1)
    if action_layout is not None and any(action_layout.labels):
        space = ActionSpace.of(replace(action_layout, shape=()))
    else:
        space = ActionSpace.discrete(None, start, count)
    return probabilities_of(policy, obs, layout, space, deterministic, unused)


def probabilities_of(
    policy: Any,
    obs: NDArray[Any],
    layout: Layout,
    space: ActionSpace,
    deterministic: bool,
    unused: ArrayLike | None = None,
) -> NDArray[np.float64]:
    """Do the work of `action_probabilities`, for a policy that is checked and `opened`."""
    from gymnasium.spaces import Discrete

    declared = getattr(policy, "action_space", None) if is_model(policy) else None
    if declared is not None and not isinstance(declared, Discrete):
        raise ValueError(f"policy has the action space {declared}: {_DISCRETE_ONLY}")
    actor, count = as_actor(policy, layout, space, deterministic=deterministic), space.count
    if is_model(policy) and not (deterministic or actor.stochastic):
        raise ValueError(
            "policy is a model that does not expose its action distribution: pass "
            "deterministic=True, or its probabilities as a StochasticPolicy"
        )

    def check(answers: Any, n: int) -> NDArray[Any]:
        nonlocal count
        if actor.stochastic:
            rows = check_probabilities(answers, n, count)
            count = rows.shape[1]
            return rows
        if not space.check.labelled:
            _refuse_continuous(answers, n)
        return space.check.many(answers, n) - space.start

    obs = layout.pack(obs)
    used = _used_rows(unused, len(obs))
    if not len(used):
        return np.full((len(obs), count or 0), 1 / (count or 1))
    answers = _ask(actor, obs, used, check, Streams(0))
    count = count or int(answers.max()) + 1
    rows = np.full((len(obs), count), 1 / count)
    rows[used] = answers if actor.stochastic else answers[:, None] == np.arange(count)
    return rows


def sample_actions(
    policy: Any,
    obs: NDArray[Any],
    layout: Layout,
    space: ActionSpace,
    deterministic: bool = True,
    unused: ArrayLike | None = None,
    *,
    seed: int = 0,
) -> NDArray[Any]:
    """Return one draw of a policy's action for each observation, packed as the space records it.

    The arguments are those of `probabilities_of`, but the space may be of any kind. Rows that are
    `unused` get the allowed action nearest to zero. Integers with unknown bounds become floats if
    the policy gives fractions.
    """
    actor, streams = as_actor(policy, layout, space, deterministic=deterministic), Streams(seed)
    rng, allowed = streams.generator("actions"), space.check.layout

    def draw(answers: Any, n: int) -> NDArray[Any]:
        if actor.stochastic:
            rows = check_probabilities(answers, n, space.count)
            return draw_many(rows, rng.random(n))[0] + space.start
        return space.check.many(answers, n)

    obs = layout.pack(obs)
    actions = np.empty((len(obs), *allowed.shape), allowed.dtype)
    actions[:] = np.clip(0, allowed.low, allowed.high).reshape(allowed.shape)
    if len(used := _used_rows(unused, len(obs))):
        actions[used] = _ask(actor, obs, used, draw, streams)
    if space.ids:
        actions = space.numbers[actions]
    if (space.layout.discrete & ~allowed.discrete).any() and not (actions % 1).any():
        actions = actions.astype(np.result_type(space.layout.dtype, np.int64))
    return actions.reshape(len(obs), *space.layout.shape)


def _ask(
    actor: Actor,
    obs: NDArray[Any],
    rows: NDArray[np.intp],
    check: Callable[[Any, int], NDArray[Any]],
    streams: Streams,
) -> NDArray[Any]:
    """Return `check(answers, n)` for some rows of `obs`, and object to a policy with memory."""
    if actor.takes_masks:
        note(
            "policy takes action_masks, which recorded steps do not hold, so it may choose "
            "forbidden actions: pass a function that works out the mask from the observation, or "
            + _REMEDY
        )
    parts = []
    with streams.seeding(policy=actor), explaining_arrays():
        if actor.reset is not None:
            actor.reset()
        for block in row_blocks(len(rows), max(1, _CHUNK // actor.layout.size)):
            chunk = rows[block]
            try:
                parts.append(check(actor.many(obs[chunk], None), len(chunk)))
            except Rejected as error:
                raise error.at(f"step {chunk[error.row]}") from None
    if order_matters(actor, obs[rows[:: max(1, len(rows) // REPLAYED)]]):
        _object_to_memory(actor)
    return np.concatenate(parts)


def _object_to_memory(actor: Actor) -> None:
    """Refuse a policy whose `reset` shows that it has memory. Any other may only be random."""
    if actor.reset is not None:
        raise ValueError(
            f"policy has memory, so an observation alone does not fix its action: {_REMEDY}"
        )
    note(
        "policy gives other answers when asked in another order. If it has memory, values "
        f"from recorded steps are wrong: {_REMEDY}. If it is only random, the seed does not "
        "reach its draws: give its probabilities as a StochasticPolicy, or draw from a NumPy "
        "generator that it holds"
    )


def _used_rows(unused: ArrayLike | None, n: int) -> NDArray[np.intp]:
    """Return the rows that a mask does not mark as unused."""
    mask = np.zeros(n, bool) if unused is None else np.asarray(unused)
    if mask.dtype != bool or mask.shape != (n,):
        raise ValueError(f"unused must be {n} booleans, got {mask.dtype} of shape {mask.shape}")
    return np.flatnonzero(~mask)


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
