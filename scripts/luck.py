"""Measure what taking the luck out of a mean gains, and whether its intervals still hold.

    python -m scripts.luck gain|coverage|precision|time --agents FOLDER --zoo FOLDER [CASE ...]

A gain is the squared width of the plain t-interval over ours, with each further reset as a step.
"""

import argparse
import math
import time
import warnings
from contextlib import ExitStack, nullcontext
from pathlib import Path
from unittest.mock import patch

import numpy as np
from scipy import stats

import gtd_lpd as gl
from gtd_lpd.estimators.luck import critics, measure
from gtd_lpd.evaluate import evaluate
from gtd_lpd.rollout.run import RunOptions
from gtd_lpd.rollout.series import Series
from gtd_lpd.rollout.workers import Workers
from gtd_lpd.running.goal import Goal
from gtd_lpd.running.referee import Referee
from scripts.zoo import cached, load_actor, load_agent

STEPS = 100_000
TRUE_EPISODES = {"MountainCar-v0": 400_000, "Pendulum-v1": 100_000, "Acrobot-v1": 30_000}
TRUE_EPISODES["MountainCarContinuous-v0"] = 200_000
SLOW_TRUE_EPISODES = 3000
ABLATIONS = {
    "ours": nullcontext,
    "without the solve": lambda: patch.object(critics, "_last_layer", lambda net, *_: net[-1]),
    "without V": lambda: patch.object(measure.Critics, "of", lambda *_, **__: measure.Critics()),
}


def cases(agents, zoo):
    """Return each case's env and policy, and the score that it is about."""

    def own(env):
        return load_agent(agents, env)

    def other(name):
        return load_actor(zoo / f"{name}.npz")

    def erring(act, count):
        return gl.StochasticPolicy(
            lambda obs: 0.2 / count + 0.8 * np.eye(count)[act(obs)], batch=True
        )

    def noisy(act):
        rng = np.random.default_rng()  # which a run seeds
        return gl.BatchPolicy(lambda x: (act(x) + rng.normal(0, 0.6, (len(x), 1))).clip(-2, 2))

    def push(obs):
        return np.sign(obs[:, 1:])

    car, pendulum, lander, acrobot = "MountainCar-v0", "Pendulum-v1", "LunarLander-v3", "Acrobot-v1"
    return {
        "MountainCar": (car, gl.BatchPolicy(own(car)), "return"),
        "Pendulum": (pendulum, gl.BatchPolicy(own(pendulum)), "return"),
        "MountainCar-random": (car, erring(own(car), 3), "return"),
        "Pendulum-noise": (pendulum, noisy(own(pendulum)), "return"),
        "LunarLander": (lander, own(lander), "discounted_return"),
        "Acrobot": (acrobot, gl.BatchPolicy(own(acrobot)), "return"),
        "Hopper": ("Hopper-v5", own("Hopper-v5"), "return"),
        # These played no part in tuning.
        "Pendulum-PPO": (pendulum, gl.BatchPolicy(other("ppo-Pendulum-v1")), "return"),
        "Pendulum-TRPO-noise": (pendulum, noisy(other("trpo-Pendulum-v1")), "return"),
        "MountainCarContinuous": ("MountainCarContinuous-v0", gl.BatchPolicy(push), "return"),
        "LunarLander-TRPO": (lander, other("trpo-LunarLander-v2"), "discounted_return"),
        "Acrobot-PPO-random": (acrobot, erring(other("ppo-Acrobot-v1"), 3), "return"),
        "Hopper-A2C": ("Hopper-v5", other("a2c-Hopper-v3"), "return"),
    }


def scored(env, policy, score, seed, n_episodes=None):
    """Return what `evaluate_policy` would, but for its own value function, which no score uses."""
    asked = {"metrics": None, "precision": None, "variance_reduction": "auto", "score": score}
    goal = Goal.of({}, n_steps=None, n_episodes=n_episodes, **asked)
    with ExitStack() as stack:
        run, key = RunOptions.checked(STEPS, seed, 1, False, True), ("", 0)
        series = Series(env, {key: policy}, run, goal.scoring, stack, n_episodes=n_episodes)
        caps = (n_episodes, math.inf) if n_episodes else (math.inf, STEPS)
        series.play([key], *caps, lambda steps: None)
        attempt = Referee(series, {"": [key]}, goal, evaluate, Workers(1)).judge([""], 0.95)[""]
    if attempt.error:
        raise attempt.error
    return attempt.value.result


def student(outcomes):
    return stats.t.interval(0.95, len(outcomes) - 1, outcomes.mean(), stats.sem(outcomes))


def gain_of(result, score):
    ratio = np.ptp(student(result.episodes[score])) / np.ptp(result.scores[score].interval)
    return ratio**2 / (1 + result.settings["extra_resets"] / result.n_transitions)


def truth(name, case, cache):
    """Return the plain mean of many other episodes, its standard error, and their deviation."""
    env, policy, score = case

    def run():
        count = TRUE_EPISODES.get(env, SLOW_TRUE_EPISODES)
        count //= 8 if isinstance(policy, gl.StochasticPolicy) else 1  # its gains are smaller
        found = gl.evaluate_policy(env, policy, n_episodes=count, features=None, seed=10**6)
        return {"outcomes": found.episodes[score]}

    outcomes = cached(cache, f"luck-{name}", run)["outcomes"]
    return outcomes.mean(), stats.sem(outcomes), outcomes.std()


def print_gain(name, case, args):
    cells = []
    for label, ablation in ABLATIONS.items():
        if label == "ours" or not args.ours:
            with ablation():
                runs = [scored(*case, seed) for seed in args.seeds]
            gains = [gain_of(result, case[2]) for result in runs]
            cells.append(f"{stats.gmean(gains):.3g}")
            if label == "ours":
                resets = np.median([result.settings["extra_resets"] for result in runs])
                cells += [f"{min(gains):.2g} to {max(gains):.2g}", f"{resets:,.0f}"]
    print(f"| {name} | {' | '.join(cells)} |", flush=True)


def print_row(label, runs, score, true):
    (value, doubt, _), estimates = true, [result.scores[score] for result in runs]
    ours = np.mean([low <= value <= high for low, high in (each.interval for each in estimates)])
    plain = [student(result.episodes[score]) for result in runs]
    theirs = np.mean([low <= value <= high for low, high in plain])
    errors = np.array([each.value for each in estimates]) - value
    plain_errors = np.mean(plain, axis=1) - value
    print(
        f"| {label} | {ours:.0%} | {theirs:.0%} "
        f"| {stats.gmean([gain_of(result, score) for result in runs]):.2g} "
        f"| {np.mean(plain_errors**2) / np.mean(errors**2):.2g} "
        f"| {errors.mean():+.2g} ± {math.hypot(stats.sem(errors), doubt):.2g} |",
        flush=True,
    )


def print_coverage(name, case, args):
    """Print our coverage and the t-interval's, the gain by width and by error, and the bias."""
    true = truth(name, case, args.cache)
    for count in args.episodes:
        runs = [scored(*case, seed, count) for seed in args.seeds]
        print_row(f"{name} | {count}", runs, case[2], true)


def print_precision(name, case, args):
    """Ask for what a plain mean of about 150 episodes would give."""
    (env, policy, score), true = case, truth(name, case, args.cache)
    precision = 1.96 * true[2] / math.sqrt(150)
    for features in (None, "auto"):
        # The last fit is skipped, as in `scored`.
        with patch.object(
            Referee,
            "judge",
            lambda r, names, level, _=None, judge=Referee.judge: judge(r, names, level),
        ):
            options = {"precision": precision, "score": score, "features": features}
            runs = [gl.evaluate_policy(env, policy, seed=seed, **options) for seed in args.seeds]
        count = np.median([result.n_episodes for result in runs])
        print_row(f"{name} | {features} | {count:.0f}", runs, score, true)


def print_time(name, case, args):
    """Print the default call's time with the correction and without, and its gain."""
    times, gains = {"auto": [], False: []}, []
    for seed in args.seeds:
        for choice, taken in times.items():
            began = time.perf_counter()
            result = gl.evaluate_policy(*case[:2], seed=seed, variance_reduction=choice)
            taken.append(time.perf_counter() - began)
            gains += [gain_of(result, case[2])] * bool(choice)
    ours, plain = map(np.median, times.values())
    print(f"| {name} | {ours:.1f} s | {ours / plain:.2f} | {stats.gmean(gains):.3g} |", flush=True)


def main():
    studies = {"gain": print_gain, "coverage": print_coverage}
    studies |= {"precision": print_precision, "time": print_time}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=studies)
    parser.add_argument("cases", nargs="*")
    parser.add_argument("--agents", type=Path, required=True)
    parser.add_argument("--zoo", type=Path, required=True)
    parser.add_argument("--cache", type=Path, help="a folder to keep the true values in")
    parser.add_argument(
        "--seeds", type=lambda text: range(*map(int, text.split(":"))), default="10"
    )
    parser.add_argument("--episodes", type=int, nargs="+", default=[30, 100, 400])
    parser.add_argument("--ours", action="store_true", help="leave out the ablations")
    args = parser.parse_intermixed_args()
    warnings.simplefilter("ignore")
    known = cases(args.agents, args.zoo)
    for name in args.cases or known:
        studies[args.study](name, known[name], args)


if __name__ == "__main__":
    main()
