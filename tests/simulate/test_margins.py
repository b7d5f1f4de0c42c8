"""Samplers with a user's own distributions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxsurv import InputError, simulate

pytestmark = pytest.mark.usefixtures("x64")
KEY, WEIBULL = jax.random.key(0), stats.weibull_min(1.5, scale=8)


@pytest.mark.parametrize("margin", [stats.expon(), stats.expon().ppf, lambda p: -jnp.log1p(-p)])
def test_an_exponential_margin_in_any_form_gives_the_default_draws(margin):
    design = dict(copula="frank", tau=0.3, censoring="residual")
    expected = simulate.truncated(KEY, 300, censoring_rate=1.0, **design)
    margins = dict.fromkeys(["entry", "time", "censoring_time"], margin)
    found = jax.jit(lambda key: simulate.truncated(key, 300, **margins, **design))(KEY)
    np.testing.assert_allclose(found, expected, atol=1e-5)


def test_every_sampler_draws_from_its_margins_with_its_dependence():
    early, late = stats.uniform(-2, 1), stats.Normal(mu=50, sigma=2)
    entry, time, _ = simulate.truncated(KEY, 4000, tau=0.3, entry=early, time=WEIBULL)
    pairs = simulate.censored_pairs(KEY, 4000, tau=0.3, margins=(WEIBULL, late))
    windows = simulate.doubly_truncated(KEY, 4000, tau=0.3, lower=early, time=WEIBULL, width=999)
    for first, second in (entry, time), pairs[::2], windows[:2]:
        assert stats.kendalltau(first, second)[0] == pytest.approx(0.3, abs=0.03)
    sera = simulate.current_status(KEY, 4000, margins=WEIBULL, monitoring_time=WEIBULL)
    assert sera.status.mean() == pytest.approx(0.5, abs=0.03)
    ended = simulate.censored_pairs(KEY, 4000, location=999.0, censoring_time=WEIBULL).time1
    survey = simulate.flux_limited(KEY, 4000, evolution=0, luminosity=late, redshift=WEIBULL)
    drawn = [time, pairs.time1, windows.time, sera.time, ended, survey.covariate]
    each = [
        *((x, WEIBULL) for x in drawn),
        (entry, early),
        (pairs.time2, late),
        (survey.value, late),
    ]
    assert min(stats.kstest(x, margin.cdf).pvalue for x, margin in each) > 0.001


def test_discrete_and_constant_margins_are_exact():
    entry, time, event = simulate.truncated(
        KEY,
        5000,
        entry=stats.poisson(3),
        time=lambda p: 99,
        censoring_time=lambda p: 2.0,
        censoring="residual",
    )
    assert (entry == entry.round()).all() and (time == entry + 2).all() and not event.any()
    assert (entry == 2).mean() == pytest.approx(stats.poisson.pmf(2, 3), abs=0.02)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (dict(time=2.0), "time is 2.0"),
        (dict(time=stats.weibull_min), "gives no quantiles"),
        (dict(time=stats.weibull_min(-1)), "finite, rising"),
        (dict(time=WEIBULL.isf), "finite, rising"),
        (dict(time=WEIBULL, event_rate=2.0), "takes the place of event_rate"),
        (dict(entry_rate=[1, 2]), "entry_rate must be one number"),
    ],
)
def test_bad_margins_are_named(options, message):
    with pytest.raises(InputError, match=message):
        simulate.truncated(KEY, 5, **options)
