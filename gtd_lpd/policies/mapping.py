"""Policies given as a dict from observation to action, or to probabilities."""

from __future__ import annotations

import reprlib
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gtd_lpd.data import Layout
from gtd_lpd.policies.actions import Actions, Rejected
from gtd_lpd.policies.actor import Actor


class MappingActor(Actor):
    """Looks each observation up. An observation of several numbers is a tuple.

    With Discrete actions, an entry may be probabilities: a list, or a dict from action to
    probability. Entries are checked when they are used.
    """

    trusted = True

    def __init__(self, policy: Mapping[Any, Any], layout: Layout, actions: Actions) -> None:
        entries = list(policy.values())
        if not entries and getattr(policy, "default_factory", None) is None:
            raise ValueError("policy is an empty dict: give an action for each observation")
        lists = [entry for entry in entries if np.ndim(entry) == 1 and len(entry) > 1]
        named = [entry for entry in entries if isinstance(entry, Mapping)]
        stochastic = actions.discrete and bool(lists or named)
        super().__init__(self._one, layout, stochastic=stochastic, certain=not stochastic)
        # A defaultdict grows when it is read.
        self.policy = policy.copy() if isinstance(policy, dict) else policy
        self.actions = actions
        self.numbers_actions = not lists
        self.rows: dict[Any, list[float]] = {}
        self.width = actions.count or 0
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
            return self.actions.check.one(action) - self.actions.start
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
