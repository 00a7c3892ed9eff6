"""What counts as a policy."""

from __future__ import annotations

import reprlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from gtd_lpd._checks import check_flag

_METHODS = ("batch_probabilities", "batch_actions", "predict")
_ORDER = (
    "the env comes first, as in evaluate_policy(env, policy) and collect(env, policy); "
    "Stable-Baselines3 has them the other way round"
)


@dataclass(frozen=True)
class BatchPolicy:
    """A policy that acts on many observations in one call.

    Parameters
    ----------
    f : callable
        `f(obs_batch) -> actions`, one action a row. The batch is an (n, ...) array, or a tuple
        or dict of them for a Tuple or Dict space. n changes from call to call.
    """

    f: Callable[[Any], Any]

    def __post_init__(self) -> None:
        _check_function(self.f)

    def __call__(self, obs_batch: Any) -> Any:
        """Return `f(obs_batch)`."""
        return self.f(obs_batch)


@dataclass(frozen=True)
class StochasticPolicy:
    """A policy given by its probabilities over Discrete actions, sampled with the run's seed.

    Parameters
    ----------
    f : callable
        `f(obs) -> probabilities`, one for each action, summing to 1.
    batch : bool
        Whether `f` takes a batch of n observations and returns an (n, actions) array.
    """

    f: Callable[[Any], Any]
    batch: bool = field(default=False, kw_only=True)

    def __post_init__(self) -> None:
        _check_function(self.f)
        check_flag("batch", self.batch)

    def __call__(self, obs: Any) -> Any:
        """Return the probabilities `f(obs)`."""
        return self.f(obs)


def check_policy(policy: Any) -> None:
    """Check that `policy` is of a kind that can be run, without calling it.

    Parameters
    ----------
    policy : object

    Raises
    ------
    TypeError
        If it is not a function, a `BatchPolicy`, a `StochasticPolicy`, a table, a dict, "random",
        or an object with `predict`, `batch_actions` or `batch_probabilities`.
    """
    if isinstance(policy, str):
        if policy == "random":
            return
        hint = f". If that is an env id, {_ORDER}"
    elif isinstance(policy, type):
        hint = ". That is a class: pass an instance of it"
    elif any(has_method(policy, name) for name in _METHODS):
        return
    elif has_method(policy, "step") and has_method(policy, "reset") and not callable(policy):
        raise TypeError(f"policy is an env, {reprlib.repr(policy)}: {_ORDER}")
    elif callable(policy) or isinstance(policy, np.ndarray | list | tuple | Mapping):
        return
    else:
        hint = ""
    raise TypeError(
        "policy must be a function of an observation, a BatchPolicy, a StochasticPolicy, a table, "
        f"a dict, a model with predict, or 'random', got {reprlib.repr(policy)}{hint}"
    )


def check_order(env: Any) -> None:
    """Refuse a policy in the place of the env."""
    if isinstance(env, BatchPolicy | StochasticPolicy) or (
        not has_method(env, "step") and any(has_method(env, name) for name in _METHODS)
    ):
        raise TypeError(f"env is a policy, of type {type(env).__name__}: {_ORDER}")


def has_method(thing: Any, name: str) -> bool:
    """Whether `thing.name` exists and can be called."""
    return callable(getattr(thing, name, None))


def _check_function(f: Any) -> None:
    if not callable(f):
        raise TypeError(f"f must be a function, got {reprlib.repr(f)}")
