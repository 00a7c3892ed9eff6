"""Describe the public names, arguments and flags. Run as a script, it prints them as JSON."""

import contextlib
import dataclasses
import importlib
import inspect
import io
import json
import re

from gtd_lpd.cli import main

PACKAGES = [
    "gtd_lpd",
    "gtd_lpd.data",
    "gtd_lpd.features",
    "gtd_lpd.mspbe",
    "gtd_lpd.results",
    "gtd_lpd.rollout",
    "gtd_lpd.saddle",
    "gtd_lpd.saddle.prox",
    "gtd_lpd_envs",
]


def parameters(function):
    """Each parameter as name, name=default, or with a * before it if it is keyword-only."""
    try:
        found = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return []
    return [
        "*" * (p.kind is p.KEYWORD_ONLY) + p.name + (p.default is not p.empty) * f"={p.default!r}"
        for p in found
        if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL) and not p.name.startswith("_")
    ]


def members(kind):
    own = [base for base in kind.__mro__ if base.__module__.startswith("gtd_lpd")]
    names = {name for base in own for name in vars(base)}
    if dataclasses.is_dataclass(kind):
        names |= {field.name for field in dataclasses.fields(kind)}
    return sorted(name for name in names if not name.startswith("_"))


def names():
    """Map each dotted name to its parameters, which are none for an attribute."""
    found, seen = {}, []
    for package in PACKAGES:
        module = importlib.import_module(package)
        for name in module.__all__:
            thing = getattr(module, name)
            found[f"{package}.{name}"] = parameters(thing)
            if inspect.isclass(thing) and thing not in seen:
                seen.append(thing)
                for member in members(thing):
                    value = getattr(thing, member, None)
                    listed = parameters(value) if inspect.isroutine(value) else []
                    found[f"{package}.{name}.{member}"] = listed
    return found


def help_text(*command):
    with contextlib.redirect_stdout(io.StringIO()) as text, contextlib.suppress(SystemExit):
        main([*command, "--help"])
    return text.getvalue()


def flags():
    commands = re.search(r"\{([a-z,]+)\}", help_text())[1].split(",")
    return {name: sorted(set(re.findall(r"--[\w-]+", help_text(name)))) for name in commands}


if __name__ == "__main__":
    entries = [f" {json.dumps(key)}: {json.dumps(value)}" for key, value in names().items()]
    print(f'{{"flags": {json.dumps(flags())},\n"names": {{\n' + ",\n".join(entries) + "\n}}")
