"""Print the off-policy tables: ICU-Sepsis, its measured form, and continuous actions.

Name parts to run only those. The continuous part needs --agents, and takes d3rlpy as a rival.
"""

import argparse
import resource
import time
import warnings
from typing import Any

import control
import controllers
import numpy as np
import sepsis
import zoo
from scipy.stats import spearmanr

import gtd_lpd as gl

FQE_UPDATES = 50_000
CONTINUOUS_ENVS = [
    "Pendulum-v1",
    "Hopper-v5",
    "HalfCheetah-v5",
    "Swimmer-v5",
    *controllers.CONTINUOUS,
]


def evaluate(data: gl.Transitions, policy: Any, gamma: float) -> tuple[gl.Evaluation, bool, float]:
    """Return the result, whether it warned of coverage, and the seconds it took."""
    start = time.perf_counter()
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = gl.evaluate_transitions(data, policy=policy, gamma=gamma, progress=False)
    warned = any("coverage" in str(warning.message) for warning in caught)
    return result, warned, time.perf_counter() - start


def table(*header: str) -> None:
    print("\n| " + " | ".join(header) + " |\n" + "|---" * len(header) + "|")


def row(*cells: Any) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def tabular(args: argparse.Namespace) -> None:
    table("target", "probabilities", "true", "RMSE", "covered", "median width", "widest", "warned")
    found: dict[tuple[str, bool], list[Any]] = {}
    for seed in range(args.seed, args.seed + args.logs):
        for logged in (True, False):
            data = sepsis.log(seed, probabilities=logged)
            for name, policy in sepsis.targets().items():
                result, warned, _ = evaluate(data, policy, 1.0)
                outcome = (result.start_value, *result.start_interval, warned)
                found.setdefault((name, logged), []).append(outcome)
    for (name, logged), outcomes in found.items():
        truth = sepsis.true_value(sepsis.targets()[name])
        value, low, high, warned = np.array(outcomes).T
        row(
            name,
            "logged" if logged else "none",
            f"{truth:.4f}",
            f"{np.sqrt(np.mean((value - truth) ** 2)):.4f}",
            f"{np.mean((low <= truth) & (truth <= high)):.0%}",
            f"{np.median(high - low):.3f}",
            f"{np.max(high - low):.3f}",
            f"{np.mean(warned):.0%}",
        )


def measured(args: argparse.Namespace) -> None:
    table("target", "true", "estimate", "interval", "warned", "time")
    data = sepsis.measured(sepsis.log(args.seed, probabilities=False), args.seed)
    for name, policy in sepsis.targets().items():
        result, warned, seconds = evaluate(data, sepsis.on_measurements(policy), 1.0)
        values = (f"{value:.3f}" for value in (sepsis.true_value(policy), result.start_value))
        interval = "{:.3f} to {:.3f}".format(*result.start_interval)
        row(name, *values, interval, "yes" if warned else "no", f"{seconds:.0f} s")
    print(f"\nPeak memory: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024:.0f} MB.")


def fitted_q_evaluation(data: gl.Transitions, policy: Any) -> float:
    """Return the start value by d3rlpy's FQE, with its defaults, on scaled data."""
    import d3rlpy
    import torch

    mean, deviation, pay = data.obs.mean(axis=0), data.obs.std(axis=0), data.rewards.std()
    bound = np.abs(data.actions).max(axis=0)
    dataset = d3rlpy.dataset.MDPDataset(
        ((data.obs - mean) / deviation).astype(np.float32),
        (data.actions / bound).astype(np.float32),
        data.rewards / pay,
        data.terminated,
        data.truncated & ~data.terminated,
        action_space=d3rlpy.ActionSpace.CONTINUOUS,
    )
    actor = d3rlpy.algos.BCConfig().create()
    actor.build_with_dataset(dataset)
    actor.impl.inner_predict_best_action = lambda x: torch.as_tensor(
        policy(x.numpy() * deviation + mean) / bound, dtype=torch.float32
    )
    fqe = d3rlpy.ope.FQE(algo=actor, config=d3rlpy.ope.FQEConfig(gamma=control.GAMMA))
    quiet = {"logger_adapter": d3rlpy.logging.NoopAdapterFactory(), "show_progress": False}
    fqe.fit(dataset, n_steps=FQE_UPDATES, n_steps_per_epoch=FQE_UPDATES, **quiet)
    starts = ((data.obs[data.first] - mean) / deviation).astype(np.float32)
    return float(pay * fqe.predict_value(starts, actor.predict(starts)).mean())


def continuous(args: argparse.Namespace) -> None:
    for env in args.envs:
        data, policies, truth = control.problem(env, args)
        table(env, "true", "estimate", "interval", "warned", "time", "d3rlpy", "its time")
        values = []
        for (name, policy), true in zip(policies.items(), truth, strict=True):
            result, warned, seconds = evaluate(data, policy, control.GAMMA)
            values.append(result.start_value)
            rival = ["", ""]
            if name in args.d3rlpy:
                start, value = time.perf_counter(), fitted_q_evaluation(data, policy)
                rival = [f"{value:.0f}", f"{time.perf_counter() - start:.0f} s"]
            interval = "{:.1f} to {:.1f}".format(*result.start_interval)
            cells = (f"{true:.1f}", f"{values[-1]:.1f}", interval, "yes" if warned else "no")
            row(name, *cells, f"{seconds:.0f} s", *rival)
        error = np.abs(values - truth).mean() / np.ptp(truth)
        print(f"\nError {error:.3f}; rank correlation {spearmanr(values, truth)[0]:.2f}.")


PARTS = {"tabular": tabular, "measured": measured, "continuous": continuous}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(PARTS), metavar="|".join(PARTS))
    parser.add_argument("--logs", type=int, default=100, help="of ICU-Sepsis")
    parser.add_argument("--envs", nargs="+", default=CONTINUOUS_ENVS)
    parser.add_argument("--d3rlpy", nargs="+", default=[], metavar="TARGET", help="such as x1")
    zoo.add_arguments(parser)
    args = parser.parse_args()
    for part in args.parts:
        PARTS[part](args)


if __name__ == "__main__":
    main()
