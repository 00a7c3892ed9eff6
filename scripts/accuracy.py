"""Print the accuracy table: default values against gradient-boosted returns, in one run.

Error is the RMSE on states from fresh episodes, over the deviation of the true values there. True
values are means of long roll-outs started in each state.
"""

import argparse
import time
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from sklearn.ensemble import HistGradientBoostingRegressor

import gtd_lpd as gl
from gtd_lpd_envs import make_batched, reference_policy

NEGLIGIBLE = 1e-3  # the discount at which a roll-out stops
CUT_SHORT = 0.01  # a return that lacks more than this share of its discount is left out


class Case(NamedTuple):
    env: str
    gamma: float
    label: str
    policy: Any
    rollouts: int  # from each state; 1 if nothing is random


def mostly(rule: Callable[[Any], Any], n_actions: int, randomness: float) -> Any:
    """Return the policy that follows `rule`, but for a share of random actions."""
    table = (1 - randomness) * np.eye(n_actions) + randomness / n_actions
    return Probabilities(lambda obs: table[np.asarray(rule(obs), dtype=int)])


class Probabilities(NamedTuple):
    batch_probabilities: Callable[[Any], Any]


class Actions(NamedTuple):
    batch_actions: Callable[[Any], Any]


def reference(env: str, gamma: float, rollouts: int) -> Case:
    return Case(env, gamma, "reference", reference_policy(env), rollouts)


MAIN = [
    reference("MountainCar-v0", 0.99, 100),
    reference("Pendulum-v1", 0.95, 1),
    reference("CartPole-v1", 0.95, 400),
    reference("Acrobot-v1", 0.99, 1),
]
OTHERS = [
    Case("MountainCar-v0", 0.99, "40% random", mostly(lambda o: 2 * (o[:, 1] >= 0), 3, 0.4), 100),
    reference("MountainCarContinuous-v0", 0.99, 1),
    Case("Pendulum-v1", 0.9, "damping", Actions(lambda o: np.clip(-0.2 * o[:, 2:], -2, 2)), 1),
    Case("Pendulum-v1", 0.97, "spinning", Actions(lambda o: np.tanh(3 * o[:, 2:])), 1),
    Case("CartPole-v1", 0.99, "random", mostly(lambda o: o[:, 0] > 0, 2, 1.0), 400),
    Case("CartPole-v1", 0.98, "by angle", mostly(lambda o: o[:, 2] > 0, 2, 0.2), 200),
    Case("Acrobot-v1", 0.99, "by second joint", mostly(lambda o: 2 * (o[:, 5] > 0), 3, 0.2), 30),
]


def true_values(case: Case, obs: Any, seed: int = 0) -> Any:
    """Return the mean discounted return of roll-outs with no time limit from each observation."""
    obs = np.repeat(obs, case.rollouts, axis=0)
    state = obs.astype(float)
    if case.env in ("Pendulum-v1", "Acrobot-v1"):  # these observe the cosine and sine of angles
        k = obs.shape[1] // 3
        angles = np.arctan2(state[:, 1 : 2 * k : 2], state[:, 0 : 2 * k : 2])
        state = np.hstack([angles, state[:, 2 * k :]])
    env: Any = make_batched(case.env, len(obs), max_episode_steps=None)
    if env is None:
        env = gym.make_vec(case.env, len(obs), "vector_entry_point", max_episode_steps=10**9)
        state = state.T
    env.reset(seed=seed)
    env.state = state
    rng, total, weight = np.random.default_rng([seed, 1]), np.zeros(len(obs)), np.ones(len(obs))
    while weight.max() > NEGLIGIBLE:
        if hasattr(case.policy, "batch_actions"):
            actions = case.policy.batch_actions(obs)
        else:
            limits = case.policy.batch_probabilities(obs).cumsum(axis=1)[:, :-1]
            actions = (rng.random((len(obs), 1)) > limits).sum(axis=1)
        obs, rewards, terminated, _, _ = env.step(actions)
        total += weight * rewards
        weight *= case.gamma * ~terminated
    return total.reshape(-1, case.rollouts).mean(axis=1)


def fresh_states(case: Case, seed: int, count: int = 1000) -> Any:
    obs = gl.collect(case.env, case.policy, seed=seed + 10_000, progress=False).obs
    return obs[np.random.default_rng(seed).choice(len(obs), count, replace=False)]


def rival_targets(data: gl.Transitions, gamma: float) -> tuple[Any, Any]:
    """Return observations and their discounted returns, less those a time limit cut short."""
    returns, missing = np.zeros(len(data)), np.zeros(len(data))
    total, lacks = 0.0, 1.0
    for t in reversed(range(len(data))):
        if data.terminated[t] or data.truncated[t]:
            total, lacks = 0.0, float(not data.terminated[t])
        returns[t] = total = data.rewards[t] + gamma * total
        missing[t] = lacks = gamma * lacks
    # Where every episode is that short, the cut returns are all that a regressor has.
    kept = missing < CUT_SHORT if missing.min() < CUT_SHORT else slice(None)
    return data.obs[kept], returns[kept]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--n-steps", type=int, default=100_000)
    parser.add_argument("--main-only", action="store_true", help="only the reference four")
    args = parser.parse_args()
    warnings.filterwarnings("ignore", message=".*outside the data")
    HistGradientBoostingRegressor().fit(*[np.arange(200.0)[:, None], np.arange(200.0)])  # warm up

    print("| env | gamma | policy | our error | rival's | ratio | our fit | rival's | ratio |")
    print("|---" * 9 + "|")
    ratios = []
    for case in MAIN if args.main_only else MAIN + OTHERS:
        data = gl.collect(case.env, case.policy, n_steps=args.n_steps, seed=args.seed)
        states = fresh_states(case, args.seed)
        truth = true_values(case, states, args.seed)
        X, y = rival_targets(data, case.gamma)

        start = time.perf_counter()
        rival = HistGradientBoostingRegressor(random_state=args.seed).fit(X, y)
        middle = time.perf_counter()
        result = gl.evaluate_transitions(data, gamma=case.gamma)
        our_time, rival_time = time.perf_counter() - middle, middle - start

        ours, theirs = (
            np.sqrt(np.mean((values - truth) ** 2)) / truth.std()
            for values in (result.value(states), rival.predict(states))
        )
        ratios.append(ours / theirs)
        print(
            f"| {case.env} | {case.gamma} | {case.label} | {ours:.3f} | {theirs:.3f} "
            f"| {ratios[-1]:.2f} | {our_time:.1f} s | {rival_time:.2f} s "
            f"| {our_time / rival_time:.0f} |",
            flush=True,
        )
    means = [np.exp(np.mean(np.log(part))) for part in (ratios[: len(MAIN)], ratios)]
    print(
        "\nGeometric mean of the error ratios: {:.2f} on the first four, {:.2f} on all".format(
            *means
        )
    )


if __name__ == "__main__":
    main()
