"""Scoring episodes: their returns and lengths, their success, and the user's own metrics."""

from __future__ import annotations

import math
import reprlib
from collections.abc import Callable, Mapping
from copy import deepcopy
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from gtd_lpd._arrays import Array, Vector
from gtd_lpd._text import quoted
from gtd_lpd.data import Layout
from gtd_lpd.inference.bounds import RewardRange
from gtd_lpd.rollout.tally import Ending, Tally

OWN_SCORES = ("return", "discounted_return", "length")
SUCCESS, SUCCESS_KEY = "success", "is_success"
_RESERVED = (*OWN_SCORES, "start_value", "seed", "run")
_PLAIN = (int, float, str, np.generic, type(None))  # that an env cannot change afterwards


@dataclass(frozen=True, eq=False)
class Episode:
    """What a metric that is a function receives. Each of these has an entry for every step."""

    obs: Any
    actions: Any
    rewards: Vector
    next_obs: Any
    terminated: Array
    truncated: Array
    infos: list[dict[str, Any]]

    def __len__(self) -> int:
        return len(self.rewards)


class BadMetric(Exception):
    """A metric cannot be read. The caller knows at which step."""

    def at(self, place: str) -> ValueError:
        """Return the error for the user."""
        name, problem, remedy = self.args
        return ValueError(f"the metric {quoted(name)} {problem} at {place}: {remedy}")


@dataclass(frozen=True)
class Scoring:
    """What to keep of each episode.

    Attributes
    ----------
    metrics
        By name, a key of `info` to sum, or a function of an `Episode`.
    fits
        Whether values are to be fitted, which needs all the steps.
    """

    gamma: float
    horizon: int | None = None
    metrics: Mapping[str, Any] = field(default_factory=dict)
    fits: bool = True

    @cached_property
    def has_functions(self) -> bool:
        return any(map(callable, self.metrics.values()))

    @property
    def keeps_steps(self) -> bool:
        return self.fits or self.has_functions

    def read(self, info: Any) -> dict[str, Any]:
        """Return what is needed of a step's info, which the env may go on to change.

        Without metrics, only an episode's last step need be read.
        """
        info = info if isinstance(info, Mapping) else {}
        if self.has_functions:
            kept = {key: _copied(value) for key, value in info.items()}
        else:
            kept = {SUCCESS_KEY: _copied(info[SUCCESS_KEY])} if SUCCESS_KEY in info else {}
        for name, key in self.metrics.items():
            if callable(key):
                continue
            if key not in info:
                raise BadMetric(
                    name,
                    f"needs info[{key!r}], which is missing",
                    f"that info has {reprlib.repr(list(info))}. If only some steps have it, pass "
                    f"a function, as in lambda episode: sum(info.get({key!r}, 0) for info in "
                    "episode.infos)",
                )
            number = _number(info[key])
            if not math.isfinite(number):
                raise _not_a_number(name, info[key])
            if not self.has_functions:
                kept[key] = number
        return kept

    def tally(
        self, steps: dict[str, Array], layouts: tuple[Layout, Layout], place: Callable[[int], str]
    ) -> Tally:
        """Score steps whose every episode ends in a flag. `place` says where a row is."""
        rewards, infos = steps["rewards"], steps["infos"]
        tails = np.flatnonzero(steps["terminated"] | steps["truncated"])
        lengths = np.diff(tails, prepend=-1)
        heads = tails - lengths + 1
        discounts = self.gamma ** np.arange(lengths.max())
        ages = np.arange(len(rewards)) - np.repeat(heads, lengths)
        endings = np.where(steps["interrupted"][tails], Ending.INTERRUPTED, Ending.TRUNCATED)
        endings[lengths == self.horizon] = Ending.HORIZON
        endings[steps["terminated"][tails]] = Ending.TERMINATED
        columns = {
            "return": np.add.reduceat(rewards, heads),
            "discounted_return": np.add.reduceat(discounts[ages] * rewards, heads),
            "length": lengths,
            SUCCESS: np.array([_success(info) for info in infos[tails]]),
        }
        for name, metric in self.metrics.items():
            if not callable(metric):
                columns[name] = np.add.reduceat([_number(info[metric]) for info in infos], heads)
                continue
            columns[name] = np.full(len(heads), math.nan)
            for i in np.flatnonzero((endings != Ending.INTERRUPTED) | ("seed" in steps)):
                episode = _episode(steps, slice(heads[i], tails[i] + 1), *layouts)
                columns[name][i] = _measured(name, metric, episode, place(tails[i]))
        if "seed" in steps:
            columns["seed"] = steps["seed"]
        none = np.zeros((len(heads), 0))
        starts, lasts = (
            (steps["obs"][heads], steps["next_obs"][tails]) if self.fits else (none, none)
        )
        paid = RewardRange.of(rewards, steps["terminated"])
        return Tally(columns, endings.astype(np.int8), starts, lasts, none, paid)


def check_metrics(metrics: Any) -> dict[str, Any]:
    """Return the user's metrics as a dict."""
    if metrics is None:
        return {}
    if not isinstance(metrics, Mapping):
        raise TypeError(
            "metrics must be a dict from names to keys of info or to functions of an episode, as "
            f"in {{'cost': 'cost'}}, got {reprlib.repr(metrics)}"
        )
    for name, metric in metrics.items():
        if not isinstance(name, str) or not name.strip():
            raise TypeError(f"each key of metrics must be a name, as a string, got {name!r}")
        if name in _RESERVED:
            raise ValueError(f"the name {name!r} is taken: give that metric another")
        if not (isinstance(metric, str) or callable(metric)):
            raise TypeError(
                f"the metric {quoted(name)} must be a key of info or a function of an episode, "
                f"got {reprlib.repr(metric)}"
            )
    return dict(metrics)


def _episode(steps: dict[str, Array], rows: slice, layout: Layout, actions: Layout) -> Episode:
    """The arrays are copies, since a metric may write to them."""
    own = {name: steps[name][rows].copy() for name in Episode.__annotations__}
    for name, packing in ("obs", layout), ("next_obs", layout), ("actions", actions):
        own[name] = packing.unpack(own[name])
    return Episode(**dict[str, Any](own, infos=own["infos"].tolist()))


def _measured(name: str, metric: Callable[[Episode], Any], episode: Episode, place: str) -> float:
    try:
        value = metric(episode)
    except Exception as error:
        problem = f"raised {type(error).__name__} for the episode that ended"
        raise BadMetric(name, problem, error).at(place) from error
    if not math.isfinite(number := _number(value)):
        raise _not_a_number(name, value).at(place)
    return number


def _not_a_number(name: str, value: Any) -> BadMetric:
    return BadMetric(name, f"is {reprlib.repr(value)}", "it must be one finite number")


def _number(value: Any) -> float:
    """Return a value as a float, or NaN if it is not one number."""
    try:
        value = value.item() if hasattr(value, "item") else value
        return math.nan if isinstance(value, str | bytes) else float(value)
    except (OverflowError, RuntimeError, TypeError, ValueError):
        return math.nan


def _success(info: dict[str, Any] | None) -> float:
    return _number(info[SUCCESS_KEY]) if info and SUCCESS_KEY in info else math.nan


def _copied(value: Any) -> Any:
    if isinstance(value, _PLAIN):
        return value
    return deepcopy(value) if isinstance(value, np.ndarray | dict | list) else value
