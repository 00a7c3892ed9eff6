"""Measure paired intervals: their coverage and width, false winners, and the time that is saved.

The ICU-Sepsis studies need pip install --no-deps icu-sepsis.
"""

import argparse
import dataclasses
import tempfile
import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import sepsis
from accuracy import MAIN, mostly

import gtd_lpd as gl

GAMMA = 0.99
CAR_STEPS = 10_000
CHANGED_STATES = 20  # of ICU-Sepsis's 713


def print_coverage(runs: list[Any], truths: dict[tuple[str, str], float]) -> None:
    """Print a row for each pair. The separate interval takes the two as independent."""
    print(
        "| pair | true | covered | median width | of the separate | real gap | marked |\n"
        + "|---" * 7
        + "|"
    )
    for pair, truth in truths.items():
        low, high, separate, real, marked = np.array([run[pair] for run in runs]).T
        print(
            f"| {' - '.join(pair)} | {truth:.4f} | {np.mean((low <= truth) & (truth <= high)):.1%} "
            f"| {np.median(high - low):.3g} | {np.median((high - low) / separate):.2f} "
            f"| {real.mean():.1%} | {marked.mean():.1%} |",
            flush=True,
        )


def measures(found: gl.Comparison, pairs: Any) -> dict[tuple[str, str], tuple[float, ...]]:
    width = {name: np.ptp(result.start_interval) for name, result in found.results.items()}
    return {
        (a, b): (
            *found.difference(a, b).interval,
            np.hypot(width[a], width[b]),
            found.beats(a, b) or found.beats(b, a),
            a in found.uncovered or b in found.uncovered,
        )
        for a, b in pairs
    }


def sepsis_log(seeds: int) -> None:
    """ICU-Sepsis, from 10,000 episodes with no probabilities."""
    targets = sepsis.targets()
    best, frequent = targets["best common action"], targets["most frequent action"]
    changed, tweaked = np.flatnonzero((best != frequent).any(axis=1)), frequent.copy()
    changed = np.random.default_rng(0).choice(changed, CHANGED_STATES, replace=False)
    tweaked[changed] = best[changed]
    policies = {"best": best, "frequent": frequent, "tweaked": tweaked}
    true = {name: sepsis.true_value(policy) for name, policy in policies.items()}
    true["logged"] = sepsis.true_value(targets["clinicians"])
    pairs = [("best", "frequent"), ("tweaked", "frequent")]
    pairs += [(name, "logged") for name in ("best", "frequent")]
    logs = (sepsis.log(seed, probabilities=False) for seed in range(seeds))
    runs = [measures(gl.compare_policies(log, policies, gamma=1), pairs) for log in logs]
    print_coverage(runs, {(a, b): true[a] - true[b] for a, b in pairs})


def push(threshold: float) -> Callable[[Any], Any]:
    """Push MountainCar right from this velocity up, and otherwise left."""
    return lambda obs: 2 * (obs[:, 1] >= threshold)


def car_value(act: Callable[[Any], Any], noise: float = 0.0, episodes: int = 400_000) -> float:
    """Return a policy's start value with no time limit, by simulating the published dynamics."""
    rng, value, discount = np.random.default_rng(0), 0.0, 1.0
    x, v = np.linspace(-0.6, -0.4, episodes), np.zeros(episodes)
    while len(x) and discount > 1e-6:
        value, discount = value - discount * len(x) / episodes, discount * GAMMA
        actions = act(np.column_stack([x, v]))
        actions = np.where(rng.random(len(x)) < noise, rng.integers(3, size=len(x)), actions)
        v = np.clip(v + 0.001 * (actions - 1) - 0.0025 * np.cos(3 * x), -0.07, 0.07)
        x = np.clip(x + v, -1.2, 0.6)
        v[(x == -1.2) & (v < 0)] = 0
        x, v = (each[(x < 0.5) | (v < 0)] for each in (x, v))
    return value


def car_env(seeds: int) -> None:
    """MountainCar, from the env. Only the returns matter here, so the features are plain tiles."""
    rules = {
        "push": (0.0, 0.0),
        "early": (-0.001, 0.0),
        "noisy": (0.0, 0.1),
        "noisier": (0.0, 0.11),
    }
    policies = {name: mostly(push(edge), 3, noise) for name, (edge, noise) in rules.items()}
    true = {name: car_value(push(edge), noise) for name, (edge, noise) in rules.items()}
    pairs = [("push", "early"), ("push", "noisy"), ("noisy", "noisier")]
    options = {"n_steps": CAR_STEPS, "gamma": GAMMA, "features": "tile"}
    runs = [
        measures(gl.compare_policies(MAIN[0].env, policies, seed=seed, **options), pairs)
        for seed in range(seeds)
    ]
    print_coverage(runs, {(a, b): true[a] - true[b] for a, b in pairs})


def car_log(seeds: int) -> None:
    """MountainCar with learned features, from a log with no probabilities."""
    edges = {"push": 0.0, "tweaked": -0.0002}
    policies = {name: gl.BatchPolicy(push(edge)) for name, edge in edges.items()}
    true = {name: car_value(push(edge)) for name, edge in edges.items()}
    true["logged"] = car_value(push(0.0), 0.3)
    pairs, runs = [("push", "tweaked"), ("push", "logged")], []
    for seed in range(seeds):
        log = gl.collect(MAIN[0].env, mostly(push(0.0), 3, 0.3), n_steps=CAR_STEPS, seed=seed)
        log = dataclasses.replace(log, behavior_prob=None)
        runs.append(measures(gl.compare_policies(log, policies, gamma=GAMMA), pairs))
    print_coverage(runs, {(a, b): true[a] - true[b] for a, b in pairs})


def copies(seeds: int) -> None:
    """Five policies of one value. Copies share their draws; relabelled ones cannot."""
    env, five = "FrozenLake-v1", range(5)
    orders = [np.roll(np.arange(4), shift) for shift in range(4)] + [np.arange(4)[::-1]]
    kinds = {
        "copies": {str(k): "random" for k in five},
        "relabelled": {str(k): lambda _, k=k: orders[k][np.random.randint(4)] for k in five},  # noqa: NPY002
    }
    for kind, policies in kinds.items():
        runs = [gl.compare_policies(env, policies, n_steps=1000, seed=s) for s in range(seeds)]
        winners = np.mean([found.winner is not None for found in runs])
        gaps = np.mean([any(d["real"] for d in found.to_dict()["differences"]) for found in runs])
        print(f"{kind}: a winner in {winners:.1%} of runs, and any real gap in {gaps:.1%}")


def time_both_ways(log: Any, policies: dict[str, Any], options: dict[str, Any]) -> Any:
    began = time.process_time()
    gl.compare_policies(log, policies, **options)
    middle = time.process_time()
    for policy in policies.values():
        gl.evaluate_transitions(log, policy=policy, **options)
    return middle - began, time.process_time() - middle


def speed(_: int) -> None:
    """Ten policies on one log, in CPU time. The comparison also fits the logging policy."""
    best, clinicians = (sepsis.targets()[name] for name in ("best common action", "clinicians"))
    tables = {f"{w:.1f}": w * best + (1 - w) * clinicians for w in np.linspace(0.1, 1, 10)}
    rules = {f"{edge:.4f}": gl.BatchPolicy(push(edge)) for edge in np.linspace(-0.002, 0, 10)}
    car = gl.collect(MAIN[0].env, mostly(push(0.0), 3, 0.3), n_steps=CAR_STEPS, seed=0)
    patients = sepsis.log(0, probabilities=False)
    with tempfile.TemporaryDirectory() as folder:
        patients.save(file := f"{folder}/log.csv")
        cases = {
            "ICU-Sepsis from a CSV file": (file, tables, {"gamma": 1}),
            "ICU-Sepsis in memory": (patients, tables, {"gamma": 1}),
            "MountainCar, tiles": (car, rules, {"features": "tile"}),
            "MountainCar, learned features": (car, rules, {}),
        }
        for case, (log, policies, options) in cases.items():
            # The best of three rounds, since the machine has slow spells.
            rounds = [time_both_ways(log, policies, options) for _ in range(3)]
            together, apart = np.min(rounds, axis=0)
            print(f"{case}: {together:.2f} s against {apart:.2f} s, ratio {together / apart:.2f}")


def main() -> None:
    studies = {study.__name__: study for study in (sepsis_log, car_env, car_log, copies, speed)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--studies", nargs="+", choices=studies, default=list(studies))
    parser.add_argument("--seeds", type=int, default=200)
    args = parser.parse_args()
    warnings.simplefilter("ignore", gl.EvaluationWarning)
    for name in args.studies:
        print(f"\n{studies[name].__doc__}")
        studies[name](args.seeds)


if __name__ == "__main__":
    main()
