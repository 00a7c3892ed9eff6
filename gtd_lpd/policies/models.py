"""Policies with a `predict`, as in Stable-Baselines3 and d3rlpy."""

from __future__ import annotations

import inspect
import math
import reprlib
import sys
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gtd_lpd.data import Layout
from gtd_lpd.policies.actor import Actor, BatchActor
from gtd_lpd.policies.kinds import has_method


def model_actor(model: Any, layout: Layout, *, discrete: bool, deterministic: bool) -> Actor:
    """Adapt a model: in batches if its `predict` is known to keep no state, else one by one."""
    if _is_d3rlpy(model):
        method = model.predict if deterministic else model.sample_action
        return BatchActor(partial(_d3rlpy_actions, method, model.observation_shape), layout)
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
    """Calls `predict` on single observations, and keeps a recurrent state for each episode.

    A `predict` that turns out to take only batches is given batches of one.
    """

    def __init__(self, model: Any, layout: Layout, deterministic: bool) -> None:
        super().__init__(self._predict, layout)
        self.model = model
        self.options = {"deterministic": deterministic} if _takes(model, "deterministic") else {}
        self.takes_state = _takes(model, "state")
        self.takes_start = _takes(model, "episode_start")
        self.states: dict[int, Any] = {}
        self.needs_batch: bool | None = None
        self.draws = not deterministic and has_method(model, "sample_action")

    def _predict(self, obs: Any, lane: int = 0) -> Any:
        options: dict[str, Any] = dict(self.options)
        if self.takes_state:
            options["state"] = self.states.get(lane)
        if self.takes_start:
            options["episode_start"] = np.array([lane not in self.states])
        if self.needs_batch is None:
            answer = self._first_answer(obs, options)
        elif self.needs_batch:
            answer = self._as_batch(obs, options)
        else:
            answer = self.model.predict(obs, **options)
        action, self.states[lane] = answer
        return action

    def _first_answer(self, obs: Any, options: dict[str, Any]) -> Any:
        """Find out whether `predict` takes one observation or a batch."""
        try:
            answer = self.model.predict(obs, **options)
            if not _is_pair(answer):
                raise TypeError(
                    f"policy.predict must return (action, state), or an array of actions for a "
                    f"batch, got {reprlib.repr(answer)}; if it returns one action, pass "
                    "policy.predict"
                )
        except Exception:
            with suppress(Exception):
                answer, self.needs_batch = self._as_batch(obs, options), True
                return answer
            raise
        self.needs_batch = False
        return answer

    def _as_batch(self, obs: Any, options: dict[str, Any]) -> tuple[Any, Any]:
        batch = _with_columns(self.layout.unpack(self.layout.pack([obs])))
        answer = (self.model.sample_action if self.draws else self.model.predict)(batch, **options)
        (action,), state = answer if _is_pair(answer) else (answer, None)
        return action, state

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


def _is_pair(answer: Any) -> bool:
    return isinstance(answer, tuple) and len(answer) == 2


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


def _is_d3rlpy(model: Any) -> bool:
    module = sys.modules.get("d3rlpy.algos")
    return module is not None and isinstance(model, module.QLearningAlgoBase)


def _d3rlpy_actions(method: Callable[[Any], Any], shape: Any, batch: Any) -> Any:
    if isinstance(batch, tuple):
        return method([_with_columns(part) for part in batch])
    return method(_with_columns(_shaped(batch, shape)))


def _with_columns(batch: Any) -> Any:
    return batch[:, None] if isinstance(batch, np.ndarray) and batch.ndim == 1 else batch


def _shaped(batch: Any, shape: Any) -> Any:
    """Give observations the shape that a network was trained on, which a log may have lost."""
    if isinstance(batch, np.ndarray) and batch.ndim <= 2 and shape is not None:
        with suppress(TypeError):  # a shape for each of several inputs
            if batch[0].size == math.prod(shape):
                return batch.reshape(len(batch), *shape)
    return batch


def _actions(network: Any, deterministic: bool, batch: Any) -> NDArray[Any]:
    batch = _shaped(batch, network.observation_space.shape)
    return network.predict(batch, deterministic=deterministic)[0]


def _distribution(network: Any, batch: Any) -> NDArray[Any]:
    import torch

    network.set_training_mode(False)
    with torch.no_grad():
        tensor, _ = network.obs_to_tensor(_shaped(batch, network.observation_space.shape))
        return network.get_distribution(tensor).distribution.probs.cpu().numpy()


def _epsilon_greedy(network: Any, epsilon: float, batch: Any) -> NDArray[np.float64]:
    count = int(network.action_space.n)
    greedy = _actions(network, True, batch)[:, None] == np.arange(count)
    return epsilon / count + (1 - epsilon) * greedy
