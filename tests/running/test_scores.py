"""Scores and episodes, against the user's own loop."""

import json
import subprocess
import sys

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.wrappers import TimeLimit
from scipy import stats

import gtd_lpd as gl
from gtd_lpd.cli import main
from tests.running.envs import Errand, Slope, holds, one, zero
from tests.toy_envs import vectorize

ALONE = {"features": None, "seed": 0}
METRICS = {"cost": "cost", "last": lambda episode: episode.infos[0]["cost"] + len(episode.obs)}
MODES = ["NextStep", "SameStep", "Disabled"][: 3 if hasattr(gym.vector, "AutoresetMode") else 1]


def lean(obs):
    return int(obs[2] > 0)


def own_loop(env, policy, seed):
    obs, rewards, done = env.reset(seed=int(seed))[0], [], False
    while not done:
        obs, reward, terminated, truncated, _ = env.step(policy(obs))
        rewards.append(reward)
        done = terminated or truncated
    return np.array(rewards)


@pytest.mark.parametrize(
    ("name", "policy"),
    [
        ("CartPole-v1", lean),
        ("MountainCar-v0", lambda obs: 2 * int(obs[1] >= 0)),
        ("MountainCarContinuous-v0", lambda obs: np.sign(obs[1:])),
        ("Pendulum-v1", lambda obs: -0.2 * obs[2:]),
        ("Acrobot-v1", lambda obs: 2 * int(obs[5] > 0)),
        ("FrozenLake-v1", one),
    ],
)
@pytest.mark.parametrize("make", [str, gym.make, lambda name: gym.make_vec(name, 3, "sync")])
def test_a_seed_replays_its_episode(name, policy, make):
    result = gl.evaluate_policy(make(name), policy, n_episodes=8, gamma=0.9, **ALONE)
    played = [own_loop(gym.make(name), policy, seed) for seed in result.episodes["seed"]]
    expected = {
        "return": [each.sum() for each in played],
        "discounted_return": [each @ 0.9 ** np.arange(len(each)) for each in played],
        "length": [len(each) for each in played],
    }
    assert list(result.scores) == list(expected) and len(played) == result.n_episodes == 8
    for score, values in expected.items():
        np.testing.assert_allclose(result.episodes[score], values, rtol=1e-4, atol=1e-9)
        assert result.scores[score].value == pytest.approx(np.mean(values), rel=1e-4)


def test_a_vector_env_with_one_generator_gives_no_seeds():
    env = gym.make_vec("CartPole-v1", 4, "vector_entry_point")
    assert "seed" not in gl.evaluate_policy(env, lean, n_episodes=6, **ALONE).episodes


def assert_errands(result):
    lengths = result.episodes["length"]
    assert set(lengths) == {2, 7} and len(lengths) == result.n_episodes
    np.testing.assert_array_equal(result.episodes["cost"], lengths * (lengths + 1) / 2)
    np.testing.assert_array_equal(result.episodes["last"], lengths + 1)
    np.testing.assert_array_equal(result.episodes["success"], lengths == 2)


@pytest.mark.parametrize("size", [{"n_episodes": 40, "features": None}, {"n_steps": 300}], ids=str)
@pytest.mark.parametrize("mode", [None, "list", "one lane", *MODES])
@pytest.mark.filterwarnings("ignore:.*only the first")
def test_metrics_in_every_kind_of_env(mode, size):
    class Forgetful:
        __call__ = staticmethod(zero)

        def reset(self): ...

    env = Errand() if mode is None else vectorize([Errand] * 3, mode if mode in MODES else MODES[0])
    env = gym.wrappers.vector.DictInfoToList(env) if mode == "list" else env
    policy = Forgetful() if mode == "one lane" else zero
    assert_errands(gl.evaluate_policy(env, policy, metrics=METRICS, seed=0, **size))


def test_metrics_in_a_streamed_run(monkeypatch):
    monkeypatch.setattr("gtd_lpd.data.episodes.MAX_BATCH", 10_000)
    env, options = lambda: TimeLimit(Errand(), 10), {"metrics": METRICS, "n_steps": 25_000}
    result = gl.evaluate_policy(env, zero, seed=0, variance_reduction=False, **options)
    assert_errands(result)
    assert abs(result.episodes["length"].sum() - 25_000) < 15


@pytest.mark.parametrize(("features", "seeds"), [(None, 150), ("auto", 50)])
@pytest.mark.filterwarnings("ignore::gtd_lpd.EvaluationWarning")
def test_the_end_of_a_run_biases_no_score(features, seeds):
    options = {"n_steps": 100, "features": features, "variance_reduction": False}
    runs = [gl.evaluate_policy(Errand(40), zero, seed=s, **options) for s in range(seeds)]
    assert {length for run in runs for length in run.episodes["length"]} == {2, 40}
    means = [run.scores["length"].value for run in runs]
    assert abs(np.mean(means) - 21) < 3 * stats.sem(means) and runs[0].n_transitions == 100


@pytest.mark.parametrize("lanes", [0, 3])
def test_the_episode_at_a_seam_is_scored_whole(lanes, monkeypatch):
    """Shards of 50 steps would otherwise lose a third of the long episodes."""
    monkeypatch.setattr("gtd_lpd.rollout.sources.shard_size", lambda *_: 50)
    env = vectorize([lambda: Errand(30)] * lanes) if lanes else Errand(30)
    result = gl.evaluate_policy(env, zero, n_steps=10_000, seed=0, variance_reduction=False)
    assert holds(result.scores["length"], 16, 0.25) and set(result.episodes["length"]) == {2, 30}
    assert result.n_transitions == 10_000


@pytest.mark.parametrize("env", [Errand, lambda: vectorize([Errand] * 2)])
@pytest.mark.parametrize(
    ("metric", "message"),
    [
        ("price", r"metric 'm' needs info\['price'\], which is missing at step 0 of episode 0"),
        (lambda episode: "high", r"metric 'm' is 'high' at step \d of episode 0"),
        (lambda episode: episode.rewards, r"metric 'm' is array.* at step \d of episode 0"),
        (lambda episode: np.nan, r"metric 'm' is nan at step"),
        (lambda episode: 1 / 0, r"metric 'm' raised ZeroDivisionError .* at step \d of episode 0"),
    ],
)
def test_a_bad_metric_is_named_with_its_step(env, metric, message):
    with pytest.raises(ValueError, match=message):
        gl.evaluate_policy(env, zero, n_episodes=4, metrics={"m": metric}, **ALONE)


def test_the_advice_on_a_sparse_key_works():
    class Sparse(Errand):
        def step(self, action):
            return *super().step(action)[:4], {"cost": 5, "is_success": True} if self.t == 7 else {}

    with pytest.raises(ValueError, match="missing") as error:
        gl.evaluate_policy(Sparse, zero, n_episodes=9, metrics={"cost": "cost"}, **ALONE)
    metric = eval(str(error.value).partition("as in ")[2])
    result = gl.evaluate_policy(Sparse, zero, n_episodes=9, metrics={"cost": metric}, **ALONE)
    long = result.episodes["length"] == 7
    assert (result.episodes["cost"] == 5 * long).all() and (
        result.episodes["success"] == long
    ).all()
    assert "count as failures" in result.diagnostics[0]


@pytest.mark.parametrize(
    "env", ["Pendulum-v1", gym.make("Pendulum-v1"), gym.make_vec("Pendulum-v1", 4)], ids=str
)
@pytest.mark.parametrize("features", [None, "tile"])
@pytest.mark.filterwarnings("ignore::gtd_lpd.EvaluationWarning")
def test_episodes_stop_at_the_horizon(env, features):
    result = gl.evaluate_policy(env, "random", n_steps=800, horizon=10, features=features, seed=0)
    assert result.episodes["length"].tolist() == [10] * 80 and "no episode terminated" in str(
        result
    )
    if not features:
        assert result.start_value == result.scores["discounted_return"].value


def test_outcomes_that_never_varied_leave_doubt_and_stay_possible():
    def balance(obs):
        return int(obs @ [0.01, 0.1, 1, 0.5] > 0)

    low = 500 * stats.binomtest(10, 10).proportion_ci().low
    options = {"gamma": 1, "horizon": 500, "n_episodes": 10, "seed": 0}
    for features in None, "tile":
        result = gl.evaluate_policy("CartPole-v1", balance, features=features, **options)
        assert result.scores["return"].interval == pytest.approx((low, 500))
        assert result.start_interval == pytest.approx((low, 500), rel=0.02)
        assert max(result.start_value, result.start_interval[1]) <= 500


def test_a_log_of_successes_gets_the_exact_bound():
    log = {"obs": np.arange(49) % 3, "reward": np.ones(49)}
    found = gl.evaluate_transitions(log, one_step=True).start_interval
    assert found == pytest.approx(tuple(stats.binomtest(49, 49).proportion_ci()), abs=1e-5)


def test_quantiles_and_tails():
    result = gl.evaluate_policy(Slope, zero, n_episodes=400, **ALONE)
    assert holds(result.quantile(0.5), 30 / 4) and holds(result.cvar(0.2), 30 * 0.2**2 / 3)
    assert holds(result.cvar(0.2, lower_is_better=True), 10 * (1 - 0.8**3) / 0.2)
    assert result.cvar(0.1).value == pytest.approx(np.sort(result.episodes["return"])[:40].mean())
    with pytest.raises(ValueError, match="q must be between 0 and 1"):
        result.quantile(1)
    logged = gl.evaluate_transitions({"obs": [0] * 40, "reward": [1, 2] * 20}, one_step=True)
    with pytest.raises(ValueError, match="run the policy itself in an env"):
        logged.cvar(0.1)


@pytest.mark.parametrize("features", [None, "auto"])
def test_a_result_shows_and_keeps_its_scores(features, tmp_path):
    options = {"metrics": {"co/st": "cost"}, "score": "success", "features": features}
    result = gl.evaluate_policy(Errand, zero, n_episodes=50, seed=0, **options)
    assert str(result).splitlines()[1].split()[:2] == ["success", "rate"] and "co/st" in str(result)
    result.save(tmp_path / "a.npz")
    loaded = gl.load(tmp_path / "a.npz")
    assert loaded.to_dict() == result.to_dict() and str(loaded) == str(result)
    np.testing.assert_equal(loaded.episodes, result.episodes)
    assert loaded.cvar(0.6) == result.cvar(0.6)
    assert loaded.to_frame()["co/st"][0] == result.scores["co/st"].value
    assert "success" in [axes.get_xlabel() for axes in loaded.plot(tmp_path / "a.png").axes]
    loaded.report(tmp_path / "a.html")
    assert "success rate is" in (tmp_path / "a.html").read_text()
    if not features:
        with pytest.raises(ValueError, match="features=None fits none"):
            loaded.value([0])


def test_scores_alone_import_no_scikit_learn(tmp_path):
    code = f"""if True:
        import sys, gtd_lpd as gl
        result = gl.evaluate_policy("CartPole-v1", "random", n_episodes=9, features=None)
        result.save({str(tmp_path / "a.npz")!r})
        str(gl.load({str(tmp_path / "a.npz")!r})), result.cvar(0.5)
        str(gl.compare_policies("CartPole-v1", dict.fromkeys("ab", "random"), features=None))
        assert "sklearn" not in sys.modules
        gl.features.TileCoder
    """
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n_episodes": 0}, "n_episodes must be an integer of at least 1"),
        ({"n_episodes": 5, "n_steps": 100_000}, "takes the place of n_steps"),
        ({"score": "reward"}, "score must be one of 'start_value', 'return'"),
        ({"score": "start_value", "features": None}, "needs a fit"),
        ({"metrics": ["cost"]}, "metrics must be a dict"),
        ({"metrics": {"length": "cost"}}, "'length' is taken"),
        ({"metrics": {"cost": 3}}, "must be a key of info or a function"),
        ({"features": None, "rho": 1}, "rho does not apply"),
        ({"features": None, "variance_reduction": True}, "variance_reduction does not apply"),
        ({"variance_reduction": "yes"}, "must be 'auto', True or False"),
        ({"precision": 0}, "precision must be a number above 0"),
        ({"precision": "tight"}, "precision must be a number above 0"),
        ({"n_episodes": 5, "behavior_policy": "random"}, "n_episodes does not apply"),
    ],
)
def test_bad_options_are_refused_before_any_step(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        gl.evaluate_policy(Errand, lambda obs: pytest.fail("a step was taken"), **options)


def test_runs_that_cannot_give_the_score_say_why(monkeypatch):
    with pytest.raises(ValueError, match="no episode ended within 50 steps"):
        gl.evaluate_policy(Slope(steps=60), zero, n_steps=50, **ALONE)
    with pytest.raises(ValueError, match=r"needs info\['is_success'\]"):
        gl.evaluate_policy(Slope, zero, n_episodes=3, score="success", **ALONE)
    monkeypatch.setattr("gtd_lpd.rollout.series._ENDLESS", 30)
    with pytest.raises(ValueError, match="had not ended after 30 steps"):
        gl.evaluate_policy(Slope(steps=60), zero, n_episodes=3, **ALONE)


def test_an_endless_comparison_says_what_it_counted():
    with pytest.warns(gl.EvaluationWarning, match="had not ended after 2,500 steps"):
        found = gl.compare_policies(Slope(10**9), {"a": one, "b": zero}, n_steps=5000, **ALONE)
    assert found.difference("a", "b").value == pytest.approx(2500)


def test_the_command(capsys, tmp_path):
    (mine := tmp_path / "mine.py").write_text(
        "def far(episode): return episode.obs.max()\ndef down(state): return 1\n"
        "def load(state): raise ValueError(\"call load(mode='eval') first\")"
    )
    run = ["FrozenLake-v1", "--features", "none", "--n-episodes", "30", "--seed", "0", "--json"]
    run += ["--metrics", f"far={mine}:far", "--metrics", "prob", "--score", "far"]
    assert main(["evaluate", *run, "--policy", f"{mine}:down"]) == 0
    metrics = {"far": lambda episode: episode.obs.max(), "prob": "prob"}
    same = gl.evaluate_policy("FrozenLake-v1", one, n_episodes=30, metrics=metrics, **ALONE)
    assert json.loads(capsys.readouterr().out)["scores"]["far"]["value"] == same.scores["far"].value
    policies = ["--policy", f"a=runs:random,{mine}:down", "--policy", "b=reference"]
    assert main(["compare", *run, *policies, "--race", "--no-variance-reduction"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert found["score"] == "far" and "race" in found
    assert len(found["results"]["a"]["settings"]["runs"]) == 2
    assert main(["evaluate", *run, "--policy", f"{mine}:load"]) == 1
    assert "load(mode='eval')" in capsys.readouterr().err
