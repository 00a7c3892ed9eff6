"""Wrappers that rescale an env's rewards or observations."""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from gymnasium import ObservationWrapper, RewardWrapper
from gymnasium.vector import AsyncVectorEnv, VectorObservationWrapper, VectorRewardWrapper

from gtd_lpd._notes import note
from gtd_lpd.policies.generators import package
from gtd_lpd.rollout.wrappers import all_layers, layers, remote, remote_has, sub_envs

_FREEZE = "(set its update_running_mean to False)"


def note_scaling(env: Any) -> None:
    """Say what drifts during a run, and where rewards are not the env's own."""
    with holding_reward_scale(env):
        updating = _updating(env)
    if updating:
        note(
            "env has a normalising wrapper that is still updating, so what is being evaluated "
            f"drifts during the run: {', '.join(updating)}"
        )
    if reward_scale(env) is None:
        note(
            "env normalises its rewards in a way that cannot be undone, so values are not in the "
            "env's own rewards: leave out NormalizeReward, and any wrapper that clips its rewards"
        )
    for each in sub_envs(env.unwrapped)[:1] or [env]:
        stack = list(layers(each))
        names = [type(layer).__name__ for layer in stack]
        outside = stack[: names.index("Monitor")] if "Monitor" in names else []
        if changing := [type(w).__name__ for w in outside if isinstance(w, RewardWrapper)]:
            note(
                f"values are in the rewards that {changing[0]} gives, not in the env's own, which "
                "Stable-Baselines3 reports from its Monitor: leave that wrapper out to get those"
            )


@contextmanager
def holding_reward_scale(env: Any) -> Iterator[None]:
    """Freeze NormalizeReward wrappers for a run, if that lets `reward_scale` undo them."""
    live = [each for each in all_layers(env) if _normalises(each) and each.update_running_mean]
    held = live if live and reward_scale(env) is not None else []
    for layer in held:
        layer.update_running_mean = False
    try:
        yield
    finally:
        for layer in held:
            layer.update_running_mean = True


def _normalises(layer: Any) -> bool:
    return "return_rms" in vars(layer) and hasattr(layer, "update_running_mean")


def reward_scale(env: Any) -> float | None:
    """Return the factor that undoes NormalizeReward wrappers as they stand, or else None."""
    scale, linear = 1.0, True
    for layer in layers(env):
        if _normalises(layer):
            if not linear:
                return None
            scale *= float(np.sqrt(layer.return_rms.var + layer.epsilon).item())
        elif isinstance(layer, RewardWrapper | VectorRewardWrapper):
            linear = False
    base = env.unwrapped
    if isinstance(base, AsyncVectorEnv) and remote_has(base, "return_rms"):
        return None
    inner = {reward_scale(sub) for sub in sub_envs(base)} or {1.0}
    if len(inner) > 1 or (factor := inner.pop()) is None or (factor != 1 and not linear):
        return None
    return scale * factor


def may_normalise_observations(env: Any) -> bool:
    """Whether any wrapper normalises the observations, or could be doing so."""
    base = env.unwrapped
    if isinstance(base, AsyncVectorEnv) and remote_has(base, "obs_rms"):
        return True
    return any(
        vars(layer).get("norm_obs")
        or type(layer).__name__ in ("NormalizeObservation", "TransformObservation")
        or (
            isinstance(layer, ObservationWrapper | VectorObservationWrapper)
            and package(type(layer)) != "gymnasium"
        )
        for layer in all_layers(env)
    )


def _updating(env: Any) -> list[str]:
    """Name each normalising wrapper whose statistics still move, with the way to stop it."""
    found = []
    for layer in all_layers(env):
        state = vars(layer)
        if state.get("training") and (state.get("norm_obs") or state.get("norm_reward")):
            found.append("VecNormalize (set its training to False)")
        elif hasattr(type(layer), "update_running_mean") and layer.update_running_mean:
            found.append(f"{type(layer).__name__} {_FREEZE}")
        elif isinstance(layer, AsyncVectorEnv) and any(remote(layer, "update_running_mean")):
            stack = layer.call("__str__")[0]
            names = " or ".join(re.findall(r"Normalize[A-Za-z]*", stack))
            found.append(f"{names or stack} {_FREEZE}")
    return list(dict.fromkeys(found))
