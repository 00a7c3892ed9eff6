import numpy as np
import pytest

from gtd_lpd.learning.soap import Soap


@pytest.mark.parametrize("outputs", [40, 400])
def test_steps_stay_bounded_when_each_gradient_touches_few_outputs(outputs):
    rng, layer = np.random.default_rng(0), np.zeros((20, outputs), np.float32)
    optimiser = Soap(layer)
    for _ in range(60):
        gradient, before = np.zeros_like(layer), layer.copy()
        gradient[rng.integers(20), rng.integers(outputs, size=3)] = rng.normal(size=3)
        optimiser.step(gradient, rate=1.0, decay=0.0)
        # In any basis, an Adam step moves each entry by about the rate at most.
        assert np.sqrt(np.mean((layer - before) ** 2)) < 2
