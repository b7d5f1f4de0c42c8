"""Censoring that is entry plus a follow-up: its test, its warnings and the inverse weights."""

from functools import partial

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxsurv
from jaxsurv import CensoringWarning, DegenerateWarning, functional, simulate
from jaxsurv.datasets import load_channing
from tests.references import truncation as reference
from tests.samples import cohort, jitted, padded, small_truncated, truncated

quietly = pytest.mark.filterwarnings("ignore::jaxsurv.JaxsurvWarning")
BOUNDARY = st.sampled_from(["closed", "open", "rounded"])


@quietly
@pytest.mark.usefixtures("x64")
@given(small_truncated(), BOUNDARY)
def test_the_test_is_kendalls_with_the_status_reversed(sample, boundary):
    x, z, d = sample
    tau, pairs, _, variance = reference.kendall(x, z, ~d, boundary, 0.5 * (boundary == "rounded"))
    columns, mask = padded(*sample)
    twin = jitted(functional.censoring, boundary=boundary)(*columns, mask=mask)
    expected = tau * pairs / np.sqrt(variance) if variance > 1e-12 else np.nan
    for found in jaxsurv.censoring_test(*sample, boundary=boundary), twin:
        assert found.z == pytest.approx(expected, nan_ok=True)


@quietly
def test_it_holds_its_level_on_discrete_time_when_survival_depends_on_entry():
    """Gehan's weight would count those who have just failed as at risk of censoring."""
    rng = np.random.default_rng(0)
    x = rng.integers(0, 5, 40_000)
    y, limit = x + rng.geometric(0.1 + 0.1 * x) - 1, rng.geometric(0.2, len(x)) - 1
    x, y, limit = (column[limit >= x] for column in (x, y, limit))
    sample = x, np.minimum(y, limit), y <= limit
    assert abs(jaxsurv.censoring_test(*sample, boundary="closed").z) < 2.5
    assert (
        abs(
            jaxsurv.quasi_independence_test(
                *sample[:2], ~sample[2], weight="gehan", boundary="closed"
            ).z
        )
        > 10
    )


def test_without_censoring_there_is_nothing_to_test():
    with pytest.warns(DegenerateWarning, match="Nobody is censored"):
        assert np.isnan(jaxsurv.censoring_test([0, 1, 2], [3, 4, 5], [1, 1, 1]).pvalue)


@pytest.mark.parametrize(
    "method",
    [
        jaxsurv.lynden_bell,
        partial(jaxsurv.fit_truncation_copula, variance=None),
        partial(jaxsurv.select_copula, candidates="clayton"),
    ],
)
def test_the_published_estimators_warn_and_name_the_remedy(method):
    sample = cohort(1, 250, "prevalent", tau=0.2)
    with pytest.warns(CensoringWarning, match="censoring='residual'"):
        found = method(*sample, censoring="independent")
    assert f"z = {jaxsurv.censoring_test(*sample).z:.2f}" in found.cautions[0]
    assert method(*truncated(1, 250), censoring="independent").cautions == ()


@quietly
@pytest.mark.usefixtures("x64")
@given(small_truncated(), BOUNDARY)
def test_inverse_weights_equal_the_literal_ones(sample, boundary):
    survival, entry_cdf, c = reference.inverse_weights(*sample, boundary)
    x, z, *_ = reference.with_boundary(*sample, boundary)
    options, (columns, mask) = dict(censoring="residual", boundary=boundary), padded(*sample)
    found = jaxsurv.lynden_bell(*sample, accept="thin_start", **options)
    twin = jitted(functional.lynden_bell, **options)(*columns, mask=mask)
    assert found.survival(np.unique(z)) == pytest.approx(survival)
    assert found.entry_cdf(np.unique(x)) == pytest.approx(entry_cdf)
    assert twin.entry_cdf[np.searchsorted(twin.entry_times, np.unique(x))] == pytest.approx(
        entry_cdf
    )
    assert (found.c, twin.c) == pytest.approx((c, c))


@pytest.mark.usefixtures("x64")
def test_the_entry_curves_error_is_that_of_the_influences():
    sample, at = cohort(0, 500, "prevalent"), np.array([50, 250, 400])

    def entry_cdf(weights):
        twin = functional.lynden_bell(*sample, censoring="residual", case_weights=weights)
        return twin.entry_cdf[at], twin.entry_cdf_stderr[at]

    influence, stderr = jax.jit(jax.jacrev(entry_cdf, has_aux=True))(np.ones(500))
    # The two agree in large samples: one has expected, and the other observed, terms.
    assert stderr == pytest.approx(np.sqrt((np.asarray(influence) ** 2).sum(axis=1)), rel=0.1)


@quietly
@pytest.mark.parametrize(
    ("design", "c"), [("prevalent", 0.667), ("age", 0.774), ("biobank", 0.962)]
)
def test_inverse_weights_find_the_true_c_where_the_product_does_not(design, c):
    sample = cohort(0, 100_000, design)
    assert simulate.cohort_truth(design).c == pytest.approx(c, abs=1e-3)
    assert jaxsurv.lynden_bell(*sample).c == pytest.approx(c, abs=0.01)
    assert jaxsurv.lynden_bell(*sample, censoring="independent").c < c / 2


def test_channing_house_follows_its_residents_from_entry():
    found = jaxsurv.censoring_test(
        "entry", "time", "event", data=load_channing(), boundary="closed"
    )
    assert (found.z, found.direction) == (pytest.approx(5.816, abs=5e-4), "positive")
