"""What counts as a policy."""

from __future__ import annotations

import os
import reprlib
import sys
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from gtd_lpd._checks import check_flag

_METHODS = ("batch_probabilities", "batch_actions", "predict")
_MODEL_SUFFIXES = (".zip", ".onnx")
_PICKLE_SUFFIXES = (".pt", ".pth", ".pkl", ".pickle", ".joblib", ".ckpt", ".d3", ".cleanrl_model")
NOTHING_TO_DRAW = (
    "policy gives an action and no distribution to draw from, so deterministic=False changes "
    "nothing. To draw its actions, give their probabilities as a StochasticPolicy"
)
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
        or dict of them for a Tuple or Dict space. n changes from call to call. Where a log names
        its columns, `obs_batch["age"]` is one of them.

    Examples
    --------
    >>> import gtd_lpd as gl
    >>> lean = gl.BatchPolicy(lambda obs: (obs[:, 2] > 0).astype(int))
    >>> len(gl.collect("CartPole-v1", lean, n_steps=100, seed=0))
    100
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
        `f(obs) -> probabilities`, one for each action, summing to 1; or a dict from actions to
        their probabilities.
    batch : bool
        Whether `f` takes a batch of n observations and returns an (n, actions) array.

    Examples
    --------
    >>> import gtd_lpd as gl
    >>> coin = gl.StochasticPolicy(lambda obs: [0.5, 0.5])
    >>> gl.collect("CartPole-v1", coin, n_steps=3, seed=0).behavior_prob
    array([0.5, 0.5, 0.5])
    """

    f: Callable[[Any], Any]
    batch: bool = field(default=False, kw_only=True)

    def __post_init__(self) -> None:
        _check_function(self.f)
        check_flag("batch", self.batch)

    def __call__(self, obs: Any) -> Any:
        """Return the probabilities `f(obs)`."""
        return self.f(obs)


@dataclass(frozen=True)
class ColumnPolicy:
    """A target policy whose choice at each step is written in the log.

    Parameters
    ----------
    columns : str, list of str, or dict
        The column that holds its action. A list is its probabilities, one column for each Discrete
        action, or else the entries of its action. A dict maps actions to such columns.

    Examples
    --------
    >>> import gtd_lpd as gl
    >>> log = {"obs": [0] * 400, "action": [0, 1] * 200, "reward": [2, 5] * 200}
    >>> log["advice"] = [1] * 400
    >>> result = gl.evaluate_transitions(log, policy=gl.ColumnPolicy("advice"), one_step=True)
    >>> round(result.start_value)
    5
    """

    columns: str | Sequence[str] | Mapping[Any, str]

    def __post_init__(self) -> None:
        given = self.columns
        if not isinstance(given, str | Mapping) and hasattr(given, "__iter__"):
            object.__setattr__(self, "columns", tuple(given))
        valid = isinstance(self.columns, str | tuple | Mapping) and self.names
        if not valid or not all(isinstance(name, str) for name in self.names):
            raise TypeError(f"columns must be a name or a list of names, got {reprlib.repr(given)}")

    @property
    def names(self) -> tuple[str, ...]:
        """The columns that it reads."""
        if isinstance(self.columns, str):
            return (self.columns,)
        return tuple(self.columns.values() if isinstance(self.columns, Mapping) else self.columns)


@dataclass(frozen=True, init=False)
class TrainingRuns:
    """The policies that one algorithm trained, each from another seed.

    In an env, pass it in place of a policy. Its score is the mean over the runs, and its interval
    counts the spread between them, so a comparison is about the algorithms and not about these
    particular checkpoints.

    Parameters
    ----------
    policies : sequence of at least two policies

    Examples
    --------
    >>> import gtd_lpd as gl
    >>> runs = gl.TrainingRuns([lambda obs: int(obs[2] > 0), lambda obs: int(obs[3] > 0)])
    >>> result = gl.evaluate_policy("CartPole-v1", runs, n_episodes=20, features=None, seed=0)
    >>> len(result.episodes["return"])
    40
    """

    policies: tuple[Any, ...]

    def __init__(self, policies: Iterable[Any]) -> None:
        if isinstance(policies, str | Mapping) or not isinstance(policies, Iterable):
            raise TypeError(f"TrainingRuns takes a list of policies, got {reprlib.repr(policies)}")
        object.__setattr__(self, "policies", tuple(policies))
        if len(self.policies) < 2:
            raise ValueError(
                "TrainingRuns needs at least two policies to show the spread between seeds, got "
                f"{len(self.policies)}: pass a single policy by itself"
            )


def columns_of(*policies: Any) -> list[str]:
    """Return the columns that a log must keep for these policies."""
    return [name for each in policies if isinstance(each, ColumnPolicy) for name in each.names]


def check_policy(policy: Any) -> None:
    """Check that `policy` is of a kind that can be run, without calling it.

    Parameters
    ----------
    policy : object

    Raises
    ------
    TypeError
        If it is not a function, a `BatchPolicy`, a `StochasticPolicy`, a `ColumnPolicy`, a table,
        a dict, "random", an object with `predict`, `batch_actions` or `batch_probabilities`, a
        torch module, an ONNX Runtime session, or the path of a .zip or .onnx file.
    FileNotFoundError
        If there is no such file.
    """
    if isinstance(policy, TrainingRuns):
        raise TypeError(
            "TrainingRuns can only be run in an env, by evaluate_policy or compare_policies: pass "
            "each of its policies by itself"
        )
    if is_model_file(policy):
        if not Path(policy).expanduser().is_file():
            raise FileNotFoundError(f"policy names a saved model, but there is no file {policy}")
        return
    if is_pickle_file(policy):
        raise TypeError(
            "policy may be a Stable-Baselines3 .zip or an .onnx file, but no other file is opened, "
            f"got {policy}: load the model in your own code, and pass that"
        )
    if isinstance(policy, str):
        if policy == "random":
            return
        if os.path.isfile(f"{policy}.zip"):
            raise TypeError(f"policy must name its file in full, as '{policy}.zip', got {policy!r}")
        hint = f". For a log's column, pass ColumnPolicy({policy!r}). If it is an env id, {_ORDER}"
    elif isinstance(policy, ColumnPolicy) or is_session(policy):
        return
    elif isinstance(policy, Mapping) and hasattr(policy, "_metadata"):
        hint = ". That is a state_dict: call net.load_state_dict with it, and pass net"
    elif isinstance(policy, type):
        hint = ". That is a class: pass an instance of it"
    elif any(has_method(policy, name) for name in _METHODS):
        return
    elif has_method(policy, "step") and has_method(policy, "reset") and not callable(policy):
        raise TypeError(f"policy is an env, {reprlib.repr(policy)}: {_ORDER}")
    elif callable(policy) or isinstance(policy, np.ndarray | list | tuple | Mapping):
        return
    else:
        tabular = hasattr(policy, "to_numpy")
        hint = (
            ". If it has a row for each logged row, add it to the log, and use ColumnPolicy"
            * tabular
        )
    raise TypeError(
        "policy must be a function of an observation, a BatchPolicy, a StochasticPolicy, a table, "
        "a dict, a model with predict, a torch module, an ONNX session, a .zip or .onnx file, or "
        f"'random', got {reprlib.repr(policy)}{hint}"
    )


def check_order(env: Any) -> None:
    """Refuse a policy in the place of the env."""
    acts = is_network(env) or any(has_method(env, name) for name in _METHODS)
    if isinstance(env, BatchPolicy | StochasticPolicy) or (acts and not has_method(env, "step")):
        raise TypeError(f"env is a policy, of type {type(env).__name__}: {_ORDER}")


def is_model_file(policy: Any) -> bool:
    """Whether a policy is the path of a model that can be opened."""
    return _suffix(policy) in _MODEL_SUFFIXES


def is_pickle_file(policy: Any) -> bool:
    """Whether a policy is the path of a model that is never opened."""
    return _suffix(policy) in _PICKLE_SUFFIXES


def _suffix(policy: Any) -> str:
    return Path(policy).suffix.lower() if isinstance(policy, str | os.PathLike) else ""


def is_session(policy: Any) -> bool:
    """Whether a policy is an ONNX Runtime session."""
    return isinstance(policy, getattr(sys.modules.get("onnxruntime"), "InferenceSession", ()))


def is_network(policy: Any) -> bool:
    """Whether a policy is a torch module or a session, found without importing their libraries."""
    module = getattr(sys.modules.get("torch.nn"), "Module", ())
    return isinstance(policy, module) or is_session(policy)


def has_method(thing: Any, name: str) -> bool:
    """Whether `thing.name` exists and can be called."""
    return callable(getattr(thing, name, None))


def _check_function(f: Any) -> None:
    if not (callable(f) or is_session(f)):
        raise TypeError(f"f must be a function, got {reprlib.repr(f)}")
