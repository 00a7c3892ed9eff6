"""Images and other wide observations: learned features by default, in bounded memory."""

import tempfile
import tracemalloc

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces

import gtd_lpd as gl
from gtd_lpd.data import Layout
from gtd_lpd.data.frames import Frames
from gtd_lpd.features import LearnedFeatures, NetworkFeatures, scaling
from gtd_lpd.rollout import Rollout, shards, shelf
from tests.oracles import rms

GAMMA, SPEED = 0.9, 0.06
QUICK = {"gamma": GAMMA, "features": LearnedFeatures(NetworkFeatures(16, 1, passes=2))}
pytestmark = pytest.mark.filterwarnings("ignore:.*outside the data")


def picture(x, shape=(42, 42)):
    """A soft dot, whose place along the width is x."""
    across = np.clip(2 - np.abs(np.arange(shape[1]) - 2 - x * (shape[1] - 5)), 0, 1)
    frame = np.zeros(shape, np.uint8)
    frame[20:23] = (255 * across).reshape(-1, *[1] * (len(shape) - 2))
    return frame


def true_value(x, speed=SPEED, most=np.inf):
    """Every step pays 1, until the dot has left."""
    return (1 - GAMMA ** np.minimum(np.ceil((1 - x) / speed), most)) / (1 - GAMMA)


class Dot(gym.Env):
    """The dot moves right, and twice as fast under action 1."""

    action_space = spaces.Discrete(2)

    def __init__(self, shape=(42, 42)):
        self.shape, self.observation_space = shape, spaces.Box(0, 255, shape, np.uint8)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x = self.np_random.uniform(0, 0.5)
        return picture(self.x, self.shape), {}

    def step(self, action):
        self.x += SPEED * (1 + action)
        return picture(min(self.x, 1), self.shape), 1.0, bool(self.x >= 1), False, {}


def slow(obs):
    assert obs.shape[:2] == (42, 42), "the policy must see whole frames"
    return 0


PLACES = np.linspace(0.1, 0.9, 40)
PICTURES = np.array([picture(x) for x in PLACES])


def miss(result, truth=true_value(PLACES)):  # noqa: B008
    return rms(result.value(PICTURES) - truth) / truth.std()


@pytest.fixture(scope="module")
def default():
    return gl.evaluate_policy(Dot(), slow, gamma=GAMMA, n_steps=2000, seed=0)


@pytest.fixture(scope="module")
def log():
    return gl.collect(Dot(), slow, n_steps=2000, seed=0)


@pytest.mark.parametrize("dtype", [np.uint8, np.float32])
@pytest.mark.parametrize("shape", [(4, 84, 84), (45, 64, 3), (2, 43, 90, 2), (50, 42)], ids=str)
def test_shrinking_adds_up_blocks_and_restoring_spreads_them(shape, dtype):
    frames = Frames(Layout.from_space(spaces.Box(0, 255, shape, dtype)))
    images = np.random.default_rng(0).integers(0, 256, (3, *shape)).astype(dtype)
    sums = images.astype(float)
    for axis in np.flatnonzero(np.array(images.shape) > 41):
        side = images.shape[axis]
        sums = np.add.reduceat(sums, np.arange(0, side, side // 21), axis)
    kept = frames.keep(images)
    np.testing.assert_array_equal(kept, sums.reshape(3, -1))
    assert kept.dtype == frames.kept.dtype and kept.shape[1:] == frames.kept.shape
    np.testing.assert_allclose(1.0 * frames.keep(frames.restore(kept)), kept, atol=8)


def test_the_default_learns_values_from_pixels(default):
    assert miss(default) < 0.15 and not default.diagnostics


def test_an_env_and_its_log_of_whole_frames_give_the_same_fit(default, log):
    np.testing.assert_array_equal(
        gl.evaluate_transitions(log, gamma=GAMMA).weights, default.weights
    )


def test_the_result_takes_whole_frames_wherever_it_goes(default, log, tmp_path):
    default.save(tmp_path / "run.npz")
    loaded = gl.load(tmp_path / "run.npz", features=default.featurizer)
    np.testing.assert_array_equal(loaded.value(PICTURES), default.value(PICTURES))
    np.testing.assert_array_equal(
        gl.load(tmp_path / "run.npz").value(PICTURES), loaded.value(PICTURES)
    )
    assert loaded.plot().axes
    assert miss(gl.evaluate_transitions(log, gamma=GAMMA, features=default.featurizer)) < 0.15


@pytest.mark.usefixtures("small_networks")
def test_the_clock_of_a_horizon_reaches_the_network(log):
    result = gl.evaluate_transitions(log[:1500], gamma=GAMMA, horizon=8)
    for t in 0, 6:
        assert rms(result.value(PICTURES, t=t) - true_value(PLACES, most=8 - t)) < 0.3


@pytest.mark.parametrize("horizon", [None, 200])
def test_a_few_images_that_repeat_get_exact_values(horizon, tmp_path):
    class OnAGrid(Dot):
        def reset(self, **options):
            super().reset(**options)
            self.x = 0.01
            return picture(self.x), {}

    places = 0.01 + SPEED * np.arange(17)
    gl.evaluate_policy(OnAGrid(), slow, gamma=GAMMA, horizon=horizon, n_steps=680).save(
        tmp_path / "run.npz"
    )
    result, frames = gl.load(tmp_path / "run.npz"), [picture(x) for x in places]
    np.testing.assert_allclose(result.value(frames), true_value(places), atol=1e-4)
    if horizon:
        np.testing.assert_allclose(
            result.value(frames, t=197), true_value(places, most=3), atol=1e-4
        )


@pytest.mark.usefixtures("small_networks")
def test_a_narrow_part_beside_an_image_is_kept_as_it_is():
    rng = np.random.default_rng(0)
    obs = {"camera": rng.integers(0, 256, (1500, 42, 42), np.uint8), "speed": rng.random(1500)}
    ended = {"terminated": np.ones(1500, bool), "truncated": np.zeros(1500, bool)}
    data = gl.Transitions(obs=obs, next_obs=obs, actions=None, rewards=obs["speed"], **ended)
    result = gl.evaluate_transitions(data)
    assert result.holdout_error < 0.5 * result.holdout_spread


def test_a_blank_screen_has_one_value(log):
    blank = gl.Transitions(
        **vars(log[:400]) | {"obs": 0 * log.obs[:400], "next_obs": 0 * log.obs[:400]}
    )
    with pytest.warns(gl.EvaluationWarning, match="hide part of the state"):
        values = gl.evaluate_transitions(blank, **QUICK).value(PICTURES)
    assert np.ptp(values) < 1e-9 and true_value(0.9) < values[0] < true_value(0.0)


@pytest.mark.usefixtures("small_networks")
def test_a_wide_vector_gets_learned_features():
    rng = np.random.default_rng(0)
    x = rng.uniform(-1, 1, (1500, 2))
    obs, rewards = x @ rng.normal(size=(2, 520)), x[:, 0] * x[:, 1]
    result = gl.evaluate_transitions({"obs": obs, "reward": rewards}, one_step=True)
    assert rms(result.value(obs) - rewards) < 0.1 * rewards.std()  # A linear fit would give 1.


def test_a_target_is_valued_from_a_log_of_pixels(monkeypatch):
    monkeypatch.setattr(scaling, "_SAMPLE_ENTRIES", 200_000)
    data = gl.collect(Dot(), "random", n_steps=2000, seed=0)
    result = gl.evaluate_transitions(data, policy=slow, gamma=GAMMA)
    assert miss(result) < 0.3


@pytest.mark.usefixtures("small_networks")
def test_a_vector_env_is_shrunken_too():
    env = gym.vector.SyncVectorEnv([Dot] * 3)
    assert miss(gl.evaluate_policy(env, slow, gamma=GAMMA, n_steps=1500, seed=0)) < 0.15


def test_memory_is_far_below_that_of_the_frames():
    shape, n = (420, 420), 1000
    tracemalloc.start()
    result = gl.evaluate_policy(Dot(shape), lambda obs: 0, n_steps=n, seed=0, **QUICK)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.n_transitions == n and peak < n * np.prod(shape) / 2


def test_whole_frames_come_in_shards_that_fit(monkeypatch):
    monkeypatch.setattr(shards, "MAX_BYTES", 1_000_000)
    with Rollout(Dot(), slow, n_steps=1000, seed=0) as run:
        sizes = list(run.map_rest(lambda data: (len(data), 2 * data.obs.nbytes)))
    assert sum(n for n, _ in sizes) == 1000 and max(size for _, size in sizes) < 1_000_000


@pytest.mark.filterwarnings("ignore:Only .* finished")
def test_a_long_log_fills_its_sample_with_shrunken_frames(log, tmp_path, monkeypatch):
    bounds = np.flatnonzero(log.first)[::25]
    for i, (start, stop) in enumerate(zip(bounds, [*bounds[1:], None], strict=True)):
        log[start:stop].save(tmp_path / f"{i}.npz")
    whole = gl.evaluate_transitions(log, **QUICK)
    monkeypatch.setattr("gtd_lpd.data.episodes.SAMPLE_BYTES", 200 * log.obs[0].nbytes)
    for held in 1000, 5000:
        monkeypatch.setattr("gtd_lpd.data.episodes.MAX_BATCH", held)
        result = gl.evaluate_transitions(tmp_path, **QUICK)
        assert result.n_transitions == len(log) and len(result.weights) > 500
        assert result.start_value == pytest.approx(whole.start_value, abs=0.02)


def test_a_comparison_beyond_memory_is_the_same_and_leaves_no_file(tmp_path, monkeypatch):
    def compare():
        policies = {"slow": slow, "fast": lambda obs: 1}
        return gl.compare_policies(Dot(), policies, n_steps=600, seed=0, **QUICK)

    monkeypatch.setattr("gtd_lpd.rollout.series.TASK_BYTES", 400_000)
    held = compare()
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    monkeypatch.setattr(shelf, "_MEMORY", 100_000)
    monkeypatch.setattr("gtd_lpd.data.episodes.MAX_BATCH", 300)
    filed, starts = compare(), np.linspace(0, 0.5, 1000)
    gap = filed.difference("slow", "fast")
    assert gap.value == pytest.approx(held.difference("slow", "fast").value)
    assert gap.interval == pytest.approx(held.difference("slow", "fast").interval)
    assert gap.value == pytest.approx(
        (true_value(starts) - true_value(starts, 0.12)).mean(), abs=0.1
    )
    assert filed.results["slow"].n_transitions == held.results["slow"].n_transitions
    assert len(filed.results["slow"].weights) < len(held.results["slow"].weights) and not list(
        tmp_path.iterdir()
    )
