"""Fit MountainCar with default, tile and PCA features in each mode; print error and time.

Error is the RMSE over the deviation of the true values. The solver's own error is the same
measure against the direct solve of the same problem. SC-SC needs a penalty, which biases it.
"""

import argparse
import time
import warnings

import numpy as np
from accuracy import MAIN, fresh_states, true_values

import gtd_lpd as gl


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--n-steps", type=int, default=100_000)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--rho", type=float, default=1e-6, help="for the runs with a penalty")
    args = parser.parse_args()
    warnings.simplefilter("ignore", gl.EvaluationWarning)

    case = MAIN[0]
    data = gl.collect(case.env, case.policy, n_steps=args.n_steps, seed=args.seed)
    states = fresh_states(case, args.seed)
    truth = true_values(case, states, args.seed)
    runs = [("auto", 0.0, ["auto", "direct", "smoothing"]), ("auto", args.rho, ["sc-sc"])]
    for features in ("tile", "pca"):
        runs.append((features, 0.0, ["direct", "smoothing"]))
        runs.append((features, args.rho, ["sc-sc", "direct", "smoothing"]))

    print(
        "| features | rho | mode | error | solver's own | iterations | time |\n" + "|---" * 7 + "|"
    )
    for features, rho, modes in runs:
        options = {"gamma": case.gamma, "features": features, "rho": rho}
        # With a penalty, the direct solve of the learned features would take minutes.
        closest = {"tol": 1e-5} if features == "auto" and rho else {"solver": "lstd"}
        exact = gl.evaluate_transitions(data, **closest, **options).value(states)
        for mode in modes:
            start = time.perf_counter()
            result = gl.evaluate_transitions(data, mode=mode, **options)
            seconds = time.perf_counter() - start
            error, own = (
                np.sqrt(np.mean((result.value(states) - other) ** 2)) / truth.std()
                for other in (truth, exact)
            )
            print(
                f"| {features} | {rho:g} | {result.mode} | {error:.3f} | {own:.0e} "
                f"| {result.n_iter:,} | {seconds:.1f} s |",
                flush=True,
            )


if __name__ == "__main__":
    main()
