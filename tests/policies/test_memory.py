"""Which policies are known to have no memory, and the replay that guards the rest."""

import itertools
import math
import random
import secrets
from collections import defaultdict
from dataclasses import dataclass
from functools import cache, partial

import gymnasium as gym
import numpy as np
import pytest
from numpy import copyto, tanh

from gtd_lpd.data import Layout
from gtd_lpd.policies.actor import Actor, BatchActor
from gtd_lpd.policies.memory import is_memoryless, order_matters
from gtd_lpd.rollout import StochasticPolicy
from gtd_lpd_envs import reference_policy
from tests.rollout.common import lean, pid, run

LAYOUT = Layout.from_space(gym.spaces.Box(-1, 1, (4,)))
OBS = np.random.default_rng(0).uniform(-1, 1, (500, 4)).astype(np.float32)
Q, W, GAINS, SEEN = np.eye(4), np.ones(4), {"angle": [1.0, 2.0]}, []
RNG, ENV, PLAN, LAST = np.random.default_rng(0), gym.make("CartPole-v1"), itertools.count(), 0


def with_scratch(obs):
    row = np.zeros(2)
    row[lean(obs)] += 1
    total = 0

    def add(value):
        nonlocal total
        total += value

    add(row[1])
    return int(total)


def recursive(obs, depth=2):
    return recursive(obs, depth - 1) if depth else 0


@dataclass(frozen=True)
class Linear:
    weights: np.ndarray

    def __call__(self, obs):
        return self.act(obs)

    def act(self, obs):
        return int(obs @ self.weights > 0)


READ_ONLY = {
    "constants": lean,
    "math": lambda obs: int(math.sin(obs[0]) > abs(tanh(obs[1]))),
    "table": lambda obs: Q[int(obs[0] > 0)].argmax(),
    "weights": lambda obs: int(obs @ W > 0),
    "containers": lambda obs: int(sum(gain * obs[2] for gain in GAINS["angle"]) > 0),
    "draws": lambda obs: RNG.integers(2) * (np.random.rand() < random.random()),  # noqa: NPY002
    "space": lambda obs: ENV.action_space.sample(),
    "partial": partial(lambda obs, w: int(obs @ w > 0), w=W),
    "scratch": with_scratch,
    "recursive": recursive,
    "object": Linear(W),
    "method": Linear(W).act,
}


def in_a_global(obs):
    global LAST
    LAST = obs


def in_a_default(obs, last={}):  # noqa: B006
    last["obs"] = obs


def in_its_attribute(obs):
    in_its_attribute.last = obs


def in_a_module(obs):
    np.last = obs


def in_place(obs):
    mean = W
    mean += obs


def in_a_slice(obs):
    W[:2] = obs[:2]


def into(obs, store):
    store[0] = obs


def by_an_import(obs):
    import tests.rollout.imported

    return tests.rollout.imported.counts(obs)


def in_an_inner_function():
    last = 0

    def policy(obs):
        def keep():
            nonlocal last
            last = obs

        keep()

    return policy


class Learner:
    def __init__(self):
        self.q = np.zeros(3)

    def __call__(self, obs):
        return self.learn(obs)

    def learn(self, obs):
        self.q[0] += 1


NOT_KNOWN = {
    **{f.__name__: f for f in (in_a_global, in_a_default, in_its_attribute, in_a_module)},
    **{f.__name__: f for f in (in_place, in_a_slice, by_an_import)},
    "nonlocal": pid(),
    "inner": in_an_inner_function(),
    "helper": lambda obs: into(obs, SEEN),
    "partial": partial(into, store=[0]),
    "append": lambda obs: SEEN.append(obs),
    "bound": lambda obs, keep=SEEN.append: keep(obs),
    "fill": lambda obs: W.fill(obs[0]),
    "out": lambda obs: np.add(W, obs, out=W),
    "copyto": lambda obs: copyto(W, obs),
    "dunder": lambda obs: SEEN.__iadd__([obs]),
    "globals": lambda obs: globals().update(LAST=obs),
    "setattr": lambda obs: setattr(lean, "last", obs),
    "reseeding": lambda obs: random.seed(int(obs[0])),
    "iterator": lambda obs: next(PLAN),
    "defaultdict": lambda obs, seen=defaultdict(int): seen[obs[0]] + len(seen),
    "cache": cache(pid()),
    "vectorize": np.vectorize(pid()),
    "ufunc": np.frompyfunc(pid(), 1, 1),
    "env": lambda obs: ENV.unwrapped.state[2] > 0,
    "object": Learner(),
    "class": lambda obs: Learner()(obs),
}


@pytest.mark.parametrize("name", READ_ONLY)
def test_code_that_only_reads_is_known_to_have_no_memory(name):
    actor = Actor(READ_ONLY[name], LAYOUT)
    assert is_memoryless(actor)
    assert not order_matters(actor, OBS)


@pytest.mark.parametrize("name", NOT_KNOWN)
def test_code_that_could_keep_something_is_not(name):
    assert not is_memoryless(Actor(NOT_KNOWN[name], LAYOUT))


def test_a_batch_policy_is_taken_at_its_word_unless_it_has_a_reset():
    actor = BatchActor(Learner(), LAYOUT)
    assert is_memoryless(actor)
    actor.reset = SEEN.clear
    assert not is_memoryless(actor)


def test_the_usual_policies_are_batched():
    def push(obs):
        return 2 if obs[1] >= 0 else 0

    soft = StochasticPolicy(lambda obs: [0.1, 0.1, 0.8] if obs[1] >= 0 else [0.8, 0.1, 0.1])
    for policy in push, soft, reference_policy("MountainCar-v0"):
        assert run("MountainCar-v0", policy, n_steps=2_000, seed=0)[1] == "batched"


def test_the_replay_finds_memory_and_draws_that_no_seed_reaches():
    plan = itertools.cycle([0, 1])
    for policy in pid(), lambda obs: next(plan), lambda obs: secrets.randbelow(2):
        assert order_matters(Actor(policy, LAYOUT), OBS * [1, 1, 0.01, 1])


def test_the_replay_passes_a_counter_and_an_error_that_does_not_depend_on_order():
    calls = []
    for policy in lambda obs: calls.append(0) or lean(obs), lambda obs: 1 // lean(obs):
        assert not order_matters(Actor(policy, LAYOUT), OBS)
    assert 0 < len(calls) < len(OBS)


@pytest.mark.filterwarnings("ignore:.*torch.jit")
@pytest.mark.parametrize("scripted", [False, True])
def test_a_torch_module_is_judged_by_its_own_code(scripted):
    torch = pytest.importorskip("torch")

    class Plain(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.layer = torch.nn.Linear(4, 4)
            self.register_buffer("state", torch.zeros(4))

        def forward(self, x):
            return torch.tanh(self.layer(x) + self.state)

    class Assigning(Plain):
        def forward(self, x):
            self.state = self.layer(x) + self.state
            return self.state

    class InPlace(Plain):
        def forward(self, x):
            return self.state.add_(x)

    for kind in Plain, Assigning, InPlace:
        net = torch.jit.script(kind()) if scripted else kind()
        assert is_memoryless(Actor(net, LAYOUT)) == (kind is Plain)
