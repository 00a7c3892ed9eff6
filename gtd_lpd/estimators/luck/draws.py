"""The luck of a policy's draws: each action's value, less the policy's mean in that state."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from gtd_lpd._arrays import Array, Vector, flat
from gtd_lpd._threads import one_blas_thread
from gtd_lpd.data import Transitions
from gtd_lpd.estimators.luck.critics import Critic
from gtd_lpd.rollout.again import Asker

Effects = Callable[[Array, Array], Vector]

# Fresh draws, on average for each step and at most. They go where the action matters, since the
# mean of m draws leaves 1 / m of a step's luck.
_DRAWS, _MOST_DRAWS = 4, 32
_CONTRASTS = 3  # logged actions, whose spread in value shows how much the action matters
_USUAL_STATES = 2000  # enough to find the mean of that spread
_AT_ONCE = 50_000  # steps


@dataclass(frozen=True, eq=False)
class Draws:
    """Measures that luck. Episode i is judged by critic `i % len(critics)`.

    Attributes
    ----------
    coder
        Turns actions into the codes that the critics take.
    contrasts, usual
        For each critic, from its own episodes: some actions' codes, and their spread in value.
    """

    critics: tuple[Critic, ...]
    coder: Any
    gamma: float
    contrasts: tuple[Array, ...]
    usual: tuple[float, ...]

    @classmethod
    def of(
        cls, critics: tuple[Critic, ...], taught: list[Transitions], coder: Any, gamma: float
    ) -> Draws:
        """Set up, given the steps that each critic learned from."""
        contrasts, usual, rng = [], [], np.random.default_rng(0)
        for critic, data in zip(critics, taught, strict=True):
            some = data[rng.integers(len(data), size=_USUAL_STATES)]
            codes = np.unique(coder.transform(flat(some.actions)), axis=0)
            contrasts.append(codes[np.linspace(0, len(codes) - 1, _CONTRASTS).astype(int)])
            usual.append(float(_spread(critic.effects(some.obs), len(some), contrasts[-1]).mean()))
        return cls(critics, coder, gamma, tuple(contrasts), tuple(usual))

    @one_blas_thread()
    def __call__(self, data: Transitions, asker: Asker) -> Vector:
        """Return each episode's sums of its steps' luck, with and without the discount."""
        heads, episode = np.flatnonzero(data.first), np.cumsum(data.first) - 1
        folds, steps, found = episode % len(self.critics), [], list[Vector]()
        for fold in np.unique(folds).tolist():
            own = np.flatnonzero(folds == fold)
            for rows in np.array_split(own, -(-len(own) // _AT_ONCE)):
                found.append(self._of_steps(fold, data[rows], asker, draw=len(found)))
                steps.append(rows)
        luck = np.concatenate(found)[np.argsort(np.concatenate(steps))]
        discounts = self.gamma ** (np.arange(len(data)) - heads[episode])
        return np.add.reduceat(np.hstack([discounts[:, None] * luck, luck]), heads)

    def _of_steps(self, fold: int, data: Transitions, asker: Asker, draw: int) -> Vector:
        effects, n = self.critics[fold].effects(data.obs), len(data)
        luck = effects(np.arange(n), self.coder.transform(flat(data.actions)))
        if asker.lists_probabilities:
            chances = asker.probabilities(data.obs)
            rows, columns = np.nonzero(chances)
            others, weights = columns + asker.job.check.start, chances[rows, columns]
        else:
            share = _spread(effects, n, self.contrasts[fold]) / (self.usual[fold] or 1.0)
            counts = np.minimum(np.rint(_DRAWS * share), _MOST_DRAWS).astype(int)
            luck[counts == 0] = 0.0
            if not len(rows := np.repeat(np.arange(n), counts)):
                return luck
            others, weights = asker.actions(data.obs[rows], draw), 1 / counts[rows]
        expected = effects(rows, self.coder.transform(flat(others))).T * weights
        return luck - np.column_stack([np.bincount(rows, column, n) for column in expected])


def _spread(effects: Effects, n: int, contrasts: Array) -> Vector:
    values = [effects(np.arange(n), np.tile(code, (n, 1))) for code in contrasts]
    return np.std(values, axis=0).mean(axis=1)
