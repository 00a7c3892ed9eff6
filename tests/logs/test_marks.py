"""Faults of recording are named in any units, and clean data are left in peace."""

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest

import gtd_lpd as gl
from gtd_lpd.logs.marks import HELD_FLAG, PADDING, RESET_OBS, RESET_ROWS, find_marks

FIELDS = ("obs", "actions", "next_obs", "rewards", "terminated", "truncated")


def vector_log(name, mode, n=1500, **options):
    """Every step of a vector env, as a plain loop would record it."""
    env = gym.vector.SyncVectorEnv([lambda: gym.make(name, **options)], autoreset_mode=mode)
    env.action_space.seed(0)
    obs, rows = env.reset(seed=0)[0], []
    for _ in range(n):
        after, *rest, _ = env.step(action := env.action_space.sample())
        rows.append([np.array(x[0]) for x in (obs, action, after, *rest)])
        obs = after
    return dict(zip(FIELDS, map(np.array, zip(*rows, strict=True)), strict=True))


def columns(obs, next_obs, terminated=False, truncated=False, rewards=1.0):
    n = len(obs)
    scalars = {"rewards": rewards, "terminated": terminated, "truncated": truncated, "actions": 0}
    return {"obs": obs, "next_obs": next_obs} | {k: np.full(n, v) for k, v in scalars.items()}


def goal(next_known, noise=0.0):
    """Episodes of 100 steps that reach a goal at step 60, and stay there."""
    t = np.tile(np.arange(100), 20)
    obs = np.minimum(t, 60) + noise * np.random.default_rng(0).normal(size=len(t))
    after = np.where(t >= 60, obs, np.roll(obs, -1))
    if next_known:
        obs, after = np.minimum(t, 61), np.minimum(t + 1, 61)
    return columns(obs, after, t >= 60, t == 99, t >= 60)


def unfilled(n):
    log = vector_log("CartPole-v1", "SameStep", n)
    return {k: np.concatenate([v, np.zeros_like(v)]) for k, v in log.items()}


def unfilled_envs():
    """Each env has filled 200 of its 400 rows, which is just one episode."""
    log, t = collected("Pendulum-v1"), np.arange(2500) % 400
    log["obs"][t >= 200] = log["next_obs"][t >= 200] = 0
    return log | {"interrupted": t == 399}


def pieces(states, length, rewards=0.0):
    cut = np.arange(len(states) - 1) % length == length - 1
    return columns(states[:-1], states[1:], truncated=cut, rewards=rewards)


def walk(seed, n=3000):
    return np.random.default_rng(seed).normal(size=(n, 2)).cumsum(axis=0)


def corridor(seed, length, final, start=None):
    """Walks to the right from a random start. `final` stands in next_obs at the end."""
    rng = np.random.default_rng(seed)
    starts = rng.integers(length, size=300) if start is None else np.full(300, start)
    obs = np.concatenate([np.arange(first, length) for first in starts])
    last = obs == length - 1
    return columns(obs, np.where(last, final, obs + 1), last, rewards=last)


def collected(name, policy="random", **options):
    data = gl.collect(gym.make(name, **options), policy, n_steps=2500, seed=0)
    return {field: getattr(data, field) for field in (*FIELDS, "interrupted")}


def patients():
    states = (np.random.default_rng(0).random((100, 7)) < 0.1).cumsum(axis=1)
    last = np.arange(600) % 6 == 5
    log = columns(states[:, :-1].ravel(), states[:, 1:].ravel(), truncated=last)
    return log | {"interrupted": last}


def coin(seed, chance, states=1):
    rng = np.random.default_rng(seed)
    obs = rng.integers(states, size=2001)
    return columns(obs[:-1], obs[1:], rng.random(2000) < chance)


FAULTY = {
    "reset rows, CartPole": (RESET_ROWS, lambda: vector_log("CartPole-v1", "NextStep")),
    "reset rows, FrozenLake": (RESET_ROWS, lambda: vector_log("FrozenLake-v1", "NextStep")),
    **{
        f"{mode}, {name}": (mark, lambda n=name, m=mode: vector_log(n, m, max_episode_steps=40))
        for name in ("Pendulum-v1", "MountainCar-v0", "Acrobot-v1", "CliffWalking-v1")
        for mark, mode in ((RESET_ROWS, "NextStep"), (RESET_OBS, "SameStep"))
        if (name, mode) != ("CliffWalking-v1", "SameStep")  # Its cliff leads to the start too.
    },
    "held flag": (HELD_FLAG, lambda: goal(next_known=True)),
    "held flag, no next_obs": (HELD_FLAG, lambda: goal(next_known=False)),
    "held flag, jitter": (HELD_FLAG, lambda: goal(next_known=False, noise=0.1)),
    "unfilled buffer": (PADDING, lambda: unfilled(301)),
    "unfilled envs": (PADDING, unfilled_envs),
    "unfilled after an end": (PADDING, lambda: unfilled(300)),
}
CLEAN = {
    **{
        name: lambda name=name: collected(name, max_episode_steps=30)
        for name in [
            "CartPole-v1",
            "Pendulum-v1",
            "MountainCar-v0",
            "FrozenLake-v1",
            "Blackjack-v1",
        ]
    },
    "two steps": lambda: collected("FrozenLake-v1", max_episode_steps=2),
    "cliff": lambda: collected("CliffWalking-v1", max_episode_steps=3),
    "stuck at the start": lambda: collected("FrozenLake-v1", lambda obs: 0, is_slippery=False),
    "harmless reset obs": lambda: vector_log("CartPole-v1", "SameStep"),
    "harmless reset state": lambda: vector_log("FrozenLake-v1", "SameStep"),
    "continuing walk": lambda: pieces(walk(0), 20),
    "continuing noise": lambda: pieces(np.diff(walk(1), axis=0), 5),
    "continuing chain": lambda: pieces(np.random.default_rng(0).integers(30, size=3000), 10),
    "continuing cycle": lambda: pieces(np.arange(3000) % 5, 50),
    "days with an hour": lambda: pieces(np.c_[walk(2), np.arange(3000) % 24], 24),
    "absorbing state": lambda: pieces(np.minimum(np.arange(3000), 7), 100),
    "patients who stay as they are": patients,
    "bandit": lambda: coin(0, 1.0, states=3),
    "mostly one step": lambda: coin(0, 0.9),
    "mostly one step, two states": lambda: coin(0, 0.8, states=2),
    **{
        f"corridor {length} {final} {start}": lambda a=(length, final, start): corridor(0, *a)
        for length in (2, 6)
        for final in (0, length - 1, length)
        for start in (0, None)
    },
}


def in_other_units(log, seed):
    rng = np.random.default_rng(seed)
    scale = 10.0 ** rng.integers(-9, 9, size=log["obs"].shape[1:]) * rng.choice([-1, 1])
    offset = scale * rng.choice([0, 1e6, -1e3])
    moved = {name: log[name].astype(float) * scale + offset for name in ("obs", "next_obs")}
    return log | moved | {"rewards": log["rewards"] * 1e-7 + 3}


@pytest.mark.parametrize("name", [*FAULTY, *CLEAN])
def test_marks_in_any_units(name):
    wanted, make = ([FAULTY[name][0]], FAULTY[name][1]) if name in FAULTY else ([], CLEAN[name])
    log = make()
    for form in log, *(in_other_units(log, seed) for seed in range(4)):
        assert find_marks(gl.Transitions(**form)) == wanted


def test_reset_rows_without_next_obs():
    log = vector_log("CartPole-v1", "NextStep")
    del log["next_obs"]
    with pytest.warns(UserWarning) as caught:
        gl.read_transitions(log)
    assert RESET_ROWS in [str(warning.message) for warning in caught]


def test_a_mark_is_told_once_and_forgotten_when_mended():
    log = vector_log("CartPole-v1", "NextStep", n=4000)
    with pytest.warns(UserWarning, match="autoreset") as caught:
        gl.evaluate_transitions(gl.Transitions(**log), gamma=0.9, features="tile")
    assert caught[0].filename == __file__
    with pytest.warns(UserWarning) as caught:
        data = gl.read_transitions(pd.DataFrame({k: list(v) for k, v in log.items()}))
        result = gl.evaluate_transitions(data, gamma=0.9, features="tile")
    assert [str(warning.message) for warning in caught].count(RESET_ROWS) == 1
    assert RESET_ROWS in str(result.to_dict())
    mended = data[~data.first | (np.arange(len(data)) == 0)]
    start = gl.evaluate_transitions(mended, gamma=0.9, features="tile").start_value
    assert start == pytest.approx(8.55, abs=0.25)
