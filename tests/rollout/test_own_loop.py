"""A run gives what the user's own loop would."""

import itertools
import random
from collections import deque
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.wrappers import TimeLimit

from gtd_lpd.policies.seeding import Streams
from gtd_lpd.rollout import BatchPolicy, Rollout, StochasticPolicy, collect
from tests.rollout.common import assert_same, lean, pid, run
from tests.toy_envs import AUTORESET_MODES, Chain, Clock, Countdown, Loop, vectorize

LAST = None


def plain_loop(env, policy, n_steps, seed):
    rows = []
    obs, _ = env.reset(seed=Streams(seed).integer("reset"))
    while len(rows) < n_steps:
        getattr(policy, "reset", lambda: None)()
        ended = False
        while not ended:
            action = policy(obs)
            after, reward, terminated, truncated, _ = env.step(action)
            rows.append((obs, action, reward, after, terminated, truncated))
            obs, ended = after, terminated or truncated
        obs, _ = env.reset()
    return [np.array(column[:n_steps]) for column in zip(*rows, strict=True)]


class Resetting:
    def reset(self):
        self.t = 0

    def __call__(self, obs):
        self.t += 1
        return lean(obs) if self.t < 30 else 0


class Slotted:
    __slots__ = ("last",)

    def __call__(self, obs):
        action, self.last = getattr(self, "last", 0), lean(obs)
        return action


def in_a_global():
    global LAST
    LAST = 0

    def policy(obs):
        global LAST
        action, LAST = LAST, lean(obs)
        return action

    return policy


def in_a_class():
    class Shared:
        def __call__(self, obs):
            action, Shared.last = getattr(Shared, "last", 0), lean(obs)
            return action

    return Shared()


def in_an_array():
    mean = np.zeros(1)

    def policy(obs):
        mean[0] += 0.5 * (lean(obs) - mean[0])
        return int(mean[0] > 0.5)

    return policy


def in_a_deque():
    recent = deque([0, 0], maxlen=2)
    return lambda obs: recent.append(lean(obs)) or recent[0]


def in_an_iterator():
    plan = itertools.cycle([0, 1, 1])
    return lambda obs: next(plan)


def used_once():
    calls = 0

    def policy(obs):
        nonlocal calls
        calls += 1
        return lean(obs) ^ (3_500 < calls < 3_506)

    return policy


class CoolingDown:
    """Idle nearly always, so that its state seldom differs from its first."""

    def __init__(self):
        self.left = 0

    def __call__(self, obs):
        if int(obs[0] * 1e6) % 499 == 0:
            self.left = 2
        return self.spend() if self.left else lean(obs)

    def spend(self):
        self.left -= 1
        return 0


def through_an_alias():
    state = {"last": [0]}

    def policy(obs):
        last = state["last"]
        action = last[0] if int(obs[0] * 1e6) % 199 == 0 else lean(obs)
        last[0] = action
        return action

    return policy


WITH_MEMORY = [
    CoolingDown,
    through_an_alias,
    pid,
    Resetting,
    Slotted,
    in_a_global,
    in_a_class,
    in_an_array,
    in_a_deque,
    in_an_iterator,
    used_once,
]


def assert_like_a_plain_loop(data, env, policy, seed):
    names = ("obs", "actions", "rewards", "next_obs", "terminated", "truncated")
    for name, column in zip(names, plain_loop(env, policy, len(data), seed), strict=True):
        np.testing.assert_array_equal(getattr(data, name), column, err_msg=name)


@pytest.mark.parametrize(("seed", "make"), list(enumerate(WITH_MEMORY)))
def test_a_policy_with_memory_by_id(seed, make):
    data, stepping = run("CartPole-v1", make(), n_steps=4_000, seed=seed)
    assert stepping.startswith("one episode at a time, as the policy")
    assert_like_a_plain_loop(data, gym.make("CartPole-v1"), make(), seed)


@pytest.mark.parametrize("form", ["object", "factory", *AUTORESET_MODES])
@pytest.mark.parametrize(("seed", "make"), list(enumerate([lambda: lean, *WITH_MEMORY[:-1]])))
def test_every_kind_of_env(seed, make, form):
    cartpole = partial(gym.make, "CartPole-v1", max_episode_steps=40)
    env = {"object": cartpole(), "factory": cartpole}.get(form) or vectorize([cartpole], form)
    data = collect(env, make(), n_steps=150, seed=seed)
    assert_like_a_plain_loop(data, cartpole(), make(), seed)


@pytest.mark.parametrize("mode", AUTORESET_MODES)
@pytest.mark.parametrize("make", [Resetting, in_a_deque, in_an_iterator])
def test_a_wide_vector_env_runs_one_episode_at_a_time_and_says_so(make, mode):
    env = vectorize([partial(gym.make, "CartPole-v1")] * 3, mode)
    with (
        pytest.warns(UserWarning, match="only the first of env's 3"),
        Rollout(env, make(), n_steps=300, seed=0) as rollout,
    ):
        data = rollout.head(300)
    assert len(rollout.notes) == 1
    assert_like_a_plain_loop(data, gym.make("CartPole-v1"), make(), 0)


def test_a_controller_balances_for_ever():
    data = collect("CartPole-v1", pid(), n_steps=4_000, seed=0)
    assert data.first.sum() == 8


def test_wrapped_functions_may_have_memory_or_a_reset():
    def stochastic(f):
        return StochasticPolicy(lambda obs: np.eye(2)[f(obs)])

    class Rows(Resetting):
        def __call__(self, obs):
            return np.eye(2)[super().__call__(obs)]

    for policy, plain in [
        (stochastic(pid()), pid()),
        (StochasticPolicy(Rows()), Resetting()),
        (Resetting().__call__, Resetting()),
    ]:
        data = collect("CartPole-v1", policy, n_steps=4_000, seed=0)
        assert_like_a_plain_loop(data, gym.make("CartPole-v1"), plain, 0)


def test_a_batch_policy_with_memory_is_found_out_before_the_run():
    f, asked = pid(), []
    policy = BatchPolicy(lambda obs: [asked.append(row) or f(row) for row in obs])
    data, stepping = run("CartPole-v1", policy, n_steps=4_000, seed=0)
    assert "may have memory" in stepping
    plain = pid()
    for row in asked[:-4_000]:  # the replay, which it remembers
        plain(row)
    assert_like_a_plain_loop(data, gym.make("CartPole-v1"), plain, 0)


def test_memory_that_a_batch_breaks():
    last = []

    def policy(obs):
        change = obs - last.pop() if last else obs
        last.append(obs)
        return (obs[:, 2] + 20 * change[:, 2] > 0).astype(int)

    assert "memory" in run("CartPole-v1", BatchPolicy(policy), n_steps=4_000, seed=0)[1]


def test_a_random_policy_with_rare_memory():
    def sticky():
        rng, last = np.random.default_rng(), [0]

        def policy(obs):
            last[0] = last[0] if rng.random() < 0.005 else lean(obs)
            return last[0]

        return policy

    data, stepping = run("CartPole-v1", sticky(), n_steps=4_000, seed=0)
    assert "memory" in stepping
    assert_same(data, collect(gym.make("CartPole-v1"), sticky(), n_steps=4_000, seed=0))


def test_draws_are_no_memory():
    rng, env = np.random.default_rng(), gym.make("CartPole-v1")
    for policy in (
        lambda obs: np.random.default_rng().integers(2),
        lambda obs: rng.integers(2) if random.random() < 0.003 else random.randrange(2),
        lambda obs: env.action_space.sample(),
    ):
        assert run("CartPole-v1", policy, n_steps=4_000, seed=0)[1] == "batched"


def test_a_policy_that_is_stepped_singly_is_called_once_a_step():
    seen = []
    data = collect("CartPole-v1", lambda obs: seen.append(obs) or lean(obs), n_steps=4_000, seed=0)
    np.testing.assert_array_equal(seen, data.obs)


def test_a_write_that_the_code_does_not_show_is_caught_by_the_replay():
    total = np.zeros(4)
    policy = lambda obs: int(np.subtract(obs, total, total)[2] > 0)  # noqa: E731
    assert "may have memory" in run("CartPole-v1", policy, n_steps=4_000, seed=0)[1]


def test_a_counter_in_an_endless_env_is_not_taken_for_memory():
    calls = []
    assert len(collect(Clock(), lambda obs: calls.append(0) or 0, n_steps=50_001)) == 50_001


def test_a_shard_does_not_cut_a_plan_short():
    plan = itertools.cycle([0, 1, 2])
    data = collect(TimeLimit(Chain(), 3), lambda obs: next(plan), n_steps=10_010, seed=0)
    assert data.interrupted.sum() == 1
    assert (data.rewards == 1).all()


def test_a_policy_with_memory_in_an_endless_env_is_told_of_the_cuts():
    plan = itertools.cycle([0, 1])
    with pytest.warns(UserWarning, match="reset every 50,000 steps.*give it a reset method"):
        collect(Clock(), lambda obs: next(plan), n_steps=50_001)


def test_a_reset_that_needs_arguments_is_named():
    class Awkward:
        def reset(self, batch_size): ...

        def __call__(self, obs):
            return 0

    with pytest.warns(UserWarning, match="reset that needs arguments"):
        collect(Loop, Awkward(), n_steps=3)


class Masked:
    def predict(self, obs, deterministic=True, action_masks=None):
        return (3 if action_masks is None else np.argmax(action_masks)), None


@pytest.mark.filterwarnings("ignore:.*fork")
@pytest.mark.parametrize("kind", [None, gym.vector.SyncVectorEnv, gym.vector.AsyncVectorEnv])
def test_masks_reach_a_model_that_takes_them(kind):
    if kind is gym.vector.AsyncVectorEnv and not hasattr(gym.Env, "has_wrapper_attr"):
        pytest.skip("needs Gymnasium 1.1")
    make = lambda: TimeLimit(Chain(), 9)  # noqa: E731
    env = partial(vectorize, [make] * 2, kind=kind) if kind else make
    assert (collect(env, Masked(), n_steps=50, seed=0).rewards == 1).all()


def test_masks_in_the_info():
    data = collect(max(i for i in gym.registry if i.startswith("Taxi")), Masked(), n_steps=300)
    assert (data.obs != data.next_obs).all()  # Taxi masks the actions that change nothing


def test_a_predict_that_takes_only_batches():
    class Model:
        def predict(self, x):
            assert x.ndim == 2
            return (x[:, 2] + x[:, 3] > 0).astype(int)

    data = collect(gym.make("CartPole-v1"), Model(), n_steps=100, seed=0)
    assert_like_a_plain_loop(data, gym.make("CartPole-v1"), lean, 0)
    assert_same(*(collect("CartPole-v1", f, n_steps=4_000, seed=0) for f in (Model(), lean)))


def test_a_run_of_any_length_starts_at_once():
    with Rollout(lambda: TimeLimit(Countdown(), 50), "random", n_steps=10**12) as rollout:
        assert len(rollout.head(1)) == 10_000
        assert rollout.remaining == 10**12 - 10_000
        rollout.map_rest(len)
    with pytest.raises(ValueError, match="over the limit"):
        collect(Loop, "random", n_steps=10**12)
