"""Running a command: it parses, calls the library, and prints."""

from __future__ import annotations

import argparse
import os
import traceback
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

import gtd_lpd
from gtd_lpd._checks import import_extra
from gtd_lpd.cli.flags import FIT_FLAGS, LOG_FLAGS, RUN_FLAGS, WORKER_FLAGS, make_parser
from gtd_lpd.cli.lookup import find_object, find_policy
from gtd_lpd.cli.output import advised, complain, show, show_warning, stdout_to_stderr

if TYPE_CHECKING:
    from gtd_lpd import Comparison, Evaluation


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    args = make_parser().parse_args(argv)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_: show_warning(message)
            _run(args)
    except KeyboardInterrupt:
        complain("error", "interrupted")
        return 130
    except Exception as error:
        if args.traceback:
            traceback.print_exc()
        plain = isinstance(error, ValueError | TypeError | OSError | ImportError)
        text = str(error) if plain else f"{type(error).__name__}: {error} (see --traceback)"
        complain("error", text, error)
        return 1
    return 0


def _run(args: argparse.Namespace) -> None:
    _check_outputs(args)
    with stdout_to_stderr():
        result = _COMMANDS[args.command](args)
    try:
        show(result, as_json=args.json)  # First, so that a full disk does not lose it.
    finally:
        if args.out:
            result.save(args.out)
    if args.report:
        advised(result).report(args.report)
    if args.plot:
        result.plot(args.plot)


def _check_outputs(args: argparse.Namespace) -> None:
    """Find out now, not after a long run, that its outputs cannot be written."""
    outputs = [args.out, args.plot, args.report]
    files = [*outputs, *getattr(args, "log", []), getattr(args, "path", None)]
    places = [os.path.realpath(file) for file in files if file]
    if any(places.count(os.path.realpath(file)) > 1 for file in outputs if file):
        raise ValueError("one file is named twice, and an output would overwrite it")
    if args.out:
        from gtd_lpd.results.storage import check_result_path

        check_result_path(args.out)
    if args.plot:
        from gtd_lpd.results.plots import check_image_path

        check_image_path(args.plot)
    if args.report:
        from gtd_lpd.results.report import check_report_path

        check_report_path(args.report)


def _evaluate(args: argparse.Namespace) -> Evaluation:
    policy, behavior = (find_policy(name, args.env) for name in (args.policy, args.behavior_policy))
    options = _scoring(args) | _given(args, RUN_FLAGS | FIT_FLAGS)
    with _cluster(args.scheduler):
        return gtd_lpd.evaluate_policy(
            args.env, policy, behavior_policy=behavior, deterministic=not args.stochastic, **options
        )


def _fit(args: argparse.Namespace) -> Evaluation:
    options = _reading(args) | _given(args, WORKER_FLAGS | FIT_FLAGS)
    policy = find_policy(args.policy, None)
    with _cluster(args.scheduler):
        return gtd_lpd.evaluate_transitions(
            _source(args), policy=policy, deterministic=not args.stochastic, **options
        )


def _compare(args: argparse.Namespace) -> Comparison:
    from gtd_lpd.running.inputs import is_env

    source, policies = _source(args), {}
    env = source if is_env(source) else None
    for entry in args.policy:
        # A path such as runs/lr=0.1/ppo.zip is its own name.
        name, equals, reference = (entry, "", "") if Path(entry).is_file() else entry.partition("=")
        if name in policies:
            raise ValueError(f"two policies are named {name!r}: use --policy NAME=POLICY")
        policies[name] = find_policy(reference if equals else entry, env)
    options = _reading(args) | _scoring(args) | _given(args, RUN_FLAGS | FIT_FLAGS)
    options |= {"lower_is_better": args.lower_is_better, "race": args.race}
    with _cluster(args.scheduler):
        return gtd_lpd.compare_policies(
            source, policies, deterministic=not args.stochastic, **options
        )


def _describe(args: argparse.Namespace) -> str:
    from gtd_lpd.data.transitions import as_read
    from gtd_lpd.logs.streaming import open_log

    source, options = _source(args), cast(Any, _reading(args))
    with open_log(source, options, n_jobs=args.n_jobs, progress=True) as log:
        return as_read(log.held)


_COMMANDS: dict[str, Callable[[argparse.Namespace], Any]] = {
    "evaluate": _evaluate,
    "fit": _fit,
    "compare": _compare,
    "describe": _describe,
    "show": lambda args: gtd_lpd.load(args.path),
}


def _source(args: argparse.Namespace) -> Any:
    return args.log if len(args.log) > 1 else args.log[0]


def _reading(args: argparse.Namespace) -> dict[str, Any]:
    columns: dict[str, Any] = {}
    for entry in args.column:
        ours, equals, theirs = entry.partition("=")
        if not equals:
            raise ValueError(f"--column must look like reward=gain or obs=x,v, got {entry!r}")
        columns[ours] = theirs.split(",") if "," in theirs else theirs
    return {"columns": columns or None, **_given(args, LOG_FLAGS)}


def _scoring(args: argparse.Namespace) -> dict[str, Any]:
    metrics = {}
    for entry in args.metrics:
        name, _, source = entry.partition("=")
        metrics[name] = find_object(source) if ":" in source else source or name
    choices = {"true": True, "false": False}
    return {
        "metrics": metrics or None,
        "variance_reduction": choices.get(args.variance_reduction, "auto"),
    }


def _given(args: argparse.Namespace, flags: dict[str, Any]) -> dict[str, Any]:
    options = {name: getattr(args, name) for name in flags if getattr(args, name) is not None}
    if ":" in options.get("features", ""):
        options["features"] = find_object(options["features"])
    elif options.get("features", "").lower() == "none":
        options["features"] = None
    return options


@contextmanager
def _cluster(address: str | None) -> Iterator[None]:
    if address is None:
        yield
        return
    import joblib

    distributed = import_extra("distributed", extra="dask", purpose="--scheduler")
    with distributed.Client(address, timeout=10), joblib.parallel_config(backend="dask"):
        yield
