import math

import numpy as np
import pytest
from scipy import stats

from gtd_lpd.inference.differences import joint_quantile
from gtd_lpd.inference.ranking import Ranking
from gtd_lpd.inference.score import Score


def score(returns):
    return Score.of_outcomes(returns, 0.95)


def test_the_joint_quantile_is_tukeys_for_independent_policies():
    policies = [score(row) for row in np.random.default_rng(0).normal(size=(6, 5000))]
    tukey = stats.studentized_range.ppf(0.95, 6, 4999) / math.sqrt(2)
    assert joint_quantile(policies) == pytest.approx(tukey, rel=0.02)
    assert joint_quantile([policies[0]] * 5 + [policies[1]]) == pytest.approx(1.96, rel=0.02)


def test_equal_policies_seldom_have_a_real_gap_though_single_intervals_often_show_one():
    rng = np.random.default_rng(0)
    runs = [rng.normal(size=(6, 200)) + rng.normal(size=200) for _ in range(100)]
    found = [Ranking.of({str(k): score(row) for k, row in enumerate(run)}) for run in runs]
    assert np.mean([bool(each.real) for each in found]) < 0.08
    assert np.mean([any(d.interval[0] > 0 for d in f.differences.values()) for f in found]) > 0.2


def test_policies_that_rarely_part_ways_are_covered():
    rng, hits = np.random.default_rng(0), []
    for _ in range(300):
        first, loss = rng.normal(size=60), 1.0 * (rng.random(60) < 0.03)
        ranking = Ranking.of({"a": score(first), "b": score(first - loss)})
        low, high = ranking.differences["a", "b"].interval
        hits.append(low <= 0.03 <= high)
    assert np.mean(hits) > 0.95


def test_an_infinite_interval_gives_no_winner():
    known = score(np.arange(50.0))
    unknown = Score(99.0, known.errors, (-math.inf, math.inf))
    ranking = Ranking.of({"known": known, "unknown": unknown})
    assert ranking.winner is None
    assert ranking.differences["known", "unknown"].interval == (-math.inf, math.inf)
