"""Policies with a `predict`.

The unmodified models of Stable-Baselines3 and d3rlpy are known to keep no state, and get batches.
So do scikit-learn's where they need `predict_proba` or named columns. Any other model is run by
a `PredictActor`.
"""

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

from gtd_lpd._notes import note
from gtd_lpd.data import Layout
from gtd_lpd.policies.action_space import ActionSpace
from gtd_lpd.policies.actor import Actor, BatchActor
from gtd_lpd.policies.generators import package
from gtd_lpd.policies.kinds import NOTHING_TO_DRAW, has_method
from gtd_lpd.policies.naming import Row, by_action
from gtd_lpd.policies.tensors import without_tensors


def model_actor(model: Any, layout: Layout, space: ActionSpace, *, deterministic: bool) -> Actor:
    """Adapt a model: in batches if its `predict` is known to keep no state, else one by one."""
    if not (deterministic or has_method(model, "sample_action")):
        # Keywords in general do not count: LightGBM takes this one, and means something else.
        if has_method(model, "predict_proba") and not _names(model, "deterministic"):
            return _classifier_actor(model, layout, space)
        if not _takes(model, "deterministic"):
            note(NOTHING_TO_DRAW)
    if _fitted_by_name(model, layout):
        return BatchActor(partial(_predict_by_name, model, layout), layout)
    actor = _library_actor(model, layout, space.numbered, deterministic)
    if actor is None:
        return PredictActor(model, layout, deterministic)
    actor.trusted = True
    return actor


def _classifier_actor(model: Any, layout: Layout, space: ActionSpace) -> Actor:
    """Adapt a classifier whose classes are actions, to draw from its probabilities."""
    classes = getattr(model, "classes_", None)
    if not space.numbered or (classes is not None and np.ndim(classes[0])):
        raise ValueError(
            "policy is a classifier, which deterministic=False can draw from only if the actions "
            "are Discrete: pass a function that draws the action from its predict_proba"
        )
    actor = BatchActor(
        by_action(partial(_class_probabilities, model, layout), space, batch=True),
        layout,
        stochastic=True,
    )
    actor.numbers_actions = classes is not None
    return actor


def _class_probabilities(model: Any, layout: Layout, batch: Any) -> Any:
    named = _fitted_by_name(model, layout)
    rows = model.predict_proba(_frame(model, layout, batch) if named else _with_columns(batch))
    if not hasattr(model, "classes_"):
        return rows
    columns = np.asarray(without_tensors(rows)).T
    return dict(zip(np.asarray(model.classes_).tolist(), columns, strict=True))


def _fitted_by_name(model: Any, layout: Layout) -> bool:
    names = getattr(model, "feature_names_in_", None)
    return names is not None and layout.names is not None and set(names) <= set(layout.names)


def _predict_by_name(model: Any, layout: Layout, batch: Any) -> Any:
    return model.predict(_frame(model, layout, batch))


def _frame(model: Any, layout: Layout, batch: Any) -> Any:
    """Give a scikit-learn model the columns that it was fitted on."""
    import pandas as pd

    row = Row(batch, layout, batch=True)
    return pd.DataFrame({name: row[name] for name in model.feature_names_in_})


class PredictActor(Actor):
    """Calls `predict` on single observations, and keeps a recurrent state for each episode.

    A `predict` that turns out to take only batches is given batches.
    """

    def __init__(self, model: Any, layout: Layout, deterministic: bool) -> None:
        super().__init__(self._predict, layout)
        self.model = model
        self.options = {"deterministic": deterministic} if _takes(model, "deterministic") else {}
        self.takes_state = _takes(model, "state")
        self.takes_start = _takes(model, "episode_start")
        self.takes_masks = _takes_masks(model)
        # sb3-contrib's recurrent models keep their memory in the state that they hand back.
        self.trusted = package(model.predict) == "sb3_contrib"
        self.states: dict[int, Any] = {}
        self.needs_batch: bool | None = None
        draws = not deterministic and has_method(model, "sample_action")
        self._method = model.sample_action if draws else model.predict

    def _wrapped(self) -> Any:
        return self.model

    def _predict(self, obs: Any, lane: int = 0, masks: Any = None) -> Any:
        options: dict[str, Any] = dict(self.options)
        if self.masks is not None:
            mask = (self.masks() if masks is None else masks)[lane]
            if mask is not None:
                options["action_masks"] = np.asarray(mask)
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
        return without_tensors(action)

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
        if "action_masks" in options:
            options = options | {"action_masks": options["action_masks"][None]}
        answer = self._method(batch, **options)
        (action,), state = answer if _is_pair(answer) else (answer, None)
        return action, state

    def many(self, packed: NDArray[Any], lanes: NDArray[Any] | None) -> Any:
        if self.needs_batch is None:
            first = self._in_turn(packed[:1], None if lanes is None else lanes[:1])
            if len(packed) <= 1:
                return first
            return [*first, *self.many(packed[1:], None if lanes is None else lanes[1:])]
        if self.needs_batch and not (self.takes_state or self.takes_start or self.masks):
            answer = self._method(_with_columns(self.layout.unpack(packed)), **self.options)
            return without_tensors(answer[0] if _is_pair(answer) else answer)
        return self._in_turn(packed, lanes)

    def _in_turn(self, packed: NDArray[Any], lanes: NDArray[Any] | None) -> list[Any]:
        points = self.layout.points(packed)
        if lanes is not None:
            masks = self.masks and self.masks()
            return [self._predict(*p, masks) for p in zip(points, lanes.tolist(), strict=True)]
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
    # A scikit-learn Pipeline takes any keyword, but hands it to a step that does not.
    open_ended = any(p.kind is p.VAR_KEYWORD for p in parameters.values())
    return name in parameters or (open_ended and package(model.predict) != "sklearn")


def _takes_masks(model: Any) -> bool:
    """Whether `predict` names action_masks, or passes its keywords to a model that does."""
    inner = vars(model).values() if hasattr(model, "__dict__") else ()
    return _takes(model, "action_masks") and any(
        _names(each, "action_masks") for each in (model, *inner)
    )


def _names(model: Any, parameter: str) -> bool:
    with suppress(AttributeError, TypeError, ValueError):
        return parameter in inspect.signature(model.predict).parameters
    return False


def _library_actor(model: Any, layout: Layout, discrete: bool, deterministic: bool) -> Actor | None:
    """Return a batched actor for a library's unmodified model, and None for any other."""
    if _is_d3rlpy(model):
        method = model.predict if deterministic else model.sample_action
        return BatchActor(partial(_d3rlpy_actions, method, model.observation_shape), layout)
    network = _stock_network(model)
    if network is None:
        return None
    if discrete and not deterministic:
        if hasattr(network, "get_distribution"):
            return BatchActor(partial(_distribution, network), layout, stochastic=True)
        if hasattr(model, "exploration_rate"):
            # DQN's own predict tosses one coin for a whole batch, which would tie episodes.
            explore = partial(_epsilon_greedy, network, model.exploration_rate)
            return BatchActor(explore, layout, stochastic=True)
    return BatchActor(partial(_actions, network, deterministic), layout)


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
    """Turn a batch of scalars into a column."""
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


def trained_on_normalised(model: Any) -> bool:
    """Whether a Stable-Baselines3 model shows signs of training on normalised observations."""
    if not has_method(model, "get_vec_normalize_env"):
        return False
    if (wrapper := model.get_vec_normalize_env()) is not None:
        return bool(wrapper.norm_obs)
    # A loaded model has lost the wrapper, but keeps its last observations, raw and as it saw them.
    seen, raw = (getattr(model, name, None) for name in ("_last_obs", "_last_original_obs"))
    if raw is None:
        return False
    if not hasattr(model, "replay_buffer"):
        return True  # on-policy algorithms keep raw ones only under VecNormalize
    space = model.observation_space
    if not (isinstance(seen, np.ndarray) and hasattr(space, "low")):
        return False
    inside = [((obs >= space.low) & (obs <= space.high)).all() for obs in (raw, seen)]
    return inside == [True, False]
