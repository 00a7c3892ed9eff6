"""Rules that read an observation by its columns' names, and probabilities by the actions'."""

from __future__ import annotations

import re
import reprlib
from collections.abc import Callable, Iterator, Mapping
from functools import cache
from typing import Any

import numpy as np

from gtd_lpd.data import Layout
from gtd_lpd.data.layout import column_names
from gtd_lpd.data.names import SEPARATOR, entry_of, under
from gtd_lpd.policies.action_space import ActionSpace
from gtd_lpd.policies.answers import Rejected
from gtd_lpd.policies.tensors import category_probabilities, without_tensors


def by_name(f: Callable[[Any], Any], layout: Layout, *, batch: bool) -> Callable[[Any], Any]:
    """Return `f`, which gets a `Row` if the plain observation will not do.

    The plain one comes first, so that a function which takes it gets exactly what an env gives.
    """
    if layout.names is None or layout.parts:
        return f

    def call(obs: Any) -> Any:
        try:
            return f(obs)
        except (AttributeError, IndexError, TypeError):
            row = Row(obs, layout, batch)
            try:
                return f(row)
            except Exception as error:
                if row._named:
                    raise error from None
            raise

    return call


class Row:
    """An observation or a batch, whose columns are items and attributes. Positions work too."""

    def __init__(self, obs: Any, layout: Layout, batch: bool) -> None:
        self._obs, self._layout, self._batch, self._named = obs, layout, batch, False

    def keys(self) -> tuple[str, ...]:
        return self._layout.names or ()

    def items(self) -> list[tuple[str, Any]]:
        return [(name, self[name]) for name in self.keys()]

    def get(self, name: str, default: Any = None) -> Any:
        return self[name] if _places(self.keys(), name) else default

    def __contains__(self, name: str) -> bool:
        return bool(_places(self.keys(), name))

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, list) and key and isinstance(key[0], str):
            parts = [self[name] for name in key]
            mixed = len({np.asarray(part).dtype.kind in "OU" for part in parts}) > 1
            return np.array(parts, dtype=object if mixed else None).T
        if not isinstance(key, str):
            return self._obs[key]
        self._named, places = True, _places(self.keys(), key)
        if not places:
            raise ValueError(
                f"policy reads {key!r}, but obs is made of {reprlib.repr(list(self.keys()))}; if "
                "the log has that column, list it with the others in columns={'obs': [...]}"
            )
        if len(places) > 1 and any(under(key, self.keys()[i]) for i in places):
            return {self.keys()[i][len(key) + 1 :]: self._column(i) for i in places}
        return (
            self._column(places[0])
            if len(places) == 1
            else np.array([*map(self._column, places)]).T
        )

    def _column(self, place: int) -> Any:
        layout, obs = self._layout, self._obs
        if not self._batch:
            return obs[place] if layout.shape else obs
        column = obs.reshape(len(obs), -1)[:, place]
        # Beside words, numbers come as objects, on which NumPy's functions fail.
        return np.array(column.tolist()) if column.dtype == object else column

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or (name not in self and hasattr(self._obs, name)):
            return getattr(self.__getattribute__("_obs"), name)
        return self[name]

    def __len__(self) -> int:
        return len(self._obs)

    def __iter__(self) -> Iterator[Any]:
        return iter(self._obs)

    def __array__(self, dtype: Any = None, copy: Any = None) -> Any:
        return np.array(self._obs, dtype)


@cache
def _places(names: tuple[str, ...], key: str) -> list[int]:
    """Find a column by its name, or without a prefix or letter case; or a vector's columns."""
    stems = [re.sub(r"\[\d+\]$", "", name) for name in names]
    forms: tuple[Callable[[str], str], ...] = (
        str,
        lambda name: entry_of(name)[1],
        lambda name: SEPARATOR.split(name)[-1],
        str.casefold,
    )
    if key in names:
        return [names.index(key)]
    for form in forms:
        found = [i for i, stem in enumerate(stems) if form(stem) in (key, form(key))]
        if len({stems[i] for i in found}) == 1:
            return found
    numbered = [i for i, name in enumerate(names) if re.fullmatch(rf"{re.escape(key)}_\d+", name)]
    return numbered or [i for i, name in enumerate(names) if under(key, name)]


def by_action(f: Callable[[Any], Any], space: ActionSpace, *, batch: bool) -> Callable[[Any], Any]:
    """Return `f`, with any probabilities that it gives by action put in the actions' order."""

    def in_order(answer: Any) -> Any:
        if (given := category_probabilities(answer := without_tensors(answer))) is not None:
            return given
        if type(answer) is np.ndarray or (type(answer) is list and not batch):
            return answer
        if not isinstance(answer, Mapping):
            if batch and isinstance(answer, list) and answer and isinstance(answer[0], Mapping):
                return list(map(in_order, answer))
            # A Series or a DataFrame that is labelled with words.
            labels = column_names(answer) if batch else getattr(answer, "index", None)
            if not space.check.labelled or labels is None or callable(labels):
                return answer
            if not any(label in space.check.layout.labels[0] for label in labels):  # type: ignore[operator]
                return answer
            answer = {label: answer[label] for label in labels}
        try:
            columns = [space.check.one(action) - space.start for action in answer]
        except Rejected as error:
            raise error.at("a key of its probabilities") from None
        chances = np.broadcast_arrays(*(np.asarray(each, float) for each in answer.values()))
        rows = np.zeros((*np.shape(chances)[1:], space.count or max(columns, default=0) + 1))
        for column, each in zip(columns, chances, strict=True):
            rows[..., column] = each
        return rows

    return lambda obs: in_order(f(obs))
