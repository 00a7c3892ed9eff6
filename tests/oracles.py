"""The mathematics written the slow, obvious way, and small data to try it on."""

import warnings
from bisect import bisect
from contextlib import contextmanager
from itertools import accumulate

import numpy as np
import scipy.sparse as sp

import gtd_lpd as gl
from gtd_lpd.data import Layout


def dense(matrix):
    return matrix.toarray() if sp.issparse(matrix) else np.asarray(matrix)


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


@contextmanager
def ignoring(text):
    """Let through the warnings that a test's small data is bound to raise."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", f".*({text})", gl.EvaluationWarning)
        yield


def moments_by_loop(data, features, gamma, decay=0.0, ratios=None):
    phi, ahead = dense(features(data.obs)), dense(features(data.next_obs))
    n, d = phi.shape
    traces, differences, trace = np.zeros((n, d)), np.zeros((n, d)), np.zeros(d)
    for t in range(n):
        traces[t] = trace = (1.0 if ratios is None else ratios[t]) * (
            gamma * decay * trace + phi[t]
        )
        differences[t] = phi[t] - (0.0 if data.terminated[t] else gamma) * ahead[t]
        if data.terminated[t] or data.truncated[t]:
            trace = np.zeros(d)
    return traces.T @ differences / n, traces.T @ data.rewards / n, phi.T @ phi / n


def minimiser(A, b, C, rho=0.0):
    """The closed form, from the normal equations' least-squares form."""
    values, vectors = np.linalg.eigh(dense(C))
    kept = values > 1e-11 * values[-1]
    root = (vectors[:, kept] / np.sqrt(values[kept])).T
    stacked = np.vstack([root @ dense(A), np.sqrt(rho) * np.eye(len(b))])
    return np.linalg.lstsq(stacked, np.append(root @ b, np.zeros(len(b))), rcond=1e-11)[0]


def backward_induction(env, policy, gamma, horizon):
    """Q as (t, state, action), from the env's own table."""
    q = np.zeros((horizon + 1, *policy.shape))
    for t in reversed(range(horizon)):
        later = (policy * q[t + 1]).sum(axis=1)
        for s, a in np.ndindex(policy.shape):
            outcomes = env.unwrapped.P[s][a]
            q[t, s, a] = sum(p * (r + gamma * later[to] * (not end)) for p, to, r, end in outcomes)
    return q[:-1]


def random_chain(seed, n=600, n_states=12):
    """Episodes of a random Markov chain, which end by termination and by time limits."""
    rng = np.random.default_rng(seed)
    moves, pay = rng.dirichlet(np.full(n_states, 0.4), n_states), rng.normal(1, 1, n_states)
    terminated, truncated = rng.random(n) < 0.04, rng.random(n) < 0.04
    obs, next_obs, state = np.zeros(n, int), np.zeros(n, int), 0
    for t in range(n):
        obs[t], next_obs[t] = state, rng.choice(n_states, p=moves[state])
        state = rng.integers(n_states) if terminated[t] or truncated[t] else next_obs[t]
    return gl.Transitions(
        obs=obs,
        actions=rng.integers(2, size=n),
        rewards=pay[obs] + rng.normal(0, 0.1, n),
        next_obs=next_obs,
        terminated=terminated,
        truncated=truncated & ~terminated,
    )


def from_table(env, policy, n, seed=0):
    """A log drawn from a toy-text env's own table, which is far quicker than stepping the env."""
    rng, toy, limit = np.random.default_rng(seed), env.unwrapped, env.spec.max_episode_steps
    moves = {s: [(a, *move) for a in row for move in row[a]] for s, row in toy.P.items()}
    edges = {s: [*accumulate(policy[s, a] * p for a, p, *_ in moves[s])] for s in moves}
    starts = iter(rng.choice(len(policy), n + 1, p=toy.initial_state_distrib).tolist())
    rows, state, age = [], next(starts), 1
    for draw in rng.random(n).tolist():
        action, _, after, reward, ended = moves[state][bisect(edges[state], draw)]
        rows.append((state, action, reward, after, ended, age == limit and not ended))
        state, age = (next(starts), 1) if ended or age == limit else (after, age + 1)
    names = ("obs", "actions", "rewards", "next_obs", "terminated", "truncated")
    steps = dict(zip(names, map(np.array, zip(*rows, strict=True)), strict=True))
    return gl.Transitions(
        **steps,
        behavior_prob=policy[steps["obs"], steps["actions"]],
        layout=Layout.from_space(env.observation_space),
        action_layout=Layout.from_space(env.action_space),
    )


def changed(data, **columns):
    """The same transitions with some columns replaced."""
    names = ("obs", "actions", "rewards", "next_obs", "terminated", "truncated", "behavior_prob")
    if "obs" not in columns:
        columns["layout"] = data.layout
    return gl.Transitions(**{name: getattr(data, name) for name in names} | columns)


def linear_system(size, seed, episodes=300, length=60, gamma=0.9):
    """Steps of x' = F x + noise with the reward w'x - x'Qx, and their exact value function."""
    from scipy.linalg import solve_discrete_lyapunov

    rng = np.random.default_rng(seed)
    F = 0.6 * np.eye(size) + 0.25 * np.linalg.qr(rng.normal(size=(size, size)))[0]
    w, Q = rng.normal(size=size) / size**0.5, np.diag(rng.random(size)) / size**0.5
    x = np.zeros((episodes, length + 1, size))
    x[:, 0] = rng.normal(0, 0.4, (episodes, size))
    for t in range(length):
        x[:, t + 1] = x[:, t] @ F.T + rng.normal(0, 0.3, (episodes, size))
    obs, n = x[:, :-1].reshape(-1, size), episodes * length
    data = gl.Transitions(
        obs=obs,
        actions=np.zeros(n, int),
        rewards=obs @ w - np.sum(obs @ Q * obs, axis=1),
        next_obs=x[:, 1:].reshape(-1, size),
        terminated=np.zeros(n, bool),
        truncated=np.arange(n) % length == length - 1,
    )
    P = solve_discrete_lyapunov(gamma**0.5 * F.T, Q)
    slope = np.linalg.solve(np.eye(size) - gamma * F.T, w)
    offset = gamma * 0.3**2 * np.trace(P) / (1 - gamma)
    return data, lambda points: points @ slope - np.sum(points @ P * points, axis=1) - offset


def steered(seed, size=1, episodes=150, length=40, noise=0.5, actions=None):
    """Steps of x' = 0.8 x + 0.3 mean(a) + noise that pay x. By default a is Gaussian."""
    rng = np.random.default_rng(seed)
    draw = actions or (lambda rng, shape: rng.normal(0, noise, (*shape, size)))
    a, x = draw(rng, (episodes, length)), rng.normal(0, 0.1, (episodes, length + 1))
    x[:, 0] *= 3
    for t in range(length):
        x[:, t + 1] += 0.8 * x[:, t] + 0.3 * a[:, t].reshape(episodes, -1).mean(axis=1)
    n = episodes * length
    return gl.Transitions(
        obs=x[:, :-1].reshape(n, 1),
        actions=a.reshape(n, *a.shape[2:]),
        rewards=x[:, :-1].ravel(),
        next_obs=x[:, 1:].reshape(n, 1),
        terminated=np.zeros(n, bool),
        truncated=np.arange(n) % length == length - 1,
    )


def steered_value(x, push, gamma=0.9):
    """The value in `steered` of a policy whose mean action is always `push`."""
    return (x + 0.3 * push * gamma / (1 - gamma)) / (1 - 0.8 * gamma)
