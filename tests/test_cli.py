import json
import os
import shlex
import signal
import subprocess
import sys
import time

import numpy as np
import psutil
import pytest

import gtd_lpd as gl
from gtd_lpd.cli import main
from gtd_lpd.cli.output import in_flags
from tests.oracles import random_chain

COMMAND = [sys.executable, "-m", "gtd_lpd"]
LAKE = ["evaluate", "FrozenLake-v1", "--n-steps", "3000", "--seed", "0"]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    return tmp_path


def as_json(capsys, *argv):
    assert main([*argv, "--json"]) == 0
    return json.loads(capsys.readouterr().out)


def test_evaluate_then_show(capsys, folder):
    printed = as_json(capsys, *LAKE, "--policy", "reference", "--out", "a.npz", "--plot", "a.png")
    result = gl.load("a.npz")
    assert printed["start_value"] == result.start_value and printed["n_transitions"] == 3000
    assert all(hasattr(result, key) for key in printed)
    assert (folder / "a.png").read_bytes().startswith(b"\x89PNG")
    assert as_json(capsys, "show", "a.npz") == printed
    assert main(["show", "a.npz"]) == 0
    assert capsys.readouterr() == (f"{result}\n", "")


@pytest.mark.parametrize("name", ["lake_policy:down", "lake_policy.py:down"])
def test_a_users_policy_that_prints(capsys, folder, name):
    (folder / "lake_policy.py").write_text("print('loaded')\ndef down(obs):\n    return 1\n")
    expected = gl.evaluate_policy("FrozenLake-v1", lambda obs: 1, n_steps=3000, seed=0, gamma=0.9)
    printed = as_json(capsys, *LAKE, "--policy", name, "--gamma", "0.9")
    assert printed["start_value"] == expected.start_value


def test_fit_reads_a_log_with_its_own_names(capsys, folder):
    data = random_chain(0, n=2000)
    data.save("log.csv")
    (folder / "log.csv").write_text((folder / "log.csv").read_text().replace("reward", "gain"))
    fit = ["fit", "log.csv", "--column", "reward=gain", "--gamma", "0.9"]
    assert (
        as_json(capsys, *fit)["start_value"] == gl.evaluate_transitions(data, gamma=0.9).start_value
    )
    off_policy = gl.evaluate_transitions(data, gamma=0.9, policy=np.full((12, 2), 0.5))
    assert as_json(capsys, *fit, "--policy", "random")["start_value"] == off_policy.start_value


@pytest.mark.parametrize(
    ("argv", "message"),
    [
        (["evaluate", "Nowhere-v0", "--policy", "random"], "Nowhere"),
        ([*LAKE, "--policy", "best"], "expected module:name or path/to/file.py:name"),
        ([*LAKE, "--policy", "gone.py:act"], "there is no file gone.py"),
        ([*LAKE, "--policy", "math:act"], "math has nothing called 'act'"),
        ([*LAKE, "--policy", "random", "--gamma", "2"], "gamma must be"),
        ([*LAKE, "--policy", "random", "--out", "no/a.npz"], "there is no folder no"),
        ([*LAKE, "--policy", "random", "--out", "a.npz", "--plot", "a.doc"], "use .png"),
        ([*LAKE, "--policy", "random", "--out", "a.png", "--plot", "a.png"], "would overwrite"),
        (["fit", "log.npz", "--out", "log.npz"], "would overwrite"),
        (["fit", "gone.csv"], "gone.csv"),
        (["fit", "gone.csv", "--column", "reward"], "--column must look like"),
        (["show", "gone.npz"], "gone.npz"),
    ],
)
def test_errors_are_one_line(capsys, folder, argv, message):
    assert main(argv) == 1
    out, err = capsys.readouterr()
    assert not out and err.count("\n") == 1 and message in err
    assert not list(folder.iterdir())


def test_usage_errors_are_one_line(capsys):
    with pytest.raises(SystemExit, match="2"):
        main(["evaluate", "FrozenLake-v1"])
    assert capsys.readouterr().err.count("\n") == 1


@pytest.mark.filterwarnings("default")
def test_warnings_are_one_line_and_leave_the_json_whole(capsys):
    assert main([*LAKE, "--policy", "reference", "--max-iter", "1", "--json"]) == 0
    out, err = capsys.readouterr()
    assert json.loads(out)["converged"] is False
    assert err.startswith("gtd-lpd: warning: LPD stopped after 1 iterations")


def test_help_imports_nothing_heavy():
    run = subprocess.run(
        [sys.executable, "-X", "importtime", *COMMAND[1:], "--help"], capture_output=True, text=True
    )
    assert "evaluate" in run.stdout and "gtd_lpd.cli" in run.stderr
    assert not any(name in run.stderr for name in ("sklearn", "gymnasium", "matplotlib"))


@pytest.mark.skipif(os.name != "posix", reason="sends a signal to a process group")
def test_ctrl_c_leaves_no_process_and_no_file(folder):
    (folder / "slow.py").write_text(
        "import pathlib, time\n"
        "def act(obs):\n    pathlib.Path('started').touch()\n    time.sleep(0.01)\n    return 0\n"
    )
    argv = [
        "evaluate",
        "FrozenLake-v1",
        "--policy",
        "slow.py:act",
        "--n-jobs",
        "2",
        "--out",
        "a.npz",
    ]
    with subprocess.Popen([*COMMAND, *argv], stderr=subprocess.PIPE, start_new_session=True) as run:
        while not (folder / "started").exists() and run.poll() is None:
            time.sleep(0.1)
        children = psutil.Process(run.pid).children(recursive=True)
        os.killpg(run.pid, signal.SIGINT)
        assert b"interrupted" in run.communicate(timeout=60)[1]
    assert run.returncode == 130 and len(children) >= 2
    left = psutil.wait_procs(children, timeout=5)[1]
    assert all(child.status() == psutil.STATUS_ZOMBIE for child in left)
    assert not list(folder.glob("*a.npz*"))


@pytest.mark.parametrize("kind", ["log", "text", "read-only", "pipe"])
def test_out_and_save_replace_nothing_of_value(capsys, folder, kind):
    data, path = random_chain(0, n=500), folder / "b.npz"
    result = gl.evaluate_transitions(data, gamma=0.9)
    if kind == "pipe":
        os.mkfifo(path)
    elif kind == "text":
        path.write_text("notes")
    else:
        (data if kind == "log" else result).save(path)
        path.chmod(0o644 if kind == "log" else 0o444)
    before = path.stat()
    with pytest.raises((ValueError, PermissionError), match=r"b\.npz: it (exists|is)"):
        result.save(path)
    # The output is checked before the log is even looked for.
    assert main(["fit", "absent.csv", "--out", "b.npz"]) == 1
    assert "b.npz" in capsys.readouterr().err
    assert (path.stat().st_ino, path.stat().st_mtime_ns) == (before.st_ino, before.st_mtime_ns)


def test_an_empty_file_or_an_earlier_result_is_replaced_and_keeps_its_mode(capsys, folder):
    (folder / "a.npz").touch(0o600)
    for gamma in "0.5", "0.9":
        as_json(capsys, *LAKE, "--policy", "reference", "--gamma", gamma, "--out", "a.npz")
        assert gl.load("a.npz").gamma == float(gamma)
        assert (folder / "a.npz").stat().st_mode & 0o777 == 0o600


def test_the_summary_survives_a_failed_save(capsys, folder):
    (folder / "out").mkdir()
    (folder / "spoil.py").write_text("import os\nos.rmdir('out')\nact = lambda obs: 1\n")
    assert main([*LAKE, "--policy", "spoil.py:act", "--out", "out/a.npz"]) == 1
    out, err = capsys.readouterr()
    assert "start value" in out and "there is no folder out" in err


def test_json_is_whole_when_workers_print(folder):
    (folder / "loud.py").write_text(
        "import os\ndef act(obs):\n    print('a')\n    os.write(1, b'b')\n    return 1\n"
    )
    argv = [*LAKE, "--policy", "loud.py:act", "--n-jobs", "2", "--json"]
    run = subprocess.run([*COMMAND, *argv], capture_output=True, text=True)
    assert json.loads(run.stdout)["n_transitions"] == 3000
    assert run.stderr.count("b") >= 3000


@pytest.mark.parametrize(
    ("message", "wanted"),
    [
        ("n_steps must be at least 1", "--n-steps must be at least 1"),
        ("gamma must be finite", "--gamma must be finite"),
        ("pass decimal='.' or decimal=','", "pass --decimal . or --decimal ,"),
        ("pass columns={'terminated': 'done'}", "pass --column terminated=done"),
        ("pass columns={'truncated': None}", "pass --column truncated="),
        ("pass columns={'obs': ...}", "pass --column obs=NAME"),
        ("if garbled, pass encoding", "if garbled, pass --encoding"),
        ("try n_jobs=1", "try --n-jobs 1"),
        ("the policy has another decimal mark", "the policy has another decimal mark"),
        ("runs/seed=1/n_steps.csv, column 'n_jobs'", "runs/seed=1/n_steps.csv, column 'n_jobs'"),
    ],
)
def test_messages_name_flags(message, wanted):
    assert in_flags(message) == wanted


@pytest.mark.parametrize("name", ["a b", "it's", 'it\'s "x"', "C:\\new", "$x", "a]}"])
def test_advice_on_an_odd_column_can_be_pasted_into_a_shell(name):
    advice = f"columns={ {'reward': name} } labels={[name, 'b']} ColumnPolicy({name!r})"
    wanted = ["--column", f"reward={name}", "--labels", f"{name},b", "--policy", f"column:{name}"]
    assert shlex.split(in_flags(advice)) == wanted


@pytest.mark.filterwarnings("default")
def test_escape_sequences_are_shown_as_text(capsys, folder):
    rows = "\x1b[2Ja,0,0,1,1,1,0\n" * 60
    (folder / "log.csv").write_text(f"episode,obs,action,reward,next_obs,terminal,timeout\n{rows}")
    assert main(["fit", "log.csv"]) == 0
    out, err = capsys.readouterr()
    assert "\x1b" not in out + err and r"\x1b[2Ja" in err


@pytest.mark.filterwarnings("default:'bad' failed")
def test_compare_in_an_env_and_from_a_log(capsys, folder):
    flags = ["--policy", "ours=reference", "--policy", "random", "--report", "a.html"]
    printed = as_json(
        capsys, "compare", "CartPole-v1", *LAKE[2:], *flags, "--features", "tile", "--plot", "a.png"
    )
    assert printed["winner"] == "ours" and printed["ranking"] == ["ours", "random"]
    assert "is the best" in (folder / "a.html").read_text() and (folder / "a.png").exists()

    gl.collect("FrozenLake-v1", "random", n_steps=5000, seed=0).save("log.csv")
    (folder / "rules.py").write_text("def bad(obs):\n    raise KeyError(obs)\n")
    assert main(["compare", "log.csv", "--policy", "bad=rules.py:bad", *flags[2:]]) == 0
    out, err = capsys.readouterr()
    assert "'logged'" in out and "warning: 'bad' failed" in err
    assert "recorded steps" in (folder / "a.html").read_text()


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--policy", "a=random"], "two policies are named 'a'"),
        (["--policy", "b=random", "--one-step"], "--one-step does not apply"),
        (["--policy", "b=no:such", "--report", "no/a.html"], "there is no folder"),
        (["--policy", "b=no:such", "--report", "notes.html"], "not a report"),
    ],
)
def test_compare_refuses_before_it_runs(capsys, folder, flags, message):
    (folder / "notes.html").write_text("mine")
    assert main(["compare", "FrozenLake-v1", "--policy", "a=random", *flags]) == 1
    assert message in capsys.readouterr().err


def test_a_saved_result_gives_a_report(capsys, folder):
    printed = as_json(capsys, *LAKE, "--policy", "reference", "--out", "a.npz")
    assert main(["show", "a.npz", "--report", "a.html"]) == 0
    assert f"is worth {printed['start_value']:.4g}" in (folder / "a.html").read_text()
