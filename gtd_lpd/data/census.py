"""Counts of a log's episodes, actions and rewards, which add up over its batches."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gtd_lpd._arrays import flat
from gtd_lpd.data.continuity import fingerprints
from gtd_lpd.data.labels import decode

ENDINGS = ("terminated", "truncated", "interrupted")
MAX_ACTIONS = 10_000  # distinct ones; any more are measurements, not choices
_SHOWN_STEPS = 6

Transitions = Any  # That class is built on this module, so it cannot be named here.


@dataclass(frozen=True, eq=False)
class Census:
    """What some whole episodes hold.

    Attributes
    ----------
    episodes
        How many there are with each ending and length.
    actions
        How often each was taken, as a tuple of words and numbers. None if they are continuous.
    action_range : (2, size) array
        Each entry's least and greatest value.
    rewards
        The least, the greatest and the sum.
    first_steps
        A few, from the start of the log.
    """

    n_steps: int
    episodes: Counter[tuple[str, int]]
    actions: Counter[tuple[Any, ...]] | None
    action_range: NDArray[Any]
    rewards: tuple[float, float, float]
    first_steps: Transitions

    @classmethod
    def of(cls, data: Transitions) -> Census:
        heads = np.flatnonzero(data.first)
        tails = np.append(heads[1:], len(data)) - 1
        finished = data.truncated[tails] & ~data.interrupted[tails]
        endings = np.select([data.terminated[tails], finished], [0, 1], 2)
        keys, counts = np.unique(len(ENDINGS) * (tails - heads + 1) + endings, return_counts=True)
        kinds = ((ENDINGS[key % len(ENDINGS)], key // len(ENDINGS)) for key in keys.tolist())
        actions, rewards = data.actions.reshape(len(data), data.action_layout.size), data.rewards
        return cls(
            len(data),
            Counter(dict(zip(kinds, counts.tolist(), strict=True))),
            _count_actions(data),
            np.array([actions.min(axis=0), actions.max(axis=0)]),
            (float(rewards.min()), float(rewards.max()), float(rewards.sum())),
            data[np.arange(min(_SHOWN_STEPS, len(data)))],
        )

    def __add__(self, later: Census) -> Census:
        actions = self.actions and later.actions and self.actions + later.actions
        ranges = np.concatenate([self.action_range, later.action_range])
        least, greatest, total = zip(self.rewards, later.rewards, strict=True)
        return Census(
            self.n_steps + later.n_steps,
            self.episodes + later.episodes,
            actions if actions and len(actions) <= MAX_ACTIONS else None,
            np.array([ranges.min(axis=0), ranges.max(axis=0)]),
            (min(least), max(greatest), sum(total)),
            self.first_steps,
        )


def _count_actions(data: Transitions) -> Counter[tuple[Any, ...]] | None:
    layout = data.action_layout
    if not layout.size or (data.actions.dtype.kind == "f" and (data.actions % 1).any()):
        return None
    actions = flat(data.actions)
    keys = actions[:, 0] if layout.size == 1 else fingerprints(actions)
    _, rows, counts = np.unique(keys, return_index=True, return_counts=True)
    if len(rows) > MAX_ACTIONS:
        return None
    cells = decode(actions[rows], layout.labels, np.ones(layout.size, bool))
    return Counter(dict(zip(map(tuple, cells.tolist()), counts.tolist(), strict=True)))
