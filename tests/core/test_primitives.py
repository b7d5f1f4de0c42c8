import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxsurv._core import host, ranking, sorting
from jaxsurv._core.quadrants import count_below, quadrants
from jaxsurv._core.range_sums import Stepping, range_sum

pytestmark = pytest.mark.usefixtures("x64")


@jax.jit
def both_quadrants(rank, weights):
    plan = quadrants(rank)
    return plan.later_smaller(weights), plan.earlier_larger(weights)


@pytest.mark.parametrize("n", [1, 17, 70_001])
def test_quadrant_sums(n):
    rng = np.random.default_rng(n)
    rank, weights = rng.permutation(n).astype(np.int32), rng.random(n)
    later, earlier = jax.device_get(both_quadrants(rank, weights))
    for i in rng.integers(0, n, 200):
        assert later[i] == pytest.approx(weights[i:][rank[i:] < rank[i]].sum(), abs=1e-8)
        assert earlier[i] == pytest.approx(weights[:i][rank[:i] > rank[i]].sum(), abs=1e-8)


@pytest.mark.parametrize("n", [1, 500, 700])
def test_traced_ranks_by_comparing_and_by_sorting(n):
    major, minor = np.random.default_rng(n).integers(0, n, (2, n)) // 3
    rank, distinct, _ = jax.device_get(jax.jit(ranking.dense_ranks)(major - 0.5))
    assert np.array_equal(distinct[rank], major - 0.5)
    assert np.array_equal(rank, np.unique(major, return_inverse=True)[1])
    order = jax.jit(ranking.sort_pairs_of_ranks)(major * 1024 + minor)[1]
    assert np.array_equal(order, np.lexsort((minor, major)))
    assert np.array_equal(
        jax.jit(ranking.stable_rank)(minor), np.argsort(minor, stable=True).argsort()
    )


def capped_inverse_log(q, pole, xp):
    return -1 / q / xp.log(xp.minimum(q, pole - 0.5) / pole)


@jax.jit
def integrated(low, high, pole):
    return range_sum(
        lambda q: capped_inverse_log(q, pole, jnp), low, high, pole - 0.5, pole, Stepping()
    )


@given(st.integers(0, 50_000), st.integers(0, 300_000), st.floats(0.5, 1.5))
def test_range_sums_near_a_pole_and_across_a_kink(low, length, reach):
    pole = (low + length) * reach + 2
    expected = capped_inverse_log(np.arange(low + 1.0, low + length + 1), pole, np).sum()
    found = integrated(*(jnp.array([x], float) for x in (low, low + length, pole)))
    assert float(found[0]) == pytest.approx(expected, rel=1e-10)


@pytest.mark.parametrize("digits", [1, 4, 15])
def test_ranks_by_sorting_and_by_hashing(digits):
    values = np.random.default_rng(0).standard_normal(20_000).round(digits)
    distinct, rank = np.unique(values, return_inverse=True)
    found = host.sort_column(values)
    assert np.array_equal(found.distinct, distinct)
    assert np.array_equal(found.rank, rank)
    assert np.array_equal(host.stable_order(rank * 9, 2**18), np.argsort(rank, kind="stable"))


@pytest.mark.parametrize("n", [1, 31, 32, 64, 100])
def test_every_corner_is_counted(n, x64):
    rank, corners = np.random.default_rng(n).permutation(n), np.indices((n + 1, n + 1))
    expected = [[(rank[:i] < j).sum() for j in range(n + 1)] for i in range(n + 1)]
    assert jax.jit(count_below)(rank, *corners).tolist() == expected


@pytest.mark.parametrize(
    "change",
    [
        lambda x: x,
        lambda x: 1.7e9 + x / 1e4,
        lambda x: 10 ** (40 * x),
        lambda x: x.round(4) * 1e-300,
        lambda x: np.where(x > 2.5, np.inf, np.where(x < -2.5, -np.inf, x)),
        lambda x: np.where(x > 3, 1e300, np.where(x < -3, -1e300, x)),
        lambda x: np.where(abs(x) < 0.1, x * 0, x),
        lambda x: (x * 2**58).astype(np.int64),
    ],
)
def test_the_sorts_and_the_search_equal_numpys(change):
    values = change(np.random.default_rng(0).standard_normal(20_000))
    found, (distinct, rank) = host.sort_column(values), np.unique(values, return_inverse=True)
    assert (found.distinct.tolist(), found.rank.tolist()) == (distinct.tolist(), rank.tolist())
    among = distinct[np.isfinite(distinct)][::3]
    assert (host.sorted_search(among, distinct) == np.searchsorted(among, distinct)).all()
    ascending, order = jax.jit(sorting.sort_with_order)(values)
    np.testing.assert_array_equal(order, np.argsort(values, stable=True))
    np.testing.assert_array_equal(ascending, np.sort(values))


def test_nan_of_either_sign_is_sorted_last():
    ascending, order = jax.jit(sorting.sort_with_order)(np.array([-np.nan, np.inf, -1.0, np.nan]))
    np.testing.assert_array_equal(ascending, [-1, np.inf, np.nan, np.nan])
    assert order.tolist() == [2, 1, 0, 3]


@given(
    offset=st.sampled_from([-40.0, 0.0, 0.5, 2.0**31 - 60, 1e15, -np.inf]),
    step=st.sampled_from([1, 3, 1000]),
    seed=st.integers(0, 9),
)
def test_repeated_values_are_ranked_alike_whether_or_not_they_are_whole(offset, step, seed):
    values = np.random.default_rng(seed).integers(50, size=9000) * float(step)
    values[::2] += offset
    found, (distinct, rank) = host.sort_column(values), np.unique(values, return_inverse=True)
    np.testing.assert_array_equal(found.distinct, distinct)
    np.testing.assert_array_equal(found.rank, rank)
