"""One call of every method, for `benchmarks.devices` and for the tests of an accelerator's paths.

Each returns the numbers to compare. Methods that resample, or are quadratic, get `FEW` rows.
"""

from functools import cached_property

import jax
import numpy as np

import jaxsurv as js
from jaxsurv import functional, simulate

FEW = 2000


class Samples:
    """Drawn on the CPU, so that every device gets the same rows."""

    def __init__(self, n):
        self.n = n

    def _drawn(self, sampler, **options):
        with jax.enable_x64(True), jax.default_device(jax.devices("cpu")[0]):
            return [np.array(x) for x in sampler(jax.random.key(0), self.n, **options)]

    @cached_property
    def cohort(self):
        return self._drawn(simulate.truncated, copula="frank", tau=-0.1, censoring_rate=0.5)

    @cached_property
    def days(self):
        entry, time, event = self.cohort
        return np.floor(entry * 2000), np.floor(time * 2000), event

    @property
    def few(self):
        return [x[:FEW] for x in self.cohort]

    @cached_property
    def covariates(self):
        return np.random.default_rng(0).standard_normal((self.n, 2))

    @cached_property
    def group(self):
        return self.covariates[:, 0] > 0

    @cached_property
    def windows(self):
        return self._drawn(simulate.doubly_truncated, width=(0.25, 1.0))

    @cached_property
    def survey(self):
        return self._drawn(simulate.flux_limited, evolution=3)

    @cached_property
    def pairs(self):
        return self._drawn(
            simulate.censored_pairs, tau=0.02, censoring_rate=0.3, shared_censoring=True
        )

    @cached_property
    def panel(self):
        return self._drawn(simulate.current_status, tau=0.02)


def _test(result):
    return result.statistic, result.pvalue


def _fit(result):
    return result.alpha, result.alpha_stderr, result.c


def _tau(result):
    return result.tau, result.tau_stderr


def _index(result):
    return result.estimate, result.stderr


def _curve(curve):
    return curve.values[:: len(curve.values) // 5]


def _root(result):
    return result.estimate, *result.confidence_interval()


def _cox(result):
    return *result.coef.values(), *result.stderr.values()


def _replicate(key):
    return functional.quasi_independence(*simulate.truncated(key, FEW, tau=0.02)).z


def _weighted(columns, **options):
    return _test(js.quasi_independence_test(*columns, **options))


# By the method's name, and then any words that tell its cases apart.
METHODS = {
    "quasi_independence_test": lambda s: _weighted(s.cohort),
    "quasi_independence_test, in days": lambda s: _weighted(s.days, boundary="rounded"),
    "quasi_independence_test, Gumbel": lambda s: _weighted(s.cohort, weight="gumbel"),
    "quasi_independence_test, Frank (B)": lambda s: _weighted(
        s.few, weight="frank", censoring="residual"
    ),
    "quasi_independence_test, one by one": lambda s: _weighted(
        [x[: FEW // 8] for x in s.cohort], weight=0.5, censoring="residual"
    ),
    "conditional_kendall_test": lambda s: _test(js.conditional_kendall_test(*s.cohort)),
    "conditional_kendall_test, permuted": lambda s: _test(
        js.conditional_kendall_test(*s.few, n_resamples=499, seed=0)
    ),
    "censoring_test": lambda s: _test(js.censoring_test(*s.cohort)),
    "lynden_bell": lambda s: _curve(js.lynden_bell(*s.cohort).survival),
    "fit_truncation_copula": lambda s: _fit(
        js.fit_truncation_copula(*s.cohort, censoring="independent")
    ),
    "fit_truncation_copula, full likelihood": lambda s: _fit(
        js.fit_truncation_copula(*s.cohort, copula="frank", censoring="residual")
    ),
    "select_copula": lambda s: js.select_copula(
        *s.cohort, candidates=["clayton"], censoring="independent"
    ).loglik.values(),
    "entry_score_test": lambda s: _test(js.entry_score_test(*s.cohort)),
    "entry_score_test, permuted": lambda s: _test(
        js.entry_score_test(*s.few, n_resamples=499, seed=0)
    ),
    "time_since_entry_test": lambda s: _test(js.time_since_entry_test(*s.cohort)),
    "fit_cox": lambda s: _cox(js.fit_cox(*s.cohort, covariates=s.covariates)),
    "population_survival": lambda s: _curve(
        js.population_survival(*s.cohort, covariates=s.covariates).survival
    ),
    "fit_competing_cox": lambda s: (
        js.fit_competing_cox(*s.cohort[:2], s.cohort[2] * (1 + s.group), covariates=s.covariates)
        .to_frame()
        .to_numpy()[:, :2]
    ),
    "logrank_test": lambda s: _test(js.logrank_test(*s.cohort, group=s.group)),
    "concordance": lambda s: _index(js.concordance(*s.cohort, risk=s.covariates[:, 0])),
    "cumulative_incidence": lambda s: _curve(
        js.cumulative_incidence(*s.cohort[:2], s.cohort[2] * (1 + s.group))[1]
    ),
    "fit_transformation": lambda s: _root(js.fit_transformation(*s.cohort)),
    "efron_petrosian": lambda s: _root(js.efron_petrosian(*s.survey, transform="log10")),
    "fit_flux_survey": lambda s: (
        js.fit_flux_survey(
            10 ** (s.survey[0] - s.survey[1])[:FEW], s.survey[2][:FEW], flux_limit=1.0
        )
        .formation_rate(n_resamples=2)
        .rate
    ),
    "fit_double_truncation_cox": lambda s: _cox(
        js.fit_double_truncation_cox(*s.windows, covariates=s.covariates)
    ),
    "double_truncation_test": lambda s: _test(js.double_truncation_test(*s.windows)),
    "double_truncation_npmle": lambda s: _curve(js.double_truncation_npmle(*s.windows).survival),
    "paired_logrank_test": lambda s: _test(js.paired_logrank_test(*s.pairs)),
    "paired_independence_test": lambda s: _test(js.paired_independence_test(*s.pairs)),
    "fit_paired_copula": lambda s: _tau(js.fit_paired_copula(*s.pairs)),
    "joint_survival": lambda s: [js.joint_survival(*s.pairs)(0.5, 0.5)],
    "joint_survival_test": lambda s: _test(
        js.joint_survival_test(*(x[:FEW] for x in s.pairs), n_resamples=99, seed=0)
    ),
    "current_status_cdf": lambda s: _curve(js.current_status_cdf(s.panel[0], s.panel[1][:, 0])),
    "current_status_test": lambda s: _test(js.current_status_test(*s.panel)),
    "current_status_test, bootstrap": lambda s: _test(
        js.current_status_test(
            *(x[:FEW] for x in s.panel), method="bootstrap", n_resamples=99, seed=0
        )
    ),
    "current_status_test, Qp": lambda s: _test(
        js.current_status_test(
            *(x[:FEW] for x in s.panel), method="analytic", n_resamples=99, seed=0
        )
    ),
    "current_status_test, adjusted": lambda s: _test(
        js.current_status_test(*s.panel, covariates=s.covariates, bands=np.arange(5) / 2)
    ),
    "fit_current_status_copula": lambda s: _tau(
        js.fit_current_status_copula(*(x[:FEW] for x in s.panel), n_resamples=5)
    ),
    "simulate.run": lambda s: simulate.run(_replicate, 64, seed=0, progress=False).results,
}
