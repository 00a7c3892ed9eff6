import json
import warnings

import gymnasium as gym
import minari
import numpy as np
import pytest
from gymnasium import spaces
from minari.data_collector import EpisodeBuffer

from gtd_lpd.data import Layout, Transitions, read_transitions


@pytest.fixture(autouse=True)
def root(tmp_path, monkeypatch):
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    return tmp_path


def dict_env():
    env = gym.make("CartPole-v1", max_episode_steps=12)
    # Not in alphabetical order, which is the order that HDF5 gives them back in.
    space = spaces.Dict([("state", env.observation_space), ("right", spaces.Discrete(2))])
    return gym.wrappers.TransformObservation(
        env, lambda obs: {"state": obs, "right": int(obs[0] > 0)}, space
    )


ENVS = {
    "box": lambda: gym.make("CartPole-v1", max_episode_steps=12),
    "box-actions": lambda: gym.make("Pendulum-v1", max_episode_steps=12),
    "discrete": lambda: gym.make("FrozenLake-v1", max_episode_steps=5),
    "tuple": lambda: gym.make("Blackjack-v1"),
    "dict": dict_env,
}
FIELDS = ("obs", "actions", "next_obs", "rewards", "terminated", "truncated")


def by_part(observations):
    """Minari keeps a list for each part of a Dict or a Tuple."""
    if isinstance(observations[0], dict):
        return {key: [obs[key] for obs in observations] for key in observations[0]}
    if isinstance(observations[0], tuple):
        return tuple(map(list, zip(*observations, strict=True)))
    return observations


def columns_of(rows):
    return dict(zip(FIELDS, map(list, zip(*rows, strict=True)), strict=True))


def record(env, data_format="hdf5"):
    """Return a recorded dataset, and the transitions that the loop saw."""
    env.action_space.seed(0)
    rows, episodes = [], []
    for seed in range(6):
        obs, done, start = env.reset(seed=seed)[0], False, len(rows)
        while not done:
            action = env.action_space.sample()
            next_obs, reward, terminated, truncated, _ = env.step(action)
            rows.append((obs, action, next_obs, reward, terminated, truncated))
            obs, done = next_obs, terminated or truncated
        steps = columns_of(rows[start:])
        episode = EpisodeBuffer(
            seed=seed,
            observations=by_part([*steps["obs"], obs]),
            actions=steps["actions"],
            rewards=steps["rewards"],
            terminations=steps["terminated"],
            truncations=steps["truncated"],
        )
        episodes.append(episode)
    # Minari asks for an author, a description and so on. Its DataCollector writes the same
    # buffers, but needs JAX.
    with warnings.catch_warnings(action="ignore"):
        dataset = minari.create_dataset_from_buffers(
            "tests/log-v0", episodes, env, data_format=data_format
        )
    return dataset, Transitions(**columns_of(rows), layout=Layout.from_space(env.observation_space))


def build(**changes):
    episode = {
        "observations": [0, 1, 2, 3],
        "actions": [0, 0, 0],
        "rewards": [1.0] * 3,
        "terminations": [False] * 3,
        "truncations": [False] * 3,
    }
    short = {name: values[:1] for name, values in episode.items()}
    short |= {"observations": [4, 5], "terminations": [True]}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return minari.create_dataset_from_buffers(
            "log-v0",
            [EpisodeBuffer(**short), EpisodeBuffer(**episode | changes)],
            observation_space=spaces.Discrete(6),
            action_space=spaces.Discrete(1),
        )


@pytest.mark.parametrize("data_format", ["hdf5", "arrow"])
@pytest.mark.parametrize("name", ENVS)
def test_a_recorded_dataset_gives_what_the_loop_saw(assert_same, name, data_format):
    dataset, seen = record(ENVS[name](), data_format)
    data = read_transitions(dataset)
    np.testing.assert_equal(data.layout.unpack(data.obs), seen.layout.unpack(seen.obs))
    if name != "dict":  # Minari may reorder the keys.
        assert_same(data, seen)
    np.testing.assert_equal(data.layout.unpack(data.next_obs), seen.layout.unpack(seen.next_obs))
    for column in "actions", "rewards", "terminated", "truncated":
        np.testing.assert_array_equal(getattr(data, column), getattr(seen, column))


def test_an_id_and_a_folder_give_the_same(root, assert_same):
    _, seen = record(ENVS["discrete"]())
    for source in "tests/log-v0", root / "tests/log-v0", str(root / "tests/log-v0/data"):
        data = read_transitions(source)
        assert_same(data, seen)
        assert data.layout.high == [15]


def test_episodes_of_one_and_three_steps_the_last_unflagged():
    data = read_transitions(build())
    assert (data.obs.tolist(), data.next_obs.tolist()) == ([4, 0, 1, 2], [5, 1, 2, 3])
    assert data.truncated.tolist() == data.interrupted.tolist() == [False, False, False, True]


def test_a_filtered_dataset_gives_only_its_episodes():
    assert len(read_transitions(build().filter_episodes(lambda episode: episode.id == 1))) == 3


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"observations": [0, 1, 2]}, "episode 1 has 3 observations and 3 of action"),
        ({"rewards": [1, 1, np.nan]}, "episode 1, step 2, column 'reward': is empty or NaN"),
    ],
)
def test_a_broken_episode_is_named(changes, message):
    with pytest.raises(ValueError, match=message):
        read_transitions(build(**changes))


def test_an_absent_dataset_is_not_fetched(root):
    with pytest.raises(FileNotFoundError, match="Nothing is downloaded"):
        read_transitions("group/absent-v0")
    with pytest.raises(ValueError, match="no Minari dataset"):
        read_transitions(root)


def test_the_env_that_a_dataset_names_is_never_made(root):
    build()
    path = root / "log-v0/data/metadata.json"
    metadata = json.loads(path.read_text())
    metadata["env_spec"] = gym.envs.registration.EnvSpec("Absent-v0", "absent:Env").to_json()
    path.write_text(json.dumps(metadata))
    assert len(read_transitions("log-v0")) == 4
    del metadata["action_space"]
    path.write_text(json.dumps(metadata))
    with pytest.raises(ValueError, match="would run code that it names"):
        read_transitions("log-v0")
    metadata["env_spec"] = gym.spec("FrozenLake-v1").to_json()
    path.write_text(json.dumps(metadata))
    assert len(read_transitions(minari.load_dataset("log-v0"))) == 4


def test_a_part_of_the_observation_can_be_left_out():
    env = dict_env()
    space = spaces.Dict(dict(env.observation_space) | {"mission": spaces.Text(9)})
    env = gym.wrappers.TransformObservation(env, lambda obs: obs | {"mission": "balance"}, space)
    with pytest.raises(TypeError, match="not supported"):
        record(env)  # The dataset is made before the transitions are refused.
    with pytest.raises(TypeError, match="to leave a part out, pass columns"):
        read_transitions("tests/log-v0")
    data = read_transitions("tests/log-v0", columns={"obs": ["state"]})
    assert data.layout.keys == ("state",) and data.obs.shape[1] == 4
