"""The ids of the finite envs."""

from collections.abc import Callable

import gymnasium as gym

from gtd_lpd_envs.finite.baird_star import BairdStar
from gtd_lpd_envs.finite.base import FiniteMDP
from gtd_lpd_envs.finite.boyan_chain import BoyanChain
from gtd_lpd_envs.finite.graph import Graph
from gtd_lpd_envs.finite.random_mdp import RandomMDP
from gtd_lpd_envs.finite.random_walk import RandomWalk

FINITE_ENVS: dict[str, Callable[[], FiniteMDP]] = {
    "BairdStar-v0": BairdStar,
    "BoyanChain-v0": BoyanChain,
    "Graph-v0": Graph,
    "RandomMDP-v0": RandomMDP,
    "RandomWalk-v0": RandomWalk,
}
# These two never terminate, so a loop that waits for the end of an episode needs a limit.
_TIME_LIMITS = {"BairdStar-v0": 1000, "RandomMDP-v0": 1000}


def register_envs() -> None:
    """Add the finite envs to Gymnasium's registry, leaving any id that is already taken alone."""
    for env_id, env in FINITE_ENVS.items():
        if env_id not in gym.registry:
            # As a string, the entry point lets a spec be saved as JSON.
            entry_point = f"{env.__module__}:{env.__name__}"
            gym.register(env_id, entry_point, max_episode_steps=_TIME_LIMITS.get(env_id))
