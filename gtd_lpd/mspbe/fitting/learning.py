"""Training a target's networks on lambda-returns, which are recomputed after each pass.

On-policy training, in `training.py`, shares the set-up and the weight decay.
"""

from collections.abc import Sequence
from copy import copy, deepcopy
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from gtd_lpd._arrays import Vector
from gtd_lpd._threads import one_blas_thread
from gtd_lpd.data.action_terms import ActionTerms
from gtd_lpd.data.chain import MEMBERS, Chain
from gtd_lpd.features import NetworkFeatures
from gtd_lpd.features.neural.perceptron import initial_layers, mean_of
from gtd_lpd.features.neural.training import WEIGHT_DECAY, Regression, rounded, train
from gtd_lpd.mspbe.fitting.last_layer import solve_last_layer
from gtd_lpd.mspbe.solver.kernels import Scan

# Lambda at these unexplained shares of the returns. A lower one leaves more of the network's errors
# in its targets, and less of the returns' noise.
_TRACE_DECAYS, _NOISE_LEVELS = (0.97, 0.9, 0.9, 0.35), (0.03, 0.1, 0.4, 0.8)
_MAX_OFF_POLICY_DECAY = 0.9  # since a trace adds up the advantages' errors
# The weight decay where the returns are all noise, at this many steps. Tuned on CartPole, where
# without it the network learns the noise by heart.
_NOISE_DECAY, _NOISE_STEPS, _MAX_DECAY = 4.0, 10_000, 1.0


def trace_decay(network: NetworkFeatures) -> float:
    """Return the lambda that suits the noise in the returns."""
    decay = float(np.interp(network.unexplained_, _NOISE_LEVELS, _TRACE_DECAYS))
    has_heads = network.layers_[-1].shape[1] > 1
    return min(decay, _MAX_OFF_POLICY_DECAY) if has_heads else decay


def started(
    network: NetworkFeatures, chain: Chain, gamma: float, terms: ActionTerms | None
) -> None:
    """Set up `network` for these steps, so that it gives every state the best constant value."""
    data = chain.data
    stopping = 1 - gamma * ~data.terminated
    constant = data.rewards.sum() / stopping.sum() if stopping.any() else 0.0
    spread = Scan(gamma * chain.linked).backward(data.rewards - constant * stopping).std()
    # Returns that vary only by rounding have nothing to learn from.
    scale = spread if spread > 1e-12 * abs(constant) else abs(constant) or 1.0
    n_heads = 0 if terms is None else terms.taken.shape[1]
    network.start(data.obs.reshape(len(chain), -1), constant, scale, n_heads)


def cross_fitted(
    network: NetworkFeatures, chain: Chain, gamma: float, terms: ActionTerms | None
) -> list[NetworkFeatures]:
    """Return a trained copy of `network` for each fold, which starts afresh and leaves it out."""
    members, folds = [], chain.folds(MEMBERS)
    sizes = [*(len(layer) - 1 for layer in network.layers_), network.layers_[-1].shape[1]]
    for fold in range(MEMBERS):
        member, keep = copy(network), folds != fold
        member.layers_ = initial_layers(sizes, np.random.default_rng([network.random_state, fold]))
        members.append(trained(member, chain, gamma, terms, keep | ~keep.any(), fold))
    return members


def scaled_rewards(network: NetworkFeatures, chain: Chain, gamma: float) -> Vector:
    """Return the rewards whose values are the network's standardised ones."""
    stopping = 1 - gamma * ~chain.data.terminated
    return rounded((chain.data.rewards - network.offset_ * stopping) / network.scale_)


def weight_decay(network: NetworkFeatures, n: int) -> float:
    """Return the weight decay that suits the noise in the returns of n steps."""
    for_noise = _NOISE_DECAY * network.unexplained_**4 * (_NOISE_STEPS / n) ** 0.5
    return min(WEIGHT_DECAY + for_noise, _MAX_DECAY)


def averaged(members: Sequence[NetworkFeatures]) -> NetworkFeatures:
    """Return one wider network, whose outputs are the mean of these networks'."""
    network = copy(members[0])
    network.layers_ = mean_of([member.layers_ for member in members])
    network.unexplained_ = round(float(np.mean([member.unexplained_ for member in members])), 2)
    return network


def trained(
    network: NetworkFeatures,
    chain: Chain,
    gamma: float,
    terms: ActionTerms | None,
    keep: NDArray[np.bool_],
    seed: int,
) -> NetworkFeatures:
    """Return a copy of `network`, trained on the steps in `keep`."""
    network, n = deepcopy(network), len(chain)
    x = network.inputs(chain.states.reshape(len(chain.states), -1)).astype(np.float32)
    discount, rewards = gamma * ~chain.data.terminated, scaled_rewards(network, chain, gamma)
    if not rewards.any():  # the constant is exact
        return network
    step_codes, state_codes = (None, None) if terms is None else terms.head_codes()
    follows = gamma * chain.linked
    if terms is not None and terms.ratio is not None:
        follows = follows * np.minimum(terms.ratio, 1)  # Retrace
    carry = follows * keep
    drawn = terms is not None and terms.policy is None
    if drawn:  # with no ratio to end it, a whole return would add up the advantages' errors
        follows = follows * _MAX_OFF_POLICY_DECAY

    def td_errors() -> tuple[Vector, Vector]:
        values = network.outputs(x)
        q = values[:n] + (0 if step_codes is None else network.outputs(x[:n], step_codes))
        if state_codes is not None:
            values += network.outputs(x, state_codes)
        return q, rewards + discount * values[chain.successor] - q

    def regression(done: float) -> Regression:
        # An untrained network's values are no use to bootstrap from, so it starts on returns.
        scan = Scan(carry * (1 - (1 - trace_decay(network)) * done**2))
        q, errors = td_errors()
        if not keep.all():
            missed = Scan(follows).backward(errors)[~keep]
            network.unexplained_ = min(round(float(np.sqrt(np.mean(missed**2))), 2), 1.0)
        errors = scan.backward(errors)
        return Regression(q + errors, errors, weight_decay(network, n))

    codes = None
    if step_codes is not None:
        codes = sp.hstack([np.ones((n, 1)), step_codes], format="csr", dtype=np.float32)
    with one_blas_thread():
        train(
            network.layers_,
            x,
            regression,
            rows=np.flatnonzero(keep),
            passes=network.passes,
            rng=np.random.default_rng([network.random_state, 1, seed]),
            codes=codes,
        )
        if drawn:
            solve_last_layer(network.layers_, x, step_codes, chain, gamma, td_errors()[1], keep)
    return network


def trained_heads(
    network: NetworkFeatures, obs: NDArray[Any], terms: ActionTerms, effects: Vector
) -> NetworkFeatures:
    """Train `network`'s heads to give what each logged action adds to the value of its state."""
    obs, step_codes = obs.reshape(len(obs), -1), terms.head_codes()[0]
    network.start(obs, 0.0, float(np.sqrt(np.mean(effects**2))) or 1.0, step_codes.shape[1])
    x, wanted = network.inputs(obs).astype(np.float32), rounded(effects / network.scale_)
    # Centred heads add nothing to V, so the first output takes up V's own error.
    first = np.full((len(x), 1), 1.0 * terms.centred)
    codes = sp.hstack([first, step_codes], format="csr", dtype=np.float32)
    rng = np.random.default_rng(network.random_state)
    with one_blas_thread():
        train(
            network.layers_,
            x,
            lambda done: Regression(wanted, np.ones(len(x))),
            rows=np.arange(len(x)),
            passes=network.passes,
            rng=rng,
            codes=codes,
        )
    return network
