"""A policy's actions on recorded observations, in any action space."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gtd_lpd._checks import check_flag, check_int
from gtd_lpd.data import Layout
from gtd_lpd.policies.actions import ActionCheck, Rejected, check_probabilities, draw_many
from gtd_lpd.policies.adapt import as_actor
from gtd_lpd.policies.kinds import check_policy
from gtd_lpd.policies.seeding import Streams

# Scalars in one call of the policy, so that a network's activations stay small.
_CHUNK = 1 << 18


def sample_actions(
    policy: Any,
    obs: NDArray[Any],
    layout: Layout,
    action_layout: Layout,
    *,
    deterministic: bool = True,
    seed: int = 0,
) -> NDArray[Any]:
    """Return one draw of a policy's action for each observation.

    Parameters
    ----------
    policy : object
        Of any kind that `collect` takes.
    obs : (n, ...) array
        Packed observations.
    layout, action_layout : Layout
        Of the observations and the actions. Infinite bounds are taken as unknown.
    deterministic : bool
        For a model: its most likely action, or else a draw.
    seed : int
        Fixes the draws.

    Returns
    -------
    (n, *action_layout.shape) array
        Packed. Integers with unknown bounds become floats if the policy gives fractions.

    Raises
    ------
    ValueError
        For an action of the wrong shape, not finite, or outside the known bounds.
    """
    check_policy(policy)
    deterministic = check_flag("deterministic", deterministic)
    streams = Streams(check_int("seed", seed, minimum=0))
    # A log's whole numbers may be doses, which a target is free to split.
    guessed = action_layout.discrete & np.isinf(action_layout.high)
    wanted = action_layout
    if guessed.any():
        wanted = replace(wanted, dtype=np.dtype(float), discrete=wanted.discrete & ~guessed)
    check = ActionCheck(wanted)
    unnumbered = guessed.all() and wanted.shape == () and not isinstance(policy, str)
    actor = as_actor(policy, layout, None if unnumbered else wanted, deterministic=deterministic)

    obs, rng = layout.pack(obs), streams.generator("actions")
    size = max(1, _CHUNK // layout.size)
    parts = [np.zeros((0, *wanted.shape), wanted.dtype)]
    with streams.seeding(policy=actor):
        for first in range(0, len(obs), size):
            chunk = obs[first : first + size].copy()
            answers = actor.many(chunk, None)
            try:
                if actor.stochastic:
                    rows = check_probabilities(answers, len(chunk), check.count)
                    answers = draw_many(rows, rng.random(len(rows)))[0] + check.start
                parts.append(check.many(answers, len(chunk)))
            except Rejected as error:
                raise error.at(f"step {first + error.row}") from None
    actions = np.concatenate(parts)
    if guessed.any() and not (actions % 1).any():
        return actions.astype(np.result_type(action_layout.dtype, np.int64))
    return actions
