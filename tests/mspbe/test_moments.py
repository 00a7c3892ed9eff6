import numpy as np
import pytest
import scipy.sparse as sp

import gtd_lpd as gl
from gtd_lpd.data.chain import Chain
from gtd_lpd.mspbe.compress import compressed
from gtd_lpd.mspbe.solver.factored import Product
from gtd_lpd.mspbe.solver.kernels import Scan
from tests.oracles import changed, dense, moments_by_loop, random_chain, steered


def assert_moments(m, expected):
    for ours, theirs in zip((m.A, m.b, m.C), expected, strict=True):
        np.testing.assert_allclose(dense(ours), dense(theirs), atol=1e-12)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("decay", [0.0, 0.7, 1.0])
@pytest.mark.parametrize("form", [np.asarray, sp.csr_matrix])
def test_moments_match_a_loop(seed, decay, form):
    data, table = random_chain(seed), np.random.default_rng(seed).normal(size=(12, 5))
    m = gl.build_moments(data, lambda obs: form(table[obs]), gamma=0.9, trace_decay=decay)
    assert m.n == len(data)
    assert_moments(m, moments_by_loop(data, table.__getitem__, 0.9, decay))


@pytest.mark.parametrize("decay", [0.0, 0.5])
def test_merged_tiles_match_a_loop(car, decay):
    data = car[:1500]
    coder = gl.TileCoder(4, 5).fit(data.obs)
    m = gl.build_moments(data, coder, trace_decay=decay)
    assert sp.issparse(m.C) and sp.issparse(m.A) == (decay == 0)
    assert_moments(m, moments_by_loop(data, coder.transform, 0.99, decay))


def test_grouped_tilings_give_the_plain_product(car):
    coder = gl.TileCoder(16, 30).fit(car.obs)
    assert isinstance(compressed(coder.transform_merged(car.obs)[0]), Product)
    phi, ahead = coder.transform(car.obs), coder.transform(car.next_obs)
    A = phi.T @ (phi - sp.diags_array(0.99 * ~car.terminated) @ ahead) / len(car)
    assert abs(gl.build_moments(car, coder).A - A).max() < 1e-14


def test_shuffled_rows_give_the_same_moments():
    data, features = random_chain(0), np.eye(12).__getitem__
    shuffled = data[np.random.default_rng(0).permutation(len(data))]
    assert_moments(gl.build_moments(shuffled, features), moments_by_loop(data, features, 0.99))


@pytest.mark.parametrize("decay", [0.0, 0.8])
def test_chunked_equals_whole(monkeypatch, decay):
    data, features = random_chain(1, n=3000), np.eye(12).__getitem__
    monkeypatch.setattr("gtd_lpd.mspbe.prepared._BATCH_ENTRIES", 1)
    m = gl.build_moments(data, features, trace_decay=decay)
    assert_moments(m, moments_by_loop(data, features, 0.99, decay))


def test_batches_pool_by_their_sizes():
    data, features = random_chain(2), gl.OneHotFeatures(0, 11).fit([[0]])
    parts = [gl.build_moments(part, features) for part in (data[:100], data[100:])]
    whole = gl.build_moments(data, features)
    for pooled in (parts[0] + parts[1], sum(parts)):
        assert pooled.n == len(data)
        assert_moments(pooled, (whole.A, whole.b, whole.C))
    with pytest.raises(ValueError, match="cannot pool moments of 12 and 3 features"):
        whole + gl.build_moments(data, lambda obs: np.ones((len(obs), 3)))


def test_scans_are_each_others_transpose():
    rng = np.random.default_rng(0)
    scan, (x, y) = Scan(rng.random(50)), rng.normal(size=(2, 50))
    assert scan.forward(x) @ y == pytest.approx(x @ scan.backward(y))


def test_a_chain_holds_every_next_observation():
    data = random_chain(3)
    chain = Chain.of(data)
    np.testing.assert_array_equal(chain.states[chain.successor], data.next_obs)
    assert len(chain.states) == len(data) + data.first.sum()


@pytest.mark.parametrize(
    ("features", "error", "message"),
    [
        ("tile", TypeError, "features must be a transformer instance or a function"),
        (gl.TileCoder, TypeError, "features must be a transformer instance"),
        (lambda obs: np.ones((3, 2)), ValueError, r"into shape \(2, n_features\), got \(3, 2\)"),
        (lambda obs: np.full((len(obs), 2), np.nan), ValueError, "features must be finite"),
        (lambda obs: np.ones((len(obs), 10**5)), ValueError, "100,000 dense .* limit of 5,000"),
        (gl.TileCoder(), ValueError, "not fitted"),
    ],
)
def test_bad_features(features, error, message):
    with pytest.raises(error, match=message):
        gl.build_moments(random_chain(0), features)


@pytest.mark.parametrize("decay", [0.0, 0.7])
def test_a_target_puts_importance_ratios_in_a_and_b(decay):
    rng, data = np.random.default_rng(0), random_chain(0)
    data = changed(data, behavior_prob=np.full(len(data), 0.5))
    target, features = rng.dirichlet([3, 3], 12), rng.normal(size=(12, 4)).__getitem__
    m = gl.build_moments(data, features, gamma=0.9, trace_decay=decay, policy=target)
    ratios = target[data.obs, data.actions] / 0.5
    assert_moments(m, moments_by_loop(data, features, 0.9, decay, ratios))


def test_without_probabilities_each_action_has_a_copy_of_the_features():
    rng, data = np.random.default_rng(0), random_chain(0)
    target, table = rng.dirichlet([3, 3], 12), rng.normal(size=(12, 4))
    now = np.array(list(map(np.kron, table[data.obs], np.eye(2)[data.actions])))
    ahead = np.array(list(map(np.kron, table[data.next_obs], target[data.next_obs])))
    ahead *= 0.9 * ~data.terminated[:, None]
    m = sum(
        gl.build_moments(part, table.__getitem__, gamma=0.9, policy=target)
        for part in (data[:100], data[100:])
    )
    assert_moments(m, [now.T @ each / len(data) for each in (now - ahead, data.rewards, now)])


def test_a_target_needs_logged_discrete_actions():
    with pytest.raises(ValueError, match="policy needs Discrete actions"):
        gl.build_moments(steered(0, episodes=5), np.asarray, policy=lambda obs: [0.1])
    with pytest.raises(ValueError, match="no action column"):
        gl.build_moments(changed(random_chain(0), actions=None), np.asarray, policy="random")


def test_moments_of_two_discounts_do_not_add(car):
    tiles = gl.TileCoder().fit(car.obs[:50])
    half, usual = (gl.build_moments(car[:50], tiles, gamma=gamma) for gamma in (0.5, 0.99))
    by_hand = gl.Moments(half.A, half.b, half.C, half.n)
    assert sum([by_hand, half, half]).n == 150
    with pytest.raises(ValueError, match=r"gamma=0\.5 and gamma=0\.99"):
        sum([by_hand, half, usual])
