"""A log tells how it was read."""

import html

import numpy as np
import pytest

import gtd_lpd as gl
from gtd_lpd.cli import main

LOG = """patient,ward,age,drug,gain,died,site
a,icu,70,x,0.5,0,north
a,day,70,y,-1,1,north
b,icu,41,x,2,0,south
b,day,41,,,,south
"""
COLUMNS = {"episode": "patient", "obs": ["ward", "age"], "action": "drug", "reward": "gain"}
COLUMNS["terminated"] = "died"
DESCRIPTION = """
Columns
  obs         'ward', 'age'
  action      'drug'
  reward      'gain'
  terminated  'died'
  episode     'patient'
  ignored     'site'
  A step leads to the observation in the next row.

Contents
  episodes  1 terminated, after 2 steps
            1 interrupted (the recording stopped), after 1 step
  rewards   from -1 to 2, with a mean of 0.5
  actions   'x' in 2 steps (66.7%)
            'y' in 1 step (33.3%)

First steps
  Episode 1, step 1: at (ward='icu', age=70), the action was 'x' and the reward was 0.5. It led to
    (ward='day', age=70).
  Episode 1, step 2: at (ward='day', age=70), the action was 'y' and the reward was -1. The episode
    terminated.
  Episode 2, step 1: at (ward='icu', age=41), the action was 'x' and the reward was 2. It led to
    (ward='day', age=41), where the episode was cut off."""


def test_print_and_the_command_say_the_same(read, tmp_path, capsys):
    text = str(read(LOG, columns=COLUMNS))
    assert text.startswith("3 steps in 2 episodes, read from") and text.endswith(DESCRIPTION)
    flags = [f"--column={k}={','.join(np.ravel(v))}" for k, v in COLUMNS.items()]
    assert main(["describe", str(tmp_path / "log.csv"), *flags]) == 0
    assert capsys.readouterr().out == text + "\n"


@pytest.mark.usefixtures("no_matplotlib")
@pytest.mark.filterwarnings("ignore")
def test_reports_hold_it(read, tmp_path):
    data = read(LOG.replace("site", "<site>"), columns=COLUMNS)
    gl.evaluate_transitions(data).save(tmp_path / "run.npz")
    for found in gl.load(tmp_path / "run.npz"), gl.compare_policies(data, {"x": lambda obs: "x"}):
        found.report(tmp_path / "report.html")
        page = (tmp_path / "report.html").read_text()
        assert str(data) in html.unescape(page) and "<site>" not in page


def test_what_led_to_a_row_is_told(read):
    text = str(read("obs,action,reward,terminal,timeout\n0,,,0,0\n1,7,3,1,0\n"))
    assert "action and reward led to its observation" in text
    assert "at 0, the action was 7 and the reward was 3." in text


@pytest.mark.parametrize(
    ("env", "words"), [("Pendulum-v1", "actions   from -"), ("Blackjack-v1", "probability 0.5")]
)
def test_steps_that_were_collected(env, words):
    text = str(gl.collect(env, "random", n_steps=300, seed=0))
    assert text.startswith("300 steps in") and words in text and "Columns" not in text
