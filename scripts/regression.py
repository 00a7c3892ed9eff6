"""Record what a spread of seeded calls gives, and compare two such records.

To check that a change moves no value, record before it and after it, on one machine:

    python -m scripts.regression record before.json [PATTERN]
    python -m scripts.regression compare before.json after.json

The calls take every route and kind of features, with horizons, streaming, images and workers.
"""

import argparse
import json
import re
import tempfile
import time
import warnings
from dataclasses import replace
from functools import cache
from pathlib import Path

import gymnasium as gym
import numpy as np
from sklearn.preprocessing import PolynomialFeatures

import gtd_lpd as gl
from gtd_lpd.features import MultiScaleTiles
from gtd_lpd_envs import reference_policy
from scripts.pixel_envs import drawn

CAR, LAKE, PENDULUM = "MountainCar-v0", "FrozenLake-v1", "Pendulum-v1"
ROUNDING = 1e-9  # relative


def push(obs):
    return 2 if obs[1] >= 0 else 0


def noisy_push(obs):
    return 0.1 + 0.7 * np.eye(3)[2 * (obs[:, 1] >= 0)]


def damp(obs):
    return np.clip(-0.3 * obs[:, 2:], -2, 2)


class Counting:
    """A policy with memory and no reset method."""

    calls = 0

    def __call__(self, obs):
        self.calls += 1
        return 1 if self.calls % 7 == 0 else push(obs)


@cache
def log(env, n_steps, probabilities=True):
    policy = gl.StochasticPolicy(noisy_push, batch=True) if env == CAR else "random"
    data = gl.collect(env, policy, n_steps=n_steps, seed=0)
    return data if probabilities else replace(data, behavior_prob=None)


@cache
def log_file(env, n_steps):
    path = Path(tempfile.mkdtemp()) / "log.parquet"
    log(env, n_steps).save(path)
    return path


def one_step(doses=False):
    rng = np.random.default_rng(0)
    obs = rng.normal(size=(2000, 4))
    action = obs[:, 0] + rng.logistic(size=2000)
    action = action if doses else 1 * (action > 0)
    reward = obs[:, 0] + action * (1 + obs[:, 1]) + rng.normal(size=2000)
    return {"obs": obs, "action": action, "reward": reward, "advice": 1 * (obs[:, 1] > -1)}


def four_visits():
    rng, n = np.random.default_rng(0), 2400
    obs, action = rng.integers(3, size=n), rng.integers(2, size=n)
    last = np.arange(n) % 4 == 3
    reward = 0.1 * obs + 0.2 * action + 0.1 * rng.normal(size=n)
    ends = {"terminated": last, "truncated": np.zeros(n, bool), "next_obs": np.roll(obs, -1)}
    return gl.Transitions(obs=obs, actions=action, rewards=reward, **ends)


def run(env, policy, n_steps, **options):
    return lambda: gl.evaluate_policy(env, policy, n_steps=n_steps, seed=0, **options)


def fit(make, *arguments, **options):
    return lambda: gl.evaluate_transitions(make(*arguments), **options)


def pixels(n_steps, **options):
    return lambda: run(*drawn(CAR, push), n_steps, **options)()


def compare(source, policies, **options):
    return lambda: gl.compare_policies(source(), policies, seed=0, **options)


def calls():
    down, pair = (lambda state: 1), {"push": push, "early": lambda obs: 2 * int(obs[1] > -0.001)}
    ways = {"down": down, "up": lambda state: 3}
    treat = gl.BatchPolicy(lambda obs: 1 * (obs[:, 1] > -1))
    table = {"one_step": True, "columns": {"obs": "obs"}}
    return {
        "own learned": run(CAR, push, 20_000),
        "own learned noisy": run("CartPole-v1", "random", 6000),
        "own learned endless": run(PENDULUM, reference_policy(PENDULUM), 8000, gamma=0.95),
        "own learned few episodes": run(CAR, push, 2000),
        "own learned horizon": run(CAR, push, 8000, horizon=60),
        "own learned streamed": run(CAR, push, 400_000),
        "own table": run(LAKE, "random", 10_000),
        "own table few episodes": run(LAKE, "random", 150),
        "own table horizon": run(LAKE, "random", 10_000, horizon=12, gamma=1.0),
        "own table horizon streamed": fit(log, LAKE, 300_000, horizon=12),
        "own table workers": run(LAKE, "random", 60_000, n_jobs=2),
        "own table tuples": run("Blackjack-v1", "random", 5000, gamma=1.0),
        "own tiles": run(CAR, push, 20_000, features="tile"),
        "own tiles object": lambda: run(gym.make(CAR), push, 5000, features="tile")(),
        "own tiles vector": lambda: run(gym.make_vec(CAR, 4), push, 5000, features="tile")(),
        "own tiles memory": lambda: run(CAR, Counting(), 5000, features="tile")(),
        "own tiles sc-sc": run(CAR, push, 10_000, features="tile", rho=1e-3, mode="sc-sc"),
        "own tiles l1": run(CAR, push, 10_000, features=gl.TileCoder(4, 6), l1=1e-4),
        "own tiles lstd": run(CAR, push, 10_000, features="tile", solver="lstd"),
        "own tiles horizon": run(CAR, push, 10_000, features="tile", horizon=50),
        "own tiles knots": run(CAR, push, 5000, features="tile", horizon=50, trace_decay=0.5),
        "own tiles streamed": run(CAR, push, 600_000, features="tile"),
        "own tiles streamed workers": run(CAR, push, 600_000, features="tile", n_jobs=2),
        "own tiles streamed traces": run(CAR, push, 300_000, features="tile", trace_decay=0.5),
        "own tiles streamed file": fit(log_file, CAR, 400_000, features="tile"),
        "own multiscale": run(CAR, push, 10_000, features=MultiScaleTiles(8, 300)),
        "own pca": run(CAR, push, 10_000, features="pca"),
        "own polynomial": run(CAR, push, 5000, features=PolynomialFeatures(3, include_bias=False)),
        "own clock": fit(four_visits, gamma=1.0),
        "own images": pixels(4000),
        "own images horizon": pixels(2000, horizon=40),
        "own images pca": pixels(1500, features="pca"),
        "target table ratios": fit(log, LAKE, 20_000, policy=down),
        "target table q": fit(log, LAKE, 20_000, False, policy=down),
        "target table horizon": fit(log, LAKE, 20_000, policy=down, horizon=10),
        "target table horizon q": fit(log, LAKE, 20_000, False, policy=down, horizon=10),
        "target table streamed": fit(log_file, LAKE, 300_000, policy=down),
        "target table streamed horizon": fit(log, LAKE, 300_000, policy=down, horizon=10),
        "target table behavior": run(LAKE, down, 10_000, behavior_policy="random"),
        "target clock": fit(four_visits, policy=down, gamma=1.0),
        "target tiles ratios": fit(log, CAR, 10_000, policy=push, features="tile"),
        "target tiles q": fit(log, CAR, 10_000, False, policy=push, features="tile"),
        "target direct ratios": fit(log, CAR, 6000, policy=push, off_policy="direct"),
        "target direct q": fit(log, CAR, 6000, False, policy=push, off_policy="direct"),
        "target direct horizon": fit(log, CAR, 3000, policy=push, off_policy="direct", horizon=30),
        "target direct one step": fit(one_step, policy=treat, **table),
        "target direct column": fit(one_step, policy=gl.ColumnPolicy("advice"), **table),
        "target direct dose": fit(one_step, True, policy=lambda obs: 0.5 * obs[1], **table),
        "target simulator": fit(log, CAR, 10_000, policy=push),
        "target simulator horizon": fit(log, CAR, 5000, False, policy=push, horizon=40),
        "target simulator continuous": fit(log, PENDULUM, 6000, policy=gl.BatchPolicy(damp)),
        "compare env": compare(lambda: CAR, pair, n_steps=8000, features="tile"),
        "compare env horizon": compare(lambda: LAKE, ways, n_steps=4000, horizon=10),
        "compare env workers": compare(lambda: LAKE, ways, n_steps=8000, n_jobs=2),
        "compare env learned": compare(
            lambda: PENDULUM, {"a": "random", "b": gl.BatchPolicy(damp)}, n_steps=3000
        ),
        "compare log table": compare(lambda: log(LAKE, 20_000), ways),
        "compare log direct": compare(one_step, {"treat": treat}, **table),
    }


def describe(result):
    """Return a result's numbers by name, its noise, and its words."""
    if isinstance(result, gl.Comparison):
        a, b = result.ranking[:2]
        gap = result.difference(a, b)
        numbers = {"gap": [gap.value, *gap.interval], "robustness": [result.robustness(a, b)]}
        numbers |= {name: [r.start_value, *r.start_interval] for name, r in result.results.items()}
        return {"numbers": numbers, "noise": np.ptp(gap.interval) / 2, "text": str(result)}
    numbers = {name: [each.value, *each.interval] for name, each in result.estimates.items()}
    numbers["values"] = result._samples.values[:50].tolist()
    numbers["held out"] = [result.holdout_error or 0.0]
    numbers["returns"] = [result.monte_carlo_return or 0.0, result.mean_episode_return or 0.0]
    return {"numbers": numbers, "noise": result.noise, "text": str(result)}


def record(path, pattern):
    found = {}
    for name, call in calls().items():
        if re.search(pattern, name):
            began = time.process_time()
            with warnings.catch_warnings(action="ignore"):
                try:
                    found[name] = describe(call())
                except Exception as error:
                    found[name] = {"numbers": {}, "noise": 0.0, "text": repr(error)}
                    print(f"{name}: {error!r}")
            found[name]["seconds"] = time.process_time() - began
            Path(path).write_text(json.dumps(found))


def report(before, after, words):
    old, new = (json.loads(Path(path).read_text()) for path in (before, after))
    names, same = [name for name in old if name in new], 0
    for name in names:
        a, b, moved = old[name], new[name], []
        for key in a["numbers"] | b["numbers"]:
            x, y = (np.array(each["numbers"].get(key, [np.nan])) for each in (a, b))
            if x.shape != y.shape:
                moved.append(f"{key} is missing")
            elif not np.allclose(x, y, rtol=ROUNDING, atol=ROUNDING):
                moved.append(f"{key} by {np.abs(x - y)[x != y].max():.2g}")
        same += not moved
        if moved:
            print(f"{name} (noise {a['noise']:.2g}): {', '.join(moved)}")
        if words and a["text"] != b["text"]:
            print(f"{name} was worded\n{a['text']}\nand is now\n{b['text']}")
    seconds = [sum(each[name]["seconds"] for name in names) for each in (old, new)]
    print(f"{same} of {len(names)} calls give the same numbers;", end=" ")
    print("CPU time went from {:.0f} s to {:.0f} s".format(*seconds))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("action", choices=["record", "compare"])
    parser.add_argument("first", help="the file to record to, or the earlier record")
    parser.add_argument("second", nargs="?", default="", help="a pattern, or the later record")
    parser.add_argument("--words", action="store_true", help="also compare the summaries")
    args = parser.parse_args()
    if args.action == "record":
        record(args.first, args.second)
    else:
        report(args.first, args.second, args.words)


if __name__ == "__main__":
    main()
