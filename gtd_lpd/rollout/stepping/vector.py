"""Collecting a shard from a vector env."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gtd_lpd.data import Transitions
from gtd_lpd.policies.actions import ActionCheck, Rejected, check_probabilities, draw_many
from gtd_lpd.policies.actor import Actor
from gtd_lpd.policies.seeding import Streams
from gtd_lpd.rollout.shards import Shard
from gtd_lpd.rollout.stepping.autoreset import Lanes
from gtd_lpd.rollout.stepping.record import finish, first_fault, not_finite
from gtd_lpd.rollout.stepping.round_robin import RoundRobin

# Without a known time limit, an episode gets at least this long before it is taken to be endless.
_PATIENCE = 2_500
_NAMES = ("obs", "actions", "rewards", "next_obs", "terminated", "truncated", "behavior_prob")


def collect_vector(
    env: Any,
    actor: Actor,
    check: ActionCheck,
    shard: Shard,
    streams: Streams,
    advance: Callable[[int], Any],
    *,
    time_limit: int | None,
) -> Transitions:
    """Step `env` until the first `shard.size` steps in round-robin order are known."""
    width = env.num_envs
    longest = max(-(-shard.size // width), _PATIENCE, time_limit or 0)
    order = RoundRobin(width, shard.size, longest)
    lanes = Lanes(env, actor.layout, streams.integer("reset"))
    actor.restart(range(width))
    rng = streams.generator("actions")
    # Lanes that are resetting or no longer needed repeat their last action, which was valid.
    actions = np.zeros((width, *check.layout.shape), check.layout.dtype)
    steps: list[tuple[NDArray[Any], ...]] = []
    reported = 0

    while order.needed.any():
        active = (order.needed & ~lanes.resetting).nonzero()[0]
        if not len(active):
            lanes.step(check.layout.unpack(actions.copy()))
            continue
        obs = lanes.obs.take(active, axis=0)
        try:
            chosen, *probabilities = _act(actor, check, obs, active, rng)
        except Exception as error:
            # A NaN from the env often shows first as the policy failing on it.
            if (fault := first_fault(obs)) is not None:
                raise not_finite("obs", fault[1], order.place(active[fault[0]])) from error
            if isinstance(error, Rejected):
                raise error.at(order.place(active[error.row])) from None
            raise
        actions[active] = chosen
        *outcome, ended = lanes.step(check.layout.unpack(actions.copy()))
        steps.append((obs, chosen, *(c.take(active, axis=0) for c in outcome), *probabilities))
        order.add(active, ended)
        if len(ended):
            actor.restart(ended)
        if order.recorded > 1.5 * shard.size:
            # Many lanes and long episodes would otherwise hold several times the shard.
            for tick, stay in enumerate(order.prune()):
                steps[tick] = tuple(column[stay] for column in steps[tick])
        if len(steps) % 64 == 0:
            done = min(order.recorded, shard.size - 1)
            advance(done - reported)
            reported = done
    advance(shard.size - reported)

    rows, cut = order.select()
    columns = {
        name: np.concatenate(pieces).take(rows, axis=0)
        for name, pieces in zip(_NAMES, zip(*steps, strict=True), strict=False)
    }
    return finish(columns | {"interrupted": cut}, shard, actor, check.layout)


def _act(
    actor: Actor,
    check: ActionCheck,
    obs: NDArray[Any],
    lanes: NDArray[Any],
    rng: np.random.Generator,
) -> tuple[NDArray[Any], ...]:
    """Return checked actions, followed by their probabilities if the actor is stochastic."""
    # A copy, because a policy may write to its argument.
    answers = actor.many(obs.copy(), lanes)
    if not actor.stochastic:
        return (check.many(answers, len(obs)),)
    rows = check_probabilities(answers, len(obs), check.count)
    columns, probabilities = draw_many(rows, rng.random(len(obs)))
    return columns + check.start, probabilities
