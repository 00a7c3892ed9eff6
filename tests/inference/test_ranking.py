import math

import numpy as np
import pytest
from scipy import stats

from gtd_lpd.inference.differences import joint_quantile
from gtd_lpd.inference.ranking import Ranking
from gtd_lpd.inference.score import Score
from gtd_lpd.inference.stopping import Race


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


@pytest.mark.parametrize(("seeds", "own"), [(1, 0.1), (1, 3), (0, 3)])
def test_equal_algorithms_have_a_winner_about_as_often_as_the_level_allows(seeds, own):
    rng, winners = np.random.default_rng(0), []
    for _ in range(300):
        shared = rng.normal(0, 5, 10)
        returns = shared + rng.normal(0, seeds, (2, 5, 1)) + rng.normal(0, own, (2, 5, 10))
        both = {
            name: Score.of_runs([*map(score, runs)])
            for name, runs in zip("ab", returns, strict=True)
        }
        winners.append(Ranking.of(both).winner is not None)
    assert 0.01 <= np.mean(winners) <= 0.065


def test_a_race_of_two_equals_seldom_has_a_winner():
    rng, ended = np.random.default_rng(0), 0
    for _ in range(150):
        race, count, returns = Race(300, 1.3, False), 10, rng.normal(size=(2, 300))
        while count < 300 and not race.dropped:
            race.look({"a": score(returns[0, :count]), "b": score(returns[1, :count])}, count)
            count = int(1.3 * count)
        ended += bool(race.dropped)
    assert 1 <= ended <= 11


def test_an_infinite_interval_gives_no_winner():
    known = score(np.arange(50.0))
    unknown = Score(99.0, known.errors, (-math.inf, math.inf))
    ranking = Ranking.of({"known": known, "unknown": unknown})
    assert ranking.winner is None
    assert ranking.differences["known", "unknown"].interval == (-math.inf, math.inf)
