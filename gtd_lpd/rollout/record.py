"""Checking what an env gives, and turning its steps into Transitions."""

from __future__ import annotations

import inspect
import reprlib
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gtd_lpd.data import Layout, Transitions
from gtd_lpd.policies.actor import Actor
from gtd_lpd.policies.kinds import has_method

Steps = dict[str, NDArray[Any]]  # the columns that a loop has recorded

_GYMNASIUM = (
    "In Gymnasium, reset(seed=...) returns (obs, info), and step returns (obs, reward, terminated, "
    "truncated, info). To convert an env of the old gym package, install shimmy and pass "
    "shimmy.GymV21CompatibilityV0(env=env), or GymV26CompatibilityV0 from gym 0.26 on"
)


def refuse_other_library(env: Any) -> None:
    """Raise if something that is no Gymnasium env looks like an env all the same."""
    if has_method(env, "reset") and has_method(env, "step"):
        raise TypeError(
            f"env must be a gymnasium.Env, but {type(env).__name__} is not a subclass of it. "
            + _GYMNASIUM
        )


def check_takes_seed(env: Any) -> None:
    """Refuse a Gymnasium env whose reset was written for the old gym."""
    try:
        with suppress(ValueError):  # a compiled method has no signature
            inspect.signature(env.reset).bind(seed=0)
    except TypeError:
        raise TypeError(f"env's reset takes no seed. {_GYMNASIUM}") from None


def first_observation(answer: Any) -> Any:
    """Return the observation in what `reset` gave."""
    if not (isinstance(answer, (tuple, list)) and len(answer) == 2):
        raise ValueError(f"env's reset gave {reprlib.repr(answer)}. {_GYMNASIUM}")
    return answer[0]


def not_a_step(answer: Any) -> ValueError:
    """Return the error for what `step` gave, if that is not the usual five things."""
    return ValueError(f"env's step gave {reprlib.repr(answer)}. {_GYMNASIUM}")


def reward_of(reward: Any) -> float:
    """Return a reward that is a tensor, an array or the like as a number."""
    try:
        return float(reward.item() if hasattr(reward, "item") else reward)
    except (RuntimeError, TypeError, ValueError):
        raise _not_a_number(reward) from None


def lane_rewards(rewards: Any, width: int) -> NDArray[np.float64]:
    """Return a vector env's rewards as a new array."""
    found = np.array(rewards, dtype=np.float64)
    if found.size != width:
        raise _not_a_number(found[0] if found.ndim > 1 else found)
    return found.reshape(width)


def _not_a_number(reward: Any) -> ValueError:
    return ValueError(
        f"env gave the reward {reprlib.repr(reward)}, but a reward must be one number. If it has "
        "several objectives, evaluate one at a time or a weighted sum, as in "
        "gymnasium.wrappers.TransformReward(env, lambda reward: reward[0])"
    )


def flag_cuts(steps: Steps, horizon: int | None) -> None:
    """Make every episode end in a flag. `steps["interrupted"]` marks where a loop left one."""
    cut = steps["interrupted"]
    cut[-1] = True
    cut &= ~(steps["terminated"] | steps["truncated"])
    steps["truncated"] |= cut
    tails = np.flatnonzero(steps["terminated"] | steps["truncated"])
    cut[tails[np.diff(tails, prepend=-1) == horizon]] = False


def as_transitions(
    steps: Steps, n: int, actor: Actor, layouts: tuple[Layout, Layout], *, last: bool = False
) -> Transitions:
    """Return the first `n` of some flagged steps. A run's `last` episode is left open."""
    own: dict[str, Any] = {name: steps[name][:n] for name in steps.keys() - {"infos", "seed"}}
    if own["interrupted"][-1] or not (own["terminated"][-1] or own["truncated"][-1]):
        own["interrupted"][-1] = own["truncated"][-1] = not last
    if actor.certain:
        own["behavior_prob"] = np.ones(n)
    return Transitions(**own, layout=layouts[0], action_layout=layouts[1])


def check_finite(steps: Steps, place: Callable[[int], str]) -> None:
    """Name the earliest NaN or infinity. `place` says where a row is."""
    faults = []
    for name in ("obs", "rewards", "next_obs"):
        if name in steps and (fault := first_fault(steps[name])) is not None:
            faults.append((*fault, name))
    if faults:
        row, value, name = min(faults, key=lambda fault: fault[0])
        raise not_finite(name, value, place(row))


def first_fault(column: NDArray[Any]) -> tuple[int, float] | None:
    """Return the row and value of the first number that is not finite."""
    if column.dtype.kind != "f" or np.isfinite(column).all():
        return None
    where = tuple(np.argwhere(~np.isfinite(column))[0])
    return int(where[0]), float(column[where])


def not_finite(name: str, value: float, place: str) -> ValueError:
    """Return the error for a bad number from the env."""
    return ValueError(f"{name} must be finite, but the env gave {value} at {place}")


def pack_observations(layout: Layout, batch: Any) -> NDArray[Any]:
    """Pack what an env returned. The result may share the env's own buffer."""
    try:
        return layout.pack(batch)
    except (TypeError, ValueError) as error:
        raise ValueError(f"env gave observations that do not fit its space: {error}") from None


def storage_dtype(layout: Layout, packed: NDArray[Any]) -> np.dtype[Any]:
    """Return the space's dtype, unless the env gives fractions where it promised integers."""
    return packed.dtype if packed.dtype.kind == "f" != layout.dtype.kind else layout.dtype
