"""Measure scores alone: their time beside a plain loop's, and how often their intervals hold.

python -m scripts.scores time|means|rates|runs --agents FOLDER
"""

import argparse
import time
import warnings
from pathlib import Path

import gymnasium as gym
import numpy as np
from scipy import stats

import gtd_lpd as gl
from gtd_lpd.inference.bounds import sign_bounds
from gtd_lpd.inference.means import mean_interval, tail_interval
from scripts.zoo import AGENTS, cached, load_agent

SIZES, DRAWS, TAIL = (10, 30, 100), 1000, 0.1
POOL_STEPS = 500_000


def plain_loop(env, policy, n_episodes):
    returns = []
    for seed in range(n_episodes):
        obs, total, done = env.reset(seed=seed)[0], 0.0, False
        while not done:
            obs, reward, terminated, truncated, _ = env.step(policy(obs))
            total, done = total + reward, terminated or truncated
        returns.append(total)
    return np.mean(returns)


def print_time(args):
    """Each time is the least of five, for a step, and is divided by the loop's."""
    cases = {
        "CartPole-v1": (lambda obs: int(obs[2] + 0.02 * obs[3] > 0), 100),
        "FrozenLake-v1": (lambda state: 1, 3000),
        "MountainCar-v0": (load_agent(args.agents, "MountainCar-v0"), 200),
        "Pendulum-v1": (load_agent(args.agents, "Pendulum-v1"), 100),
        "LunarLander-v3": (load_agent(args.agents, "LunarLander-v3"), 200),
    }
    print(
        "| env | episodes | loop, a step | same object | by id | two workers |\n" + "|---" * 6 + "|"
    )
    for name, (policy, count) in cases.items():
        env, steps, best = gym.make(name), [0], {}

        def counted(obs, policy=policy, steps=steps):
            steps[0] += 1
            return policy(obs)

        plain_loop(env, counted, count)
        for _ in range(5):
            began = time.perf_counter()
            plain_loop(env, policy, count)
            found = {"loop": (time.perf_counter() - began) / steps[0]}
            for way, (source, n_jobs) in enumerate([(env, 1), (name, 1), (env, 2)]):
                began, options = time.perf_counter(), {"features": None, "n_jobs": n_jobs}
                result = gl.evaluate_policy(source, policy, n_episodes=count, seed=0, **options)
                found[way] = (time.perf_counter() - began) / result.n_transitions
            best = {way: min(taken, best.get(way, taken)) for way, taken in found.items()}
        ratios = " | ".join(f"{best[way] / best['loop']:.2f}" for way in range(3))
        print(f"| {name} | {count:,} | {1e6 * best['loop']:.0f} µs | {ratios} |", flush=True)


def holds(intervals, truth):
    low, high = np.transpose(intervals)
    return np.mean((low <= truth) & (truth <= high))


def print_means(args):
    """Runs are drawn with replacement from each agent's own episodes, whose mean is the truth."""
    rng, rows = np.random.default_rng(0), []
    for env in AGENTS:

        def run(env=env):
            policy = load_agent(args.agents, env)
            return gl.evaluate_policy(
                env, policy, n_steps=POOL_STEPS, features=None, seed=7
            ).episodes

        pool, row = cached(args.cache, f"scores-{env}", run)["return"], []
        for size in SIZES:
            runs = rng.choice(pool, (DRAWS, size))
            ours = np.array([mean_interval(each, 0.95) for each in runs])
            theirs = stats.t.interval(0.95, size - 1, runs.mean(axis=1), stats.sem(runs, axis=1))
            theirs = np.transpose(theirs)
            row += [holds(ours, pool.mean()), holds(theirs, pool.mean())]
            row.append(np.ptp(ours, axis=1).mean() / np.ptp(theirs, axis=1).mean())
        worst = np.sort(pool)[: round(TAIL * len(pool))].mean()
        tails = [tail_interval(each, TAIL, 0.95, (-np.inf, np.inf)) for each in runs[:300]]
        needed = 3.92 * np.sort(runs)[:, : round(TAIL * size)].mean(axis=1).std()
        rows.append([*row, holds(tails, worst), np.ptp(tails, axis=1).mean() / needed])
        print_means_row(env, rows[-1])
    print_means_row("all", np.mean(rows, axis=0))


def print_means_row(name, row):
    cells = [f"{row[i]:.1%} ({row[i + 1]:.1%}), {row[i + 2]:.2f}" for i in (0, 3, 6)]
    print(f"| {name} | {' | '.join(cells)} | {row[9]:.0%}, {row[10]:.1f} |", flush=True)


def print_rates(args):
    """The coverage is exact: a sum over the numbers of successes."""
    for size in SIZES:
        runs = 1.0 * (np.arange(size) < np.arange(size + 1)[:, None])
        low, high = np.transpose([mean_interval(each, 0.95, sign_bounds(each)) for each in runs])
        for rate in (0.5, 0.9, 0.97, 1.0):
            chances = stats.binom.pmf(np.arange(size + 1), size, rate)
            print(f"| {size} | {rate} | {chances @ ((low <= rate) & (rate <= high)):.1%} |")


def print_runs(args):
    """An algorithm's seed draws the gains of a controller for Pendulum."""
    rng = np.random.default_rng(0)

    def trained():
        gain = rng.normal(0.3, 0.15)
        return gl.BatchPolicy(lambda obs: np.clip(-gain * obs[:, 2:] - 2 * obs[:, 1:2], -2, 2))

    winners = []
    for seed in range(400):
        both = {name: gl.TrainingRuns([trained() for _ in range(5)]) for name in "ab"}
        found = gl.compare_policies("Pendulum-v1", both, n_episodes=10, features=None, seed=seed)
        winners.append(found.winner is not None)
    print(f"Two equal algorithms had a winner in {np.mean(winners):.1%} of runs.")


def main():
    studies = {"time": print_time, "means": print_means, "rates": print_rates, "runs": print_runs}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=studies)
    parser.add_argument("--agents", type=Path, help="the folder of the agents' weights")
    parser.add_argument("--cache", type=Path, help="a folder to keep the agents' episodes in")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    studies[args.study](args)


if __name__ == "__main__":
    main()
