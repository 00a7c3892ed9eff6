"""Off-policy error and interval coverage on Graph: python -m scripts.graph [seeds]."""

import sys
import warnings
from collections import defaultdict

import gymnasium as gym
import numpy as np

import gtd_lpd as gl

EPISODES, LENGTH = 256, 16
COLUMNS = ("obs", "actions", "rewards", "next_obs", "terminated", "truncated", "layout")


def measure(seeds: int) -> dict[str, tuple[float, ...]]:
    """Return each method's relative MSE, coverage, median width, and share of runs that warned."""
    env = gym.make("gtd_lpd_envs:Graph-v0")
    graph, runs = env.unwrapped, defaultdict(list)
    for seed in range(seeds):
        log = gl.collect(env, graph.behavior_policy, n_steps=EPISODES * LENGTH, seed=seed)
        bare = gl.Transitions(**{name: getattr(log, name) for name in COLUMNS})
        for horizon in None, LENGTH:
            for label, data in ("with", log), ("without", bare):
                with warnings.catch_warnings(record=True) as caught:
                    warnings.simplefilter("always")
                    found = gl.evaluate_transitions(
                        data, policy=graph.target_policy, gamma=graph.gamma, horizon=horizon
                    ).estimates
                named = {f"fit, {label} probabilities, horizon={horizon}": found["fit"]}
                if data is log and horizon is None:
                    named["weighted importance sampling"] = found["weighted_is"]
                for name, estimate in named.items():
                    runs[name].append((estimate.value, *estimate.interval, bool(caught)))
    truth, table = graph.exact_values()[0], {}
    for name in sorted(runs):
        value, low, high, warned = np.transpose(runs[name])
        covered = np.mean((low <= truth) & (truth <= high))
        error = np.mean((value / truth - 1) ** 2)
        table[name] = error, covered, np.median(high - low), warned.mean()
    return table


def main(seeds: int = 400) -> None:
    print(f"Graph, {EPISODES} episodes, {seeds} seeds\n")
    print("| method | relative MSE | coverage | median width | warned |\n|---|---|---|---|---|")
    for name, (error, covered, width, warned) in measure(seeds).items():
        print(f"| {name} | {error:.3f} | {covered:.1%} | {width:.2f} | {warned:.0%} |")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
