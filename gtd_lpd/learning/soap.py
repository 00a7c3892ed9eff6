"""The SOAP optimiser (Vyas et al., 2024): Adam in the eigenbases of a layer's gradients.

On small regression networks it needs a fraction of Adam's passes.
"""

import numpy as np

from gtd_lpd._arrays import Array

_MOMENTUM = 0.9
_GRAM_MEMORY = 0.95
_EARLY = (1, 3, 6, 12)  # steps that also update the bases, while the gradients change fastest
_MAX_BASIS = 300  # a wider side keeps Adam's own axes
_TINY = 1e-20  # keeps dead units' squares out of the denormal range, where arithmetic crawls


class Soap:
    """Updates one layer in place.

    `memory` is Adam's decay of the squared gradients. The bases are updated every `refresh` steps,
    at the cost of several steps.
    """

    def __init__(self, layer: Array, memory: float = 0.99, refresh: int = 25) -> None:
        self._layer, self._steps, self._memory, self._period = layer, 0, memory, refresh
        self._mean, self._squares = np.zeros_like(layer), np.zeros_like(layer)
        sides = [side for side in (0, 1) if 1 < layer.shape[side] <= _MAX_BASIS]
        self._grams = {side: np.zeros((layer.shape[side],) * 2, layer.dtype) for side in sides}
        self._bases = {side: np.eye(layer.shape[side], dtype=layer.dtype) for side in sides}

    def step(self, gradient: Array, rate: float, decay: float) -> None:
        """Move against the gradient, with decoupled weight decay."""
        self._steps += 1
        steps = self._steps
        if steps % 2 or steps < self._period:
            for side, gram in self._grams.items():
                square = gradient.T @ gradient if side else gradient @ gradient.T
                gram += (1 - _GRAM_MEMORY) * (square + _TINY - gram)
        if steps % self._period == 0 or steps in _EARLY:
            self._refresh()
        gradient = self._rotated(gradient)
        self._mean += (1 - _MOMENTUM) * (gradient + _TINY - self._mean)
        self._squares += (1 - self._memory) * (gradient * gradient + _TINY - self._squares)
        unbiased = (1 - self._memory**steps) ** 0.5 / (1 - _MOMENTUM**steps)
        self._layer *= 1 - rate * decay
        self._layer -= rate * unbiased * self._restored(self._mean / np.sqrt(self._squares))

    def _refresh(self) -> None:
        """Take one step of orthogonal iteration towards each Gram matrix's eigenvectors."""
        mean = self._restored(self._mean)
        for side, gram in self._grams.items():
            basis = self._bases[side]
            image = gram @ basis
            order = np.argsort(-(basis * image).sum(axis=0), kind="stable")
            self._bases[side] = np.linalg.qr((image + _TINY * basis)[:, order])[0]
            self._squares = self._squares.take(order, axis=side)
        self._mean = self._rotated(mean)
        # The squares stay with the old axes. Where those saw no gradient and the new ones do, the
        # step would have no bound.
        np.maximum(self._squares, self._mean**2, out=self._squares)

    def _rotated(self, matrix: Array) -> Array:
        for side, basis in self._bases.items():
            matrix = matrix @ basis if side else basis.T @ matrix
        return matrix

    def _restored(self, matrix: Array) -> Array:
        for side, basis in self._bases.items():
            matrix = matrix @ basis.T if side else basis @ matrix
        return matrix
