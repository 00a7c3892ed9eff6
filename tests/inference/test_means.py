"""Intervals of plain samples, against SciPy and against known distributions."""

import numpy as np
import pytest
from scipy import stats

from gtd_lpd.inference.luck import FOLDS, Luck, alike
from gtd_lpd.inference.means import UNBOUNDED, mean_interval, quantile_interval, tail_interval
from gtd_lpd.inference.score import Score


def coverage(intervals, truth):
    low, high = np.transpose(intervals)
    return np.mean((low <= truth) & (truth <= high))


@pytest.mark.parametrize(("hits", "n"), [(0, 1), (0, 300), (29, 30), (49, 49), (50, 100)])
def test_a_rate_gets_the_exact_interval(hits, n):
    exact = stats.binomtest(hits, n).proportion_ci(0.9)
    assert mean_interval(1.0 * (np.arange(n) < hits), 0.9) == pytest.approx(tuple(exact))


@pytest.mark.parametrize("n", [5, 30, 100])
def test_a_small_sample_holds_students_interval_and_covers_skew_better(n):
    runs = np.random.default_rng(n).lognormal(size=(600, n))
    ours = np.array([mean_interval(run, 0.95) for run in runs])
    low, high = stats.t.interval(0.95, n - 1, runs.mean(axis=1), stats.sem(runs, axis=1))
    assert (ours[:, 0] <= low + 1e-9).all() and (high <= ours[:, 1] + 1e-9).all()
    assert (np.ptp(ours, axis=1) < 1.3 * (high - low)).all()
    assert coverage(ours, np.exp(0.5)) > coverage(np.c_[low, high], np.exp(0.5)) + 0.02


def test_a_large_sample_is_shifted_so_that_it_misses_both_ways_alike():
    runs = np.random.default_rng(0).exponential(size=(4000, 200)) ** 1.5
    low, high = np.transpose([mean_interval(run, 0.8) for run in runs])
    truth = 0.75 * np.sqrt(np.pi)
    assert [np.mean(truth < low), np.mean(high < truth)] == pytest.approx([0.1, 0.1], abs=0.02)


@pytest.mark.parametrize("q", [0.1, 0.5])
def test_a_quantiles_interval_is_scipys(q):
    values = np.random.default_rng(0).normal(size=80)
    theirs = stats.quantile_test(values, p=q).confidence_interval(0.95)
    assert quantile_interval(values, q, 0.95, UNBOUNDED) == pytest.approx(tuple(theirs))
    assert quantile_interval(values[:9], 0.1, 0.95, (-7, 7))[0] == -7


@pytest.mark.parametrize(("tail", "truth"), [("normal", -1.755), ("laplace", -1 - np.log(5))])
def test_the_worst_tenth_is_covered(tail, truth):
    runs = getattr(np.random.default_rng(0), tail)(size=(60, 100))
    intervals = [tail_interval(run, 0.1, 0.95, UNBOUNDED) for run in runs]
    needed = 3.92 * np.sort(runs)[:, :10].mean(axis=1).std()
    assert coverage(intervals, truth) >= 0.92 and np.ptp(intervals, axis=1).mean() < 2 * needed


def test_the_worst_share_of_a_rate_follows_from_the_exact_bound():
    low = 1 - (1 - stats.binomtest(100, 100).proportion_ci().low) / 0.1
    assert tail_interval(np.ones(100), 0.1, 0.95, (0, 1)) == pytest.approx((low, 1), abs=0.03)
    costs = tail_interval(np.zeros(100), 0.1, 0.95, (0, 1), highest=True)
    assert costs == pytest.approx((0, 1 - low), abs=0.03)


@pytest.mark.parametrize("useless", [0, 5])
def test_luck_is_removed_as_far_as_theory_says(useless):
    """Of a variance of 10, the draws explain 4 and the start 5, whose mean is from 2,000 resets."""
    rng, n, found = np.random.default_rng(0), 200, []
    for _ in range(200):
        draws, starts = rng.normal(size=(n, 1 + useless)), 3 + rng.normal(size=(n, 1))
        outcomes = 2 * draws[:, 0] + 5**0.5 * (starts[:, 0] - 3) + rng.normal(size=n)
        luck = Luck(np.arange(n) % FOLDS, draws, starts, 3 + rng.normal(size=(2000, 1)))
        found.append(luck.removed_from(Score.of_outcomes(outcomes, 0.95), outcomes).estimate)
    deviation = np.sqrt(1 / n + 5 / 2000)
    assert np.std([each.value for each in found]) == pytest.approx(deviation, rel=0.12)
    intervals = [each.interval for each in found]
    assert coverage(intervals, 0) >= 0.92 and np.ptp(intervals, axis=1).mean() < 4.4 * deviation


def test_samples_are_alike_as_by_kolmogorov_and_smirnov():
    rng = np.random.default_rng(0)
    for shift in np.linspace(0, 0.5, 30):
        a, b = rng.normal(shift, size=(300, 1)), rng.normal(size=(900, 1))
        p = stats.ks_2samp(a[:, 0], b[:, 0]).pvalue
        assert alike((a, b)) == (p > 1e-3) or 5e-4 < p < 2e-3
