"""The commands and their flags. Nothing heavy is imported, so that help starts quickly."""

from __future__ import annotations

import argparse
from typing import Any, NoReturn

from gtd_lpd._options import FIT_OPTIONS

_MODEL = "a Stable-Baselines3 .zip (opening one can run code), an .onnx file"
_POLICY = f"module:name, path/to/file.py:name, {_MODEL}, 'random', or 'reference' for the env's own"
_POLICY += "; runs:POLICY,POLICY,... for the training runs of one algorithm"
_COLUMN = "column:NAME for a column of the log, or column:P0,P1 for probabilities"
_LOG = "files, a folder, a pattern, a Minari id, or - for standard input"


def _amount_or_share(text: str) -> float | str:
    return text if text.endswith("%") else float(text)


# A flag that is left out is not passed on, so the defaults stay the library's.
FIT_FLAGS = {name: (option.parse, option.help) for name, option in FIT_OPTIONS.items()}
FIT_FLAGS["features"] = (
    str,
    "auto, tile, pca, onehot, module:name of your own, or none for scores",
)
FIT_FLAGS["off_policy"] = (str, "auto, simulator or direct: how to value a policy from a log")
RUN_FLAGS: dict[str, tuple[Any, str]] = {
    "n_steps": (int, "transitions to collect"),
    "n_episodes": (int, "whole episodes to run, in place of --n-steps"),
    "score": (str, "what leads: start_value, return, discounted_return, length, success, a metric"),
    "precision": (_amount_or_share, "stop once the interval is within this, such as 0.5 or 1%%"),
    "seed": (int, "fixes the run"),
}
WORKER_FLAGS: dict[str, tuple[Any, str]] = {"n_jobs": (int, "worker processes; -1 is one a core")}
RUN_FLAGS |= WORKER_FLAGS
LOG_FLAGS: dict[str, tuple[Any, str]] = {
    "last_row": (str, "terminated or truncated: how an episode with no flag ends"),
    "one_step": (bool, "every row is a whole episode, as in a bandit log"),
    "labels": (lambda names: names.split(","), "columns whose cells are all names, as in s,a"),
    "encoding": (str, "of a text file, if it is ambiguous"),
    "delimiter": (str, "between the fields of a text file"),
    "decimal": (str, "the decimal mark of a text file"),
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"gtd-lpd: error: {message} (see {self.prog} --help)\n")


def make_parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="gtd-lpd", description="What is this policy worth, from every state?")
    commands = parser.add_subparsers(dest="command", required=True)

    evaluate = commands.add_parser("evaluate", help="run a policy in an env, for scores and values")
    evaluate.add_argument("env", help="a Gymnasium id, such as MountainCar-v0")
    evaluate.add_argument("--policy", required=True, help=_POLICY)
    evaluate.add_argument("--behavior-policy", help="run this one, and evaluate --policy from it")
    _add_flags(evaluate, RUN_FLAGS | FIT_FLAGS)

    fit = commands.add_parser("fit", help="fit values to recorded episodes")
    fit.add_argument("log", nargs="+", help=_LOG)
    fit.add_argument(
        "--policy",
        help=f"evaluate this one instead: module:name, file.py:name, {_MODEL}, random, " + _COLUMN,
    )
    _add_flags(fit, LOG_FLAGS | WORKER_FLAGS | FIT_FLAGS)

    compare = commands.add_parser("compare", help="say which of several policies is better")
    compare.add_argument("log", nargs="+", metavar="source", help="a Gymnasium id, or a log")
    compare.add_argument(
        "--policy",
        action="append",
        required=True,
        metavar="NAME=POLICY",
        help=f"{_POLICY}; {_COLUMN}; repeat it for each policy",
    )
    _add_flags(compare, LOG_FLAGS | RUN_FLAGS | FIT_FLAGS)
    compare.add_argument(
        "--lower-is-better",
        action=argparse.BooleanOptionalAction,
        help="whether the rewards, or the score, are costs",
    )
    compare.add_argument("--race", action="store_true", help="drop policies once they are beaten")

    describe = commands.add_parser("describe", help="show how a log is read")
    describe.add_argument("log", nargs="+", help=_LOG)
    _add_flags(describe, LOG_FLAGS | WORKER_FLAGS)

    show = commands.add_parser("show", help="print a saved result")
    show.add_argument("path", help="a file written by --out")

    parser.set_defaults(out=None, report=None, plot=None, json=False)
    for command in (fit, compare, describe):
        command.add_argument(
            "--column",
            action="append",
            default=[],
            metavar="OURS=YOURS",
            help="name a column, as in reward=gain or obs=x,v; may be repeated",
        )
    for command in (evaluate, compare):
        command.add_argument(
            "--metrics",
            "--metric",
            action="append",
            default=[],
            metavar="NAME[=SOURCE]",
            help="a further score: a key of info, or module:name of a function; may be repeated",
        )
        command.add_argument(
            "--variance-reduction",
            nargs="?",
            const="true",
            type=str.lower,
            choices=["auto", "true", "false"],
            help="false gives plain means, and true allows further resets of any env",
        )
        command.add_argument(
            "--no-variance-reduction",
            action="store_const",
            const="false",
            dest="variance_reduction",
            help="give plain means",
        )
    for command in (evaluate, fit):
        command.add_argument("--out", metavar="FILE", help="save the result, as .npz")
    for command in (evaluate, fit, compare):
        command.add_argument("--scheduler", metavar="ADDRESS", help="run on this Dask cluster")
        command.add_argument(
            "--stochastic", action="store_true", help="sample a model's actions, not its best"
        )
    for command in (evaluate, fit, compare, show):
        command.add_argument("--report", metavar="FILE", help="write a report, as one HTML file")
        command.add_argument("--plot", metavar="FILE", help="write the plot, as .png, .pdf or .svg")
        command.add_argument("--json", action="store_true", help="print one JSON object")
    for command in commands.choices.values():
        command.add_argument("--traceback", action="store_true", help="show where an error arose")
    return parser


def _add_flags(parser: argparse.ArgumentParser, flags: dict[str, tuple[Any, str]]) -> None:
    for name, (kind, text) in flags.items():
        how: dict[str, Any] = (
            {"action": "store_const", "const": True} if kind is bool else {"type": kind}
        )
        parser.add_argument(flag(name), help=text, **how)


def flag(name: str) -> str:
    """Return the flag for a Python argument."""
    return "--" + name.replace("_", "-")
