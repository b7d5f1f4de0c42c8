"""One function for each paper: from a key and a design, to every cell's value in that sample.

A value is NaN where the method failed.
"""

import jax
import jax.numpy as jnp
import numpy as np
from scipy.stats import chi2

import jaxsurv
from benchmarks.calibrating import draw, rejects, seed_of
from jaxsurv import functional, simulate
from jaxsurv._options import (
    IndependenceMethod,
    IndependenceWeight,
    LogrankVariance,
    LogrankWeight,
    choices,
)

_MODELS = ("exponential", "logistic", "moran")
_LOG_ALPHA = {"clayton": {0.25: 0.5108, 0.5: 1.0986}, "frank": {0.25: 2.372, 0.5: 5.736}}


def scenario(paper, design):
    """A printed design, with what must be solved for. Floats compile once for all their values."""
    given = {
        name: float(x) if name != "n" and isinstance(x, int) else x for name, x in design.items()
    }
    if paper == "emura_wang_hung":
        copula, tau = given["copula"], given["tau"]
        rates = simulate.truncation_rates(given.pop("c"), given["c_star"], copula=copula, tau=tau)
        return given | rates._asdict() | {"log_alpha": _LOG_ALPHA[copula][tau]}
    return given | {"model": float(_MODELS.index(given["model"]))} if paper == "jeong" else given


def emura_wang(key, copula, n, censored, c, tau):
    """The rates are those that give c, and 50% censoring, under independence."""
    rates = dict(entry_rate=(1 + censored) * c / (1 - c), censoring_rate=censored)
    sample = simulate.truncated(key, n, copula=copula, tau=tau, **rates)
    tests = {
        x: functional.quasi_independence(*sample, weight=x) for x in ("clayton", "frank", "gumbel")
    }
    tests |= {
        x: functional.conditional_kendall(*sample, variance=x) for x in ("tsai", "martin-betensky")
    }
    return {name: rejects(test.pvalue) for name, test in tests.items()}


def emura_wang_hung(key, copula, n, c_star, tau, log_alpha, **rates):
    sample, errors = simulate.truncated(key, n, copula=copula, tau=tau, **rates), {}
    for method in ("concordance", "likelihood"):
        fit = functional.truncation_copula(
            *sample, copula=copula, censoring="independent", method=method
        )
        # The paper reports -log(alpha) for Clayton's family.
        errors[method] = (-1 if copula == "clayton" else 1) * fit.log_alpha - log_alpha
    errors["c"] = fit.c - c_star
    for percent in (20, 40, 60, 80):
        level = percent / 100
        entered = jnp.searchsorted(
            fit.entry_times, -jnp.log1p(-level) / rates["entry_rate"], side="right"
        )
        exited = jnp.searchsorted(
            fit.exit_times, -jnp.log(level) / rates["event_rate"], side="right"
        )
        errors[f"F{percent}"] = jnp.append(0.0, fit.entry_cdf)[entered] - level
        errors[f"S{percent}"] = jnp.append(1.0, fit.survival)[exited] - level
    return {name: {"bias": x, "mse": x**2} for name, x in errors.items()}


def ding_wang(key, **design):
    """Qp is taken with the absolute value of its variance, which is how Table 2 reads best.

    Only the everyday call gives both variances, so this runs in plain Python.
    """
    sample, cells = draw(key, sampler=simulate.current_status, **design), {}
    for weight in (None, "clayton", "frank"):
        options = dict(method="analytic", weight=weight, n_resamples=200, seed=seed_of(key))
        test = jaxsurv.current_status_test(*sample, **options)
        for name, variance in (("Qb", "bootstrap_variance"), ("Qp", "variance")):
            q = test.statistic**2 / (abs(test.details[variance]) or np.nan)
            cells[f"{name}.{weight or 'none'}"] = rejects(chi2.sf(q, 1))
    return cells


def kim_cai(key, n, alpha, censoring_rate):
    """The paper's theta is 1 / (alpha - 1). It gives no horizon, so none is used."""
    sample_key, bootstrap_key = jax.random.split(key)
    pairs = simulate.censored_pairs(
        sample_key, n, alpha=alpha, censoring_rate=censoring_rate, shared_censoring=True
    )
    pvalue = functional.joint_survival(*pairs, n_resamples=199, key=bootstrap_key).pvalue
    return {f"level{name}": rejects(pvalue, float(name)) for name in (".01", ".05", ".10")}


def _paired_sample(key, model, dependence, shifted, censored):
    family = (
        dict(copula="moran", correlation=dependence) if model == "moran" else dict(tau=dependence)
    )
    if model == "logistic":
        location = jnp.array([100, 100 + 0.5 * shifted])
        margins, limits = dict(margins="logistic", location=location), (location - 3, location + 7)
    else:
        rate = jnp.array([1, 1 - 0.25 * shifted])
        margins, limits = dict(rate=rate), (0 * rate, 3 / rate)
    limits = [jnp.where(censored, x, 1e9) for x in limits]
    return simulate.censored_pairs(key, 50, **family, **margins, censoring_range=limits)


def jeong(key, model, **design):
    """All tests are two-sided, and each member has its own censoring time."""
    samplers = [lambda x=x: _paired_sample(key, x, **design) for x in _MODELS]
    pairs = jax.lax.switch(model.astype(int), samplers)
    logrank = {
        f"{weight}.{variance}": functional.paired_logrank(*pairs, weight=weight, variance=variance)
        for weight in choices(LogrankWeight)
        for variance in choices(LogrankVariance)
    }
    independence = {
        f"{weight}.{method}": functional.paired_independence(*pairs, weight=weight, method=method)
        for weight in choices(IndependenceWeight)
        for method in choices(IndependenceMethod)
    }
    return {name: rejects(test.pvalue) for name, test in (logrank | independence).items()}
