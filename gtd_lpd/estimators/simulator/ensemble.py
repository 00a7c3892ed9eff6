"""A regression by several networks, each of which leaves out one fold of the episodes."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from gtd_lpd._arrays import Array
from gtd_lpd.learning.crossfit import MEMBERS, CrossFit
from gtd_lpd.learning.perceptron import in_chunks, initial_layers
from gtd_lpd.learning.trainer import Trainer, rounded, warm_up_and_decay

_RATE = 0.01
_WEIGHT_DECAY = 0.3  # ten times the values', since a smooth model errs less outside the log
_LOG_DEVIATIONS = (-6.0, 2.0)  # the range of a predicted deviation, on the residuals' scale
# An error counts as at most this many predicted deviations: in the mean's slope, and in the
# deviation's own. Without a cap, one surprise where the network was sure would wreck it.
_MEAN_CAP, _DEVIATION_CAP = 30.0, 5.0
_DEVIATION_WEIGHT = 0.06  # of the deviations' loss, so that the hidden layers serve the means
_FALSE_ALARMS = 10  # predicted events for each that came, or three if none did
_LINEAR = 1e-3  # of a standardised number; if a regression leaves less, no network is trained
_EXACT = 1e-5  # of a standardised number; a residual this small is rounding


class Size(NamedTuple):
    """A network's hidden layers, and how long it trains."""

    hidden: tuple[int, ...]
    steps: int
    batch: int


class Prediction(NamedTuple):
    """The means and deviations of the numbers, and the log odds of the categories."""

    means: Array
    deviations: Array
    logits: Array


@dataclass(frozen=True, eq=False)
class Task:
    """What to predict from `x`: standardised numbers, and which categories hold.

    Attributes
    ----------
    groups
        The first category of each set, of which exactly one holds.
    rows
        Those to train on. One that is repeated counts as often.
    folds
        For each row of x, the member that must not see it.
    weighted
        Whether errors count less where they are large by nature. That suits a state, whose small
        errors add up, and not a reward, whose rare large values are part of its mean.
    """

    x: Array
    numbers: Array
    categories: Array
    groups: Array
    rows: Array
    folds: Array
    weighted: bool = False


class Regressor(NamedTuple):
    """A linear regression, and a network for what that leaves.

    Attributes
    ----------
    linear : (inputs + 1, numbers) array
    scale : (numbers,) array
        The deviation of what it leaves.
    layers
        The outputs are the means, the log deviations and the log odds.
    """

    linear: Array
    scale: Array
    layers: list[Array]

    @classmethod
    def learn(cls, task: Task, size: Size, keep: Array, seed: int) -> Regressor:
        """Train on those of the task's rows that are in `keep`."""
        rng, n, rows = np.random.default_rng(seed), task.numbers.shape[1], task.rows[keep]
        x = np.column_stack([task.x[rows], np.ones(len(rows))])
        # One pseudo-step of no effect settles what the log never varies.
        gram = x.T @ x + np.diag([1.0] * task.x.shape[1] + [_EXACT])
        linear = np.linalg.solve(gram, x.T @ task.numbers[rows])
        residuals = task.numbers[rows] - x @ linear
        scale = np.sqrt((residuals**2).sum(axis=0) / max(len(rows), 1))
        wanted = rounded(residuals / np.maximum(scale, _EXACT)).astype(np.float32)
        n_categories = task.categories.shape[1]
        layers = initial_layers([task.x.shape[1], *size.hidden, 2 * n + n_categories], rng)
        if not (len(rows) and ((scale > _LINEAR).any() or n_categories > len(task.groups))):
            return cls(linear, scale, layers)

        passes = -(-size.steps * size.batch // len(rows))
        order = rng.permuted(np.tile(np.arange(len(rows)), (passes, 1)), axis=1).ravel()
        batches = order[: size.steps * size.batch].reshape(size.steps, size.batch)

        def slope(step: int, outputs: Array) -> Array:
            (means, logs, logits), batch = np.hsplit(outputs, [n, 2 * n]), batches[step]
            errors = means - wanted[batch]
            of_numbers = _slopes(errors, logs) if task.weighted else (errors, np.zeros_like(logs))
            of_categories = _softmax(logits, task.groups) - task.categories[rows[batch]]
            return np.hstack([*of_numbers, of_categories], dtype=outputs.dtype) / size.batch

        paces = warm_up_and_decay((np.arange(size.steps) + 0.5) / size.steps)
        Trainer(layers, _RATE).descend(task.x, list(rows[batches]), paces, slope, _WEIGHT_DECAY)
        return cls(linear, scale, layers)

    def plain(self, x: Array) -> Array:
        """Return the linear part's means."""
        return x @ self.linear[:-1] + self.linear[-1]

    def outputs(self, x: Array, trust: Array) -> Array:
        """Return a `Prediction`'s parts side by side, with this share of the network's means."""
        chunks = (activations[-1] for _, activations in in_chunks(self.layers, x))
        found, n = np.vstack([np.zeros((0, self.layers[-1].shape[1])), *chunks]), len(self.scale)
        found[:, :n] = self.plain(x) + trust * self.scale * found[:, :n]
        found[:, n : 2 * n] = self.scale * np.exp(found[:, n : 2 * n].clip(*_LOG_DEVIATIONS))
        return found


@dataclass(frozen=True, eq=False)
class Ensemble:
    """Cross-fitted regressors, checked on the rows that they left out.

    Attributes
    ----------
    trust : (numbers,) array
        The share of the networks' predictions that held-out rows bore out.
    groups, least_chance
        The task's sets of categories, and the chance under which one is taken to be impossible.
    """

    regressors: CrossFit[Regressor]
    trust: Array
    groups: Array
    least_chance: float = 0.0

    @classmethod
    def learn(cls, task: Task, size: Size) -> Ensemble:
        x, folds, wanted = (part[task.rows] for part in (task.x, task.folds, task.numbers))
        regressors = CrossFit.learn(partial(Regressor.learn, task, size), folds, MEMBERS)
        found = cls(regressors, np.ones(wanted.shape[1]), task.groups)
        guess = found.held_out(x, folds)
        plain = regressors.held_out(lambda member, rows: member.plain(x[rows]), folds)
        # On noise a network learns its rows by heart, and the linear part alone is better.
        gain = guess.means - plain
        slopes = (gain * (wanted - plain)).sum(axis=0) / ((gain**2).sum(axis=0) + _EXACT**2)
        least = _least_chance(found.chances(guess.logits), task.categories[task.rows])
        return replace(found, trust=slopes.clip(0, 1), least_chance=least)

    def each(self, x: Array) -> list[Prediction]:
        """Return every member's prediction."""
        return [self._parts(member.outputs(x, self.trust)) for member in self.regressors.members]

    def mean(self, x: Array) -> Prediction:
        """Return the members' mean prediction."""
        found = self.regressors.each(lambda member: member.outputs(x, self.trust))
        return self._parts(found.mean(axis=0))

    def held_out(self, x: Array, folds: Array) -> Prediction:
        """Return each row's prediction by the member of its fold."""
        found = self.regressors.held_out(lambda own, rows: own.outputs(x[rows], self.trust), folds)
        return self._parts(found)

    def chances(self, logits: Array) -> Array:
        """Return the chance of each category."""
        found = _softmax(logits, self.groups)
        return _softmax(np.where(found < self.least_chance, -np.inf, logits), self.groups)

    def hidden(self, x: Array) -> Array:
        """Return the first member's last hidden layer."""
        chunks = in_chunks(self.regressors.members[0].layers, x)
        return np.vstack([activations[-2] for _, activations in chunks])

    def _parts(self, outputs: Array) -> Prediction:
        return Prediction(*np.hsplit(outputs, [len(self.trust), 2 * len(self.trust)]))


def _softmax(logits: Array, groups: Array) -> Array:
    """Return the softmax within each group of columns."""
    if not len(groups):
        return logits
    sizes = np.diff(groups, append=logits.shape[1])
    odds = np.exp(logits - np.repeat(np.maximum.reduceat(logits, groups, axis=1), sizes, axis=1))
    return odds / np.repeat(np.add.reduceat(odds, groups, axis=1), sizes, axis=1)


def _least_chance(chances: Array, held: Array) -> float:
    """Return the chance up to which held-out rows show that the networks raise false alarms.

    Networks never quite say never, and one chance in a thousand adds up over an episode.
    """
    # The likeliest category of a set must stay possible.
    small = chances < 1 / max(chances.shape[1], 10)
    order = np.argsort(chances[small])
    levels, seen = chances[small][order], np.cumsum(held[small][order])
    return float(levels[np.cumsum(levels) > _FALSE_ALARMS * (seen + 0.3)].max(initial=0.0))


def _slopes(errors: Array, logs: Array) -> tuple[Array, Array]:
    """Return a Gaussian loss's slopes, with the means' scaled by the predicted deviation.

    Unscaled, it neglects the rows that it fits badly (Seitzer et al., 2022).
    """
    held = logs.clip(*_LOG_DEVIATIONS)
    z = errors * np.exp(-held)
    widening = _DEVIATION_WEIGHT * (1 - np.minimum(z * z, _DEVIATION_CAP**2)) / 2
    return z.clip(-_MEAN_CAP, _MEAN_CAP), np.where(widening * (held - logs) > 0, 0, widening)
