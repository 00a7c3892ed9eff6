"""What a report tells a reader who knows no reinforcement learning."""

import re

import numpy as np
import pytest

import gtd_lpd as gl
from tests.results.pages import Page

ARMS = {"on": lambda obs: 1, "off": lambda obs: 0}


@pytest.fixture
def read(tmp_path, no_matplotlib):
    """Return a report's opening, and all that shows before its details are unfolded."""

    def read(result):
        result.report(tmp_path / "a.html")
        body = (tmp_path / "a.html").read_text("utf-8").partition("<body>")[2]
        return [Page(body.partition(end)[0]).text.strip() for end in ("</header>", "<details>")]

    return read


def offers(effect, base=10.0):
    """Half get action 1, which adds `effect`. Each cell's noise has a mean of exactly 0."""
    obs, action, noise = np.tile(np.indices((2, 2, 2)).reshape(3, -1), 100)
    return {"obs": obs, "action": action, "reward": base + effect * action + 2.0 * noise - 1}


def numbers(pattern, text):
    found = re.search(pattern.replace("#", r"(-?[\d,]+(?:\.\d+)?)"), text)
    assert found, text
    return [float(each.replace(",", "")) for each in found.groups()]


@pytest.mark.parametrize(
    ("costs", "headline"),
    [(False, "^“on” would gain # per decision over"), (True, "^“off” would save # per decision")],
)
def test_it_leads_with_the_gain_over_current_practice(read, costs, headline):
    found = gl.compare_policies(offers(4, 8), ARMS, one_step=True, lower_is_better=costs)
    opening, shown = read(found)
    assert numbers(headline, opening) == pytest.approx([2], abs=0.01)
    low, high = numbers("between # and #", opening)
    assert 1.5 < low < 2 < high < 2.5 and "of about 20%" in opening
    assert numbers(r"# \([^)]*\)Clearly worse", shown) == pytest.approx([-2], abs=0.01)
    assert ("Lower is better" in shown) == costs and "discount" not in shown


def test_a_gain_is_no_percentage_of_a_negative_value(read):
    opening, _ = read(gl.compare_policies(offers(4, -8), ARMS, one_step=True))
    assert "would gain" in opening and "of about" not in opening


def test_a_gap_that_may_be_luck_is_not_called_a_gain(read):
    opening, shown = read(gl.compare_policies(offers(0.02), ARMS, one_step=True))
    assert opening.startswith("The data cannot tell whether “on” is better than current practice.")
    assert "no hidden cause" in opening and "To erase" not in opening
    assert shown.count("Too close to call.") == 2


def test_current_practice_can_win(read):
    found = gl.compare_policies(offers(4), {"off": ARMS["off"]}, one_step=True)
    opening, _ = read(found)
    assert opening.startswith("Current practice is the best: it beats “off” by")
    assert numbers("by # per decision", opening) == pytest.approx([2], abs=0.01)
    assert "To erase the lead over “off”" in opening


@pytest.mark.parametrize("effect", [0.02, 4])
def test_the_opening_holds_the_printed_verdict(read, effect):
    found = gl.compare_policies(offers(effect), ARMS, one_step=True)
    opening = re.sub("[“”]", "'", read(found)[0]).replace("current practice", "'logged'")
    assert found.to_dict()["answer"].partition(" (95%")[0] in opening


def test_the_opening_says_how_easily_each_lead_is_erased(read):
    log = offers(1)
    log["reward"] -= 0.6 * log["obs"] * log["action"]
    found = gl.compare_policies(log, {"on": ARMS["on"], "some": lambda s: 1 - s}, one_step=True)
    opening, _ = read(found)
    main, rival = found.robustness("on", "logged"), found.robustness("on", "some")
    assert found.winner == "on" and rival < main - 0.01
    assert f"over current practice, a hidden cause would have to explain {main:.0%}" in opening
    assert f"over “some”, it is {rival:.0%}" in opening


def test_policies_that_were_not_judged_are_named_and_not_drawn(read, found):
    opening, shown = read(found)
    assert "The log does not cover “novel”: it holds too little" in opening
    assert "“<a href=x>” failed with an error, and could not be judged" in opening
    assert "novel" not in shown.removeprefix(opening).partition("Warnings")[0]


@pytest.mark.filterwarnings("ignore::gtd_lpd.EvaluationWarning")
def test_with_no_policy_covered_nothing_is_claimed(read):
    opening, _ = read(gl.compare_policies(offers(1), {"new": lambda obs: 2}, one_step=True))
    assert opening.startswith("There is no winner: fewer than two policies could be judged.")


@pytest.mark.parametrize("costs", [False, True])
def test_in_an_env_the_headline_and_the_chart_agree(read, costs):
    run = {"n_steps": 2000, "seed": 0, "gamma": 0.5, "lower_is_better": costs}
    found = gl.compare_policies("gtd_lpd_envs:Graph-v0", ARMS, **run)
    opening, shown = read(found)
    best, rival = found.ranking
    gap = pytest.approx([abs(found.difference(best, rival).value)], rel=1e-3)
    assert numbers(f"^“{best}” is the best: it beats “{rival}” by # per episode", opening) == gap
    assert f"the {'saving' if costs else 'gain'} is between" in opening
    assert numbers(f"Instead of “{rival}” #", shown) == gap
    assert "current practice" not in shown.lower() and "hidden cause" not in shown


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"gamma": 0.9}, "a reward of 100 that comes 7 steps later counts as 48"),
        ({"gamma": 1}, "There is no discount"),
        ({"gamma": 0}, "only the reward of the first step counts"),
        ({"gamma": 1, "horizon": 2}, "Only its first 2 steps are counted"),
    ],
)
def test_it_says_what_a_value_counts(read, options, words):
    result = gl.evaluate_policy("gtd_lpd_envs:Graph-v0", "random", n_steps=2000, seed=0, **options)
    _, shown = read(result)
    assert words in shown and "value is the total reward of an episode" in shown


@pytest.mark.filterwarnings("ignore::gtd_lpd.EvaluationWarning")
def test_steps_that_were_cut_off_are_not_single_decisions(read):
    log = offers(1)
    log |= {"next_obs": log["obs"], "terminated": 0 * log["obs"], "truncated": 1 + 0 * log["obs"]}
    log["truncated"][0], log["terminated"][0] = 0, 1
    log["episode"] = np.arange(800)
    result = gl.evaluate_transitions(log, policy=ARMS["on"], horizon=3)
    opening, shown = read(result)
    assert result.n_episodes == result.n_transitions
    assert "per episode" in opening and "This is the discount" in shown


def test_names_have_no_escapes(read):
    name, column, word = 'l\'été "2" C:\\new\u00a0$5 方針', "a\\b\u00a0c", 'it\'s "x"'
    log = offers(4)
    log[column] = np.where(log.pop("obs"), word, "plain")
    found = gl.compare_policies(log, {name: ARMS["on"]}, one_step=True, columns={"obs": column})
    for text in read(found)[0], str(found), Page(found._repr_html_()).text:
        assert name in text and "\\\\" not in text and "\\x" not in text
    described = found.results[name].log_description
    assert column in described and word in described


def test_nor_have_the_names_in_warnings(read):
    log = offers(4)
    log[column := "it's a\\b\u00a0cost"] = log.pop("reward")
    with pytest.warns(UserWarning, match="is the reward"):
        found = gl.compare_policies(log, ARMS, one_step=True, columns={"reward": column})
    assert f"'{column}' is the reward" in read(found)[1]


def test_large_numbers_are_written_out(read):
    found = gl.compare_policies(offers(4e4, 1e6), ARMS, one_step=True)
    for text in read(found)[1], str(found), str(found.results["on"]):
        assert re.search(r"1,0[34]\d,\d\d\d", text) and "e+0" not in text
