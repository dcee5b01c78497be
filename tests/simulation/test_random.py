import numpy as np
import pytest
from numba import njit
from scipy import stats

from bayes_lrpe.simulation.random import _box_muller, _threefry, fill_normals, stream_key, substream
from bayes_lrpe.support.errors import DataError

KEY = stream_key(0)


def normals(size, key=KEY, counter=0):
    out = np.empty(size, np.float32)
    fill_normals(out, np.uint64(key), counter)
    return out.astype(float)


@pytest.fixture(scope="module")
def sample():
    return normals(2**22)


def test_bits_match_the_published_known_answer():
    assert _threefry(*np.zeros(6, np.uint32)) == (0x531C7E4F, 0x39491EE5, 0x2C855A92, 0x3D6ABF9A)


def test_polynomials_match_the_exact_transform_out_to_the_last_word():
    rng = np.random.default_rng(0)
    radial = np.r_[0, 2**32 - 1, np.geomspace(1, 4.2e9, 2000), rng.integers(4.2e9, size=2000)]
    radial = radial.astype(np.uint32)
    angular = rng.integers(2**32, size=radial.size, dtype=np.uint32)
    found = np.array([_box_muller(*words) for words in zip(radial, angular, strict=True)])
    radius = np.sqrt(-2 * np.log((radial // 2 + 0.5) / 2**31))
    angle = np.pi / 4 + (angular.view(np.int32) // 4 + 0.5) * np.pi / 2**31
    signs = 1.0 - 2 * np.c_[angular & 1, angular >> 1 & 1]
    exact = signs * radius[:, None] * np.c_[np.cos(angle), np.sin(angle)]
    np.testing.assert_allclose(np.delete(found - exact, 1, axis=0), 0, atol=3e-6)
    assert np.hypot(*found[0]) > 6.6
    assert np.hypot(*found[1]) < 1e-4


@pytest.mark.parametrize("order", range(1, 7))
def test_moments(sample, order):
    mean, variance = stats.norm.moment(order), stats.norm.moment(2 * order) - stats.norm.moment(order) ** 2
    assert abs(np.mean(sample**order) - mean) < 4 * np.sqrt(variance / sample.size)


def test_distribution(sample):
    counts = np.bincount((stats.norm.cdf(sample) * 1000).astype(int))
    assert 1e-4 < stats.chisquare(counts).pvalue < 1 - 1e-4


def test_tails():
    out, n_calls, far = np.empty(2**16, np.float32), 2048, []
    for counter in range(n_calls):
        fill_normals(out, KEY, counter)
        far.append(out[np.abs(out) > 3.5])
    far = np.concatenate(far)
    for threshold in (3.5, 4, 4.5, 5):
        expected = out.size * n_calls * stats.norm.sf(threshold)
        for side in (far, -far):
            assert abs(np.sum(side > threshold) - expected) < 4 * np.sqrt(expected)


def assert_independent_columns(table):
    for values in (table, table**2):
        pairs = np.corrcoef(values.T)[np.triu_indices(table.shape[1], 1)] * np.sqrt(len(table))
        assert np.abs(pairs).max() < 5.5
        assert abs(np.mean(pairs**2) - 1) < 5 * np.sqrt(2 / pairs.size)


def test_lanes_are_independent():
    assert_independent_columns(np.array([normals(192, counter=step) for step in range(20_000)]))


def test_counters_are_independent():
    counters = [*range(32), *(2**bit for bit in range(5, 63))]
    assert_independent_columns(np.array([normals(2**15, counter=step) for step in counters]).T)


def test_keys_are_independent():
    keys = [KEY, *(stream_key(seed, index) for seed in range(5) for index in range(5))]
    keys += [substream(KEY, index) for index in [*range(32), 2**32, 2**62]]
    keys += [KEY ^ np.uint64(2**bit) for bit in range(64)]
    assert_independent_columns(np.array([normals(2**15, key) for key in keys]).T)


def test_a_kernel_draws_what_python_draws():
    @njit(fastmath=True)
    def draw(out, key):
        fill_normals(out, substream(key, 3), 7)

    out = np.empty(64, np.float32)
    draw(out, KEY)
    np.testing.assert_array_equal(out, normals(640, substream(KEY, 3), 7)[:64])


def test_paths_give_distinct_keys():
    paths = [(0,), (1,), (0, 0), (0, 1), (1, 0), (0, 0, 0), (2**100,)]
    assert len({stream_key(*path) for path in paths}) == len(paths)


@pytest.mark.parametrize("seed", [-1, 1.5, "1", None])
def test_a_bad_seed_is_refused(seed):
    with pytest.raises(DataError, match="non-negative integer"):
        stream_key(seed)


def test_a_partial_block_is_refused():
    with pytest.raises(ValueError, match="multiple of 64"):
        normals(100)
