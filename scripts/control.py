"""Logs of agents with noisy continuous actions, six targets, and their true values."""

import argparse
from functools import partial
from typing import Any

import controllers
import gymnasium as gym
import numpy as np
import zoo

import gtd_lpd as gl
from gtd_lpd_envs import make_batched

GAMMA = 0.99
NOISE = 0.3  # of the action bound
# The agent's action times the first number, plus the second times the bound.
TARGETS = [(1.0, 0.0), (0.85, 0.0), (0.7, 0.0), (1.2, 0.0), (1.0, 0.15), (1.0, -0.15)]
EPISODES = 200  # for a true value, where the env has no batched version
ROLLOUT = 700  # steps, after which 0.1 % of the discount is left


def targets(env: str, args: argparse.Namespace) -> dict[str, gl.BatchPolicy]:
    agent = controllers.CONTINUOUS.get(env) or zoo.load_agent(args.agents, env)
    bound = gym.make(env).action_space.high

    def act(scale: float, shift: float, obs: Any) -> Any:
        return np.clip(scale * agent(obs) + shift * bound, -bound, bound)

    return {
        f"{shift:+}" if shift else f"x{scale:g}": gl.BatchPolicy(partial(act, scale, shift))
        for scale, shift in TARGETS
    }


def true_value(env: str, policy: Any, **options: Any) -> tuple[float, float]:
    """Return the mean return of episodes that no time limit cuts, and its standard error."""
    envs = make_batched(env, 5000, max_episode_steps=None)
    envs = envs or gym.make_vec(env, EPISODES, "sync", max_episode_steps=ROLLOUT + 1, **options)
    obs, _ = envs.reset(seed=1)
    total, weight = np.zeros(envs.num_envs), np.ones(envs.num_envs)
    for _ in range(ROLLOUT):
        obs, rewards, terminated, _, _ = envs.step(policy(obs))
        total += weight * rewards
        weight *= GAMMA * ~terminated
        if not weight.any():
            break
    return float(total.mean()), float(total.std() / len(total) ** 0.5)


def problem(env: str, args: argparse.Namespace) -> tuple[gl.Transitions, dict[str, Any], Any]:
    """Return a log with no probabilities, the targets, and their true values."""
    policies = targets(env, args)

    def simulate() -> dict[str, Any]:
        made = gym.make(env, max_episode_steps=min(400, gym.spec(env).max_episode_steps))
        rng, bound = np.random.default_rng(0), made.action_space.high

        def noisy(obs: Any) -> Any:
            return np.clip(rng.normal(policies["x1"](obs), NOISE * bound), -bound, bound)

        return zoo.columns(gl.collect(made, noisy, seed=args.seed))

    def truth() -> dict[str, Any]:
        return {"values": [true_value(env, policy)[0] for policy in policies.values()]}

    data = gl.Transitions(**zoo.cached(args.cache, f"{env} log {args.seed}", simulate))
    return data, policies, np.asarray(zoo.cached(args.cache, f"{env} targets", truth)["values"])
