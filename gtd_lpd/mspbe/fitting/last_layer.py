"""LSTD on a network's last layer, for the value and the advantages of continuous actions.

The start value adds up advantages over the whole horizon, so it needs them far more precisely than
gradient steps leave them.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from gtd_lpd._arrays import Array
from gtd_lpd.data.chain import Chain
from gtd_lpd.features.neural.perceptron import in_chunks
from gtd_lpd.mspbe.solver.kernels import Scan

_TRACE_DECAY = 0.8
_PRODUCTS = 150  # of the hidden layer's leading components with the entries of the actions' codes
# Off-policy, A may be nearly singular, with or without a prior. A penalty on the change ignores the
# directions in which A is no larger than its noise, whose square grows with the number of steps.
_DAMPING = 0.1
_RANK_TOLERANCE = 1e-6  # of variances, for activations in single precision


def solve_last_layer(
    layers: list[Array],
    x: Array,
    codes: Any,
    chain: Chain,
    gamma: float,
    td_errors: Array,
    keep: NDArray[np.bool_],
) -> None:
    """Move the last layer to the TD fixed point on the steps in `keep`."""
    n, last, codes = len(chain), layers[-1], codes.toarray().astype(np.float32)
    hidden = np.ones((len(x), len(last)), np.float32)
    for rows, activations in in_chunks(layers, x):
        hidden[rows, :-1] = activations[-2]
    basis = whitening(hidden)
    white = hidden @ basis
    # Each head may be rescaled as a whole, and reshaped along the leading components.
    heads = (hidden[:n] @ last[:, 1:]) * codes
    head_sizes, code_sizes = (each.std(axis=0) + 1e-12 for each in (heads, codes))
    leading = min(max(_PRODUCTS // codes.shape[1], 1), basis.shape[1])
    products = (white[:n, :leading, None] * (codes / code_sizes)[:, None]).reshape(n, -1)
    features = np.hstack([white[:n], heads / head_sizes, products])
    del products

    scan = Scan(gamma * _TRACE_DECAY * (chain.linked & keep))
    traces = np.empty(features.shape[::-1], np.float32)
    for trace, column in zip(traces, features.T, strict=True):
        trace[:] = scan.forward(1.0 * column * keep)
    discount = (gamma * ~chain.data.terminated).astype(np.float32)
    features[:, : basis.shape[1]] -= discount[:, None] * white[chain.successor]
    A, b = (traces @ features).astype(float), traces @ td_errors.astype(np.float32)
    change = np.linalg.solve(A.T @ A + _DAMPING * n * np.eye(len(A)), A.T @ b)

    value, rescaling, reshaping = np.split(change, np.cumsum([basis.shape[1], codes.shape[1]]))
    last[:, 0] += basis @ value
    last[:, 1:] *= 1 + rescaling / head_sizes
    last[:, 1:] += basis[:, :leading] @ (reshaping.reshape(leading, -1) / code_sizes)


def whitening(hidden: Array) -> Array:
    """Return the map to a constant, then the principal components. The last input is 1."""
    mean = hidden.mean(axis=0, dtype=float)
    centred = hidden - mean.astype(np.float32)
    variances, directions = np.linalg.eigh((centred.T @ centred).astype(float) / len(hidden))
    kept = np.flatnonzero(variances > _RANK_TOLERANCE * variances[-1])[::-1]
    components = directions[:, kept] / np.sqrt(variances[kept])
    components[-1] -= mean @ components
    return np.column_stack([np.arange(len(mean)) == len(mean) - 1, components]).astype(np.float32)
