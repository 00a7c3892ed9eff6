"""Targets in their owners' terms: by column, by action's word, from the log, and with costs."""

import warnings

import numpy as np
import pandas as pd
import pytest
from sklearn.tree import DecisionTreeClassifier

import gtd_lpd as gl
from gtd_lpd.cli import main

pytestmark = pytest.mark.usefixtures("small_networks")
RNG, N = np.random.default_rng(0), 1200
# Treating pays 1 in the old, and waiting pays 1 in the young.
WARD = pd.DataFrame({"area": RNG.choice(["town", "farm"], N), "age": RNG.choice([30, 70], N)})
WARD["action"] = RNG.choice(["wait", "treat"], N)
WARD["advice"] = np.where(WARD["age"] > 60, "treat", "wait")
WARD["reward"] = 1.0 * (WARD["action"] == WARD["advice"])
WARD["share_wait"] = np.where(WARD["age"] > 60, 0.25, 0.75)
WARD["share_treat"] = 1 - WARD["share_wait"]
OPTIONS = {"one_step": True, "columns": {"obs": ["area", "age"]}}


def choose(age):
    return np.where(age > 60, "treat", "wait")[()]


def chances(age):
    return {"wait": 0.75 - 0.5 * (age > 60), "treat": 0.25 + 0.5 * (age > 60)}


def value(log, policy, **options):
    return gl.evaluate_transitions(log, policy=policy, **options).start_value


TARGETS = {
    "item": (lambda row: choose(row["age"]), 1),
    "attribute": (lambda row: choose(row.age), 1),
    "position": (lambda row: choose(row[1]), 1),
    "both": (lambda row: choose((row[1] + row["age"]) / 2), 1),
    "keywords": (lambda row: (lambda area, age: choose(age))(**row), 1),
    "batch": (gl.BatchPolicy(lambda rows: choose(np.sqrt(rows["age"] ** 2))), 1),
    "batch, both": (
        gl.BatchPolicy(lambda rows: choose(rows["age"] * np.ones(len(rows)) + 0 * rows[:, 1])),
        1,
    ),
    "model": (DecisionTreeClassifier().fit(WARD[["age"]], WARD["advice"]), 1),
    "dict": (gl.StochasticPolicy(lambda row: chances(row["age"])), 0.75),
    "dict of one": (gl.StochasticPolicy(lambda row: {str(choose(row["age"])): 1}), 1),
    "series": (gl.StochasticPolicy(lambda row: pd.Series(chances(row["age"]))), 0.75),
    "dict of arrays": (gl.StochasticPolicy(lambda rows: chances(rows["age"]), batch=True), 0.75),
    "frame": (gl.StochasticPolicy(lambda rows: pd.DataFrame(chances(rows.age)), batch=True), 0.75),
    "column": (gl.ColumnPolicy("advice"), 1),
    "columns": (gl.ColumnPolicy(["share_wait", "share_treat"]), 0.75),
    "columns by action": (gl.ColumnPolicy({"wait": "share_treat", "treat": "share_wait"}), 0.25),
}


@pytest.mark.parametrize("name", TARGETS)
def test_a_target_by_name(name):
    policy, worth = TARGETS[name]
    assert value(WARD, policy, **OPTIONS) == pytest.approx(worth, abs=1e-3)


NUMBERED = WARD.assign(action=1 * (WARD["action"] == "treat"), size=2.0)


@pytest.mark.parametrize(
    ("log", "obs", "rule"),
    [
        (NUMBERED, "age", lambda row: row["age"] > 60),
        (NUMBERED, ["size", "age"], lambda row: row["age"] > 30 * row.size),
        (NUMBERED.rename(columns={"age": "obs:Age"}), None, lambda row: row["age"] > 60),
        (
            NUMBERED.assign(state=[{"z": 1, "age": a} for a in WARD["age"]]),
            None,
            lambda row: row["age"] > 60,
        ),
        (
            dict(NUMBERED[["action", "reward"]])
            | {"obs": {"a": np.ones((N, 2)), "b": np.c_[WARD["age"], WARD["age"]]}},
            None,
            lambda row: row["b"].sum() > 120,
        ),
    ],
)
def test_names_from_any_source(log, obs, rule):
    options = {"one_step": True, "columns": obs and {"obs": obs}}
    assert value(log, rule, **options) == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize(
    ("policy", "message"),
    [
        (
            lambda row: choose(row["weight"]),
            r"reads 'weight', but obs is made of \['area', 'age'\]",
        ),
        (gl.StochasticPolicy(lambda row: {"operate": 1}), "'operate' is not one of the labels"),
        (gl.ColumnPolicy("advise"), "names 'advise', but the log's other columns are 'advice'"),
        (gl.ColumnPolicy("area"), "is not one of the labels"),
        (gl.ColumnPolicy(["advice", "area"]), "must hold probabilities"),
        (gl.ColumnPolicy(["share_wait", "age"]), "sum to 1"),
        (gl.ColumnPolicy("gaps"), "'gaps' is empty at 1 steps, first at step 3"),
        (np.eye(2)[NUMBERED["action"]], "add it to the log, and pass ColumnPolicy"),
    ],
)
def test_a_target_that_does_not_fit_the_log(policy, message):
    log = WARD.assign(gaps=WARD["advice"].where(WARD.index != 3))
    with pytest.raises(ValueError, match=message):
        value(log, policy, **OPTIONS)


def test_a_rules_own_error_is_left_as_it_is():
    with pytest.raises(IndexError):
        value(WARD, lambda row: row[5], **OPTIONS)
    with pytest.raises(ValueError, match="only for the rows of its log"):
        gl.collect("FrozenLake-v1", gl.ColumnPolicy("advice"))


@pytest.mark.parametrize("suffix", ["csv", "parquet", "npz"])
def test_columns_stay_with_their_steps(tmp_path, suffix):
    path = tmp_path / f"log.{suffix}"
    if suffix == "npz":
        np.savez(path, **{name: np.array(column.tolist()) for name, column in WARD.items()})
    else:
        getattr(WARD, f"to_{suffix}")(path)
    data = gl.read_transitions(path, **OPTIONS)
    for steps in data.split(0.5, seed=0)[1], gl.Transitions.concatenate([data[::2], data[::3]]):
        assert value(steps, gl.ColumnPolicy("advice")) == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize("logged", [True, False])
def test_a_column_gives_what_its_rule_does(tmp_path, logged):
    gl.collect("FrozenLake-v1", "random", n_steps=6000, seed=0).save(tmp_path / "log.parquet")
    log = pd.read_parquet(tmp_path / "log.parquet").drop(columns=[] if logged else "behavior_prob")
    table = np.random.default_rng(0).dirichlet(np.ones(4), 16)
    log[names := [f"q{a}" for a in range(4)]] = table[log["obs"]]
    found = gl.compare_policies(log, {"rule": table, "column": gl.ColumnPolicy(names)})
    rule, column = found.results["rule"], found.results["column"]
    assert column.start_interval == pytest.approx(rule.start_interval, rel=1e-4)
    assert column.value([0, 14]) == pytest.approx(rule.value([0, 14]), rel=1e-4)
    assert np.ptp(found.difference("rule", "column").interval) < 1e-4


@pytest.mark.parametrize("logged", [{}, {"propensity": 0.5}])
def test_a_column_that_knows_more_than_the_observations(logged):
    options = {"one_step": True, "columns": {"obs": None}}
    result = gl.evaluate_transitions(
        WARD.assign(**logged), policy=gl.ColumnPolicy("advice"), **options
    )
    assert result.start_value == pytest.approx(1, abs=0.02) and result.covered


def test_a_column_of_doses():
    rng = np.random.default_rng(0)
    log = pd.DataFrame({"obs": rng.uniform(-1, 1, 1500), "action": rng.uniform(-2, 2, 1500)})
    log = log.assign(reward=3 - (log["action"] - log["obs"]) ** 2, dose=log["obs"])
    assert value(log, gl.ColumnPolicy("dose"), one_step=True) == pytest.approx(3, abs=0.1)
    with pytest.raises(ValueError, match="known only at logged steps"):
        value(log, gl.ColumnPolicy("dose"), one_step=True, off_policy="simulator")


@pytest.mark.parametrize(
    "ids", [[10, 20, 30, 100], [7, 4_000_001, 10**12, 10**15], [2020, 2021, 2022, 12_023]]
)
def test_item_ids_are_categories(tmp_path, ids):
    shown = np.arange(800) % 4
    log = {"obs": np.arange(800) // 4 % 2, "action": np.array(ids)[shown], "reward": shown}
    log["advice"] = np.full(800, ids[2])
    policies = {
        "random": "random",
        "rule": lambda obs: ids[3],
        "table": [ids[1], ids[1]],
        "batch": gl.BatchPolicy(lambda obs: np.full(len(obs), ids[0])),
        "dict": gl.StochasticPolicy(lambda obs: {ids[3]: 0.75, ids[1]: 0.25}),
        "column": gl.ColumnPolicy("advice"),
    }
    results = gl.compare_policies(log, policies, one_step=True).results
    assert [results[name].start_value for name in policies] == pytest.approx(
        [1.5, 3, 1, 0, 2.5, 2], abs=1e-3
    )
    results["rule"].save(tmp_path / "run.npz")
    assert gl.load(tmp_path / "run.npz").q_value([0], [ids[2]]) == pytest.approx(2, abs=1e-3)


def test_ids_in_a_simulator():
    rng = np.random.default_rng(0)
    pushed = rng.integers(2, size=(150, 8))
    x = np.cumsum(np.c_[rng.random(150), pushed - 0.5], axis=1)
    log = {"obs": x, "action": 50 + 450 * pushed, "reward": 1.0 * pushed, "truncated": np.ones(150)}
    result = gl.evaluate_transitions(
        log,
        policy=gl.StochasticPolicy(lambda x: {500: 0.6, 50: 0.4}),
        horizon=3,
        gamma=1,
        off_policy="simulator",
        columns={"terminated": None},
    )
    assert result.start_value == pytest.approx(1.8, abs=0.1)


def test_an_id_that_the_log_lacks_is_not_covered():
    log = {
        "obs": np.zeros(400, int),
        "action": 10 + np.arange(400) % 4 * 10,
        "reward": np.ones(400),
    }
    with pytest.warns(gl.EvaluationWarning, match="coverage"):
        assert not gl.evaluate_transitions(log, policy=lambda obs: 2, one_step=True).covered


def test_a_batch_of_numbers_spells_labels():
    log = {
        "obs": np.zeros(300, int),
        "action": 1 + np.arange(300) % 3,
        "reward": np.arange(300) % 3,
    }
    for policy in gl.BatchPolicy(lambda obs: np.ones(len(obs), int)), [1], lambda obs: 1:
        assert value(log, policy, one_step=True, labels=["action"]) == pytest.approx(0, abs=1e-3)


def test_an_a_b_log_needs_no_context():
    log = pd.DataFrame({"action": ["old", "new"] * 200, "reward": [1.0, 3.0] * 200})
    assert value(log, lambda obs: "new", one_step=True) == pytest.approx(3, abs=1e-3)


COSTS = NUMBERED[["action"]].assign(cost=1 + NUMBERED["action"] + RNG.normal(0, 0.1, N))
ROUTES = {"cheap": lambda obs: 0, "dear": lambda obs: 1}


def ranked(log, name="cost", **options):
    log = log.rename(columns={"cost": name})
    return gl.compare_policies(log, ROUTES, one_step=True, columns={"reward": name}, **options)


def test_costs():
    found = ranked(COSTS, lower_is_better=True)
    assert found.ranking == ["cheap", "logged", "dear"] and found.beats("cheap", "dear")
    assert found.difference("cheap", "dear").value == pytest.approx(-1, abs=0.03)
    assert "lower is better" in str(found) and "it beats 'logged' by 0." in str(found)
    with pytest.warns(UserWarning, match="'totalCost' is the reward") as caught:
        assert "lower_is_better=True" in str(ranked(COSTS, "totalCost"))
    assert len(caught) == 1 and caught[0].filename == __file__
    assert (
        ranked(COSTS, lower_is_better=False).winner == ranked(COSTS, "cost_saved").winner == "dear"
    )
    assert ranked(COSTS.assign(cost=-COSTS["cost"])).winner == "cheap"


def test_the_command(tmp_path, capsys):
    COSTS.assign(cheap=0, p0=0.1, p1=0.9).to_csv(path := tmp_path / "log.csv")
    argv = ["compare", str(path), "--one-step", "--column", "reward=cost", "--column", "obs="]
    argv += ["--policy", "a=column:cheap", "--policy", "b=column:p0,p1"]
    assert main([*argv, "--lower-is-better"]) == 0 and "'a' is the best" in capsys.readouterr().out
    with warnings.catch_warnings(action="default"):
        main(argv)
    assert "pass --lower-is-better, and if not, --no-lower" in capsys.readouterr().err
