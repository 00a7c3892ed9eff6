"""Measure races of trained agents, against running them all until the best is known.

    python -m scripts.races --zoo FOLDER [--fit] [--seeds 100]

The rival runs every agent on the same episodes, at sizes that grow by 30%, until a plain
comparison has a winner. It makes no allowance for looking many times, which favours it.
"""

import argparse
import math
import warnings
from pathlib import Path

import numpy as np
from scipy import stats

import gtd_lpd as gl
from gtd_lpd.inference.ranking import Ranking
from gtd_lpd.inference.score import Score
from scripts.zoo import cached, load_actor

CAP, POOL = 250_000, 20_000  # steps for each agent in a race, and episodes for the truth


def pool_of(env, agents, cache):
    """Return each agent's returns and lengths on many common episodes."""

    def run():
        found = gl.compare_policies(env, agents, n_episodes=POOL, features=None, seed=10**6)
        columns = ("return", "length")
        return {key: np.array([found.results[n].episodes[key] for n in agents]) for key in columns}

    return cached(cache, f"race-{env}", run)


def steps_to_know(pool, rng):
    """Return the rival's steps and its winner, on episodes that are drawn from the pool."""
    order, count = rng.permutation(POOL), 10
    while True:
        returns, lengths = (pool[key][:, order[:count]] for key in ("return", "length"))
        scores = {str(i): Score.of_outcomes(row, 0.95) for i, row in enumerate(returns)}
        winner = Ranking.of(scores).winner
        if winner or count >= POOL:
            return lengths.sum(), int(winner or -1)
        count = math.ceil(1.3 * count)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("envs", nargs="*", default=["Pendulum-v1", "Acrobot-v1"])
    parser.add_argument("--zoo", type=Path, required=True)
    parser.add_argument("--cache", type=Path, help="a folder to keep the true values in")
    parser.add_argument("--seeds", type=int, default=100)
    parser.add_argument("--fit", action="store_true", help="fit values, and take luck out")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    for env in args.envs:
        paths = sorted(args.zoo.glob(f"*-{env}.npz"))
        agents = {path.name.split("-")[0]: gl.BatchPolicy(load_actor(path)) for path in paths}
        pool, rng = pool_of(env, agents, args.cache), np.random.default_rng(0)
        true = dict(zip(agents, pool["return"].mean(axis=1), strict=True))
        best, rows = max(true, key=true.get), []
        options = {"features": "auto" if args.fit else None, "score": "return", "n_steps": CAP}
        for seed in range(args.seeds):
            found = gl.compare_policies(env, agents, race=True, seed=seed, **options)
            results, leader = found.results.values(), found.ranking[0]
            steps = sum(result.n_transitions for result in results)
            steps += max(result.settings["extra_resets"] for result in results)
            score = found.results[leader].scores["return"]
            held = score.interval[0] <= true[leader] <= score.interval[1]
            dropped = best in found.to_dict()["race"]["dropped"]
            rows.append(
                [steps, dropped, found.winner is not None, score.value - true[leader], held]
            )
        steps, dropped, won, errors, held = np.transpose(rows)
        theirs, winners = np.transpose([steps_to_know(pool, rng) for _ in range(200)])
        print(
            f"| {env} | {len(agents)} | {steps.mean():,.0f} | {theirs.mean():,.0f} "
            f"| {steps.mean() / theirs.mean():.2f} | {dropped.mean():.0%} "
            f"| {np.mean(winners != list(agents).index(best)):.0%} | {won.mean():.0%} "
            f"| {errors.mean():+.2g} ± {stats.sem(errors):.2g} | {held.mean():.0%} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
