"""Policies that are looked up: in an array with a row for each discrete state, or in a dict."""

from __future__ import annotations

import math
import reprlib
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gtd_lpd.data import Layout
from gtd_lpd.policies.action_space import ActionSpace
from gtd_lpd.policies.actor import Actor
from gtd_lpd.policies.answers import Rejected, check_probabilities

# Up to this many states, a dict of the rows is quick to build and small.
_MAX_CACHED = 100_000


class TableActor(Actor):
    """Looks up an action, or a row of probabilities, for each state.

    An observation of several discrete parts indexes one axis a part, or one joint axis in C order.
    A row may be left empty, as for a terminal state, so long as it is not used: all zeros or NaN
    for probabilities, and NaN, or -1 if that is no action, for an action.
    """

    trusted = True

    def __init__(self, policy: Any, layout: Layout, space: ActionSpace) -> None:
        table = _as_array(policy)
        self.low, self.sizes = _states(layout, table)
        n_states = math.prod(self.sizes)
        if table.shape[: len(self.sizes)] == self.sizes:
            table = table.reshape(n_states, *table.shape[len(self.sizes) :])
        count, discrete = space.count, space.numbered
        if len(table) != n_states or (discrete and table.ndim > 2):
            entry = f" or ({n_states}, {count or 'actions'})" if discrete else " of actions"
            raise ValueError(
                f"policy is a table of shape {np.shape(policy)}, but there are {n_states} states: "
                f"give one of shape ({n_states},){entry}"
            )
        stochastic = discrete and table.ndim == 2
        cells = table.reshape(n_states, -1)
        blank = 0 if stochastic else -1 if discrete and space.start >= 0 else np.nan
        self.empty = (np.isnan(cells) | (cells == blank)).all(axis=1)
        if self.empty.all():
            raise ValueError("policy is a table whose rows are all empty")
        # Any valid row can stand in for the empty ones, which are never returned.
        first = self.empty.argmin()
        table[self.empty] = table[first]
        try:
            if stochastic:
                table = check_probabilities(table, n_states, count)
            elif (count or not discrete) and not (space.check.ids or space.check.spelled):
                table = space.check.many(table, n_states)
        except Rejected as error:
            hint = "; for a table of action values, pass table.argmax(axis=-1)" * stochastic
            place = f"row {max(error.row, first)} of its table"
            raise ValueError(f"{error.at(place)}{hint}") from None
        super().__init__(self._one, layout, stochastic=stochastic, certain=not stochastic)
        self.table = table
        # Single envs are stepped in Python, where a dict is far quicker than array indexing.
        self.rows = {}
        if layout.shape == () and n_states <= _MAX_CACHED:
            states = np.flatnonzero(~self.empty) + int(self.low[0])
            self.rows = dict(zip(states.tolist(), table[~self.empty].tolist(), strict=True))

    def _one(self, obs: Any) -> Any:
        try:
            return self.rows[obs]
        except (KeyError, TypeError):
            return self.many(self.layout.pack([obs]), None)

    def many(self, packed: NDArray[Any], lanes: NDArray[Any] | None) -> Any:
        cells = packed.reshape(len(packed), len(self.sizes)) - self.low
        known = ((cells >= 0) & (cells < self.sizes) & (cells == np.floor(cells))).all(axis=1)
        if not known.all():
            raise ValueError(
                f"policy is a table of {len(self.table)} states, with no row for the observation "
                f"{packed[known.argmin()]}"
            )
        rows = np.ravel_multi_index(tuple(cells.astype(np.intp).T), self.sizes)
        if (empty := self.empty[rows]).any():
            raise ValueError(
                f"policy is a table whose row for the observation {packed[empty.argmax()]} is "
                "empty, but an action is needed there: only terminal states may be left empty"
            )
        return self.table[rows]


def _as_array(policy: Any) -> NDArray[Any]:
    message = f"policy must be a rectangular table of numbers, got {reprlib.repr(policy)}"
    try:
        table = np.array(policy)
    except ValueError:
        raise ValueError(message) from None
    if table.dtype.kind not in "biuf":
        raise TypeError(message)
    if table.ndim == 0 or table.size == 0:
        raise ValueError(message)
    return table


def _states(layout: Layout, table: NDArray[Any]) -> tuple[NDArray[np.float64], tuple[int, ...]]:
    """Return each observation column's first value and its number of values."""
    if layout.discrete.all() and np.isfinite([layout.low, layout.high]).all():
        return layout.low, tuple(int(n) for n in layout.high - layout.low + 1)
    # A log does not say what its space is, so there the table's own shape does.
    if layout.discrete.all() and table.ndim >= layout.size:
        return np.zeros(layout.size), table.shape[: layout.size]
    raise ValueError(
        f"policy is a table of shape {table.shape}, which needs discrete observations, but these "
        f"are {layout.dtype} of shape {layout.shape}: pass a function of the observation"
    )


class MappingActor(Actor):
    """Looks each observation up. An observation of several numbers is a tuple.

    With Discrete actions, an entry may be probabilities: a list, or a dict from action to
    probability. Entries are checked when they are used.
    """

    trusted = True

    def __init__(self, policy: Mapping[Any, Any], layout: Layout, space: ActionSpace) -> None:
        entries = list(policy.values())
        if not entries and getattr(policy, "default_factory", None) is None:
            raise ValueError("policy is an empty dict: give an action for each observation")
        lists = [entry for entry in entries if np.ndim(entry) == 1 and len(entry) > 1]
        named = [entry for entry in entries if isinstance(entry, Mapping)]
        stochastic = space.numbered and bool(lists or named)
        super().__init__(self._one, layout, stochastic=stochastic, certain=not stochastic)
        # A defaultdict grows when it is read.
        self.policy = policy.copy() if isinstance(policy, dict) else policy
        self.space = space
        self.numbers_actions = not lists
        self.rows: dict[Any, list[float]] = {}
        self.width = space.count or 0
        if stochastic and not self.width:
            keys = [key for entry in entries if np.ndim(entry) == 0 for key in _as_dict(entry)]
            self.width = max([*map(len, lists), *(self._column(key) + 1 for key in keys)])

    def _one(self, obs: Any) -> Any:
        key = _key(obs)
        if key in self.rows:
            return self.rows[key]
        try:
            entry = self.policy[key]
        except KeyError:
            entry = self._single(key)
        if not self.stochastic:
            return entry
        if np.ndim(entry) == 1:
            row = list(entry)
        else:
            row = [0.0] * self.width
            for action, probability in _as_dict(entry).items():
                row[self._column(action)] = probability
        self.rows[key] = row
        return row

    def _single(self, key: Any) -> Any:
        """Return the entry for an observation of one number, keyed with or without its tuple."""
        other = key[0] if isinstance(key, tuple) and len(key) == 1 else (key,)
        if other not in self.policy:
            raise ValueError(
                f"policy is a dict with no entry for the observation {key!r}; its keys are "
                f"{reprlib.repr(list(self.policy))}"
            )
        return self.policy[other]

    def _column(self, action: Any) -> int:
        try:
            return self.space.check.one(action) - self.space.start
        except Rejected as error:
            raise error.at("an entry of its dict") from None


def _as_dict(entry: Any) -> Mapping[Any, Any]:
    return entry if isinstance(entry, Mapping) else {entry: 1.0}


def _key(obs: NDArray[Any] | Any) -> Any:
    if isinstance(obs, np.ndarray | np.generic):
        obs = obs.tolist()
    if isinstance(obs, Mapping):
        obs = list(obs.values())
    return tuple(map(_key, obs)) if isinstance(obs, list | tuple) else obs
