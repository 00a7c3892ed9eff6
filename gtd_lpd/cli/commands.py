"""What each command calls."""

from __future__ import annotations

import argparse
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

import gtd_lpd
from gtd_lpd._checks import import_extra
from gtd_lpd._lookup import find_object
from gtd_lpd.cli.flags import FIT_FLAGS, LOG_FLAGS, RUN_FLAGS, WORKER_FLAGS

if TYPE_CHECKING:
    from gtd_lpd import Comparison, Evaluation


def _given(args: argparse.Namespace, flags: dict[str, Any]) -> dict[str, Any]:
    options = {name: getattr(args, name) for name in flags if getattr(args, name) is not None}
    if ":" in options.get("features", ""):
        options["features"] = find_object(options["features"])
    return options


def _is_model_path(name: str) -> bool:
    from gtd_lpd.policies.kinds import is_model_file, is_pickle_file

    # agents:trained.zip may be an attribute, and not a file.
    is_path = ":" not in name or Path(name).is_file()
    return is_path and (is_model_file(name) or is_pickle_file(name))


def _policy(name: str | None, env: str | None) -> Any:
    if name is None or name == "random" or _is_model_path(name):
        return name
    # A module of the user's own may be called column too.
    if name.startswith("column:") and not (Path("column.py").exists() or find_spec("column")):
        names = name.removeprefix("column:").split(",")
        return gtd_lpd.ColumnPolicy(names if len(names) > 1 else names[0])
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
    options = _given(args, RUN_FLAGS | FIT_FLAGS)
    with _cluster(args.scheduler):
        return gtd_lpd.evaluate_policy(
            args.env, policy, behavior_policy=behavior, deterministic=not args.stochastic, **options
        )


def _reading(args: argparse.Namespace) -> dict[str, Any]:
    columns: dict[str, Any] = {}
    for entry in args.column:
        ours, equals, theirs = entry.partition("=")
        if not equals:
            raise ValueError(f"--column must look like reward=gain or obs=x,v, got {entry!r}")
        columns[ours] = theirs.split(",") if "," in theirs else theirs
    return {"columns": columns or None, **_given(args, LOG_FLAGS)}


def _fit(args: argparse.Namespace) -> Evaluation:
    options = _reading(args) | _given(args, WORKER_FLAGS | FIT_FLAGS)
    source, policy = args.log if len(args.log) > 1 else args.log[0], _policy(args.policy, None)
    with _cluster(args.scheduler):
        return gtd_lpd.evaluate_transitions(
            source, policy=policy, deterministic=not args.stochastic, **options
        )


def _compare(args: argparse.Namespace) -> Comparison:
    from gtd_lpd.comparing.inputs import is_env

    source, policies = args.log if len(args.log) > 1 else args.log[0], {}
    env = source if is_env(source) else None
    for entry in args.policy:
        # A path such as runs/lr=0.1/ppo.zip is its own name.
        name, equals, reference = (entry, "", "") if Path(entry).is_file() else entry.partition("=")
        if name in policies:
            raise ValueError(f"two policies are named {name!r}: use --policy NAME=POLICY")
        policies[name] = _policy(reference if equals else entry, env)
    options = _reading(args) | _given(args, RUN_FLAGS | FIT_FLAGS)
    options["lower_is_better"] = args.lower_is_better
    with _cluster(args.scheduler):
        return gtd_lpd.compare_policies(
            source, policies, deterministic=not args.stochastic, **options
        )


def _describe(args: argparse.Namespace) -> str:
    from gtd_lpd.data.provenance import as_read
    from gtd_lpd.streaming import open_log

    source, options = args.log if len(args.log) > 1 else args.log[0], cast(Any, _reading(args))
    with open_log(source, options, n_jobs=args.n_jobs, progress=True) as log:
        return as_read(log.held)


COMMANDS: dict[str, Callable[[argparse.Namespace], Any]] = {
    "evaluate": _evaluate,
    "fit": _fit,
    "compare": _compare,
    "describe": _describe,
    "show": lambda args: gtd_lpd.load(args.path),
}
