"""Policies with a Stable-Baselines3 `predict`."""

from __future__ import annotations

import inspect
import sys
from collections.abc import Iterable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gtd_lpd.data import Layout
from gtd_lpd.policies.actor import Actor, BatchActor


def model_actor(model: Any, layout: Layout, *, discrete: bool, deterministic: bool) -> Actor:
    """Adapt a model: in batches if its `predict` is known to keep no state, else one by one."""
    network = _stock_network(model)
    if network is None:
        return PredictActor(model, layout, deterministic)
    if discrete and not deterministic:
        if hasattr(network, "get_distribution"):
            return BatchActor(partial(_distribution, network), layout, stochastic=True)
        if hasattr(model, "exploration_rate"):
            # DQN's own predict tosses one coin for a whole batch, which would tie episodes.
            explore = partial(_epsilon_greedy, network, model.exploration_rate)
            return BatchActor(explore, layout, stochastic=True)
    return BatchActor(partial(_actions, network, deterministic), layout)


class PredictActor(Actor):
    """Calls `predict` on single observations, and keeps a recurrent state for each episode."""

    def __init__(self, model: Any, layout: Layout, deterministic: bool) -> None:
        super().__init__(self._predict, layout)
        self.model = model
        self.options = {"deterministic": deterministic} if _takes(model, "deterministic") else {}
        self.takes_state = _takes(model, "state")
        self.takes_start = _takes(model, "episode_start")
        self.states: dict[int, Any] = {}

    def _predict(self, obs: Any, lane: int = 0) -> Any:
        options: dict[str, Any] = dict(self.options)
        if self.takes_state:
            options["state"] = self.states.get(lane)
        if self.takes_start:
            options["episode_start"] = np.array([lane not in self.states])
        answer = self.model.predict(obs, **options)
        if not (isinstance(answer, tuple) and len(answer) == 2):
            raise TypeError(
                f"policy.predict must return (action, state), got {answer!r}; if it returns "
                "actions alone, pass policy.predict or BatchPolicy(policy.predict)"
            )
        action, self.states[lane] = answer
        return action

    def many(self, packed: NDArray[Any], lanes: NDArray[Any] | None) -> Any:
        points = self.layout.points(packed)
        if lanes is not None:
            return [self._predict(*pair) for pair in zip(points, lanes.tolist(), strict=True)]
        actions = []
        for point in points:
            actions.append(self._predict(point))
            if self.states.pop(0) is not None:
                raise ValueError(
                    "policy is recurrent, so an observation alone does not fix its action: "
                    "evaluate it in the env, with evaluate_policy"
                )
        return actions

    def restart(self, lanes: Iterable[int]) -> None:
        for lane in lanes:
            self.states.pop(lane, None)


def _takes(model: Any, name: str) -> bool:
    try:
        parameters = inspect.signature(model.predict).parameters
    except ValueError:  # a compiled method has no signature
        return True
    return name in parameters or any(p.kind is p.VAR_KEYWORD for p in parameters.values())


def _stock_network(model: Any) -> Any:
    """Return the network that does all the work of an unmodified SB3 `predict`, or None.

    Workers are sent only this, not the algorithm's replay buffer, env and log files.
    """
    if "stable_baselines3" not in sys.modules:
        return None
    from stable_baselines3 import DQN
    from stable_baselines3.common.base_class import BaseAlgorithm
    from stable_baselines3.common.policies import BasePolicy

    if getattr(model.predict, "__func__", None) in (BaseAlgorithm.predict, DQN.predict):
        model = model.policy
    return model if getattr(model.predict, "__func__", None) is BasePolicy.predict else None


def _actions(network: Any, deterministic: bool, batch: Any) -> NDArray[Any]:
    return network.predict(batch, deterministic=deterministic)[0]


def _distribution(network: Any, batch: Any) -> NDArray[Any]:
    import torch

    network.set_training_mode(False)
    with torch.no_grad():
        tensor, _ = network.obs_to_tensor(batch)
        return network.get_distribution(tensor).distribution.probs.cpu().numpy()


def _epsilon_greedy(network: Any, epsilon: float, batch: Any) -> NDArray[np.float64]:
    count = int(network.action_space.n)
    greedy = _actions(network, True, batch)[:, None] == np.arange(count)
    return epsilon / count + (1 - epsilon) * greedy
