"""Value functions that are fitted without one fold of the episodes, so that they may judge it.

The result's own value function has seen every episode, so it cannot serve. These are linear in
their features too, with weights from the MSPBE, but their networks are far smaller.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np
from scipy.sparse.linalg import LinearOperator, lsqr

from gtd_lpd._arrays import Array, Vector, flat
from gtd_lpd.data.chain import Chain
from gtd_lpd.features.encoder import Encoder
from gtd_lpd.features.scaling import scale_for
from gtd_lpd.learning.perceptron import in_chunks, initial_layers
from gtd_lpd.learning.trainer import WEIGHT_DECAY, Trainer, rounded, warm_up_and_decay
from gtd_lpd.mspbe.design import Design, Predictions
from gtd_lpd.mspbe.moments import moments_of
from gtd_lpd.mspbe.prior import Prior
from gtd_lpd.mspbe.returns import constant_and_spread
from gtd_lpd.mspbe.solver.kernels import Scan
from gtd_lpd.mspbe.solver.solve import minimise
from gtd_lpd.mspbe.solver.system import Settings
from gtd_lpd.mspbe.sums import Totals

# Together these keep all the folds' networks to about a quarter of the time of the default fit.
_VALUE_LAYERS, _MODEL_LAYERS, _BATCH = (32, 32, 32), (32, 32), 384
_STEPS_AN_UPDATE, _UPDATES = 80, (60, 800)
_SOAP = {"memory": 0.95, "refresh": 15}
_TRACE_DECAY, _PASSES = 0.95, 4  # for a policy that draws, whose whole returns are noisy
_PRIOR = 0.5  # visits; a fold's entry with none then has a sensible value
_ROUGH = Settings(tol=3e-3, max_iter=300)  # a poorer critic only gains less
_CONSTANT = 1e-6  # the spread of a standardised target that is only rounding
_LSQR = {"damp": 1.0, "iter_lim": 20}


class Critic(Protocol):
    """Says what states and actions are worth, on a scale of its own."""

    def values(self, obs: Array) -> Vector:
        """Return one or more columns, each with a value for every packed observation."""

    def effects(self, obs: Array) -> Callable[[Array, Array], Vector]:
        """Return a function of some rows of `obs` and an action's code for each.

        It gives one or more columns, each of which is the action's value up to a term in the state.
        """


@dataclass(frozen=True, eq=False)
class FixedCritic:
    """V in the fit's own features, and the TD errors regressed on those times the action's code."""

    encoder: Encoder
    weights: Vector
    by_action: Vector | None

    @classmethod
    def of(cls, chain: Chain, gamma: float, codes: Array | None, encoder: Encoder) -> FixedCritic:
        design = Design.of(chain, encoder, gamma)
        prior = Prior.of(_PRIOR, design, Totals.of(design), np.zeros(design.rows.shape[1], bool))
        weights = _solved(design, prior, 0.0)
        if codes is None:
            return cls(encoder, weights, None)
        rows, now, terms = design.rows, design.now, _polynomial(codes)
        gather = design.here(np.ones(len(now))).T.tocsr()
        shape = rows.shape[1], terms.shape[1]
        product = LinearOperator(
            (len(now), shape[0] * shape[1]),
            lambda w: np.einsum("ij,ij->i", (rows @ w.reshape(shape))[now], terms),
            lambda errors: (rows.T @ (gather @ (errors[:, None] * terms))).ravel(),
        )
        errors = Predictions(design, rows @ weights, design).td_errors
        return cls(encoder, weights, lsqr(product, errors, **_LSQR)[0].reshape(shape))

    def values(self, obs: Array) -> Vector:
        return self.encoder.map_rows(obs, lambda rows: rows @ self.weights)[:, None]

    def effects(self, obs: Array) -> Callable[[Array, Array], Vector]:
        slopes = self.encoder.map_rows(obs, lambda rows: rows @ self.by_action)
        return lambda rows, codes: np.einsum("ij,ij->i", slopes[rows], _polynomial(codes))[:, None]


@dataclass(frozen=True, eq=False)
class LearnedCritic:
    """V in the last hidden layer of a network, and a model of one step.

    Attributes
    ----------
    model
        From a state and an action's code to the change of state, the reward and the TD error. An
        action's effect is far clearer in V at the next state than in the noisy TD errors, but those
        also show what a jump or an ending does.
    """

    scale: Any
    gamma: float
    layers: list[Array]
    model: list[Array] | None = None

    @classmethod
    def of(cls, chain: Chain, gamma: float, codes: Array | None) -> LearnedCritic:
        data, n, rng = chain.data, len(chain), np.random.default_rng(0)
        # With no draws to judge, only start states are valued, so early steps count for most.
        interest = 1 / (1.0 + chain.ages) if codes is None else gamma**chain.ages
        scale = scale_for(data.layout).fit(flat(data.obs[_drawn(interest, min(n, 5000), rng)]))
        critic = cls(scale, gamma, [])
        x, discount = critic._inputs(chain.states), gamma * ~data.terminated
        rewards = _standard_rewards(chain, gamma, interest)
        updates = int(np.clip(n / _STEPS_AN_UPDATE, *_UPDATES))

        layers = initial_layers([x.shape[1], *_VALUE_LAYERS, 1], rng)

        def td_errors(values: Vector) -> Vector:
            return rewards + discount * values[chain.successor] - values[:n]

        def returns(done: int) -> Vector:
            values = _outputs(layers, x)[:, 0] if done else np.zeros(len(x))
            trace = Scan(gamma * (_TRACE_DECAY if done else 1.0) * chain.linked)
            return (values[:n] + trace.backward(td_errors(values)))[:, None]

        _train(layers, x, returns, interest, updates, 1 if codes is None else _PASSES, rng)
        # Neither is always the better, so the regression on the terms gets both.
        layers[-1] = np.hstack(
            [layers[-1], _last_layer(layers, x, chain, gamma, rewards, interest)]
        )
        if codes is None:
            return replace(critic, layers=layers)
        values = _outputs(layers, x)[:, -1]
        step = np.column_stack([x[chain.successor] - x[:n], rewards, td_errors(values)])
        model = _regression(
            np.hstack([x[:n], codes], dtype=np.float32), step, interest, updates // 3, rng
        )
        return replace(critic, layers=layers, model=model)

    def values(self, obs: Array) -> Vector:
        return _outputs(self.layers, self._inputs(obs)).astype(float)

    def effects(self, obs: Array) -> Callable[[Array, Array], Vector]:
        x = self._inputs(obs)

        def of(rows: Array, codes: Array) -> Vector:
            step = _outputs(self.model or [], np.hstack([x[rows], codes], dtype=np.float32))
            later = _outputs(self.layers, x[rows] + step[:, :-2])
            return np.column_stack([step[:, -2:-1] + self.gamma * later, step[:, -1]]).astype(float)

        return of

    def _inputs(self, obs: Array) -> Array:
        return rounded(self.scale.transform(flat(obs))).astype(np.float32)


def _standard_rewards(chain: Chain, gamma: float, interest: Vector) -> Vector:
    """Return rewards whose values have a mean of 0 and a deviation of 1 where they are wanted."""
    stopping = 1 - gamma * ~chain.data.terminated
    rewards = chain.data.rewards - constant_and_spread(chain, gamma)[0] * stopping
    returns = Scan(gamma * chain.linked).backward(rewards)
    mean = np.average(returns, weights=interest)
    spread = np.sqrt(np.average((returns - mean) ** 2, weights=interest))
    return rounded(rewards / (spread or 1.0) - mean / (spread or 1.0) * stopping)


def _last_layer(
    layers: list[Array], x: Array, chain: Chain, gamma: float, rewards: Vector, interest: Vector
) -> Array:
    """Return the weights that minimise the MSPBE, with the trained ones as their prior."""
    hidden = np.ones((len(x), len(layers[-1])))
    for rows, activations in in_chunks(layers, x):
        hidden[rows, :-1] = activations[-2]
    design = Design.of(chain, Encoder(chain.data.layout, lambda states: hidden), gamma)
    design = replace(design, rewards=rewards, ratio=interest / interest.mean())
    trained = layers[-1][:, 0].astype(float)
    weights = _solved(design, Prior(_PRIOR, 0 * trained, trained), _TRACE_DECAY)
    return weights[:, None].astype(np.float32)


def _solved(design: Design, prior: Prior, decay: float) -> Vector:
    return minimise(prior.applied_to(moments_of(design, decay)), _ROUGH, prior.center).weights


def _regression(
    x: Array, targets: Vector, interest: Vector, updates: int, rng: np.random.Generator
) -> list[Array]:
    """Return a small network that predicts the targets, each of which counts alike."""
    mean, spread = targets.mean(axis=0), targets.std(axis=0)
    standard = (targets - mean) / np.where(spread > _CONSTANT, spread, np.inf)
    layers = initial_layers([x.shape[1], *_MODEL_LAYERS, len(mean)], rng)
    _train(layers, x, lambda done: standard, interest, max(updates, _UPDATES[0]), 1, rng)
    layers[-1] *= spread
    layers[-1][-1] += mean
    return layers


def _train(
    layers: list[Array],
    x: Array,
    targets: Callable[[int], Vector],
    interest: Vector,
    updates: int,
    passes: int,
    rng: np.random.Generator,
) -> None:
    """Fit the layers to each pass's targets, on rows that are drawn by their interest."""
    trainer, each = Trainer(layers, **_SOAP), updates // passes
    paces = warm_up_and_decay((np.arange(each * passes) + 0.5) / (each * passes))
    for done, pace in enumerate(paces.reshape(passes, each)):
        batches = _drawn(interest, each * _BATCH, rng).reshape(each, _BATCH)
        wanted = targets(done).astype(np.float32)[batches]

        def slope(i: int, outputs: Array, wanted: Array = wanted) -> Array:
            return (outputs - wanted[i]) / _BATCH

        trainer.descend(x, list(batches), pace, slope, WEIGHT_DECAY)


def _drawn(odds: Vector, count: int, rng: np.random.Generator) -> Array:
    """Return rows in random order, each as often as its odds say."""
    edges = np.cumsum(odds)
    return rng.permutation(np.searchsorted(edges, (np.arange(count) + 0.5) / count * edges[-1]))


def _outputs(layers: list[Array], x: Array) -> Array:
    return np.concatenate([activations[-1] for _, activations in in_chunks(layers, x)])


def _polynomial(codes: Array) -> Vector:
    return np.column_stack([np.ones(len(codes)), codes, codes**2 / 2])
