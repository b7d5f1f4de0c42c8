"""All the strata in one pass give what each stratum gives by itself."""

from functools import partial

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxsurv as js
from jaxsurv import functional, simulate
from jaxsurv._current_status.panel import rank_panel
from jaxsurv._current_status.statistics import paired_uniforms, uniforms

pytestmark = [
    pytest.mark.usefixtures("x64"),
    pytest.mark.filterwarnings("ignore::jaxsurv.JaxsurvWarning"),
]
SEEDS, STEPS = st.integers(0, 10_000), st.sampled_from([None, 3, 10])


def stratified(seed, steps, n=90):
    """Four times, two statuses, and strata of unequal sizes in no order."""
    rng = np.random.default_rng(seed)
    times = rng.exponential(size=(4, n))
    strata = rng.permutation(np.repeat([5, 0, 3, 1], np.array([1, 1, 3, 5]) * n // 10))
    return times if steps is None else np.ceil(times * steps), rng.random((2, n)) < 0.7, strata


def cohort(seed, steps):
    times, flags, strata = stratified(seed, steps)
    return (times[0], times[0] + times[1], flags[0]), strata


def summed(test, columns, strata, scale=lambda result: 1):
    """The statistic and the variance, added up over separate calls."""
    each = [test(*(x[strata == k] for x in columns)) for k in np.unique(strata)]
    return np.sum([(scale(x) * x.statistic, (scale(x) * x.stderr) ** 2) for x in each], axis=0)


@given(
    seed=SEEDS,
    steps=STEPS,
    variance=st.sampled_from(["martin-betensky", "tsai", "jackknife"]),
    boundary=st.sampled_from(["closed", "open", "rounded"]),
)
def test_kendalls_sums_add_over_the_strata(seed, steps, variance, boundary):
    columns, strata = cohort(seed, steps)
    test = partial(
        js.conditional_kendall_test, variance=variance, boundary=boundary, accept="piled_entries"
    )
    score, spread = summed(test, columns, strata, lambda x: x.details["pairs"])
    found = test(*columns, strata=strata)
    assert found.details["score"] == pytest.approx(score, abs=1e-9)
    if np.isfinite(spread):  # which a stratum's negative estimate is not
        assert found.z == pytest.approx(score / np.sqrt(spread), abs=1e-9)


@given(seed=SEEDS, steps=STEPS, boundary=st.sampled_from(["closed", "open", "rounded"]))
def test_claytons_sums_and_replicates_add_over_the_strata(seed, steps, boundary):
    columns, strata = cohort(seed, steps)
    test = partial(js.quasi_independence_test, boundary=boundary, accept="piled_entries")
    found, (statistic, variance) = test(*columns, strata=strata), summed(test, columns, strata)
    assert (found.statistic, found.stderr**2) == pytest.approx((statistic, variance), abs=1e-9)
    alone = test(*(x[strata == 3] for x in columns))
    effects = found.replicates()[strata == 3] - found.statistic
    assert effects == pytest.approx(alone.replicates() - alone.statistic, abs=1e-9)


@given(seed=SEEDS, steps=STEPS, which=st.sampled_from(["gehan", "prentice", "W3", "W4"]))
def test_the_paired_sums_add_over_the_strata(seed, steps, which):
    times, flags, strata = stratified(seed, steps, 200)
    columns = times[0], flags[0], times[1], flags[1]
    test = js.paired_independence_test if which[0] == "W" else js.paired_logrank_test
    test = partial(test, weight=which, accept="members_ordered")
    found = test(*columns, strata=strata)
    expected = summed(test, columns, strata)
    assert [found.statistic, found.stderr**2] == pytest.approx(expected, abs=1e-9)


@given(seed=SEEDS, has_bands=st.booleans())
def test_the_current_status_sums_add_over_the_strata(seed, has_bands):
    times, _, strata = stratified(seed, None, 400)
    columns, bands = (times[0], (times[1:3] < times[0]).T), [0, 0.3, 1, 2, 99]
    test = partial(js.current_status_test, bands=bands if has_bands else "exact")
    found = test(*columns, strata=strata)
    assert [found.statistic, found.stderr**2] == pytest.approx(summed(test, columns, strata))


def test_a_stratum_that_the_rule_leaves_too_small_is_refused():
    (entry, time, event), strata = cohort(0, 10)
    time[np.flatnonzero(strata == 5)[2:]] = entry[np.flatnonzero(strata == 5)[2:]]
    with pytest.raises(js.InputError, match="too few rows in a stratum"):
        js.conditional_kendall_test(entry, time, event, strata=strata, boundary="open")


def test_each_stratum_of_a_resample_has_its_own_stream_of_draws():
    time, status = simulate.current_status(key := jax.random.key(1), 12)
    strata = np.repeat([0, 1], [5, 7])
    found = paired_uniforms(key, 4, rank_panel(time, status, None, None, None, strata, 2)[0])
    each = [
        uniforms(jax.random.fold_in(jax.random.fold_in(key, k), 4), size, 2)
        for k, size in enumerate((5, 7))
    ]
    np.testing.assert_array_equal(found, np.hstack(each))


def test_a_twin_over_tables_takes_a_bound_on_a_stratums_size():
    columns, strata = cohort(1, None)
    expected = js.quasi_independence_test(*columns, strata=strata, weight="gehan")
    twin = partial(functional.quasi_independence_replicates, *columns, weight="gehan", n_strata=6)
    found = jax.jit(lambda strata: twin(strata=strata, max_stratum_size=45))(strata)
    assert np.array(found.values) == pytest.approx(expected.replicates())
    # With one more row, the largest stratum no longer fits.
    assert not twin(
        strata=np.where(np.arange(90) == np.argmax(strata == 0), 1, strata), max_stratum_size=45
    ).ok
    with pytest.raises(js.InputError, match="max_stratum_size was given without strata"):
        functional.quasi_independence(*columns, max_stratum_size=45)
