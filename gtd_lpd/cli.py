"""The gtd-lpd command: parses, calls, prints."""

from __future__ import annotations

import argparse
import json
import math
import os
import sys
import traceback
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, redirect_stdout
from typing import TYPE_CHECKING, Any, NoReturn

import gtd_lpd
from gtd_lpd._checks import import_extra
from gtd_lpd._files import check_writable
from gtd_lpd._lookup import find_object
from gtd_lpd._options import FIT_OPTIONS

if TYPE_CHECKING:
    from gtd_lpd import Evaluation

_POLICY = "module:name, path/to/file.py:name, 'random', or 'reference' for the env's own"


# A flag that is left out is not passed on, so the defaults stay the library's.
_FIT_FLAGS = {name: (option.parse, option.help) for name, option in FIT_OPTIONS.items()}
_FIT_FLAGS["features"] = (str, "auto, tile, pca, onehot, or module:name of your own")
_RUN_FLAGS: dict[str, tuple[Any, str]] = {
    "n_steps": (int, "transitions to collect"),
    "seed": (int, "fixes the run"),
    "n_jobs": (int, "worker processes; -1 is one a core"),
}
_LOG_FLAGS: dict[str, tuple[Any, str]] = {
    "encoding": (str, "of a text file, if it is ambiguous"),
    "delimiter": (str, "between the fields of a text file"),
    "decimal": (str, "the decimal mark of a text file"),
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"gtd-lpd: error: {message} (see {self.prog} --help)\n")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="gtd-lpd", description="What is this policy worth, from every state?")
    commands = parser.add_subparsers(dest="command", required=True)

    evaluate = commands.add_parser("evaluate", help="run a policy in an env and fit its values")
    evaluate.add_argument("env", help="a Gymnasium id, such as MountainCar-v0")
    evaluate.add_argument("--policy", required=True, help=_POLICY)
    evaluate.add_argument("--behavior-policy", help="run this one, and evaluate --policy from it")
    evaluate.add_argument("--scheduler", metavar="ADDRESS", help="run on this Dask cluster")
    _add_flags(evaluate, _RUN_FLAGS | _FIT_FLAGS)
    evaluate.set_defaults(run=_evaluate)

    fit = commands.add_parser("fit", help="fit values to recorded episodes")
    fit.add_argument("log", help="a CSV, TSV, Parquet or NPZ file, or a Minari id or folder")
    fit.add_argument(
        "--policy", help="evaluate this one instead: module:name, file.py:name, random"
    )
    fit.add_argument(
        "--column",
        action="append",
        default=[],
        metavar="OURS=YOURS",
        help="name a column, as in reward=gain or obs=x,v; may be repeated",
    )
    _add_flags(fit, _LOG_FLAGS | _FIT_FLAGS)
    fit.set_defaults(run=_fit)

    show = commands.add_parser("show", help="print a saved result")
    show.add_argument("path", help="a file written by --out")
    show.set_defaults(run=lambda args: gtd_lpd.load(args.path), out=None)

    for command in (evaluate, fit):
        command.add_argument("--out", metavar="FILE", help="save the result, as .npz")
        command.add_argument(
            "--stochastic", action="store_true", help="sample a model's actions, not its best"
        )
    for command in (evaluate, fit, show):
        command.add_argument("--plot", metavar="FILE", help="write the plot, as .png, .pdf or .svg")
        command.add_argument("--json", action="store_true", help="print one JSON object")
        command.add_argument("--traceback", action="store_true", help="show where an error arose")
    return parser


def _add_flags(parser: argparse.ArgumentParser, flags: dict[str, tuple[Any, str]]) -> None:
    for name, (kind, text) in flags.items():
        parser.add_argument(f"--{name.replace('_', '-')}", type=kind, help=text)


def _given(args: argparse.Namespace, flags: dict[str, Any]) -> dict[str, Any]:
    options = {name: getattr(args, name) for name in flags if getattr(args, name) is not None}
    if ":" in options.get("features", ""):
        options["features"] = find_object(options["features"])
    return options


def _policy(name: str | None, env: str | None) -> Any:
    if name is None or name == "random":
        return name
    if name != "reference":
        return find_object(name)
    if env is None:
        raise ValueError("--policy reference needs an env; for a log, give module:name")
    from gtd_lpd_envs import reference_policy

    return reference_policy(env)


@contextmanager
def _cluster(address: str | None) -> Iterator[None]:
    if address is None:
        yield
        return
    import joblib

    distributed = import_extra("distributed", extra="dask", purpose="--scheduler")
    with distributed.Client(address, timeout=10), joblib.parallel_config(backend="dask"):
        yield


def _evaluate(args: argparse.Namespace) -> Evaluation:
    policy, behavior = _policy(args.policy, args.env), _policy(args.behavior_policy, args.env)
    options = _given(args, _RUN_FLAGS | _FIT_FLAGS)
    with _cluster(args.scheduler):
        return gtd_lpd.evaluate_policy(
            args.env, policy, behavior_policy=behavior, deterministic=not args.stochastic, **options
        )


def _fit(args: argparse.Namespace) -> Evaluation:
    columns: dict[str, Any] = {}
    for entry in args.column:
        ours, equals, theirs = entry.partition("=")
        if not equals:
            raise ValueError(f"--column must look like reward=gain or obs=x,v, got {entry!r}")
        columns[ours] = theirs.split(",") if "," in theirs else theirs
    policy, options = _policy(args.policy, None), _given(args, _FIT_FLAGS)
    data = gtd_lpd.read_transitions(args.log, columns=columns or None, **_given(args, _LOG_FLAGS))
    return gtd_lpd.evaluate_transitions(
        data, policy=policy, deterministic=not args.stochastic, **options
    )


def _run(args: argparse.Namespace) -> None:
    # Find out now, not after a long run, that its outputs cannot be written.
    files = [args.out, args.plot, getattr(args, "log", None), getattr(args, "path", None)]
    places = [os.path.realpath(file) for file in files if file]
    if len(set(places)) < len(places):
        raise ValueError("one file is named twice, and an output would overwrite it")
    if args.out:
        check_writable(args.out)
    if args.plot:
        from gtd_lpd.results.plots import check_image_path

        check_image_path(args.plot)
    with redirect_stdout(sys.stderr):  # whatever an env or a policy prints must not spoil --json
        result = args.run(args)
    if args.out:
        result.save(args.out)
    if args.plot:
        result.plot(args.plot)
    print(json.dumps(_strict(result.to_dict())) if args.json else result)


def _strict(value: Any) -> Any:
    """Replace infinities, which JSON lacks, by null."""
    if isinstance(value, dict):
        return {key: _strict(item) for key, item in value.items()}
    if isinstance(value, tuple):
        return [_strict(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _report(kind: str, message: object) -> None:
    print(f"gtd-lpd: {kind}: {' '.join(str(message).split())}", file=sys.stderr)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    args = _parser().parse_args(argv)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_: _report("warning", message)
            _run(args)
    except KeyboardInterrupt:
        _report("error", "interrupted")
        return 130
    except Exception as error:
        if args.traceback:
            traceback.print_exc()
        plain = isinstance(error, ValueError | TypeError | OSError | ImportError)
        _report("error", error if plain else f"{type(error).__name__}: {error} (see --traceback)")
        return 1
    return 0
