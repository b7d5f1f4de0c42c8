"""Every route to the test statistic and its jackknife, against brute force."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxsurv
from jaxsurv import functional
from jaxsurv._truncation.tables import plans
from tests.references import truncation as reference
from tests.samples import jitted, padded, small_truncated, truncated

pytestmark = [
    pytest.mark.filterwarnings("ignore::jaxsurv.DegenerateWarning"),
    pytest.mark.filterwarnings("ignore::jaxsurv.BoundaryWarning"),
]
BOUNDARY = st.sampled_from(["closed", "open"])


def smooth(v):
    return v / (1 + v * v)


def step(v):
    return 1.0 + (v > 0.3141)


def assert_matches(found, sample, boundary, weight, censoring="independent"):
    literal = partial(reference.statistic, weight=weight, censoring=censoring, boundary=boundary)
    stderr = reference.jackknife(literal, *sample, boundary)
    assert found.statistic == pytest.approx(literal(*sample), rel=1e-9, abs=1e-12)
    if stderr < 1e-11:
        assert np.isnan(found.z)
    else:
        assert found.stderr == pytest.approx(stderr, rel=1e-9)


@pytest.mark.parametrize("weight", ["clayton", "frank", "gumbel", "gehan", 2.5, smooth, step])
@pytest.mark.parametrize("censoring", ["independent", "residual"])
@given(small_truncated(), BOUNDARY)
def test_everyday_equals_brute_force(weight, censoring, sample, boundary):
    options = dict(weight=weight, censoring=censoring, boundary=boundary)
    assert_matches(jaxsurv.quasi_independence_test(*sample, **options), sample, **options)


@pytest.mark.usefixtures("no_dense_tables")
@pytest.mark.parametrize("weight", ["clayton", "frank", "gumbel", -0.5])
@given(small_truncated(25), BOUNDARY)
def test_runs_and_columns_equal_brute_force(weight, sample, boundary):
    found = jaxsurv.quasi_independence_test(*sample, weight=weight, boundary=boundary)
    assert_matches(found, sample, boundary, weight)


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize(
    ("weight", "censoring", "boundary", "general"),
    [
        ("clayton", "independent", "closed", False),
        (0.5, "independent", "open", False),
        ("gehan", "independent", "closed", False),
        (0.5, "independent", "closed", True),
        ("gumbel", "independent", "open", True),
        ("frank", "residual", "closed", True),
    ],
)
@given(small_truncated())
def test_the_twin_equals_brute_force(weight, censoring, boundary, general, sample):
    columns, mask = padded(*sample)
    options = dict(weight=weight, censoring=censoring, boundary=boundary)
    found = jitted(functional.quasi_independence, **options)(
        *columns, mask=mask, case_weights=np.ones(16) if general else None
    )
    assert_matches(found, sample, **options)


@given(small_truncated(), st.sampled_from(["clayton", "frank", "gumbel"]), st.integers(0, 99))
def test_row_order_and_increasing_transforms_change_nothing(sample, weight, seed):
    x, z, d = sample
    order = np.random.default_rng(seed).permutation(len(x))
    plain = jaxsurv.quasi_independence_test(x, z, d, weight=weight)
    moved = jaxsurv.quasi_independence_test(
        np.cbrt(x[order]) - 7, np.cbrt(z[order]) - 7, d[order], weight=weight
    )
    assert (moved.statistic, moved.stderr) == (plain.statistic, plain.stderr)


def larger_samples():
    x, z, d = truncated(1, 300, censoring=3.0, dependence=0.4)
    few = x.copy()
    few[:10] = few[10:20] = np.minimum(x[:10], x[10:20])
    yield "untied, heavily censored", (x, z, d)
    yield "a few tied entries", (few, z, d)
    yield "half enter at once", (np.where(np.arange(300) % 2, x, 0), z, d)
    yield "coarse entries", truncated(2, 300, entry_grid=10)
    yield "hardly truncated", (x / 1000, z, d)
    yield "tiny risk sets", (x, x + (z - x) / 12, d)


@pytest.mark.usefixtures("no_dense_tables", "large_sample_paths")
@pytest.mark.parametrize("sample", [pytest.param(s, id=name) for name, s in larger_samples()])
@pytest.mark.parametrize("weight", ["clayton", "gumbel"])
@pytest.mark.heavy
def test_large_sample_paths_equal_every_replicate_recomputed(sample, weight):
    """Against dense tables one by one, which a light row asks for and brute force confirms."""
    fast = jaxsurv.quasi_independence_test(*sample, weight=weight)
    with jax.enable_x64(True):
        general = jitted(functional.quasi_independence, weight=weight)
        slow = jax.device_get(general(*sample, case_weights=np.append(1 - 1e-15, np.ones(299))))
    assert fast.statistic == pytest.approx(slow.statistic, rel=1e-9)
    assert fast.stderr == pytest.approx(slow.stderr, rel=1e-6 if weight == "gumbel" else 1e-9)


@pytest.mark.parametrize("weight", ["clayton", pytest.param("gumbel", marks=pytest.mark.slow)])
@pytest.mark.heavy
def test_sliced_sweeps_equal_dense_tables(weight, monkeypatch):
    """Enough exits for several steps of the sweep, and enough rows for threads and chunks."""
    monkeypatch.setattr(plans, "_PER_SLICE", 1e5)
    x, z, d = truncated(7, 9000, dependence=0.2)
    x = np.where(np.arange(9000) < 100, x, np.floor(x * 40) / 40)
    fast = jaxsurv.quasi_independence_test(x, z, d, weight=weight)
    with jax.enable_x64(True):
        slow = jitted(functional.quasi_independence, weight="clayton")(x, z, d)
    general = jaxsurv.quasi_independence_test(x, z, d, weight=weight, variance="analytic")
    assert fast.statistic == pytest.approx(general.statistic, rel=1e-9)
    if weight == "clayton":
        assert fast.stderr == pytest.approx(float(slow.stderr), rel=1e-9)
    assert fast.stderr == pytest.approx(general.stderr, rel=0.1)


@pytest.mark.slow
@pytest.mark.heavy
def test_large_untied_samples_equal_the_twins():
    sample = truncated(8, 20_000, dependence=0.1)
    for everyday, twin, options in (
        (jaxsurv.quasi_independence_test, functional.quasi_independence, {"weight": "frank"}),
        (
            jaxsurv.conditional_kendall_test,
            functional.conditional_kendall,
            {"variance": "jackknife"},
        ),
    ):
        with jax.enable_x64(True):
            expected = float(twin(*sample, **options).z)
        assert everyday(*sample, **options).z == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize("rho", [0, 1, 0.5])
def test_analytic_variance_is_equation_14(rho):
    x, z, _ = truncated(4, 40, censoring=0)
    found = jaxsurv.quasi_independence_test(x, z, weight=rho, variance="analytic")
    assert found.stderr**2 == pytest.approx(reference.eq14_variance(x, z, rho), rel=1e-9)


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("variance", ["jackknife", "analytic"])
def test_case_weights_are_frequencies(variance):
    sample, weights = truncated(5, 30, grid=8), np.arange(30) % 3
    options = dict(weight="gumbel", variance=variance, boundary="closed")
    repeated = jaxsurv.quasi_independence_test(*(np.repeat(c, weights) for c in sample), **options)
    weighted = jitted(functional.quasi_independence, **options)(*sample, case_weights=weights)
    assert weighted.z == pytest.approx(repeated.z, rel=1e-9)


@pytest.mark.usefixtures("x64")
def test_strata_sum_statistics_and_variances():
    sample, labels = truncated(6, 90, grid=10), np.arange(90) % 3
    test = partial(jaxsurv.quasi_independence_test, boundary="closed")
    parts = [test(*(c[labels == k] for c in sample)) for k in range(3)]
    expected = sum(p.statistic for p in parts) / np.hypot.reduce([p.stderr for p in parts])
    whole = test(*sample, strata=["abc"[k] for k in labels])
    twin = jitted(functional.quasi_independence, n_strata=3, boundary="closed")(
        *sample, strata=jnp.asarray(labels)
    )
    assert (whole.z, twin.z, whole.n_strata) == pytest.approx((expected, expected, 3))
    test = partial(jaxsurv.conditional_kendall_test, boundary="closed")
    kendall = [test(*(c[labels == k] for c in sample)) for k in range(3)]
    pairs = np.array([p.details["pairs"] for p in kendall])
    tau = np.average([p.statistic for p in kendall], weights=pairs)
    assert test(*sample, strata=labels).statistic == pytest.approx(tau)


@pytest.mark.filterwarnings("ignore::jaxsurv.JaxsurvWarning")
@pytest.mark.parametrize(
    ("n", "grid"), [(120, None), (600, 30), pytest.param(600, None, marks=pytest.mark.slow)]
)
def test_franks_one_pass_under_b_equals_every_replicate_recomputed(n, grid, x64):
    sample, counts = truncated(1, n, grid=grid), 1 + np.arange(n) % 3 // 2
    options = dict(censoring="residual", case_weights=counts, boundary="rounded")
    # Any other rho is recomputed one by one.
    fast, slow = (
        jaxsurv.quasi_independence_test(*sample, weight=w, **options) for w in (1, 1 + 1e-13)
    )
    assert fast.replicates() == pytest.approx(slow.replicates(), abs=1e-9)
    few, options = (
        [x[:60] for x in sample],
        dict(weight="frank", censoring="residual", boundary="closed"),
    )
    expected = jaxsurv.quasi_independence_test(*few, **options).z
    assert float(jaxsurv.functional.quasi_independence(*few, **options).z) == pytest.approx(
        expected
    )
