"""The models of Stable-Baselines3 and d3rlpy, which are known to keep no state."""

from __future__ import annotations

import math
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gtd_lpd.data import Layout
from gtd_lpd.policies.actor import Actor, BatchActor
from gtd_lpd.policies.kinds import has_method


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


def library_actor(model: Any, layout: Layout, discrete: bool, deterministic: bool) -> Actor | None:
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
        return method([with_columns(part) for part in batch])
    return method(with_columns(_shaped(batch, shape)))


def with_columns(batch: Any) -> Any:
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
