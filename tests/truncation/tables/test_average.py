"""``ties="average"``: the mean over all the ways to break tied entries."""

import itertools
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import brentq

import jaxsurv
from jaxsurv import functional, simulate
from tests.references import truncation as reference
from tests.samples import AS_PUBLISHED, cohort, jitted, padded, small_truncated, truncated

pytestmark = pytest.mark.filterwarnings("ignore::jaxsurv.JaxsurvWarning")
quasi = partial(jaxsurv.quasi_independence_test, ties="average", boundary="closed")


@pytest.mark.parametrize("weight", ["clayton", 0.5, "gumbel"])
def test_the_reference_is_the_mean_over_every_way_to_break_the_ties(weight):
    x, z = np.array([0, 0, 1, 1, 1, 2.0]), np.array([3, 5, 1, 3, 4, 6.0])
    d = np.array([1, 0, 1, 1, 1, 1], bool)
    broken = [
        reference.statistic(x - np.array(order) / 10, z, d, weight)
        for order in itertools.permutations(range(6))
    ]
    assert reference.statistic(x, z, d, weight, ties="average") == pytest.approx(np.mean(broken))


def test_channing_house():
    found = quasi("entry", "time", "event", data=jaxsurv.datasets.load_channing())
    assert found.statistic == pytest.approx(-4.767634, abs=5e-7)


def assert_matches(found, sample, weight, boundary="closed"):
    literal = partial(reference.statistic, weight=weight, boundary=boundary, ties="average")
    stderr = reference.jackknife(literal, *sample, boundary)
    assert found.statistic == pytest.approx(literal(*sample), rel=1e-9, abs=1e-11)
    if stderr < 1e-11:
        assert np.isnan(found.z)
    else:
        assert found.stderr == pytest.approx(stderr, rel=1e-9)


@pytest.mark.parametrize("weight", ["clayton", "gehan", "gumbel", -0.5])
@given(small_truncated(30), st.sampled_from(["closed", "open"]))
def test_the_everyday_test_equals_brute_force(weight, sample, boundary):
    assert_matches(quasi(*sample, weight=weight, boundary=boundary), sample, weight, boundary)


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("weight", ["clayton", 0.5, "gumbel"])
@given(small_truncated(9), st.integers(0, 99))
def test_the_twin_takes_case_weights_as_frequencies(weight, sample, seed):
    counts = np.append(1, np.random.default_rng(seed).integers(0, 4, len(sample[0]) - 1))
    (*columns, weights), mask = padded(*sample, counts)
    twin = jitted(functional.quasi_independence, weight=weight, ties="average", boundary="closed")
    found = twin(*columns, mask=mask, case_weights=weights)
    assert_matches(found, [np.repeat(x, counts) for x in sample], weight)


def slopes_of(function, weights, directions):
    ends = [[function(weights + h * x) for x in directions] for h in (1e-5, -1e-5)]
    return np.subtract(*ends) / 2e-5


@pytest.mark.usefixtures("x64")
@pytest.mark.slow
def test_real_weights_and_their_gradients_equal_the_digamma_formula():
    n = 2100  # more than one chunk
    sample, rng = truncated(1, n, grid=12, dependence=0.3), np.random.default_rng(0)

    def literal(w):
        score = partial(reference.clayton_average_score, *sample, w)
        return score(), np.log(brentq(score, 0.1, 5, xtol=1e-15))

    def twins(w):
        options = dict(ties="average", censoring="independent", boundary="closed", case_weights=w)
        statistic = functional.quasi_independence(*sample, **options).statistic
        return (
            jnp.stack([statistic, functional.truncation_copula(*sample, **options).log_alpha]),
        ) * 2

    with_gradients = jax.jit(jax.jacrev(twins, has_aux=True))
    directions = np.vstack([rng.standard_normal(n), np.eye(n)[3]])
    for weights in np.ones(n), rng.exponential(size=n) + 1e-4:
        gradients, values = with_gradients(weights)
        assert values == pytest.approx(np.array(literal(weights)), rel=1e-9)
        assert directions @ gradients.T == pytest.approx(
            slopes_of(literal, weights, directions), rel=1e-5
        )


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("weight", ["clayton", pytest.param("gumbel", marks=pytest.mark.slow)])
def test_z_is_differentiable_through_its_jackknife(weight):
    sample, rng = truncated(2, 60, grid=12, dependence=0.3), np.random.default_rng(0)
    z = jax.jit(
        jax.value_and_grad(
            lambda w: (
                functional.quasi_independence(
                    *sample, weight=weight, ties="average", boundary="closed", case_weights=w
                ).z
            )
        )
    )
    directions = rng.standard_normal((2, 60))
    for weights in [rng.uniform(0.5, 2, 60)] + [np.ones(60)] * (weight == "clayton"):
        expected = slopes_of(lambda w: z(w)[0], weights, directions)
        assert directions @ z(weights)[1] == pytest.approx(expected, rel=1e-5)


def test_the_analytic_variance_is_that_of_the_digamma_formulas_gradient():
    sample = truncated(3, 40, grid=8)
    influence = slopes_of(
        partial(reference.clayton_average_score, *sample), np.ones(40), np.eye(40)
    )
    found = quasi(*sample, variance="analytic")
    assert found.replicates() == pytest.approx(found.statistic - influence, rel=1e-6)
    assert found.stderr == pytest.approx(np.sqrt(40 * influence.var()), rel=1e-6)


def test_coarse_times_are_still_warned_of():
    with pytest.warns(jaxsurv.BoundaryWarning, match="boundary='rounded'"):
        quasi(*cohort(0, 2000, "age", resolution=1.0))


@pytest.mark.heavy
@pytest.mark.simulation
def test_it_holds_its_level_on_rounded_cohorts():
    def replicate(key):
        sample = simulate.cohort(key, 500, design="age", resolution=1.0)
        return functional.quasi_independence(*sample, ties="average", boundary="rounded")

    assert (
        0.03 < simulate.run(replicate, 1500, seed=1, progress=False).rejection_rate().value < 0.08
    )


@pytest.mark.slow
@pytest.mark.heavy
def test_a_large_rounded_sample_is_refused_by_name_and_then_gives_the_truth():
    with jax.enable_x64(True):
        x, z, d = map(
            np.array, simulate.truncated(jax.random.key(0), 60_000, tau=0.2, censoring_rate=0.5)
        )
    sample = x.round(4), z.round(4), d
    for call in (
        jaxsurv.quasi_independence_test,
        jaxsurv.fit_truncation_copula,
        jaxsurv.select_copula,
    ):
        with pytest.raises(jaxsurv.WorkLimitError, match="ties='average'"):
            call(*sample, max_work=1e8, **AS_PUBLISHED)
    found = jaxsurv.fit_truncation_copula(*sample, ties="average", max_work=1e8, **AS_PUBLISHED)
    assert abs(found.tau - 0.2) < 3 * found.tau_stderr < 0.02
    row = np.abs(found.replicates() - found.log_alpha).argmax()
    refit = jaxsurv.fit_truncation_copula(
        *(np.delete(x, row) for x in sample), ties="average", variance=None, **AS_PUBLISHED
    )
    assert found.replicates()[row] == pytest.approx(
        refit.log_alpha, abs=3e-7 * found.log_alpha_stderr
    )


@pytest.mark.parametrize(
    ("call", "options", "message"),
    [
        (jaxsurv.quasi_independence_test, {"weight": jnp.sqrt}, "known to be smooth"),
        (jaxsurv.quasi_independence_test, {"weight": "frank", "censoring": "residual"}, "Gehan's"),
        (jaxsurv.fit_truncation_copula, {"method": lambda v, r, t: v}, "known to be smooth"),
        (jaxsurv.fit_truncation_copula, {"censoring": "residual"}, "leave it out"),
        (jaxsurv.select_copula, {"censoring": "residual"}, "leave it out"),
    ],
)
def test_it_is_refused_where_it_does_not_apply(call, options, message):
    with pytest.raises(jaxsurv.InputError, match=message):
        call(*truncated(3, 40, grid=8), ties="average", **options)
