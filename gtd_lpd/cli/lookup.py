"""Finding the policy or other object that the command line names."""

import sys
from importlib import import_module
from importlib.util import find_spec, module_from_spec, spec_from_file_location
from operator import attrgetter
from pathlib import Path
from types import ModuleType
from typing import Any

import gtd_lpd


def find_policy(name: str | None, env: str | None) -> Any:
    """Return what the library takes for the text of a --policy flag. A log has no `env`."""
    if name and name.startswith("runs:") and "," in name:
        each = name.removeprefix("runs:").split(",")
        return gtd_lpd.TrainingRuns([find_policy(run, env) for run in each])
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


def _is_model_path(name: str) -> bool:
    from gtd_lpd.policies.kinds import is_model_file, is_pickle_file

    # agents:trained.zip may be an attribute, and not a file.
    is_path = ":" not in name or Path(name).is_file()
    return is_path and (is_model_file(name) or is_pickle_file(name))


def find_object(reference: str) -> Any:
    """Return the object that ``module:name`` or ``path/to/file.py:name`` names."""
    source, _, name = reference.rpartition(":")
    if not source or not name:
        raise ValueError(f"expected module:name or path/to/file.py:name, got {reference!r}")
    module = _from_file(Path(source)) if source.endswith(".py") else _from_name(source)
    try:
        return attrgetter(name)(module)
    except AttributeError:
        raise ValueError(f"{source} has nothing called {name!r}") from None


def _from_name(name: str) -> ModuleType:
    # An installed command does not look in the current folder, as python itself would.
    here = Path.cwd()
    sys.path.insert(0, str(here))
    module = import_module(name)
    file = Path(getattr(module, "__file__", None) or "")
    if file.parent == here or file.is_relative_to(here / name.partition(".")[0]):
        _send_by_value(module)
    return module


def _from_file(path: Path) -> ModuleType:
    spec = spec_from_file_location(f"_gtd_lpd_user_{path.stem}", path)
    if not path.is_file() or spec is None or spec.loader is None:
        raise FileNotFoundError(f"there is no file {path}")
    sys.path.insert(0, str(path.resolve().parent))
    module = sys.modules[spec.name] = module_from_spec(spec)
    spec.loader.exec_module(module)
    _send_by_value(module)
    return module


def _send_by_value(module: ModuleType) -> None:
    """Workers on other machines do not have this file, so send them its code."""
    import cloudpickle

    cloudpickle.register_pickle_by_value(module)
