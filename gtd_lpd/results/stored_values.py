"""A value function as a saved result holds it, and the way back."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gtd_lpd._files import PathLike
from gtd_lpd.data import Layout
from gtd_lpd.data.clock import with_steps_left
from gtd_lpd.estimators.action_values import QFunction
from gtd_lpd.features.encoder import Encoder
from gtd_lpd.features.state import from_state, to_state
from gtd_lpd.mspbe.function import ValueFunction
from gtd_lpd.policies.action_space import ActionSpace
from gtd_lpd.policies.files import opened
from gtd_lpd.policies.kinds import check_policy
from gtd_lpd.policies.target import Target
from gtd_lpd.results.record import Samples

_ARRAYS = ("weights", "visited", "box")


def stored(function: ValueFunction, arrays: dict[str, Any]) -> dict[str, Any]:
    """Add the function's arrays to these, and return the rest of it for the header."""
    encoder, q = function.encoder, function if isinstance(function, QFunction) else None
    arrays |= {name: getattr(function, name) for name in _ARRAYS}
    arrays |= {"reach": function.reach} if function.reach.size else {}
    arrays["policy_table"] = q.policy_table if q else np.zeros((0, 0))
    return {
        "layout": function.layout.to_json(),
        "n_actions": function.n_actions,
        "featurizer": None if encoder is None else to_state(encoder.inner, arrays, "featurizer"),
        "horizon": function.horizon,
        "knots": function.knots,
        "code": q and q.space.to_json(),
        "advantage": q and q.advantage and to_state(q.advantage, arrays, "advantage"),
        "centred": q is not None and q.centred,
    }


def restored(header: dict[str, Any], arrays: dict[str, Any]) -> ValueFunction:
    """Undo `stored`. The function has no features if they were the user's own."""
    parts: dict[str, Any] = {name: arrays[name] for name in _ARRAYS}
    parts |= {"reach": arrays["reach"]} if "reach" in arrays else {}
    parts |= {"horizon": header["horizon"], "knots": tuple(header["knots"])}
    layout, state = Layout.from_json(header["layout"]), header["featurizer"]
    function = ValueFunction(layout, None, n_actions=header["n_actions"], **parts)
    if header["code"]:
        function = QFunction(
            **vars(function),
            space=ActionSpace.from_json(header["code"]),
            policy_table=arrays["policy_table"],
            advantage=header["advantage"] and from_state(header["advantage"], arrays),
            centred=header["centred"],
        )
    return function if state is None else function.with_features(from_state(state, arrays))


def with_own_parts(
    function: ValueFunction,
    samples: Samples,
    path: PathLike,
    features: Any,
    policy: Any,
    deterministic: bool,
) -> ValueFunction:
    """Return the function with the user's features and policy, if those give the saved values."""
    if features is not None:
        function = _with_own_features(function, features, samples.states)
    if policy is not None:
        if not isinstance(function, QFunction):
            raise ValueError(f"policy is only for a Q fit, and {path} holds a V fit")
        check_policy(policy)
        target = Target(opened(policy), function.layout, function.space, deterministic)
        function = replace(function, target=target)
    if function.encoder is None or function.lacks_policy:
        return function
    miss = np.abs(function.values(samples.states)[0] - samples.values)
    # A policy that draws its actions at random gives some other values each time.
    typical = np.median(miss) if isinstance(function, QFunction) and function.target else miss.max()
    if typical > 1e-4 * np.abs(samples.values).max():
        raise ValueError(
            f"what was passed does not reproduce the values saved in {path}: pass the fitted "
            "features (result.featurizer) and the policy of that run"
        )
    return function


def _with_own_features(
    function: ValueFunction, features: Any, states: NDArray[Any]
) -> ValueFunction:
    encoder = Encoder.wrap(features, function.input_layout)
    n_features = len(function.weights) // (function.n_actions or 1) // (len(function.knots) or 1)
    probe = with_steps_left(states[:2], 0, None if function.knots else function.horizon)
    # The fit may have added a constant to these features.
    short = encoder.transform(probe).shape[1] == n_features - 1
    return function.with_features(encoder.inner, short or encoder.add_constant)
