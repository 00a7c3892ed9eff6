"""Turning each kind of policy into an actor."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gtd_lpd._notes import note
from gtd_lpd.data import Layout
from gtd_lpd.policies.action_space import ActionSpace
from gtd_lpd.policies.actor import Actor, BatchActor
from gtd_lpd.policies.kinds import (
    BatchPolicy,
    ColumnPolicy,
    StochasticPolicy,
    has_method,
    is_model_file,
    is_network,
)
from gtd_lpd.policies.models import model_actor
from gtd_lpd.policies.naming import by_action, by_name
from gtd_lpd.policies.networks.actor import NetworkActor
from gtd_lpd.policies.tables import MappingActor, TableActor


def is_model(policy: Any) -> bool:
    """Whether the policy is run through its `predict`."""
    batched = has_method(policy, "batch_probabilities") or has_method(policy, "batch_actions")
    return has_method(policy, "predict") and not batched


def model_settings(policy: Any, deterministic: bool) -> dict[str, Any]:
    """Return what a result records of how the policy was asked."""
    asked = is_model(policy) or is_network(policy) or is_model_file(policy)
    return {"deterministic": bool(deterministic)} if asked else {}


def as_actor(policy: Any, layout: Layout, space: ActionSpace, *, deterministic: bool) -> Actor:
    """Adapt a checked policy, whose file, if it had one, has been `opened`."""
    actor = _adapt(policy, layout, space, deterministic)
    actor.reset = _find_reset(policy)
    return actor


def _adapt(policy: Any, layout: Layout, space: ActionSpace, deterministic: bool) -> Actor:
    discrete = space.numbered
    if isinstance(policy, str):
        return _Uniform(layout, space)
    if isinstance(policy, ColumnPolicy):
        raise ValueError(
            "policy is a ColumnPolicy, which has actions only for the rows of its log: pass it "
            "to evaluate_transitions or compare_policies with that log"
        )
    if isinstance(policy, BatchPolicy):
        if is_network(policy.f):
            return NetworkActor(policy.f, layout, space, None, batch=True)
        return BatchActor(by_name(policy.f, layout, batch=True), layout)
    if isinstance(policy, StochasticPolicy):
        if not discrete:
            raise ValueError(
                "policy is a StochasticPolicy, which needs a Discrete action space; for other "
                "spaces pass a function that draws the action itself"
            )
        if is_network(policy.f):
            return NetworkActor(policy.f, layout, space, None, batch=policy.batch, stochastic=True)
        f = by_action(by_name(policy.f, layout, batch=policy.batch), space, batch=policy.batch)
        return (BatchActor if policy.batch else Actor)(f, layout, stochastic=True)
    if discrete and has_method(policy, "batch_probabilities"):
        return BatchActor(policy.batch_probabilities, layout, stochastic=True)
    if has_method(policy, "batch_actions"):
        return BatchActor(policy.batch_actions, layout)
    if is_model(policy):
        return model_actor(policy, layout, space, deterministic=deterministic)
    if is_network(policy):
        return NetworkActor(policy, layout, space, deterministic)
    if callable(policy):
        return Actor(by_name(policy, layout, batch=False), layout)
    if has_method(policy, "batch_probabilities"):
        raise ValueError(
            "policy has only batch_probabilities, which needs a Discrete action space; for other "
            "spaces give it batch_actions"
        )
    return (MappingActor if isinstance(policy, Mapping) else TableActor)(policy, layout, space)


def _find_reset(policy: Any) -> Callable[[], Any] | None:
    """Return the `reset` of a policy, or of the object whose method it is."""
    from gymnasium import Env
    from gymnasium.vector import VectorEnv

    if isinstance(policy, BatchPolicy | StochasticPolicy):
        return _find_reset(policy.f)
    if isinstance(policy, Env | VectorEnv | type):
        return None
    if not has_method(policy, "reset"):
        if isinstance(policy, partial):
            return _find_reset(policy.func)
        return _find_reset(policy.__self__) if inspect.ismethod(policy) else None
    try:
        inspect.signature(policy.reset).bind()
    except TypeError:
        note(
            "policy has a reset that needs arguments, so it is not called before each episode: "
            "give it one that needs none"
        )
        return None
    except ValueError:
        pass  # a compiled method has no signature
    return policy.reset


class _Uniform(Actor):
    """The policy "random"."""

    trusted = True

    def __init__(self, layout: Layout, space: ActionSpace) -> None:
        actions, count = space.check.layout, space.count
        if space.numbered and count is None:
            raise ValueError("policy='random' needs the number of actions: pass n_actions")
        if not np.isfinite([actions.low, actions.high]).all():
            raise ValueError(
                "policy='random' is uniform, but the action space is unbounded: pass a function "
                "that draws the action, such as lambda obs: env.action_space.sample()"
            )
        super().__init__(self._one, layout, stochastic=count is not None)
        self.actions = actions
        self.row = [] if count is None else [1 / count] * count
        # Reseeded for each shard, like any generator that a policy holds.
        self.rng = np.random.default_rng(0)

    def _one(self, obs: Any) -> Any:
        return self.row or self._draw(1)

    def many(self, packed: NDArray[Any], lanes: NDArray[Any] | None) -> Any:
        n = len(packed)
        return np.tile(self.row, (n, 1)) if self.row else self._draw(n)

    def _draw(self, n: int) -> NDArray[np.float64]:
        low, high, whole = self.actions.low, self.actions.high, self.actions.discrete
        drawn = low + self.rng.random((n, len(low))) * (high + whole - low)
        return np.minimum(np.where(whole, np.floor(drawn), drawn), high)
