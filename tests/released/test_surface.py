"""A program written against a release keeps working."""

import json
import pydoc
import subprocess
import sys
from pathlib import Path

import pytest

import gtd_lpd as gl
from tests.released import surface

RELEASES = sorted(Path(__file__).parent.glob("*.json"))
ROOT = Path(__file__).parents[2]


def positional(parameters):
    return [name for name in parameters if not name.startswith("*")]


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.stem)
def test_released_names_and_arguments_remain(release):
    today = surface.names()
    for name, then in json.loads(release.read_text())["names"].items():
        owner, _, member = name.rpartition(".")
        if owner == "gtd_lpd.MSPBEEstimator" and not then:
            assert hasattr(gl.MSPBEEstimator(), member), name
            continue
        assert name in today
        assert set(then) <= set(today[name]), name
        assert positional(today[name])[: len(positional(then))] == positional(then), name
        if then:
            assert all("=" in added for added in set(today[name]) - set(then)), name


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.stem)
def test_released_flags_remain(release):
    today = surface.flags()
    for command, then in json.loads(release.read_text())["flags"].items():
        assert set(then) <= set(today[command]), command


@pytest.mark.parametrize("thing", [gl.evaluate_policy, gl.evaluate_transitions, gl.MSPBEEstimator])
def test_help_lists_the_fit_options(thing):
    text = pydoc.render_doc(thing, renderer=pydoc.plaintext)
    assert "trace_decay='auto'" in text
    assert "The lambda of eligibility traces" in text


def test_mypy_catches_a_misspelt_option_and_accepts_good_calls(tmp_path):
    program = tmp_path / "program.py"
    program.write_text(
        "import gymnasium as gym, numpy as np, gtd_lpd as gl\n"
        "gl.evaluate_policy('CartPole-v1', lambda obs: 0, gamma=0.9, features=gl.TileCoder())\n"
        "gl.evaluate_policy(gym.make('Taxi-v4'), np.zeros(500, int), mode='direct')\n"
        "gl.evaluate_policy(gym.make_vec('CartPole-v1'), gl.BatchPolicy(len), prior='auto')\n"
        "gl.evaluate_policy('CartPole-v1', 'random', gama=0.9)\n"
        "gl.evaluate_policy('CartPole-v1', 'random', mode='quick')\n"
        "gl.evaluate_policy('CartPole-v1', 3)\n"
    )
    command = [sys.executable, "-m", "mypy", "--follow-imports=silent", str(program)]
    report = subprocess.run(command, cwd=ROOT, capture_output=True, text=True).stdout
    faulted = {line.split(":")[1] for line in report.splitlines() if ": error:" in line}
    assert faulted == {"5", "6", "7"}, report
