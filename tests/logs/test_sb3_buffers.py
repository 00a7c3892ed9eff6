"""Real Stable-Baselines3 buffers, against the episode returns that its Monitor saw."""

import numpy as np
import pytest

from gtd_lpd.data import read_transitions

sb3 = pytest.importorskip("stable_baselines3")

KEYS = ("observations", "next_observations", "actions", "rewards", "dones", "timeouts")


@pytest.mark.parametrize(
    ("name", "algorithm", "n_envs"), [("CartPole-v1", "DQN", 1), ("Pendulum-v1", "SAC", 3)]
)
def test_a_replay_buffer(name, algorithm, n_envs):
    from stable_baselines3.common.env_util import make_vec_env

    env = make_vec_env(name, n_envs, seed=0)
    model = getattr(sb3, algorithm)(
        "MlpPolicy", env, buffer_size=3000, learning_starts=9999, seed=0
    )
    buffer = model.learn(1300).replay_buffer
    data = read_transitions({key: getattr(buffer, key)[: buffer.pos] for key in KEYS})
    returns = np.add.reduceat(data.rewards, np.flatnonzero(data.first))
    finished = ~data.interrupted[data.terminated | data.truncated]
    wanted = np.concatenate(env.env_method("get_episode_rewards"))
    assert returns[finished] == pytest.approx(wanted, rel=1e-5)
    with pytest.warns(UserWarning) as caught:
        read_transitions({key: getattr(buffer, key) for key in KEYS})
    assert any("unfilled end of a buffer" in str(warning.message) for warning in caught)
