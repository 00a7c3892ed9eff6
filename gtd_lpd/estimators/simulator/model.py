"""What follows an action in a state: the next state, the reward, and the chance of ending."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit, logit

from gtd_lpd._arrays import Array, Vector, flat
from gtd_lpd._progress import stage
from gtd_lpd._threads import one_blas_thread
from gtd_lpd.data import Transitions
from gtd_lpd.estimators.simulator.ensemble import Ensemble, Prediction, Size, Task
from gtd_lpd.estimators.simulator.entries import Entries
from gtd_lpd.features.scaling import categorical_columns

# Training steps and their batches both grow as the root of the rows, which makes 14 passes.
_STEPS, _BATCH = 6.0, 1.6
_SIDE_STEPS = 0.4  # of those, for a reward or an ending, which is one number
_LARGE = 30_000  # rows, from which a wider network pays
_ENDING_SHARE = 0.05  # of a batch; rarer endings are repeated, and their odds corrected
# An error under this share of the variance of an entry's moves is mostly the model's own. Drawn as
# noise, it would make a walking robot stumble. The correction by real steps still counts it.
_MATERIAL_NOISE = 0.05
_BORROWED = 5000  # held-out residuals that are kept to draw noise from


class Step(NamedTuple):
    """What follows a step if the episode goes on, and the chance and the reward of its ending."""

    next_obs: NDArray[Any]
    reward: Vector
    ending: Vector
    final_reward: Vector


@dataclass(frozen=True, eq=False)
class Simulator:
    """Four ensembles. No part learns from a terminal observation, since logs often invent those.

    Attributes
    ----------
    moves
        From the state and the action to the change in the numbers, and the next categories.
    rewards, final_rewards
        Of steps that go on, given the next state too, and of those that end.
    endings
        The log odds of ending are these, plus `odds`.
    pay : (2, 4) array
        The mean, the deviation, the least and the greatest of each kind of reward.
    fixed : bool array
        The entries that never change within an episode.
    noise, reach
        Held-out errors over their predicted deviations, and the largest error in each number.
    unexplained
        The share of a typical entry's variance that is left in its held-out errors.
    """

    states: Entries
    actions: Entries
    moves: Ensemble
    rewards: Ensemble
    final_rewards: Ensemble
    endings: Ensemble
    odds: Array
    pay: Array
    fixed: Array
    noise: Array
    reach: Array
    unexplained: Array

    @classmethod
    def learn(cls, data: Transitions, folds: Array, named_actions: NDArray[np.bool_]) -> Simulator:
        """Train on these steps. Each member leaves out the steps of one fold."""
        obs, after, taken = map(flat, (data.obs, data.next_obs, data.actions))
        n, ends = len(data), data.terminated
        on, off = np.flatnonzero(~ends), np.flatnonzero(ends)
        states = Entries.of(
            np.vstack([obs, after[on]]), data.layout, categorical_columns(data.layout)
        )
        actions = Entries.of(taken, data.action_layout, named_actions)
        x = np.hstack([states.inputs(obs), actions.inputs(taken)])
        pay = np.array([_summary(data.rewards[rows]) for rows in (on, off)])
        paid = ((data.rewards - pay[1 * ends, 0]) / pay[1 * ends, 1])[:, None]
        repeats = max(int(_ENDING_SHARE * n / len(off)), 1) if len(off) else 1
        both = np.append(on, np.repeat(off, repeats)) if 0 < len(off) < n else on[:0]
        moved, nothing = states.amounts(after) - states.amounts(obs), np.zeros((n, 0))
        tasks = [
            Task(x, moved, states.categories(after), states.groups, on, folds, weighted=True),
            Task(np.hstack([x, states.inputs(after)]), paid, nothing, on[:0], on, folds),
            Task(x, paid, nothing, on[:0], off, folds),
            Task(x, nothing, np.column_stack([~ends, ends]), np.zeros(1, int), both, folds),
        ]
        parts: list[Ensemble] = []
        with one_blas_thread(), stage("learning a simulator") as report:
            for task in tasks:
                parts.append(Ensemble.learn(task, _size(task)))
                report(len(parts) / len(tasks))
            guess = parts[0].held_out(x[on], folds[on])

        errors, fixed = moved[on] - guess.means, (obs[on] == after[on]).all(axis=0)
        material = _mean_square(errors) > _MATERIAL_NOISE * _variance(moved[on])
        kept = np.random.default_rng(0).permutation(len(on))[:_BORROWED]
        noise = material * errors[kept] / np.where(guess.deviations > 0, guess.deviations, 1)[kept]
        noise = noise - noise.mean(axis=0) if len(on) else np.zeros((1, len(material)))
        # Where every step ends, or none does, the untrained networks must not give even odds.
        odds = -np.log(repeats) if len(both) else np.inf if len(off) else -np.inf
        unexplained = _unexplained(states, after[on], errors, parts[0].chances(guess.logits), fixed)
        reach = np.abs(errors).max(axis=0, initial=0.0)
        moves, rewards, final_rewards, endings = parts
        return cls(
            states, actions, moves, rewards, final_rewards, endings,
            np.array(odds), pay, fixed, noise, reach, np.array(unexplained),
        )  # fmt: skip

    @property
    def is_random(self) -> bool:
        """Whether a state and an action can lead to several next states."""
        return bool(self.noise.any() or not self.fixed[self.states.owners].all())

    def inputs(self, obs: NDArray[Any], actions: NDArray[Any]) -> Array:
        """Return packed states and actions as the networks take them."""
        return np.hstack([self.states.inputs(flat(obs)), self.actions.inputs(flat(actions))])

    def step(
        self,
        obs: NDArray[Any],
        actions: NDArray[Any],
        rng: np.random.Generator,
        folds: Array | None = None,
    ) -> Step:
        """Draw a step by the members' mean, or for each row by the member of its fold."""

        def predict(ensemble: Ensemble, x: Array) -> Prediction:
            return ensemble.mean(x) if folds is None else ensemble.held_out(x, folds)

        states, rows, x = self.states, flat(obs), self.inputs(obs, actions)
        move = predict(self.moves, x)
        noise = move.deviations * self.noise[rng.integers(len(self.noise), size=len(x))]
        amounts = states.amounts(rows) + move.means + noise.clip(-self.reach, self.reach)
        after = rows.copy()
        after[:, states.numbers], after[:, states.owners[states.groups]] = states.rows(
            amounts, self.moves.chances(move.logits), rng
        )
        after[:, self.fixed] = rows[:, self.fixed]

        (mean, scale, _, _), (final_mean, final_scale, *allowed) = self.pay
        reward, ending, final = np.full(len(x), mean), np.zeros(len(x)), np.zeros(len(x))
        if np.ptp(self.pay[0, 2:]):
            reward += (
                scale * predict(self.rewards, np.hstack([x, states.inputs(after)])).means[:, 0]
            )
        if self.odds > -np.inf:
            ending = expit(
                logit(self.endings.chances(predict(self.endings, x).logits)[:, 1]) + self.odds
            )
            final = final_mean + final_scale * predict(self.final_rewards, x).means[:, 0]
        return Step(after.reshape(obs.shape), reward, ending, final.clip(*allowed))

    def backup(
        self,
        obs: NDArray[Any],
        actions: NDArray[Any],
        later: Callable[[NDArray[Any]], Vector],
        draws: int,
        folds: Array | None = None,
    ) -> Vector:
        """Return the expected reward plus what `later` gives for the next observations."""
        rng, draws, total = (
            np.random.default_rng(0),
            draws if self.is_random else 1,
            np.zeros(len(obs)),
        )
        for _ in range(draws):
            after, reward, ending, final = self.step(obs, actions, rng, folds)
            total += ending * final + (1 - ending) * (reward + later(after))
        return total / draws


def _size(task: Task) -> Size:
    root = len(task.rows) ** 0.5
    if not task.weighted:
        return Size((64, 64), round(_SIDE_STEPS * _STEPS * root), round(_BATCH * root))
    hidden = (96 if len(task.rows) >= _LARGE else 64,) * 3
    return Size(hidden, round(_STEPS * root), round(_BATCH * root))


def _summary(rewards: Vector) -> list[float]:
    if not len(rewards):
        return [0.0, 1.0, 0.0, 0.0]
    return [rewards.mean(), rewards.std() if np.ptp(rewards) else 1.0, rewards.min(), rewards.max()]


def _mean_square(columns: Array) -> Array:
    return (columns**2).sum(axis=0) / max(len(columns), 1)


def _variance(columns: Array) -> Array:
    return _mean_square(columns - columns.sum(axis=0) / max(len(columns), 1))


def _unexplained(
    states: Entries, after: Array, errors: Array, chances: Array, fixed: Array
) -> float:
    """Return the median share over the entries that change, or 1 if none does."""
    held, left, whole = states.categories(after), np.zeros(len(fixed)), np.zeros(len(fixed))
    left[states.numbers], whole[states.numbers] = (
        _mean_square(errors),
        _variance(states.amounts(after)),
    )
    np.add.at(left, states.owners, _mean_square(held - chances))
    np.add.at(whole, states.owners, _variance(1.0 * held))
    varied = ~fixed & (whole > 0)
    return min(float(np.median(left[varied] / whole[varied])), 1.0) if varied.any() else 1.0
