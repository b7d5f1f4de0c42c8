"""One function for each paper: from a design, to every cell's value in each simulated sample.

A value is NaN where the method failed on that sample.
"""

from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
from scipy.stats import chi2

import jaxsurv
from jaxsurv import functional, simulate
from jaxsurv._options import (
    IndependenceMethod,
    IndependenceWeight,
    LogrankVariance,
    LogrankWeight,
    choices,
)

LEVEL = 0.05
_run = partial(simulate.run, progress=False)


@cache
def _bound(function, **static):
    """One function object for each set of static options, so that it compiles once."""
    return partial(function, **static)


def _rejects(pvalue, level=LEVEL):
    return np.where(np.isnan(pvalue), np.nan, np.asarray(pvalue) <= level)


def _truncated(key, tau, rates, *, copula, n):
    names = ("entry_rate", "event_rate", "censoring_rate")
    return simulate.truncated(
        key, n, copula=copula, tau=tau, **dict(zip(names, rates, strict=True))
    )


def emura_wang(runs, seed, *, copula, n, censored, c, tau):
    """The rates are those that give c, and 50% censoring, under independence."""
    rates = ((1 + censored) * c / (1 - c), 1.0, float(censored))
    samples = _run(_bound(_truncated, copula=copula, n=n), runs, args=(tau, rates), seed=seed)
    tests = {
        name: partial(jaxsurv.quasi_independence_test, weight=name)
        for name in ("clayton", "frank", "gumbel")
    }
    tests |= {
        name: partial(jaxsurv.conditional_kendall_test, variance=name)
        for name in ("tsai", "martin-betensky")
    }
    rows = list(zip(*samples.results, strict=True))
    return {name: _rejects([test(*row).pvalue for row in rows]) for name, test in tests.items()}


def _fit_errors(key, tau, rates, truth, *, copula, n):
    sample, errors = _truncated(key, tau, rates, copula=copula, n=n), {}
    for method in ("concordance", "likelihood"):
        fit = functional.truncation_copula(
            *sample, copula=copula, censoring="independent", method=method
        )
        # The paper reports -log(alpha) for Clayton's family.
        errors[method] = (-1 if copula == "clayton" else 1) * fit.log_alpha - truth[0]
    errors["c"] = fit.c - truth[1]
    for percent in (20, 40, 60, 80):
        level = percent / 100
        entered = jnp.searchsorted(fit.entry_times, -jnp.log1p(-level) / rates[0], side="right")
        exited = jnp.searchsorted(fit.exit_times, -jnp.log(level) / rates[1], side="right")
        errors[f"F{percent}"] = jnp.append(0.0, fit.entry_cdf)[entered] - level
        errors[f"S{percent}"] = jnp.append(1.0, fit.survival)[exited] - level
    return errors


def emura_wang_hung(runs, seed, *, copula, n, c, c_star, tau):
    """The rates are solved from the printed c and c*."""
    rates = tuple(simulate.truncation_rates(c, c_star, copula=copula, tau=tau))
    log_alpha = {"clayton": {0.25: 0.5108, 0.5: 1.0986}, "frank": {0.25: 2.372, 0.5: 5.736}}
    args = (tau, rates, (log_alpha[copula][tau], c_star))
    errors = _run(_bound(_fit_errors, copula=copula, n=n), runs, args=args, seed=seed).results
    return {f"{name}.bias": x for name, x in errors.items()} | {
        f"{name}.mse": x**2 for name, x in errors.items()
    }


def _current_status(key, tau, prevalence, *, copula, n):
    return simulate.current_status(key, n, copula=copula, tau=tau, prevalence=prevalence)


def ding_wang(runs, seed, *, copula, n, prevalence, tau):
    """Qp is taken with the absolute value of its variance, which is how Table 2 reads best."""
    sampler, cells = _bound(_current_status, copula=copula, n=n), {}
    rows = list(zip(*_run(sampler, runs, args=(tau, prevalence), seed=seed).results, strict=True))
    for weight in (None, "clayton", "frank"):
        test = partial(
            jaxsurv.current_status_test, method="analytic", weight=weight, n_resamples=200
        )
        results = [test(*row, seed=seed + i) for i, row in enumerate(rows)]
        for name, variance in (("Qb", "bootstrap_variance"), ("Qp", "variance")):
            q = [x.statistic**2 / (abs(x.details[variance]) or np.nan) for x in results]
            cells[f"{name}.{weight or 'none'}"] = _rejects(chi2.sf(q, 1))
    return cells


def _joint_pvalue(key, alpha, censoring_rate, *, n):
    sample_key, bootstrap_key = jax.random.split(key)
    pairs = simulate.censored_pairs(
        sample_key, n, alpha=alpha, censoring_rate=censoring_rate, shared_censoring=True
    )
    return functional.joint_survival(*pairs, n_resamples=199, key=bootstrap_key).pvalue


def kim_cai(runs, seed, *, n, alpha, censoring_rate):
    """The paper's theta is 1 / (alpha - 1). It gives no horizon, so none is used."""
    args = (float(alpha), float(censoring_rate))
    pvalues = _run(_bound(_joint_pvalue, n=n), runs, args=args, seed=seed).results
    return {f"level{name}": _rejects(pvalues, float(name)) for name in (".01", ".05", ".10")}


def _paired_sample(key, dependence, margin, limits, *, model):
    family = (
        {"copula": "moran", "correlation": dependence} if model == "moran" else {"tau": dependence}
    )
    margins = (
        {"margins": "logistic", "location": margin} if model == "logistic" else {"rate": margin}
    )
    return simulate.censored_pairs(key, 50, **family, **margins, censoring_range=limits)


@jax.jit
@jax.vmap
def _paired_pvalues(pairs):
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
    return {name: test.pvalue for name, test in (logrank | independence).items()}


def jeong(runs, seed, *, model, dependence, shifted, censored):
    """All tests are two-sided, and each member has its own censoring time."""
    if model == "logistic":
        margin = np.array([100, 100 + 0.5 * shifted])
        limits = (margin - 3, margin + 7)
    else:
        margin = np.array([1, 1 - 0.25 * shifted])
        limits = (0 * margin, 3 / margin)
    args = (float(dependence), margin, limits if censored else None)
    samples = _run(_bound(_paired_sample, model=model), runs, args=args, seed=seed).results
    with jax.enable_x64(True):
        return {name: _rejects(p) for name, p in jax.device_get(_paired_pvalues(samples)).items()}
