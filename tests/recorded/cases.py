"""Calls whose outputs are kept in `outputs.json`, so that a change of any of them is noticed.

After a change that is meant to move them, record them again: `python -m tests.recorded.cases`.
"""

import itertools
import json
import warnings
from pathlib import Path

import jax
import numpy as np

import jaxsurv as js
from jaxsurv import functional

OUTPUTS = Path(__file__).with_name("outputs.json")
SIZES = {"small": 300, "large": 12_000}
# How many steps of the clock there are in one unit of time.
CLOCKS = {"exact": None, "days": 300, "years": 4}
BOUNDARIES = ("closed", "open", "rounded")


def cohort(n, steps):
    """A censored cohort with a slight dependence, and columns for every other argument."""
    rng = np.random.default_rng(n)
    entry, life, stay = rng.exponential([[1], [2], [3]], (3, 3 * n))
    life += entry / 10
    seen = np.flatnonzero(entry < life)[:n]
    entry, life, end = entry[seen], life[seen], (entry + stay)[seen]
    times = np.array([entry, np.minimum(life, end)])
    entry, time = times if steps is None else np.floor(times * steps) / steps
    others = dict(
        strata=rng.integers(3, size=n),
        case_weights=rng.integers(4, size=n),
        covariates=rng.standard_normal((n, 2)) + np.minimum(life, 3)[:, None] / 9,
        cluster=rng.integers(n // 4, size=n),
        sampling_weights=rng.uniform(1, 3, n),
    )
    return (entry, time, life <= end), others


def _some(values):
    return values[:: len(values) // 4]


def _counts(result):
    """What every result has. A finding's message is kept whole, since it holds numbers too."""
    return [result.n, result.n_events, result.n_excluded, *(x.message for x in result.findings)]


def _curve(curve, with_errors=True):
    at = _some(curve.times)[1:3]
    errors = curve.stderr(at) if with_errors else ()
    ends = (curve.conditional_on, curve.end)
    return [len(curve.times), *ends, *at, *curve(at), *curve.at_risk(at), *errors]


def _test(result):
    return [result.statistic, result.z, *result.details.values(), *_counts(result)]


def _score_test(*columns, **options):
    result = js.quasi_independence_test(*columns, **options)
    return [*_test(result), *_some(result.replicates())]


def _lynden_bell(*columns, **options):
    result = js.lynden_bell(*columns, **options)
    own = [result.c, result.boundary_shift, result.suggested_start]
    return [*own, *_curve(result.survival), *_curve(result.entry_cdf), *_counts(result)]


def _copula(*columns, **options):
    fit = js.fit_truncation_copula(*columns, **options)
    found = [fit.alpha, fit.alpha_stderr, fit.c, fit.c_stderr, fit.tau, *_counts(fit)]
    if not fit.converged or np.isnan(fit.c_stderr):
        return found
    check = fit.goodness_of_fit()
    found += [*_some(fit.replicates("c")), check.chi_square, check.df, *check.stretches]
    others = [x for y in (fit.entry_cdf, fit.censoring_survival) for x in _curve(y, False)]
    return [*found, *_curve(fit.survival), *others]


def _choice(*columns, **options):
    choice = js.select_copula(*columns, candidates=["clayton"], **options)
    return [*choice.loglik.values(), *_counts(choice)]


def _cox(*columns, **options):
    fit = js.fit_cox(*columns, **options)
    profile = {"x0": 0.5, "x1": 0} | ({"strata": 1} if "strata" in options else {})
    tests = [fit.entry_test.chi_square, fit.proportional_hazards_test().chi_square]
    found = [*fit.coef.values(), *fit.stderr.values(), fit.loglik, fit.n_strata, fit.n_clusters]
    return [*found, *tests, *_curve(fit.survival(profile)), *_counts(fit)]


def _twin(name, *fields):
    def call(*columns, **options):
        with jax.enable_x64(True):
            found = getattr(functional, name)(*columns, **options)
        return [x for field in fields for x in np.ravel(getattr(found, field))[:40:9]]

    return call


def _of(function, *columns, **options):
    return _test(function(*columns, **options))


# By name: the call, its own options, the columns that it always takes, and those that it may take.
_EVERY = ("strata", "case_weights")
_PUBLISHED = dict(censoring="independent")
_UNSTRATIFIED = ("case_weights", "start")
METHODS = {
    "Clayton test": (_score_test, {}, (), _EVERY),
    "Frank test": (_score_test, dict(weight="frank"), (), ()),
    "Gumbel test": (_score_test, dict(weight="gumbel", ties="average"), (), ()),
    "Kendall": (lambda *x, **y: _of(js.conditional_kendall_test, *x, **y), {}, (), _EVERY),
    "censoring": (lambda *x, **y: _of(js.censoring_test, *x, **y), {}, (), ()),
    "Lynden-Bell": (_lynden_bell, _PUBLISHED, (), _UNSTRATIFIED),
    "Lynden-Bell, residual": (_lynden_bell, dict(censoring="residual"), (), ()),
    "Clayton fit": (_copula, _PUBLISHED, (), _UNSTRATIFIED),
    "full likelihood": (_copula, dict(censoring="residual"), (), ()),
    "choice": (_choice, _PUBLISHED, (), ()),
    "Cox": (_cox, {}, ("covariates",), (*_EVERY, "cluster", "sampling_weights")),
    "Kendall twin": (_twin("conditional_kendall", "statistic", "z"), {}, (), ()),
    "Clayton twin": (_twin("quasi_independence_replicates", "statistic", "values"), {}, (), ()),
    "Lynden-Bell twin": (_twin("lynden_bell", "c", "exit_times", "survival"), _PUBLISHED, (), ()),
}


def cases(method, size):
    """Each case's name, and a function that gives its outputs. Fewer of them are large."""
    call, own, always, optional = METHODS[method]
    for clock, boundary, extra in itertools.product(CLOCKS, BOUNDARIES, (None, *optional)):
        is_needless = clock == "exact" and boundary != "closed"
        is_dear = size == "large" and (
            boundary == "open" or (extra and (clock, boundary) != ("days", "rounded"))
        )
        if is_needless or is_dear:
            continue
        columns, others = cohort(SIZES[size], CLOCKS[clock])
        given = {name: (others | {"start": 0.5})[name] for name in (*always, extra) if name}

        def outputs(columns=columns, options=own | given | {"boundary": boundary}):
            with warnings.catch_warnings(action="ignore", category=js.JaxsurvWarning):
                found = call(*columns, **options)
            return [x if x is None or isinstance(x, str) else float(x) for x in found]

        yield ", ".join(filter(None, (method, size, clock, boundary, extra))), outputs


if __name__ == "__main__":
    every = (x for method in METHODS for size in SIZES for x in cases(method, size))
    lines = (f"{json.dumps(name)}: {json.dumps(outputs())}" for name, outputs in every)
    OUTPUTS.write_text("{\n" + ",\n".join(lines) + "\n}\n")
