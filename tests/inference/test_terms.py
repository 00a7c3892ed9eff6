import numpy as np
import pytest
from scipy import stats

from gtd_lpd.inference.terms import BlockSums, Terms


@pytest.mark.parametrize("seed", range(5))
def test_terms_by_episode_give_the_mean_and_its_standard_error(seed):
    rng = np.random.default_rng(seed)
    starts, residuals = rng.normal(size=(2, 40))

    def terms(rows):
        blocks = np.arange(len(starts[rows]))
        return Terms(BlockSums.of(blocks, starts[rows]), BlockSums.of(blocks, residuals[rows]))

    both = terms(slice(15)) + terms(slice(15, None))
    assert both.value == pytest.approx(np.mean(starts + residuals))
    assert np.linalg.norm(both.errors) == pytest.approx(stats.sem(starts + residuals))


def test_copies_within_a_block_add_no_precision():
    numbers = np.random.default_rng(0).normal(size=20)
    copied = BlockSums.of(np.arange(20).repeat(7), numbers.repeat(7))
    assert np.linalg.norm(copied.errors) == pytest.approx(stats.sem(numbers))
