import numpy as np
import pytest

from gtd_lpd.data.episodes import Episodes
from tests.oracles import random_chain


def totals(chain):
    return np.array([len(chain), chain.data.rewards.sum(), chain.first.sum()])


@pytest.mark.parametrize("seed", range(10))
def test_a_sum_meets_every_step_once_however_the_steps_are_held(seed):
    rng, data = np.random.default_rng(seed), random_chain(seed)
    cuts = [0, *sorted(rng.choice(np.flatnonzero(data.first)[1:], 2, replace=False)), len(data)]
    held, *rest = (data[cuts[i] : cuts[i + 1]] for i in range(3))
    size = int(rng.integers(20, 700))
    whole = Episodes(data, batch_size=size)
    streamed = Episodes(held, lambda function: map(function, rest), batch_size=size)
    for episodes in whole, streamed:
        assert len(episodes.sample) <= size
        found = episodes.sum(totals, totals(episodes.sample))
        assert found == pytest.approx([len(data), data.rewards.sum(), data.first.sum()])
    np.testing.assert_array_equal(streamed.in_one_batch().held.rewards, data.rewards)
