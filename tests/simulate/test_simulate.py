from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import kendalltau, kstest

import jaxsurv
from jaxsurv import Copula, InputError, functional, simulate
from jaxsurv.copulas import clayton, frank, gumbel

pytestmark = pytest.mark.usefixtures("x64")
JOE = Copula(lambda t, a: -jnp.log1p(-((1 - t) ** a)), independence=1, bounds=(1, 30), name="joe")
AMH = Copula(lambda t, a: jnp.log((1 - a * (1 - t)) / t), independence=0, bounds=(-1, 0.999))

fit_published = partial(jaxsurv.fit_truncation_copula, censoring="independent")


def draw(sampler, n, **options):
    return jax.device_get(jax.jit(partial(sampler, n=n, **options))(jax.random.key(1)))


@pytest.mark.parametrize(
    ("copula", "tau"),
    [(clayton, 0.5), (clayton, -0.4), (frank, 0.4), (frank, -0.4), (gumbel, 0.3), (JOE, 0.3)],
)
def test_pairs_have_the_wanted_tau_and_margins(copula, tau):
    pairs = draw(simulate.censored_pairs, 20_000, copula=copula, tau=tau, rate=(1, 2))
    assert kendalltau(pairs.time1, pairs.time2).statistic == pytest.approx(tau, abs=0.015)
    assert kstest(2 * pairs.time2, "expon").pvalue > 0.001


def test_moran_logistic_margins_and_shared_censoring():
    moran = draw(simulate.censored_pairs, 50_000, copula="moran", correlation=0.2)
    assert np.corrcoef(moran.time1, moran.time2)[0, 1] == pytest.approx(0.2, abs=0.02)
    logistic = draw(simulate.censored_pairs, 5000, tau=0.2, margins="logistic", location=100)
    assert kstest(logistic.time2 - 100, "logistic").pvalue > 0.001
    shared = draw(simulate.censored_pairs, 5000, censoring_rate=1, shared_censoring=True)
    both = ~shared.event1 & ~shared.event2
    assert shared.event1.mean() == pytest.approx(0.5, abs=0.03)
    assert (shared.time1 == shared.time2)[both].all()


def test_current_status_prevalence():
    sample = draw(
        simulate.current_status, 20_000, tau=0.3, prevalence=0.8, monitoring="independent"
    )
    assert sample.status.mean(axis=0) == pytest.approx([0.8, 0.8], abs=0.01)
    assert sample.time.max() == pytest.approx(4.9651, abs=0.002)


@pytest.mark.slow
@pytest.mark.parametrize(("copula", "tau"), [("clayton", 0.4), ("frank", 0.4), ("gumbel", -0.3)])
@pytest.mark.heavy
def test_the_fit_recovers_the_simulated_truth(copula, tau):
    rates = simulate.truncation_rates(0.8, 0.65, copula=copula, tau=tau)
    sample = draw(simulate.truncated, 20_000, copula=copula, tau=tau, **rates._asdict())
    assert (sample.entry <= sample.time).all()
    fit = fit_published(*sample, copula=copula, variance=None)
    assert (fit.tau, fit.c, fit.survival(1.0)) == pytest.approx((tau, 0.65, np.exp(-1)), abs=0.03)
    assert jaxsurv.select_copula(*sample, censoring="independent").best == copula


@pytest.mark.parametrize(("family", "alpha"), [(JOE, 1.8), (AMH, -0.7)])
@pytest.mark.heavy
@pytest.mark.slow
def test_a_family_that_is_not_built_in_is_recovered(family, alpha):
    options = dict(copula=family, alpha=alpha, entry_rate=4, censoring_rate=0.3)
    sample = draw(simulate.truncated, 50_000, **options)
    fit = fit_published(*sample, copula=family, variance=None)
    assert fit.alpha == pytest.approx(alpha, abs=0.2)


@pytest.mark.heavy
@pytest.mark.slow
def test_a_family_of_two_parameters_is_recovered():
    bb1 = Copula(
        lambda t, a: (jnp.expm1(-a[0] * jnp.log(t)) / a[0]) ** a[1],
        independence=(0, 1),
        bounds=((0, 1), (9, 9)),
        start=(0.2, 1.1),
    )
    sample = draw(simulate.truncated, 120, copula=bb1, alpha=(0.5, 1.5), entry_rate=4)
    with jaxsurv.many_calls():  # The jackknife refits many times, so optimised code pays.
        fit = fit_published(*sample, copula=bb1)
        analytic = fit_published(*sample, copula=bb1, variance="analytic")
    assert (np.abs(fit.alpha - [0.5, 1.5]) < 3 * fit.alpha_stderr).all()
    assert fit.alpha_stderr == pytest.approx(analytic.alpha_stderr, rel=0.3)
    assert fit.pvalue < 0.01


@pytest.mark.parametrize("censoring", ["independent", "residual"])
def test_rates_give_the_censored_share(censoring):
    options = dict(tau=0.3, censoring=censoring)
    rates = simulate.truncation_rates(0.6, censored=0.4, **options)
    sample = draw(simulate.truncated, 40_000, **options, **rates._asdict())
    assert 1 - sample.event.mean() == pytest.approx(0.4, abs=0.01)


def test_unreachable_designs_are_refused_or_nan():
    key = jax.random.key(0)
    with pytest.raises(InputError, match="cannot reach"):
        draw(simulate.truncated, 5, copula="gumbel", tau=0.3)
    with pytest.raises(InputError, match="exceeds c"):
        simulate.truncation_rates(0.5, 0.6)
    samples = jax.jit(jax.vmap(lambda tau: simulate.truncated(key, 5, copula="gumbel", tau=tau)))(
        jnp.array([-0.3, 0.3])
    )
    assert np.isnan(samples.time).all(axis=1).tolist() == [False, True]


def normal_mean(key, shift):
    draws = shift + jax.random.normal(key, (25,))
    estimate = jnp.where(draws[0] > 2, jnp.nan, draws[1:].mean())
    return {
        "mean": estimate,
        "mean_stderr": 24**-0.5,
        "pvalue": jax.scipy.stats.norm.cdf(estimate * 24**0.5),
    }


def test_summaries_count_failures_and_ignore_the_batch_size():
    with pytest.warns(jaxsurv.DegenerateWarning, match="replicates failed"):
        study, other = (
            simulate.run(normal_mean, 4000, args=(0.0,), seed=3, batch_size=size)
            for size in (None, 77)
        )
    np.testing.assert_allclose(study["mean"], other["mean"], atol=1e-15)
    summaries = {
        0.05: study.rejection_rate(),
        0.0: study.bias("mean", 0.0),
        1 / 24: study.mse("mean", 0.0),
        0.95: study.coverage("mean", 0.0),
    }
    for truth, summary in summaries.items():
        assert abs(summary.value - truth) < 3.5 * summary.mc_error < 0.02
        assert summary.n_failed == study.n_failed == np.isnan(study["mean"]).sum() > 50
    assert study.to_frame().failed.sum() == study.n_failed


@pytest.mark.heavy
@pytest.mark.simulation
def test_the_default_test_holds_its_level():
    def replicate(key):
        return functional.quasi_independence(*simulate.truncated(key, 200, censoring_rate=0.5))

    assert 0.035 < simulate.run(replicate, 4000, seed=0).rejection_rate().value < 0.065


@pytest.mark.parametrize(
    ("design", "censored", "longest"),
    [("prevalent", 0.47, 2), ("age", 0.69, 14), ("biobank", 0.93, 12)],
)
def test_cohorts_follow_their_designs(design, censored, longest):
    entry, time, event = draw(simulate.cohort, 20_000, design=design)
    assert 1 - event.mean() == pytest.approx(censored, abs=0.015)
    assert (time - entry).max() == pytest.approx(longest, rel=0.01)
    rounded = draw(simulate.cohort, 20_000, design=design, resolution=0.5)
    assert (rounded.time == np.floor(2 * time) / 2).all()
    with pytest.raises(InputError, match="resolution"):
        simulate.cohort(jax.random.key(0), 5, design, resolution=0)


def test_the_truth_behind_a_dependent_cohort():
    """c is the integral of C1(F(x), S(x)) dF(x), which is 0.726 here."""
    truth = simulate.cohort_truth("prevalent", alpha=0.6)
    assert truth == pytest.approx((0.6, 0.25, 0.726, 2 * np.log(2)), abs=2e-3)


@pytest.mark.parametrize(
    ("design", "hazard_ratio"), [("registry", 1), ("volunteers", 0.4), ("sick", 2.5), ("jump", 2)]
)
def test_the_hazard_just_after_entry(design, hazard_ratio):
    entry, time, event = draw(simulate.cohort, 50_000, design=design)
    hazard = np.log(2) * (np.array([entry, np.minimum(time, entry + 1.5)]) / 10) ** 1.6
    events = (event & (time < entry + 1.5)).sum()
    assert events / np.diff(hazard, axis=0).sum() == pytest.approx(hazard_ratio, rel=0.06)


@pytest.mark.parametrize(
    ("design", "median"),
    [("registry", 10), ("volunteers", 10.4), ("sick", 9.1), ("covariate", 7.35), ("jump", 8.1)],
)
def test_the_registrys_true_medians(design, median):
    assert simulate.cohort_truth(design).median == pytest.approx(median, abs=0.05)


@pytest.mark.parametrize(
    ("options", "direction"),
    [
        (dict(design="registry", copula="gaussian", alpha=-0.35), "negative"),
        (dict(design="registry", copula="gaussian", tau=0.2), "positive"),
        (dict(design="trend"), "positive"),
        (dict(design="frailty"), "negative"),
        (dict(design="linked"), "positive"),
    ],
)
def test_the_direction_of_a_designs_dependence(options, direction):
    found = jaxsurv.conditional_kendall_test(*draw(simulate.cohort, 20_000, **options))
    assert (found.direction, found.pvalue < 1e-3) == (direction, True)


def test_progression_leaves_the_lifetimes_alone_and_lets_more_enter():
    plain, found = (simulate.cohort_truth(design) for design in ("registry", "progression"))
    assert (found.median, found.c) == pytest.approx((10, 0.3 + 0.7 * plain.c), abs=0.01)
