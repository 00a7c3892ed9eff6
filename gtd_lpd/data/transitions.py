"""What transitions carry of the log that they came from."""

from __future__ import annotations

import html
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from copy import copy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gtd_lpd._checks import check_int, check_real
from gtd_lpd._files import PathLike
from gtd_lpd.data.description import Account, Census, describe
from gtd_lpd.data.labels import recode
from gtd_lpd.data.layout import Layout
from gtd_lpd.data.names import places
from gtd_lpd.data.saving import COLUMNS, LAYOUT_OF, write_steps

MAX_PROBABILITY = 1 + 1e-4  # leaves room for rounding


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Transitions:
    """Steps in time order, each episode's together. Print them to see how they were read.

    Parameters
    ----------
    obs, next_obs : (n, ...) arrays
        Tuple and Dict observations may come as a list of them, or as a tuple or dict of arrays.
        They are stored as (n, size), their parts side by side. Words are stored as codes, and
        `layout.labels` has the words.
    actions : (n, ...) array or None
        Only off-policy evaluation needs them. None is stored as an (n, 0) array.
    rewards : (n,) array
        The reward of each step.
    terminated : (n,) bool array
        The episode ended in a state worth 0.
    truncated : (n,) bool array
        The episode was cut off, as by a time limit, and `next_obs` keeps its value.
    behavior_prob : (n,) array, optional
        The probability that the logging policy gave each action.
    interrupted : (n,) bool array, optional
        Marks the truncations that came from the recording stopping, not from the env. Such
        episodes are fitted, but left out of the mean episode return.
    layout, action_layout : Layout, optional
        The spaces, where they are known. `collect` fills them in.
    notes : tuple of str
        The warnings given when the log was read. A fit adds them to its diagnostics.

    Examples
    --------
    One episode of two steps:

    >>> import gtd_lpd as gl
    >>> data = gl.Transitions(
    ...     obs=[0, 1],
    ...     actions=[1, 1],
    ...     rewards=[0.0, 1.0],
    ...     next_obs=[1, 2],
    ...     terminated=[False, True],
    ...     truncated=[False, False],
    ... )
    >>> len(data), data[1:].rewards
    (2, array([1.]))
    """

    obs: NDArray[Any]
    actions: NDArray[Any]
    rewards: NDArray[np.float64]
    next_obs: NDArray[Any]
    terminated: NDArray[np.bool_]
    truncated: NDArray[np.bool_]
    behavior_prob: NDArray[np.float64] | None
    interrupted: NDArray[np.bool_]
    layout: Layout
    action_layout: Layout
    notes: tuple[str, ...]
    _account: Account | None
    _spare: Mapping[str, NDArray[Any]]  # a log's other columns, for a ColumnPolicy
    _whole = None  # the Census of the long log that these steps are a sample of

    def __init__(
        self,
        *,
        obs: Any,
        actions: Any,
        rewards: ArrayLike,
        next_obs: Any,
        terminated: ArrayLike,
        truncated: ArrayLike,
        behavior_prob: ArrayLike | None = None,
        interrupted: ArrayLike | None = None,
        layout: Layout | None = None,
        action_layout: Layout | None = None,
        notes: Iterable[str] = (),
        _account: Account | None = None,
        _spare: Mapping[str, NDArray[Any]] | None = None,
    ) -> None:
        inferred = layout is None
        layout, obs = _as_packed("obs", obs, layout)
        if inferred and any(layout.labels):
            # A final state may be in next_obs alone.
            found, layout = layout, layout.united([_as_packed("next_obs", next_obs, None)[0]])
            obs = recode(obs, found.labels, layout.labels)
        next_obs = _as_packed("next_obs", next_obs, layout)[1]
        if (
            inferred
            and obs.dtype.kind != "f"
            and next_obs.dtype.kind == "f"
            and (next_obs % 1).any()
        ):
            # Whole numbers in obs were chance: as categories, next_obs would be rounded.
            found, (layout, obs) = layout, _as_packed("obs", obs.astype(next_obs.dtype), None)
            layout = layout.with_columns(found.labels, found.names)
        actions = np.zeros((len(obs), 0)) if actions is None else actions
        action_layout, actions = _as_packed("actions", actions, action_layout)
        if len(obs) == 0:
            raise ValueError("obs is empty: Transitions needs at least one step")
        if interrupted is None:
            interrupted = np.zeros(len(obs), dtype=bool)
        columns = {
            "obs": obs,
            "actions": actions,
            "rewards": _as_scalars("rewards", rewards).astype(np.float64, copy=False),
            "next_obs": next_obs,
            "terminated": _as_flags("terminated", terminated),
            "truncated": _as_flags("truncated", truncated),
            "behavior_prob": _as_probabilities(behavior_prob, action_layout),
            "interrupted": _as_flags("interrupted", interrupted),
        }
        for name, column in columns.items():
            if column is not None and len(column) != len(obs):
                raise ValueError(f"{name} has {len(column)} rows, but obs has {len(obs)}")
        spare = {name: each for name, each in (_spare or {}).items() if len(each) == len(obs)}
        self.__dict__.update(columns, layout=layout, action_layout=action_layout)
        self.__dict__.update(notes=tuple(notes), _account=_account, _spare=spare)

    def __len__(self) -> int:
        return len(self.rewards)

    def __repr__(self) -> str:
        return (
            f"Transitions({len(self):,} steps, {int(self.first.sum()):,} episodes, "
            f"observations of shape {self.layout.shape})"
        )

    def __str__(self) -> str:
        return describe(census_of(self), self._account, self.notes)

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(str(self))}</pre>"

    def __getitem__(self, rows: slice | NDArray[Any]) -> Transitions:
        """Select rows by slice, mask or indices."""
        if not isinstance(rows, slice) and np.ndim(rows) != 1:
            raise TypeError(f"select rows with a slice, a mask or indices, got {rows!r}")
        columns = {name: getattr(self, name) for name in COLUMNS}
        chosen = {name: c if c is None else c[rows] for name, c in columns.items()}
        return self._like(chosen | {"_spare": {name: c[rows] for name, c in self._spare.items()}})

    def _like(self, changes: dict[str, Any]) -> Transitions:
        """Return transitions with other arrays or layouts, which are checked anew."""
        names = (*COLUMNS, "layout", "action_layout", "notes", "_account", "_spare")
        return Transitions(**{name: getattr(self, name) for name in names} | changes)

    def _carrying(self, **extras: Any) -> Transitions:
        """Return the same steps, with something else known of their log."""
        other = copy(self)
        other.__dict__.update(extras)
        return other

    def with_notes(self, notes: Iterable[str]) -> Transitions:
        """Return the same steps with these `notes`."""
        return self._carrying(notes=tuple(dict.fromkeys(notes)))

    def with_layouts(self, layout: Layout, action_layout: Layout) -> Transitions:
        """Return the same steps in layouts that have all of their labels, and perhaps more."""
        changes: dict[str, Any] = {"layout": layout, "action_layout": action_layout}
        for name, key in LAYOUT_OF.items():
            old, new = getattr(self, key), changes[key]
            values = recode(getattr(self, name), old.labels, new.labels)
            changes[name] = values if old.dtype == new.dtype else values.astype(new.dtype)
        return self._like(changes)

    @property
    def first(self) -> NDArray[np.bool_]:
        """Which rows begin an episode: row 0, and each row after a flagged one."""
        return np.concatenate([[True], (self.terminated | self.truncated)[:-1]])

    def split(self, fraction: float, *, seed: int | None = None) -> tuple[Transitions, Transitions]:
        """Divide the episodes at random into two sets, each in its old order.

        Parameters
        ----------
        fraction : float
            The share of the episodes that go to the first set. Each set gets at least one.
        seed : int, optional
            Fixes the choice.
        """
        if check_real("fraction", fraction, high=1.0) in (0, 1):
            raise ValueError(f"fraction must be between 0 and 1, got {fraction!r}")
        rng = np.random.default_rng(None if seed is None else check_int("seed", seed, minimum=0))
        episode = np.cumsum(self.first) - 1
        if (count := int(episode[-1]) + 1) < 2:
            raise ValueError("the data have one episode, and a split needs at least two")
        chosen = (rng.permutation(count) < np.clip(round(fraction * count), 1, count - 1))[episode]
        return self[chosen], self[~chosen]

    def save(self, path: PathLike) -> None:
        """Write a file, whole or not at all, from which `read_transitions` gets the same values.

        Parameters
        ----------
        path
            Ends in .npz, .parquet, .csv or .tsv. NPZ also keeps shapes, types and layouts. The
            others have a column for each scalar, and need the `logs` extra.
        """
        write_steps(vars(self), path)

    @staticmethod
    def concatenate(batches: Sequence[Transitions]) -> Transitions:
        """Join separate recordings. An episode left open at a seam becomes interrupted."""
        if not batches:
            raise ValueError("batches is empty: give at least one Transitions")
        if len(batches) == 1:
            return batches[0]
        if len({batch.behavior_prob is None for batch in batches}) > 1:
            raise ValueError("behavior_prob must be in all the batches or in none")
        batches, united = [_in_order_of(batches[0], batch) for batch in batches], []
        for name in ("layout", "action_layout"):
            layouts = [getattr(batch, name) for batch in batches]
            forms = {(e.shape, e.keys, e.discrete.tobytes(), *map(bool, e.labels)) for e in layouts}
            if len(forms) > 1:
                raise ValueError(
                    f"the batches differ in {name}: they must agree on shapes, keys and which "
                    "columns are discrete or hold words"
                )
            united.append(layouts[0].united(layouts))
        if any(words for layout in united for words in layout.labels):
            batches = [batch.with_layouts(*united) for batch in batches]
        columns = {
            name: np.concatenate([getattr(batch, name) for batch in batches])
            for name in COLUMNS
            if getattr(batches[0], name) is not None
        }
        seams = np.cumsum([len(batch) for batch in batches[:-1]]) - 1
        seams = seams[~(columns["terminated"][seams] | columns["truncated"][seams])]
        columns["truncated"][seams] = columns["interrupted"][seams] = True
        spare = joined_spare([batch._spare for batch in batches])
        joined = batches[0]._like(columns | {"_spare": spare, "_account": _common_account(batches)})
        return joined.with_notes(note for batch in batches for note in batch.notes)


def check_has_actions(data: Transitions) -> None:
    """Raise unless the data can be used off-policy."""
    if not data.action_layout.size:
        raise ValueError(
            "the log has no action column, so only the policy that made it can be evaluated; "
            "leave out policy, or name the column with columns={'action': ...}. If it holds the "
            "action that led to its row's obs, name it as prev_action"
        )


def census_of(data: Transitions) -> Census:
    """Count the steps, or if they are a sample of a long log, return the counts of all of it."""
    return data._whole or Census.of(data)


def as_read(data: Transitions) -> str:
    """Describe the log, without its warnings."""
    return describe(census_of(data), data._account)


def keeping(data: Transitions, columns: Sequence[str]) -> Transitions:
    """Return the steps with only these of the log's other columns."""
    return data._carrying(_spare={name: data._spare[name] for name in data._spare.keys() & columns})


def as_sample(data: Transitions, whole: Census) -> Transitions:
    """Return the steps as a sample of a log that has this census."""
    return data._carrying(_whole=whole)


def joined_spare(parts: Sequence[Mapping[str, NDArray[Any]]]) -> dict[str, NDArray[Any]]:
    """Join the spare columns that all the parts have in one form."""
    joined = {}
    for name in parts[0]:
        with suppress(KeyError, TypeError, ValueError):
            joined[name] = np.concatenate([part[name] for part in parts])
    return joined


def _in_order_of(first: Transitions, batch: Transitions) -> Transitions:
    """Put a batch's named entries where the first batch has them."""
    changes: dict[str, Any] = {}
    for name, arrays in ("layout", ("obs", "next_obs")), ("action_layout", ("actions",)):
        own, wanted = getattr(batch, name), getattr(first, name)
        order = places(own.names, wanted.names) if own.names and wanted.names else []
        if order is None:
            raise ValueError(
                f"the batches differ in {name}: one has the columns {list(wanted.names)}, and "
                f"another {list(own.names)}"
            )
        if order != sorted(order):
            changes |= {key: getattr(batch, key)[:, order] for key in arrays}
            bounds = {key: getattr(own, key)[order] for key in ("low", "high", "discrete")}
            labels = tuple(own.labels[i] for i in order)
            changes[name] = replace(own, **bounds, labels=labels, names=wanted.names)
    return batch._like(changes) if changes else batch


def _common_account(batches: Sequence[Transitions]) -> Account | None:
    accounts = [batch._account for batch in batches if batch._account]
    if len(accounts) < len(batches):
        return None
    sources = ", ".join(dict.fromkeys(account.source for account in accounts))
    return replace(accounts[0], source=sources, labelled=all(a.labelled for a in accounts))


def _as_packed(name: str, batch: Any, layout: Layout | None) -> tuple[Layout, NDArray[Any]]:
    """Turn an argument of `Transitions` into an array, or say what is wrong with it and where."""
    try:
        layout = layout or Layout.infer(batch)
        packed = layout.pack(batch)
    except (TypeError, ValueError) as error:
        raise type(error)(f"{name}: {error}") from None
    if packed.dtype.kind == "f":
        _require(name, packed, np.isfinite(packed), "finite")
    return layout, packed


def _require(name: str, column: NDArray[Any], good: NDArray[np.bool_], wanted: str) -> None:
    if not good.all():
        where = tuple(np.argwhere(~good)[0])
        raise ValueError(f"{name} must be {wanted}, but step {where[0]} has {column[where]}")


def _as_scalars(name: str, values: ArrayLike) -> NDArray[Any]:
    column = _as_packed(name, list(values) if isinstance(values, tuple) else values, None)[1]
    if column.size != len(column):
        raise ValueError(f"{name} must have one number a step, got shape {column.shape}")
    return column.reshape(-1)


def _as_flags(name: str, values: ArrayLike) -> NDArray[np.bool_]:
    column = _as_scalars(name, values)
    if column.dtype != bool:
        _require(name, column, (column == 0) | (column == 1), "True, False, 1 or 0")
    return column.astype(bool, copy=False)


def _as_probabilities(values: ArrayLike | None, actions: Layout) -> NDArray[np.float64] | None:
    if values is None:
        return None
    column = _as_scalars("behavior_prob", values).astype(np.float64, copy=False)
    _require("behavior_prob", column, column > 0, "above 0, since the action was taken")
    # For continuous actions these are densities, which have no upper limit.
    if actions.size and actions.discrete.all():
        wanted = "at most 1 for a discrete action, or it is not a probability"
        _require("behavior_prob", column, column <= MAX_PROBABILITY, wanted)
    return column
