"""Real models, against their own libraries' evaluators."""

import gymnasium as gym
import numpy as np
import pytest

from gtd_lpd.data import Layout
from gtd_lpd.policies.action_space import ActionSpace
from gtd_lpd.policies.asking import sample_actions
from gtd_lpd.rollout import action_probabilities, collect
from tests.rollout.common import run
from tests.toy_envs import registered

sb3 = pytest.importorskip("stable_baselines3")
contrib = pytest.importorskip("sb3_contrib")
torch = pytest.importorskip("torch")

from sb3_contrib.common.maskable.evaluation import evaluate_policy as evaluate_masked  # noqa: E402
from sb3_contrib.common.wrappers import ActionMasker  # noqa: E402
from stable_baselines3.common.evaluation import evaluate_policy  # noqa: E402
from stable_baselines3.common.monitor import Monitor  # noqa: E402
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize  # noqa: E402

SMALL = {"seed": 0, "device": "cpu", "n_steps": 32, "batch_size": 32, "n_epochs": 1}


class FixedStart(gym.Wrapper):
    """Every episode is the same one, so that two evaluators must agree exactly."""

    def reset(self, *, seed=None, options=None):
        return self.env.reset(seed=5)


def fixed(env_id):
    return Monitor(FixedStart(gym.make(env_id, max_episode_steps=30)))


def returns(data):
    return np.add.reduceat(data.rewards, data.first.nonzero()[0])[:-1]


def taxi():
    return ActionMasker(fixed(registered("Taxi")), lambda env: mask(env.unwrapped))


def mask(base):
    return base.action_mask(base.s)


@pytest.mark.parametrize("make", [taxi, lambda: DummyVecEnv([taxi] * 2)])
def test_maskable_ppo(make):
    model = contrib.MaskablePPO("MlpPolicy", taxi(), **SMALL)
    expected, _ = evaluate_masked(model, taxi(), 1)
    np.testing.assert_allclose(returns(collect(make, model, n_steps=70)), expected)
    data = collect(make, model, n_steps=70, deterministic=False)
    assert (data.obs != data.next_obs).all()  # Taxi masks the actions that change nothing
    with pytest.warns(UserWarning, match="action_masks"):
        action_probabilities(model, data.obs, data.layout)


def test_maskable_ppo_without_masks_is_named():
    model = contrib.MaskablePPO("MlpPolicy", "CartPole-v1", **SMALL)
    with pytest.warns(UserWarning, match="no action_masks method"):
        collect("CartPole-v1", model, n_steps=5)


@pytest.mark.parametrize("lanes", [1, 2])
def test_recurrent_ppo(lanes):
    model = contrib.RecurrentPPO("MlpLstmPolicy", "Pendulum-v1", **SMALL)
    with torch.no_grad():  # so that its memory shows in the return
        model.policy.action_net.weight *= 300
    expected, _ = evaluate_policy(model, fixed("Pendulum-v1"), 1)
    data = collect(DummyVecEnv([lambda: fixed("Pendulum-v1")] * lanes), model, n_steps=121)
    np.testing.assert_allclose(returns(data), expected, rtol=1e-5)


def test_vec_normalize(tmp_path):
    env = VecNormalize(DummyVecEnv([lambda: fixed("Pendulum-v1")]))
    model = sb3.PPO("MlpPolicy", env, **SMALL).learn(64)
    env.training = False
    expected, _ = evaluate_policy(model, env, 1)
    np.testing.assert_allclose(returns(collect(env, model, n_steps=61)), expected, rtol=1e-5)
    model.save(tmp_path / "model")
    for each in (model, sb3.PPO.load(tmp_path / "model", device="cpu")):
        with pytest.warns(UserWarning, match="trained under VecNormalize"):
            collect("Pendulum-v1", each, n_steps=5)


def test_a_plainly_trained_model_gets_no_warning_and_is_batched_in_a_function():
    dqn = sb3.DQN("MlpPolicy", "CartPole-v1", buffer_size=50, device="cpu").learn(20)
    collect("CartPole-v1", dqn, n_steps=5)
    model = sb3.PPO("MlpPolicy", "CartPole-v1", **SMALL).learn(32)
    collect("CartPole-v1", model, n_steps=5)
    assert run("CartPole-v1", lambda obs: model.predict(obs)[0], n_steps=4_000)[1] == "batched"


def test_rewards_changed_outside_the_monitor_are_named():
    with pytest.warns(UserWarning, match="rewards that ClipReward gives"):
        collect(gym.wrappers.ClipReward(fixed("Pendulum-v1"), -1, 1), "random", n_steps=5)


def test_a_torch_module_with_a_hidden_state():
    class Network(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.register_buffer("mean", torch.zeros(()))

        def forward(self, obs):
            return int(self.mean.mul_(0.5).add_(float(obs[3])) > 0)

    assert "may have memory" in run("CartPole-v1", Network(), n_steps=4_000, seed=0)[1]


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize(("env_id", "name"), [("Pendulum-v1", "SAC"), ("CartPole-v1", "DQN")])
def test_d3rlpy(env_id, name):
    d3rlpy = pytest.importorskip("d3rlpy")
    model = getattr(d3rlpy.algos, f"{name}Config")().create()
    model.build_with_env(gym.make(env_id))
    expected = d3rlpy.metrics.evaluate_qlearning_with_environment(model, fixed(env_id), 1)
    data = collect(fixed(env_id), model, n_steps=61)
    np.testing.assert_allclose(returns(data), expected, rtol=1e-5)

    logged = data.obs, Layout.infer(data.obs), ActionSpace.of(Layout.infer(data.actions.ravel()))
    np.testing.assert_allclose(sample_actions(model, *logged), data.actions.ravel(), atol=1e-5)
    first, same, other = (
        sample_actions(model, *logged, deterministic=False, seed=seed) for seed in (0, 0, 1)
    )
    assert (first == same).all() and (first != other).any() == (name == "SAC")
