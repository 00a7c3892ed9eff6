"""A `ColumnPolicy` as two ordinary policies: one of a step's number, and one of any state."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from gtd_lpd._arrays import flat
from gtd_lpd.data import Layout, Transitions
from gtd_lpd.data.continuity import fingerprints
from gtd_lpd.data.labels import as_strings, decode
from gtd_lpd.data.names import listed
from gtd_lpd.features.neighbours import NearestStates
from gtd_lpd.policies.action_space import ActionSpace
from gtd_lpd.policies.kinds import BatchPolicy, ColumnPolicy, StochasticPolicy

STEP_NUMBERS = Layout.infer(np.zeros(1, int))  # the observations of a policy `by_step`
_MOST_SEARCHED = 20_000  # logged states, for the one that is most like a new state


def action_keys(policy: ColumnPolicy, data: Transitions) -> Sequence[Any] | None:
    """Return the action of each column of probabilities, if they say, as "p_wait" does."""
    if isinstance(policy.columns, Mapping):
        return list(policy.columns)
    words = data.action_layout.labels[0]
    actions = words or np.unique(data.actions).astype(int).tolist()
    keys = []
    for name in policy.names:
        found = [
            a for a in actions if re.search(rf"(?i)(^|[\W_]){re.escape(str(a))}($|[\W_])", name)
        ]
        keys.append(max(found, key=lambda action: len(str(action)), default=None))
    return None if None in keys or len(set(keys)) < len(keys) else keys


def by_step(policy: ColumnPolicy, data: Transitions, keys: Sequence[Any] | None) -> Any:
    """Return the policy that gives, for the number of a step, what the columns hold there."""
    columns, layout = [_column(name, data) for name in policy.names], data.action_layout
    cells = np.column_stack(columns)
    if cells.shape[1] > layout.size == 1 or isinstance(policy.columns, Mapping):
        if cells.dtype == object:
            raise ValueError(
                f"the columns {listed(policy.names)} must hold probabilities, not words"
            )
        if keys is None:
            return StochasticPolicy(cells.__getitem__, batch=True)
        return StochasticPolicy(lambda i: dict(zip(keys, cells[i].T, strict=True)), batch=True)
    if cells.shape[1] != layout.size:
        raise ValueError(
            f"an action has {layout.size} entries, but {listed(policy.names)} hold {cells.shape[1]}"
        )
    cells = cells.astype(object) if any(layout.labels) else cells
    for i in [i for i, words in enumerate(layout.labels) if words]:
        cells[:, i] = _spelled(cells[:, i])
    if cells.dtype == object and not any(layout.labels):
        raise ValueError(f"{listed(policy.names)} holds words, but the logged actions are numbers")
    if cells.dtype.kind == "f" and np.isin(data.actions, (0, 1)).all() and (cells % 1).any():
        raise ValueError(
            f"{listed(policy.names)} holds fractions, but the logged actions are 0 and 1. If it is "
            "the probability of one, add a column for the other, and list both in order"
        )
    return BatchPolicy(cells.reshape(len(cells), *layout.shape).__getitem__)


def by_state(answers: Any, data: Transitions, space: ActionSpace) -> tuple[Any, bool]:
    """Return the policy that acts as at the nearest logged state, and whether the answers vary.

    `answers` has a row for each step: sparse probabilities if the space is numbered, and otherwise
    an action. They vary if equal observations have different ones.
    """
    keys, rows, state = np.unique(fingerprints(data.obs), return_index=True, return_inverse=True)
    layout, varies = data.layout, bool(abs(answers - answers[rows[state]]).max() > 0)
    searched = np.arange(0, len(rows), len(rows) // _MOST_SEARCHED + 1)
    neighbours = NearestStates(data.obs[rows[searched]], layout)

    def nearest(obs: Any) -> NDArray[np.intp]:
        """Find each state among the distinct logged ones. Only a new one needs a search."""
        packed = layout.pack(obs)
        wanted = fingerprints(flat(packed))
        found = np.searchsorted(keys, wanted).clip(max=len(keys) - 1)
        if (new := keys[found] != wanted).any():
            found[new] = searched[neighbours.nearest(packed[new], 1)[:, 0]]
        return found

    if space.numbered:
        shares = 1 / np.bincount(state)[state]
        means = sp.csr_array((shares, (state, np.arange(len(state))))) @ answers
        return StochasticPolicy(lambda obs: means[nearest(obs)].toarray(), batch=True), varies
    chosen, actions = answers[rows], space.layout
    in_words = actions.unpack if any(actions.labels) else np.asarray
    return BatchPolicy(lambda obs: in_words(chosen[nearest(obs)])), varies


def _spelled(cells: NDArray[Any]) -> NDArray[Any]:
    """A number in a column is the action that it spells, and never a word's place."""
    return cells if isinstance(cells[0], str) else as_strings(np.array(cells.tolist()))


def _column(name: str, data: Transitions) -> NDArray[Any]:
    values = data._spare.get(name)
    for layout, packed in (data.action_layout, data.actions), (data.layout, data.obs):
        if values is None and name in (layout.names or ()):
            place = slice(at := (layout.names or ()).index(name), at + 1)
            values = packed.reshape(len(data), -1)[:, place]
            if any(layout.labels[place]):
                values = decode(values, layout.labels[place], layout.discrete[place])
    if values is None:
        raise ValueError(f"ColumnPolicy names {name!r}, but {_absent(name, data)}")
    empty = (values != values) | (values.dtype == object and np.equal(values, None))  # type: ignore[call-overload]
    if len(steps := np.flatnonzero(empty.reshape(len(data), -1).any(axis=1))):
        raise ValueError(
            f"ColumnPolicy's column {name!r} is empty at {len(steps):,} steps, first at step "
            f"{steps[0]}; fill in what the policy would do there"
        )
    return values.reshape(len(data), -1)


def _absent(name: str, data: Transitions) -> str:
    if data._account is None:
        return "these steps were not read from a log: pass the log that has that column"
    if name in data._account.ignored:
        return (
            "it was not kept with these steps. Pass the log itself, not its Transitions; and all "
            "of the log needs that column, with numbers or words in it"
        )
    return f"the log's other columns are {listed(data._account.ignored) or 'none'}"
