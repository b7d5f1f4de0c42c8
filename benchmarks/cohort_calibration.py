"""Level, bias and coverage on cohorts as studies collect them, failures included."""

import math
from functools import cache, partial

import jax
import numpy as np

import jaxsurv
from benchmarks.calibrating import Calibration, covers, draw, main, rejects
from jaxsurv import functional, simulate

# A year of age, or a twelfth of the mean time to entry.
RESOLUTIONS = {"prevalent": 1 / 12, "age": 1.0, "biobank": 1.0}
WEIGHTS = ("clayton", "frank", "gumbel", "gehan")
# Design, family, log alpha.
MODELS = [
    ("prevalent", "clayton", -0.51),
    ("prevalent", "clayton", 0.4),
    ("prevalent", "frank", 2.3),
    ("prevalent", "frank", 0.0),
    ("prevalent", "frank", -2.0),
    ("age", "clayton", -0.22),
    ("age", "frank", 2.3),
    ("biobank", "clayton", -0.22),
    ("biobank", "frank", 2.3),
]
# The biobank's follow-up ends before its median, so its curve is read at 75.
BIOBANK_AT, BIOBANK_SURVIVAL = 75.0, math.exp(-0.4 * (math.exp(-0.5) - math.exp(-4)))


def levels(key, design, n):
    sample, found = draw(key, n, design=design, resolution=RESOLUTIONS[design]), {}
    tests = [partial(jaxsurv.quasi_independence_test, weight=weight) for weight in WEIGHTS]
    for rule in "rounded", "open":
        each = (test(*sample, boundary=rule) for test in (*tests, jaxsurv.conditional_kendall_test))
        found[rule] = np.array([rejects(x.pvalue) for x in each])
    return found


def on_discrete_time(key, n):
    """Entry in one of 10 steps, a hazard of 0.1 a step, and a follow-up of 2 to 5 steps."""
    keys = jax.random.split(key, 3)
    # The lifetime has no memory, so under independence it can be counted from entry.
    entry = jax.random.randint(keys[0], (n,), 0, 10)
    failure = entry + jax.random.geometric(keys[1], 0.1, (n,)) - 1
    limit = entry + jax.random.randint(keys[2], (n,), 2, 6)
    sample = entry, jax.numpy.minimum(failure, limit), failure <= limit
    test = partial(functional.conditional_kendall, *sample, boundary="closed")
    return {rule: rejects(test(tied_censoring=rule).pvalue) for rule in ("omit", "after")}


def residual_frank(key, design, n):
    sample = simulate.cohort(key, n, design)
    test = functional.quasi_independence(*sample, weight="frank", censoring="residual")
    return {"Rejects": rejects(test.pvalue)}


def censoring(key, design, n):
    if design == "independent censoring":
        sample = simulate.truncated(key, n, censoring_rate=0.5)
    else:
        sample = simulate.cohort(key, n, design)
    return {"Rejects": rejects(functional.censoring(*sample).pvalue, 0.01)}


def true_survival(design, time):
    if design == "prevalent":
        return math.exp(-time / 2)
    first, hazard = (50, 0.05) if design == "age" else (40, 0.04)
    return math.exp(-10 * hazard * (math.exp(0.1 * (time - 80)) - math.exp(0.1 * (first - 80))))


cohort_truth = cache(simulate.cohort_truth)


def judged(key, design, family, log_alpha, n, censoring, rounded):
    """A fit's errors in log alpha, c and S; whether their intervals cover; and if it warned."""
    model = dict(design=design, copula=family, alpha=math.exp(log_alpha))
    truth, options = cohort_truth(**model), dict(censoring=censoring, accept="thin_start")
    at, survival = (BIOBANK_AT, BIOBANK_SURVIVAL) if design == "biobank" else (truth.median, 0.5)
    if rounded:
        step = RESOLUTIONS[design]
        # The curve at a recorded time is survival to the end of its step.
        end = round(at / step) * step
        at, survival = end - step / 2, true_survival(design, end)
        model["resolution"], options["boundary"] = step, "rounded"
    fit = jaxsurv.fit_truncation_copula(*draw(key, n, **model), copula=family, **options)
    errors = covered = np.full(3, np.nan)
    if fit.converged and np.isfinite(fit.log_alpha_stderr):
        true = np.array([log_alpha, truth.c, survival])
        ends = [
            *map(fit.confidence_interval, ("log_alpha", "c")),
            fit.survival.confidence_interval(at),
        ]
        errors = np.array([fit.log_alpha, fit.c, fit.survival(at)]) - true
        covered = 1.0 * covers(np.transpose(ends), true)
    warned = bool(fit.reason or fit.cautions)
    return {
        "Error": errors,
        "Error of log alpha over its standard error": errors[0] / fit.log_alpha_stderr,
        "Covers": covered,
        "Warned": warned + 0 * errors[0],
        "Covers, unwarned": covered + (np.nan if warned else 0),
    }


def largest(errors):
    return np.nanmax(np.abs(errors), axis=0)


def fits(censoring, runs, n=1000, rounded=(False,), **options):
    models = [dict(zip(("design", "family", "log_alpha"), x, strict=True)) for x in MODELS]
    designs = [x | dict(n=n, censoring=censoring, rounded=y) for y in rounded for x in models]
    return Calibration("The fit's log alpha, c and S", judged, runs, designs, **options)


if __name__ == "__main__":
    cohorts = {"design": list(RESOLUTIONS)}
    worst = dict.fromkeys(["Error", "Error of log alpha over its standard error"], largest)
    main(
        __doc__,
        levels=Calibration(
            f"Size of {', '.join(WEIGHTS)} and Kendall", levels, 2000, cohorts | {"n": 2000}
        ),
        discrete=Calibration(
            "Size of Kendall's test", on_discrete_time, 4000, {"n": [300, 2000]}, True
        ),
        frank=Calibration(
            "Size of Frank's weight", residual_frank, 1000, cohorts | {"n": [200, 500]}, True
        ),
        censoring=Calibration(
            "censoring_test at 1%",
            censoring,
            2000,
            {"design": ["independent censoring", *RESOLUTIONS], "n": 1000},
            True,
        ),
        residual=fits("residual", 400),
        published=fits("independent", 100),
        large=fits("residual", 5, 100_000, (False, True), summaries=worst),
    )
