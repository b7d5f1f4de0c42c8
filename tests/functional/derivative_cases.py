"""A call of every traceable function, with each of its real-valued arguments."""

from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
from scipy.stats import rankdata

from jaxsurv import copulas, simulate
from jaxsurv import functional as f
from tests.samples import drawn, truncated

N = 40
RANDOM = np.random.default_rng(0)


@dataclass
class Case:
    """``undefined`` lists the slopes that are NaN, as "outputs / inputs"; * stands for all.

    A line that ends in "/ twice" is about second derivatives alone.
    """

    function: object
    arguments: dict
    undefined: list = field(default_factory=list)
    name: str = ""
    step: float = 1e-5

    def __post_init__(self):
        self.name = self.name or next(x for x in f.__all__ if getattr(f, x) is self.function)


def apart(*columns):
    """Times in the same order, so far apart that no small step changes a rank."""
    ranks = rankdata(columns, method="ordinal").reshape(np.shape(columns))
    return 3 * (ranks + RANDOM.uniform(-0.2, 0.2, ranks.shape)) / ranks.size


_sample = truncated(3, N, dependence=0.3)
X, Z = apart(*_sample[:2])
D, GROUP, W = _sample[2], np.arange(N) % 2, RANDOM.uniform(1.2, 2, N)
COVARIATES, SCORE = RANDOM.standard_normal((N, 2)), RANDOM.standard_normal(N)
COHORT = dict(entry=X, time=Z, event=D, case_weights=W, boundary="closed")
START, TIMES = float(np.sort(X)[2:4].mean()), np.sort(Z)[[[10, 11], [25, 26]]].mean(axis=1)
PUBLISHED = COHORT | dict(censoring="independent", start=START)
WINDOWS = dict(zip(("lower", "time", "upper"), apart(X - 1, Z, Z + 0.5 + X), strict=True))
WINDOWS["boundary"] = "closed"
_pairs = drawn(simulate.censored_pairs, 0, N, tau=0.3)
PAIRS = dict(zip(("time1", "time2"), apart(*_pairs[::2]), strict=True))
PAIRS |= dict(event1=_pairs[1], event2=_pairs[3])
_panel = drawn(simulate.current_status, 0, 3 * N, tau=0.1)
PANEL = dict(time=apart(_panel[0])[0], status=_panel[1])
BANDS = np.r_[0.005, np.sort(PANEL["time"]).reshape(-1, 2).mean(axis=1)[5::10], 4]
_survey = drawn(simulate.flux_limited, 0, 2 * N)
SURVEY = dict(zip(("value", "limit", "covariate"), _survey, strict=True))
DRAWS = dict(key=jax.random.key(0), n_resamples=3)
# These methods find where a step function crosses 0, and its jumps lie close together.
NO_ROOT = "estimate lower upper times / *"


def kernel_test(scale, values, **cohort):
    def kernel(a, b):
        return jnp.tanh(scale * (a.entry - b.entry) * (a.time - b.time)) + a.values * b.values

    return f.pairwise(kernel, values=values, **cohort)


def on_risk_sets(values, **cohort):
    sets = f.risk_sets(**cohort)
    return {"sums": sets.sums(values**2), "while_at_risk": sets.while_at_risk(values**2)}


def jackknives(values):
    def estimate(weights):
        return jnp.log(weights @ jnp.exp(values))

    return {str(x): f.jackknife(estimate, N, exact=x) for x in (True, False)}


def power(entry, time, censoring_time, **options):
    scales = dict(entry=entry, time=time, censoring_time=censoring_time)
    quantiles = {name: lambda p, x=x: -x * jnp.log1p(-p) for name, x in scales.items()}
    return f.efficiency(**quantiles, **options)


def formulas(u, v, alpha):
    names = ("cdf", "conditional", "log_density")
    return {name: getattr(copulas.frank, name)(u, v, alpha) for name in names}


def unweighted(arguments):
    return {name: x for name, x in arguments.items() if name != "case_weights"}


CASES = [
    Case(f.censoring, COHORT),
    Case(
        f.competing_cox,
        dict(
            entry=X,
            time=Z,
            cause=D * (1 + GROUP),
            start=START,
            case_weights=W,
            covariates=SCORE,
            profile=0.3,
            t=TIMES,
        ),
    ),
    Case(
        f.standardised_survival,
        COHORT
        | dict(covariates=SCORE, settings=COVARIATES.T, t=TIMES, start=START, over="population"),
    ),
    Case(f.concordance, COHORT | dict(risk=SCORE)),
    Case(f.conditional_kendall, COHORT),
    Case(
        f.copula_goodness_of_fit, PUBLISHED, ["pvalue / case_weights", "* / case_weights / twice"]
    ),
    Case(f.copula_scores, COHORT | dict(alpha=1.3, c=0.6, start=START)),
    Case(
        f.cox,
        COHORT
        | dict(covariates=COVARIATES, offset=0.1 * SCORE, profile=[0.3, 0.1], start=START)
        | dict(test_proportional=True),
    ),
    Case(f.cox, unweighted(COHORT) | dict(covariates=SCORE, sampling_weights=W)),
    Case(f.cox_loglik, COHORT | dict(log_risk=SCORE)),
    Case(
        f.cumulative_incidence,
        dict(entry=X, time=Z, cause=D * (1 + GROUP), start=START, case_weights=W),
    ),
    Case(f.current_status, PANEL | dict(covariates=RANDOM.standard_normal(3 * N), bands=BANDS)),
    Case(
        f.current_status,
        PANEL | dict(method="analytic", monitoring="general") | DRAWS,
        ["stderr z pvalue / time", "statistic / time / twice"],
    ),
    Case(f.current_status_cdf, dict(time=PANEL["time"], status=PANEL["status"][:, 0])),
    Case(f.current_status_copula, PANEL | dict(bands=BANDS) | DRAWS),
    Case(f.double_truncation, WINDOWS | dict(covariate=SCORE)),
    Case(f.double_truncation_cox, WINDOWS | dict(covariates=COVARIATES, case_weights=W)),
    Case(f.double_truncation_npmle, WINDOWS | dict(t=np.array([1.0, 2.0]), case_weights=W)),
    Case(
        power, dict(weight=0.5, tau=0.2, entry=1.0, censoring_time=3.0, time=1.5), [], "efficiency"
    ),
    Case(f.efficiency, dict(alpha=0.7)),
    Case(
        f.efron_petrosian,
        SURVEY | dict(transform="log10", case_weights=np.tile(W, 2)),
        [NO_ROOT],
        step=1e-8,
    ),
    Case(f.entry_score, COHORT | dict(covariates=COVARIATES, basis="linear")),
    Case(f.entry_score, COHORT),
    Case(jackknives, dict(values=SCORE), name="jackknife"),
    Case(f.joint_survival, PAIRS | dict(s=0.7, t=0.9, horizon=2.0) | DRAWS),
    Case(f.joint_survival_pointwise, PAIRS | dict(s=0.7, t=0.9)),
    Case(f.logrank, COHORT | dict(group=GROUP)),
    Case(f.lynden_bell, PUBLISHED),
    Case(f.paired_copula, PAIRS | dict(case_weights=W)),
    Case(f.paired_independence, PAIRS),
    Case(f.paired_logrank, PAIRS),
    Case(kernel_test, COHORT | dict(scale=0.7, values=SCORE), name="pairwise"),
    Case(f.permute_entries, dict(entry=X, time=Z, key=DRAWS["key"])),
    Case(
        f.population_survival,
        COHORT | dict(t=TIMES, covariates=SCORE, before_entry=1.2, start=START),
    ),
    Case(f.population_survival, unweighted(COHORT) | dict(t=TIMES, sampling_weights=W)),
    Case(f.quasi_independence, unweighted(COHORT) | dict(weight=0.5)),
    Case(f.quasi_independence, COHORT),
    Case(f.quasi_independence_replicates, COHORT | dict(weight=0.5)),
    Case(f.restricted_mean, COHORT | dict(horizon=float(TIMES[1]), start=START)),
    Case(on_risk_sets, unweighted(COHORT) | dict(values=SCORE), name="risk_sets"),
    Case(f.select_copula, PUBLISHED | dict(candidates=("clayton",))),
    Case(f.source_weights, dict(value=Z, limit=X, above=float(TIMES[0]), case_weights=W)),
    Case(f.time_since_entry, COHORT | dict(covariates=SCORE), ["cuts / entry time"]),
    Case(f.transformation, COHORT | dict(event=None), [NO_ROOT], step=1e-8),
    Case(f.truncation_copula, PUBLISHED | dict(variance="analytic")),
    Case(
        f.truncation_copula,
        COHORT | dict(censoring="residual"),
        ["*alpha c tau survival entry_cdf / entry time", "*_times / entry time / twice"],
    ),
    Case(f.truncation_copula_replicates, PUBLISHED),
    Case(formulas, dict(u=X / 4, v=Z / 4, alpha=W), name="Copula"),
]
