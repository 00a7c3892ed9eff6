"""Time gtd_lpd beside its rivals, in one run. Name parts to run only those."""

import argparse
import json
import multiprocessing
import resource
import subprocess
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from contextlib import nullcontext
from functools import partial
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, lgmres, splu
from threadpoolctl import threadpool_limits

import gtd_lpd as gl
from gtd_lpd.mspbe.solver import kernels
from gtd_lpd.mspbe.solver.metric import Metric
from gtd_lpd_envs import reference_policy

RNG = np.random.default_rng(0)
SPAWN = multiprocessing.get_context("spawn")
TIME_LIMIT = 60  # seconds
TOLS = [digit * 10.0**-power for power in range(2, 7) for digit in (5, 3, 2, 1)]
EXACT_TOL = 1e-7
# Env, gamma, tilings and tiles a side. LPD's constants were tuned on all but the last two.
SOLVER_PROBLEMS = [
    ("MountainCar-v0", 0.99, 16, 28),
    ("MountainCar-v0", 0.99, 16, 17),
    ("CartPole-v1", 0.95, 16, 7),
    ("Acrobot-v1", 0.99, 16, 5),
    ("MountainCar-v0", 0.999, 8, 40),
    ("CartPole-v1", 0.99, 8, 10),
    ("Pendulum-v1", 0.95, 16, 8),
    ("Pendulum-v1", 0.99, 8, 20),
    ("Acrobot-v1", 0.9, 4, 6),
]


def timed(run: Callable[[], Any], repeats: int) -> tuple[float, Any]:
    """Return the median time of `run`, and its result."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = run()
        times.append(time.perf_counter() - start)
    return float(np.median(times)), result


def direct_solve(A: Any, b: Any) -> Any:
    symmetric = {"diag_pivot_thresh": 0.0, "options": {"SymmetricMode": True}}
    return splu(sp.csc_array(A), permc_spec="MMD_AT_PLUS_A", **symmetric).solve(b)


def push(obs: Any) -> int:
    return int(RNG.integers(3)) if RNG.random() < 0.1 else (2 if obs[1] >= 0 else 0)


def push_batch(obs: Any) -> Any:
    random = RNG.random(len(obs)) < 0.1
    return np.where(random, RNG.integers(3, size=len(obs)), 2 * (obs[:, 1] >= 0))


def by_hand(n_steps: int, gamma: float = 0.99) -> float:
    """The rival: a Gymnasium loop, vectorised tiles, sparse products and splu."""
    env, steps = gym.make("MountainCar-v0"), []
    obs, _ = env.reset(seed=0)
    for _ in range(n_steps):
        after, reward, terminated, truncated, _ = env.step(push(obs))
        steps.append((obs, reward, after, terminated))
        obs = env.reset()[0] if terminated or truncated else after
    before, rewards, after, terminated = map(np.array, zip(*steps, strict=True))
    low, high = env.observation_space.low, env.observation_space.high
    shifts = np.arange(8)[:, None] * [1, 3] % 8 / 8

    def tiles(points: Any) -> Any:
        cells = ((points - low) / (high - low) * 9)[:, None] + shifts
        columns = cells[..., 0].astype(int) * 10 + cells[..., 1].astype(int) + 100 * np.arange(8)
        starts = np.arange(0, columns.size + 1, 8)
        return sp.csr_array((np.ones(columns.size), columns.ravel(), starts), (len(points), 800))

    now = tiles(before)
    A = now.T @ (now - sp.diags_array(gamma * ~terminated) @ tiles(after))
    weights = direct_solve(A + 1e-3 * sp.eye_array(800), now.T @ rewards)
    return float((tiles(before[np.append(True, terminated[:-1])]) @ weights).mean())


def end_to_end() -> None:
    """MountainCar, 200,000 steps, 8 tilings of 10 x 10."""
    n_steps = 200_000
    evaluate = partial(gl.evaluate_policy, n_steps=n_steps, seed=0, features="tile", progress=False)

    def ours(policy: Any, **options: Any) -> float:
        return evaluate("MountainCar-v0", policy, **options).start_value

    runs = {
        "hand-written script": (partial(by_hand, n_steps), 1),
        "policy function": (partial(ours, push), 3),
        "BatchPolicy": (partial(ours, gl.BatchPolicy(push_batch)), 3),
        "BatchPolicy, with luck left in": (
            partial(ours, gl.BatchPolicy(push_batch), variance_reduction=False),
            3,
        ),
    }
    # In turns, so that a slow spell of the machine falls on all of them.
    rounds = np.median([[timed(*run) for run in runs.values()] for _ in range(5)], axis=0)
    print("| run | time | speed-up | start value |\n|---|---|---|---|")
    for name, (seconds, value) in zip(runs, rounds, strict=True):
        print(f"| {name} | {seconds:.2f} s | {rounds[0, 0] / seconds:.1f} | {value:.1f} |")


def _lpd(A: Any, b: Any, C: Any, tol: float) -> Any:
    return gl.solve_mspbe(A, b, C, tol=tol).weights


def _jacobi_lgmres(A: Any, b: Any, C: Any, tol: float) -> Any:
    return lgmres(A, b, M=sp.diags_array(1 / A.diagonal()), rtol=tol)[0]


def _swept_lgmres(A: Any, b: Any, C: Any, tol: float) -> Any:
    """Give lgmres the change of variables that LPD runs under."""
    # Imported here, because the other checkout's process also imports this file.
    from gtd_lpd.mspbe.solver.preconditioning import preconditioned

    posed = preconditioned(A, Metric.of(C, whiten_up_to=0), b)
    M = LinearOperator(A.shape, lambda x: posed.pair(x, None), dtype=float)
    return posed.weights(lgmres(M, posed.c, rtol=tol)[0])


def _cpu_time(solve: Callable[..., Any], *arguments: Any) -> tuple[float, Any]:
    # These solvers' BLAS calls are short, and a second thread only slows the rivals down.
    with threadpool_limits(1):
        start = time.process_time()
        weights = solve(*arguments)
        return time.process_time() - start, weights


def _time_splu(A: Any, b: Any) -> str:
    with SPAWN.Pool(1) as pool:
        job = pool.apply_async(_cpu_time, (direct_solve, A, b))
        try:
            return f"{job.get(TIME_LIMIT + 5)[0]:.2f} s"
        except multiprocessing.TimeoutError:
            return f"over {TIME_LIMIT} s"


def _race(solvers: dict[str, Any], env: str, gamma: float, n_tilings: int, n_tiles: int) -> None:
    data = gl.collect(env, reference_policy(env), seed=0, progress=False)
    features = gl.TileCoder(n_tilings, n_tiles).fit(data.obs)
    m = gl.build_moments(data, features, gamma=gamma)
    prior = sp.eye_array(len(m.b)) * 0.1 / m.n  # a tenth of a pseudo-visit a tile
    A, b, C = sp.csr_array(m.A + prior), m.b, sp.csr_array(m.C + prior)
    exact = _cpu_time(_jacobi_lgmres, A, b, C, EXACT_TOL)[1]
    assert np.linalg.norm(A @ exact - b) <= EXACT_TOL * np.linalg.norm(b)
    phi = features.transform(data.obs[::10])

    def enough(weights: Any) -> bool:
        return np.sqrt(np.mean((phi @ (weights - exact)) ** 2)) < 0.01 * (phi @ exact).std()

    # A tol means something else to each solver, so each gets the loosest that is enough.
    calls = [
        next(partial(solve, A, b, C, tol) for tol in TOLS if enough(solve(A, b, C, tol)[1]))
        for solve in solvers.values()
    ]
    # In turns, so that a slow spell of the machine falls on all of them.
    times = np.median([[call()[0] for call in calls] for _ in range(5)], axis=0)
    cells = [f"{times[0]:.3f} s", *(f"{own / times[0]:.2f}" for own in times[1:])]
    print(
        f"| {env} | {gamma} | {n_tilings} x {n_tiles} | {len(b):,} | {' | '.join(cells)} "
        f"| {_time_splu(A, b)} |",
        flush=True,
    )


def _process_in(checkout: str) -> Any:
    """Start a process that imports gtd_lpd from there."""
    sys.path.insert(0, checkout)
    try:
        return SPAWN.Pool(1)
    finally:
        del sys.path[0]


def solver(beside: str | None = None) -> None:
    """CPU time of a plain call that brings the values within 1 % of their deviation."""
    print("The C extension is", "built." if kernels.compiled else "NOT built.")
    print("Times without a unit are relative to that of Jacobi lgmres.\n")
    named = {"Jacobi lgmres": _jacobi_lgmres, "LPD": _lpd, "swept lgmres": _swept_lgmres}
    solvers: dict[str, Any] = {name: partial(_cpu_time, solve) for name, solve in named.items()}
    with _process_in(beside) if beside else nullcontext() as other:
        if other:
            solvers[f"LPD in {beside}"] = lambda *call: other.apply(_cpu_time, (_lpd, *call))
        print(
            f"| problem | gamma | tilings x tiles a side | features | {' | '.join(solvers)} ",
            end="",
        )
        print("| splu |\n" + "|---" * (5 + len(solvers)) + "|")
        for problem in SOLVER_PROBLEMS:
            _race(solvers, *problem)


def _measured_run(env: str, n_steps: int, features: Any) -> tuple[float, float, int]:
    run = partial(gl.evaluate_policy, env, reference_policy(env), seed=0, progress=False)
    seconds, result = timed(partial(run, n_steps=n_steps, features=features), 1)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return seconds, peak / (2**20 if sys.platform == "darwin" else 2**10), len(result.weights)


def scaling() -> None:
    """Time and peak memory, each run in a process of its own."""
    print("| env | features | steps | weights | time | peak memory |\n" + "|---" * 6 + "|")
    runs = [("MountainCar-v0", n, name) for name in ("tile", "auto") for n in (10**6, 10**7)]
    for env, n_steps, features in [*runs, ("Acrobot-v1", 1_200_000, gl.TileCoder(16, 7))]:
        with ProcessPoolExecutor(1, mp_context=SPAWN) as pool:
            seconds, peak, size = pool.submit(_measured_run, env, n_steps, features).result()
        name = features if isinstance(features, str) else features.fit(np.eye(6)).describe()
        row = f"| {env} | {name} | {n_steps:,} | {size:,} | {seconds:.1f} s | {peak:,.0f} MB |"
        print(row, flush=True)


def _bare_loop(env_id: str, n_steps: int) -> None:
    env = gym.make(env_id)
    env.reset(seed=0)
    for _ in range(n_steps):
        if any(env.step(1)[2:4]):
            env.reset()


def workers() -> None:
    """An env with no batched version, on one worker and on two, their start-up included."""
    env, n_steps = "FrozenLake8x8-v1", 3_000_000
    run = partial(gl.evaluate_policy, env, reference_policy(env), n_steps=n_steps, seed=0)
    (one, first), (two, second) = (timed(partial(run, n_jobs=n, progress=False), 1) for n in (1, 2))
    same = "identical" if np.array_equal(first.weights, second.weights) else "DIFFERENT"
    print(f"{env}, {n_steps:,} steps; the weights are {same}\n")
    print("| run | one process | two | speed-up |\n|---|---|---|---|")
    print(f"| evaluate_policy | {one:.1f} s | {two:.1f} s | {one / two:.2f} |")
    # What the machine itself can give: bare loops that share nothing, in running processes.
    with SPAWN.Pool(2) as pool:
        pool.starmap(_bare_loop, [(env, 100_000)] * 2)
        one, two = (
            timed(partial(pool.starmap, _bare_loop, [(env, 600_000 // n)] * n), 1)[0]
            for n in (1, 2)
        )
    print(f"| bare env loop, 600,000 steps | {one:.1f} s | {two:.1f} s | {one / two:.2f} |")


def start_up() -> None:
    """The command's help, and the solver's import."""
    heavy = "[m for m in ('sklearn', 'gymnasium', 'matplotlib') if m in sys.modules]"
    for module in ("gtd_lpd.cli", "gtd_lpd.saddle"):
        command = [sys.executable, "-c", f"import sys, json, {module}; print(json.dumps({heavy}))"]
        seconds, output = timed(partial(subprocess.check_output, command), 3)
        print(f"import {module}: {seconds:.2f} s; heavy imports: {json.loads(output) or 'none'}")


def main() -> None:
    parts = {part.__name__: part for part in (end_to_end, solver, scaling, workers, start_up)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="part", help=", ".join(parts))
    parser.add_argument(
        "--beside", metavar="DIR", help="another checkout, built in place, to time in `solver`"
    )
    args = parser.parse_args()
    names = args.parts or parts
    if args.beside and not Path(args.beside, "gtd_lpd").is_dir():
        parser.error(f"{args.beside} is not a checkout: it has no gtd_lpd folder")
    if unknown := set(names) - set(parts):
        parser.error(f"unknown parts {sorted(unknown)}; choose from {', '.join(parts)}")
    for name in names:
        print(f"\n## {name}: {parts[name].__doc__}\n", flush=True)
        if name == "solver":
            solver(args.beside)
        else:
            parts[name]()


if __name__ == "__main__":
    main()
