"""Checking what is to be compared, and telling an env from a log."""

import glob
import reprlib
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import gymnasium as gym

from gtd_lpd._notes import note
from gtd_lpd._text import quoted
from gtd_lpd.data.names import suggests_cost
from gtd_lpd.data.transitions import Transitions, census_of
from gtd_lpd.logs.formats.minari_datasets import find_dataset
from gtd_lpd.policies.kinds import check_order, has_method
from gtd_lpd.results.record import LOGGED
from gtd_lpd.rollout.sources import find_spec


def is_env(source: Any) -> bool:
    """Whether `source` is an env, its id or a function that makes one, and not a log."""
    check_order(source)
    if not isinstance(source, str):
        return callable(source) or (has_method(source, "step") and has_method(source, "reset"))
    path = Path(source).expanduser()
    found = source == "-" or path.exists() or bool(glob.glob(str(path), recursive=True))
    with suppress(FileNotFoundError):
        found = found or bool(find_dataset(source))
    if found and source in gym.registry:
        raise ValueError(
            f"{source!r} names both an env and a log: for the log write './{source}', and for "
            f"the env 'gymnasium:{source}'"
        )
    if found or (path.suffix[1:].isalnum() and ":" not in source and source not in gym.registry):
        return False
    try:
        find_spec(source)
    except ValueError as error:
        raise ValueError(f"there is no log named {source!r}, and {error}") from None
    return True


def check_policies(policies: Any, *, from_env: bool) -> None:
    """Raise unless these are enough policies, each with a name of its own."""
    if not isinstance(policies, Mapping):
        raise TypeError(
            "policies must be a dict from names to policies, as in {'old': old, 'new': new}, got "
            + reprlib.repr(policies)
        )
    for name in policies:
        if not isinstance(name, str):
            raise TypeError(f"each key of policies must be a name, as a string, got {name!r}")
        if not name.strip():
            raise ValueError(f"each policy needs a name that can be seen, got {name!r}")
    if len(policies) < 1 + from_env:
        needed = (
            "in an env needs at least two policies" if from_env else "needs at least one policy"
        )
        raise ValueError(f"a comparison {needed}, got {len(policies)}")
    if LOGGED in policies and not from_env:
        raise ValueError(
            f"the name {LOGGED!r} is kept for the policy that made the log, which is always "
            "compared: give yours another"
        )


def doubt_costs(data: Transitions) -> None:
    """Warn if the rewards are named like costs."""
    names = data._account.columns.get("reward", ()) if data._account else ()
    # Costs that are never positive have been negated already.
    if not any(map(suggests_cost, names)) or census_of(data).rewards[1] <= 0:
        return
    note(
        f"{quoted(names[0])} is the reward, so more of it counts as better. If it is a cost, pass "
        "lower_is_better=True, and if not, lower_is_better=False"
    )
