"""A regression by several networks, each of which leaves out one fold of the episodes."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from gtd_lpd._arrays import Array
from gtd_lpd.data.chain import MEMBERS
from gtd_lpd.features.neural.perceptron import forward, in_chunks, initial_layers
from gtd_lpd.features.neural.training import Optimiser, rounded, warm_up_and_decay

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


@dataclass(frozen=True, eq=False)
class Ensemble:
    """Each member is a linear regression, and a network for what that leaves.

    Attributes
    ----------
    linear : (members, inputs + 1, numbers) array
    scale : (members, numbers) array
        The deviation of what it leaves.
    trust : (numbers,) array
        The share of the networks' predictions that held-out rows bore out.
    groups, least_chance
        The task's sets of categories, and the chance under which one is taken to be impossible.
    layers : list of (members, inputs + 1, outputs) arrays
        The outputs are the means, the log deviations and the log odds.
    """

    linear: Array
    scale: Array
    trust: Array
    groups: Array
    least_chance: float
    layers: list[Array]

    @classmethod
    def learn(cls, task: Task, size: Size) -> Ensemble:
        """Train the members, and check them on the rows that they left out."""
        members = (_member(task, size, k) for k in range(MEMBERS))
        linear, scale, *layers = map(np.array, zip(*members, strict=True))
        found = cls(linear, scale, np.ones(scale.shape[1]), task.groups, 0.0, layers)
        x, folds, wanted = (part[task.rows] for part in (task.x, task.folds, task.numbers))
        guess, plain = found.held_out(x, folds), found._linear(x, folds)
        # On noise a network learns its rows by heart, and the linear part alone is better.
        gain = guess.means - plain
        slopes = (gain * (wanted - plain)).sum(axis=0) / ((gain**2).sum(axis=0) + _EXACT**2)
        least = _least_chance(found.chances(guess.logits), task.categories[task.rows])
        return replace(found, trust=slopes.clip(0, 1), least_chance=least)

    def _linear(self, x: Array, folds: Array) -> Array:
        found = np.zeros((len(x), self.scale.shape[1]))
        for k, weights in enumerate(self.linear):
            found[folds == k] = x[folds == k] @ weights[:-1] + weights[-1]
        return found

    def member(self, k: int, x: Array) -> Prediction:
        """Return one member's prediction."""
        layers, n = [layer[k] for layer in self.layers], self.scale.shape[1]
        chunks = (activations[-1] for _, activations in in_chunks(layers, x))
        outputs = np.vstack([np.zeros((0, layers[-1].shape[1])), *chunks])
        means = x @ self.linear[k, :-1] + self.linear[k, -1]
        means += self.trust * self.scale[k] * outputs[:, :n]
        deviations = self.scale[k] * np.exp(outputs[:, n : 2 * n].clip(*_LOG_DEVIATIONS))
        return Prediction(means, deviations, outputs[:, 2 * n :])

    def mean(self, x: Array) -> Prediction:
        """Return the members' mean prediction."""
        found = zip(*(self.member(k, x) for k in range(MEMBERS)), strict=True)
        return Prediction(*(np.mean(parts, axis=0) for parts in found))

    def held_out(self, x: Array, folds: Array) -> Prediction:
        """Return each row's prediction by the member of its fold."""
        found = zip(*(self.member(k, x[folds == k]) for k in range(MEMBERS)), strict=True)
        places = np.argsort(np.argsort(folds, kind="stable"))
        return Prediction(*(np.vstack(parts)[places] for parts in found))

    def chances(self, logits: Array) -> Array:
        """Return the chance of each category."""
        found = _softmax(logits, self.groups)
        return _softmax(np.where(found < self.least_chance, -np.inf, logits), self.groups)

    def hidden(self, x: Array) -> Array:
        """Return the first member's last hidden layer."""
        layers = [layer[0] for layer in self.layers]
        return np.vstack([activations[-2] for _, activations in in_chunks(layers, x)])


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


def _member(task: Task, size: Size, k: int) -> list[Array]:
    """Return a member's linear weights, the scale of its residuals, and its layers."""
    rng, n = np.random.default_rng(k), task.numbers.shape[1]
    rows = task.rows[task.folds[task.rows] != k]
    rows = rows if len(rows) else task.rows  # as when all the endings are in one episode
    x = np.column_stack([task.x[rows], np.ones(len(rows))])
    # One pseudo-step of no effect settles what the log never varies.
    linear = np.linalg.solve(
        x.T @ x + np.diag([1.0] * task.x.shape[1] + [_EXACT]), x.T @ task.numbers[rows]
    )
    residuals = task.numbers[rows] - x @ linear
    scale = np.sqrt((residuals**2).sum(axis=0) / max(len(rows), 1))
    wanted = rounded(residuals / np.maximum(scale, _EXACT)).astype(np.float32)
    layers = initial_layers([task.x.shape[1], *size.hidden, 2 * n + task.categories.shape[1]], rng)
    if not (len(rows) and ((scale > _LINEAR).any() or task.categories.shape[1] > len(task.groups))):
        return [linear, scale, *layers]

    passes = -(-size.steps * size.batch // len(rows))
    order = rng.permuted(np.tile(np.arange(len(rows)), (passes, 1)), axis=1).ravel()
    optimiser = Optimiser(layers, _RATE)
    for step in range(size.steps):
        batch = order[step * size.batch : (step + 1) * size.batch]
        activations = forward(layers, task.x[rows[batch]])
        outputs = activations[-1]
        slope = np.empty_like(outputs)
        errors, logs = outputs[:, :n] - wanted[batch], outputs[:, n : 2 * n]
        slope[:, :n], slope[:, n : 2 * n] = _slopes(errors, logs) if task.weighted else (errors, 0)
        slope[:, 2 * n :] = (
            _softmax(outputs[:, 2 * n :], task.groups) - task.categories[rows[batch]]
        )
        pace = float(warm_up_and_decay((step + 0.5) / size.steps))
        optimiser.step(activations, slope / len(batch), pace, _WEIGHT_DECAY)
    return [linear, scale, *layers]


def _slopes(errors: Array, logs: Array) -> tuple[Array, Array]:
    """Return a Gaussian loss's slopes, with the means' scaled by the predicted deviation.

    Unscaled, it neglects the rows that it fits badly (Seitzer et al., 2022).
    """
    held = logs.clip(*_LOG_DEVIATIONS)
    z = errors * np.exp(-held)
    widening = _DEVIATION_WEIGHT * (1 - np.minimum(z * z, _DEVIATION_CAP**2)) / 2
    return z.clip(-_MEAN_CAP, _MEAN_CAP), np.where(widening * (held - logs) > 0, 0, widening)
