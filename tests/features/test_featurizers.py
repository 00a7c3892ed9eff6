import numpy as np
import pytest
import scipy.sparse as sp
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import parametrize_with_checks

import gtd_lpd as gl
from gtd_lpd.features import (
    LandmarkFeatures,
    LearnedFeatures,
    MultiScaleTiles,
    NetworkFeatures,
    SmoothFeatures,
)
from tests.oracles import dense


@parametrize_with_checks(
    [
        gl.TileCoder(),
        gl.PCAFeatures(),
        gl.OneHotFeatures(),
        MultiScaleTiles(4, 20),
        SmoothFeatures(5),
        NetworkFeatures(8, 1, passes=2),
        LandmarkFeatures(),
        LearnedFeatures(NetworkFeatures(8, 1, passes=2)),
    ]
)
def test_scikit_learn_accepts_them(estimator, check):
    check(estimator)


@pytest.mark.parametrize("seed", range(8))
def test_points_share_as_many_tiles_as_shifted_grids_say(seed):
    rng = np.random.default_rng(seed)
    size, k, n = rng.integers(1, 5), rng.integers(2, 10), rng.integers(2, 8)
    X = rng.random((150, size))
    coder = gl.TileCoder(k, n, low=0, high=1).fit(X)
    width = 1 / (n - 1 + 1 / k)
    cells = np.floor(X[:, None] / width + coder.shifts_ / k)
    assert cells.max() <= n - 1
    assert all(sorted(shifts) == list(range(k)) for shifts in coder.shifts_.T)
    shared = (cells[:, None] == cells[None]).all(axis=3).sum(axis=2)
    np.testing.assert_array_equal(dense(coder.transform(X) @ coder.transform(X).T), shared)


@pytest.mark.parametrize("coder", [gl.TileCoder(8, 10, [0, 5], [1, 5]), MultiScaleTiles(8, 50)])
def test_one_tile_a_tiling_on_and_past_bounds_and_where_nothing_varies(coder):
    coder.fit(np.column_stack([np.linspace(0.3, 0.6, 40), np.full(40, 5.0)]))
    phi = coder.transform([[0, 5], [1, 5], [-1e300, 5], [1e300, -3], [0.5, 9]])
    assert sp.issparse(phi)
    assert (phi.sum(axis=1) == 8).all() and phi.max() == 1


def test_infinite_bounds_come_from_the_data():
    X = np.array([[0.0, -2.0, 1.0], [0.5, 3.0, 2.0]])
    huge = np.finfo(np.float32).max
    coder = gl.TileCoder(low=[-1, -np.inf, -huge], high=[1, np.inf, huge]).fit(X)
    np.testing.assert_array_equal([coder.low_, coder.high_], [[-1, -2, 1], [1, 3, 2]])


def test_only_visited_tiles_are_stored():
    X = np.random.default_rng(0).random((50, 40))
    phi = gl.TileCoder(4, 100).fit_transform(X)
    assert phi.shape == (50, 4 * 50 + 4)


def test_fitting_in_parts_equals_fitting_at_once():
    X = np.random.default_rng(0).random((300, 3))
    parts = gl.TileCoder(low=0, high=1).partial_fit(X[:20]).partial_fit(X[20:])
    assert (parts.transform(X) != gl.TileCoder(low=0, high=1).fit_transform(X)).nnz == 0


@pytest.mark.parametrize(
    ("coder", "shape", "message"),
    [
        (gl.TileCoder(n_tilings=0), (5, 2), "n_tilings must be an integer of at least 1, got 0"),
        (gl.TileCoder(n_tiles=[3, 3, 3]), (5, 2), "n_tiles must have 1 or 2 entries"),
        (gl.TileCoder(low=2, high=1), (5, 2), "low must not exceed high"),
        (gl.TileCoder(n_tilings=10**9), (5, 2), "1,000,000,000 is over the limit of 10,000"),
        (gl.TileCoder(), (5, 1000), "1,000 dimensions is over the limit of 64.*'pca'"),
        (gl.TileCoder(10_000), (50_000, 3), r"5\.6 GB, over the limit of 4 GB"),
        (gl.TileCoder(200, 50), (20_000, 6), "tiles, over the limit of 2,000,000"),
        (gl.OneHotFeatures(0, 3), (5, 1), "is not in the table"),
    ],
)
def test_refusals_name_the_cause(coder, shape, message):
    with pytest.raises(ValueError, match=message):
        coder.fit(np.random.default_rng(0).random(shape))


def test_a_table_with_a_range_has_every_state_in_order():
    table = gl.OneHotFeatures(low=[1, 0], high=[2, 2]).fit([[1, 0]])
    states = [[i, j] for i in (1, 2) for j in (0, 1, 2)]
    np.testing.assert_array_equal(dense(table.transform(states)), np.eye(6))


def test_a_table_without_one_keeps_a_spare_column():
    table = gl.OneHotFeatures().fit(np.array([7, 3, 7]))
    np.testing.assert_array_equal(table.transform(np.array([3, 7, 5])).indices, [0, 1, 2])
    np.testing.assert_array_equal(table.transform([[3.0], [3.5]]).indices, [0, 2])


def test_a_table_tells_round_floats_apart():
    X = np.stack(np.meshgrid(*[np.arange(-8, 8) / 4] * 3), axis=-1).reshape(-1, 3)
    assert len(set(gl.OneHotFeatures().fit_transform(X).indices)) == len(X)


@pytest.mark.parametrize("n_tiles", [6, 30])
def test_pca_of_tiles_is_white_and_keeps_the_constant(car, n_tiles):
    phi = make_pipeline(gl.TileCoder(8, n_tiles), gl.PCAFeatures(30)).fit_transform(car.obs)
    assert (phi[:, 0] == 1).all()
    np.testing.assert_allclose(phi.T @ phi / len(phi), np.eye(30), atol=1e-8)


@pytest.mark.parametrize("width", [12, 3000])
def test_pca_finds_a_planted_subspace_and_no_more(width):
    rng = np.random.default_rng(0)
    causes = rng.normal(size=(200, 3))
    phi = gl.PCAFeatures(10).fit_transform(100 + causes @ rng.normal(size=(3, width)))
    assert phi.shape == (200, 4)
    np.testing.assert_allclose(phi @ np.linalg.lstsq(phi, causes, rcond=None)[0], causes, atol=1e-8)


def test_multiscale_tiles_are_not_spoilt_by_an_outlier():
    X = np.random.default_rng(0).normal(size=(5000, 2))
    X[0] = 1e9
    phi = MultiScaleTiles(4, 400).fit_transform(X)
    assert len(set(phi.indices[3::4])) > 200
