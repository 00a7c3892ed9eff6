"""Training a target's networks on lambda-returns, which are recomputed after each pass.

They share the trainer with a policy's own network, but not its schedule. That one stops when
held-out returns stop gaining, and a target's returns are not in the log.
"""

from copy import deepcopy
from typing import Any

import numpy as np
import scipy.sparse as sp

from gtd_lpd._arrays import Array, Vector
from gtd_lpd._threads import one_blas_thread
from gtd_lpd.data.action_terms import ActionTerms
from gtd_lpd.data.chain import Chain
from gtd_lpd.features import NetworkFeatures
from gtd_lpd.features.pca import whitening
from gtd_lpd.learning.crossfit import MEMBERS, CrossFit
from gtd_lpd.learning.perceptron import in_chunks, initial_layers
from gtd_lpd.learning.trainer import Regression, Trainer
from gtd_lpd.mspbe.training import (
    MAX_OFF_POLICY_DECAY,
    ScaledSteps,
    record_miss,
    started,
    trace_decay,
)

_TRACE_DECAY = 0.8  # of the last layer's solve
_PRODUCTS = 150  # of the hidden layer's leading components with the entries of the actions' codes
# Off-policy, A may be nearly singular, with or without a prior. A penalty on the change ignores the
# directions in which A is no larger than its noise, whose square grows with the number of steps.
_DAMPING = 0.1
RANK_TOLERANCE = 1e-6  # of variances, for activations in single precision


def cross_fitted(
    network: NetworkFeatures, chain: Chain, gamma: float, terms: ActionTerms
) -> CrossFit[NetworkFeatures]:
    """Return a trained copy of `network` for each fold, which starts afresh and leaves it out."""
    started(network, chain, gamma, terms.taken.shape[1])
    steps = ScaledSteps(network, chain, gamma)
    sizes = [*(len(layer) - 1 for layer in network.layers_), network.layers_[-1].shape[1]]

    def learn(keep: Array, fold: int) -> NetworkFeatures:
        member = deepcopy(network)
        member.layers_ = initial_layers(sizes, np.random.default_rng([network.random_state, fold]))
        if steps.rewards.any():  # or else the constant is exact
            _train(
                member, steps, terms, keep, np.random.default_rng([network.random_state, 1, fold])
            )
        return member

    return CrossFit.learn(learn, chain.folds(MEMBERS), MEMBERS)


@one_blas_thread()
def _train(
    network: NetworkFeatures,
    steps: ScaledSteps,
    terms: ActionTerms,
    keep: Array,
    rng: np.random.Generator,
) -> None:
    x, n, (step_codes, state_codes) = steps.x, len(steps.chain), terms.head_codes()
    follows = 1.0 if terms.ratio is None else np.minimum(terms.ratio, 1)  # Retrace
    # With no ratio to end it, a whole return would add up the advantages' errors.
    whole = steps.trace(MAX_OFF_POLICY_DECAY if terms.policy is None else follows)

    def td_errors() -> tuple[Vector, Vector]:
        values = network.outputs(x)
        q = values[:n] + network.outputs(x[:n], step_codes)
        if state_codes is not None:
            values += network.outputs(x, state_codes)
        return q, steps.rewards + steps.discount * values[steps.chain.successor] - q

    def regression(done: int) -> Regression:
        # An untrained network's values are no use to bootstrap from, so it starts on returns.
        decay = 1 - (1 - trace_decay(network)) * (done / max(network.passes - 1, 1)) ** 2
        q, errors = td_errors()
        if not keep.all():
            record_miss(network, whole.backward(errors)[~keep])
        errors = steps.trace(follows * decay, keep).backward(errors)
        return Regression(q + errors, errors, steps.weight_decay(network))

    codes = sp.hstack([np.ones((n, 1)), step_codes], format="csr", dtype=np.float32)
    rows = np.flatnonzero(keep)
    Trainer(network.layers_).regress(x, regression, rows, network.passes, rng, codes=codes)
    if terms.policy is None:
        _solve_last_layer(network.layers_, step_codes, steps, td_errors()[1], keep)


def _solve_last_layer(
    layers: list[Array],
    codes: Any,
    steps: ScaledSteps,
    td_errors: Array,
    keep: Array,
) -> None:
    """Move the last layer to the TD fixed point on the steps in `keep`, by LSTD.

    With continuous actions, the start value adds up advantages over the whole horizon, so it needs
    them far more precisely than gradient steps leave them.
    """
    x, chain = steps.x, steps.chain
    n, last, codes = len(chain), layers[-1], codes.toarray().astype(np.float32)
    hidden = np.ones((len(x), len(last)), np.float32)
    for rows, activations in in_chunks(layers, x):
        hidden[rows, :-1] = activations[-2]
    basis = whitening(hidden, floor=RANK_TOLERANCE).astype(np.float32)
    white = hidden @ basis
    # Each head may be rescaled as a whole, and reshaped along the leading components.
    heads = (hidden[:n] @ last[:, 1:]) * codes
    head_sizes, code_sizes = (each.std(axis=0) + 1e-12 for each in (heads, codes))
    leading = min(max(_PRODUCTS // codes.shape[1], 1), basis.shape[1])
    products = (white[:n, :leading, None] * (codes / code_sizes)[:, None]).reshape(n, -1)
    features = np.hstack([white[:n], heads / head_sizes, products])
    del products

    scan = steps.trace(_TRACE_DECAY, keep)
    traces = np.empty(features.shape[::-1], np.float32)
    for trace, column in zip(traces, features.T, strict=True):
        trace[:] = scan.forward(1.0 * column * keep)
    discount = steps.discount.astype(np.float32)
    features[:, : basis.shape[1]] -= discount[:, None] * white[chain.successor]
    A, b = (traces @ features).astype(float), traces @ td_errors.astype(np.float32)
    change = np.linalg.solve(A.T @ A + _DAMPING * n * np.eye(len(A)), A.T @ b)

    value, rescaling, reshaping = np.split(change, np.cumsum([basis.shape[1], codes.shape[1]]))
    last[:, 0] += basis @ value
    last[:, 1:] *= 1 + rescaling / head_sizes
    last[:, 1:] += basis[:, :leading] @ (reshaping.reshape(leading, -1) / code_sizes)
