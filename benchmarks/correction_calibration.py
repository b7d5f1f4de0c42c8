"""The behaviour of the report's corrections, their two checks and the population's curve."""

import argparse
import warnings
from functools import cache, partial

import jax
import numpy as np

import jaxsurv
from benchmarks import harness
from jaxsurv import reports, simulate

SIZES, STEP = (2000, 20_000), 0.25
CLAYTON = dict(design="registry", copula="clayton", alpha=np.exp(-0.25))
FRANK = dict(design="registry", copula="frank", alpha=np.exp(2.0))
# The report's rules were chosen on other samples, and never saw frailty or an unrecorded covariate.
REPORTED = {
    "volunteers": dict(design="volunteers"),
    "sick": dict(design="sick"),
    "Gaussian, -0.35": dict(design="registry", copula="gaussian", alpha=-0.35),
    "Gaussian, 0.35": dict(design="registry", copula="gaussian", alpha=0.35),
    "Clayton": CLAYTON,
    "Frank": FRANK,
    "trend": dict(design="trend"),
    "linked": dict(design="linked"),
    "progression": dict(design="progression"),
    "frailty": dict(design="frailty"),
    "covariate, unrecorded": dict(design="covariate"),
    "crossing, recorded": dict(design="crossing"),
    "crossing, unrecorded": dict(design="crossing"),
    "incident": dict(design="incident"),
}
SPELLS = {"volunteers": "healthier", "sick": "sicker"}


@cache
def compiled(sampler, **design):
    return jax.jit(partial(sampler, **design))


def draw(seed, n, sampler=simulate.cohort, **design):
    return [np.asarray(x) for x in compiled(sampler, n=n, **design)(jax.random.key(seed))]


def covers(interval, truth):
    return interval is not None and float(interval[0]) <= truth <= float(interval[1] or np.inf)


def percents(each):
    return [f"{100 * x:.1f}" for x in np.mean(each, axis=0).reshape(-1)]


def likelihood_check(design):
    def pvalue(seed, n, step, boundary):
        options = dict(copula=design["copula"], censoring="residual", variance=None)
        sample = draw(seed, n, **design, resolution=step)
        fit = jaxsurv.fit_truncation_copula(*sample, boundary=boundary, **options)
        return fit.goodness_of_fit().pvalue

    return pvalue


def published_check(ties, seed, n, step, boundary):
    rates = dict(entry_rate=0.2, event_rate=0.1, censoring_rate=0.05)
    entry, time, event = draw(seed, n, simulate.truncated, copula="frank", tau=0.2, **rates)
    times = [np.floor(x / step) * step if step else x for x in (entry, time)]
    options = dict(
        copula="frank", censoring="independent", variance=None, ties=ties, boundary=boundary
    )
    return jaxsurv.fit_truncation_copula(*times, event, **options).goodness_of_fit().pvalue


def spell_test(design):
    def pvalue(seed, n, step, boundary):
        entry, time, event, *covariates = draw(seed, n, design=design, resolution=step)
        options = dict(covariates=covariates[0] if covariates else None, boundary=boundary)
        return jaxsurv.time_since_entry_test(entry, time, event, **options).pvalue

    return pvalue


def sizes(runs, only, ns):
    tests = {
        "time since entry, registry": spell_test("registry"),
        "time since entry, covariate": spell_test("covariate"),
        "time since entry, trend": spell_test("trend"),
        "goodness of fit, Clayton": likelihood_check(CLAYTON),
        "goodness of fit, Frank": likelihood_check(FRANK),
        "goodness of fit, Frank's published fit": partial(published_check, "table"),
        "the same with average ties": partial(published_check, "average"),
    }
    cases = [(n, *rule) for n in ns for rule in ((None, "closed"), (STEP, "rounded"))]
    harness.table_header("Percent rejected at 5%", *(f"{n:,}, {rule}" for n, _, rule in cases))
    for name, pvalue in only(tests):
        rejects = [[pvalue(seed, *case) < 0.05 for seed in range(runs or 500)] for case in cases]
        harness.table_row(name, *percents(np.transpose(rejects)))


def leading_range(median):
    """The copulas' range, or else the interval of a curve that allows for covariates."""
    return median["range"] or median["population_interval"]


def one_report(seed, n, name, truth):
    entry, time, event, *covariates = draw(seed, n, **REPORTED[name])
    is_recorded = covariates and not name.endswith("unrecorded")
    found = reports.truncation(
        entry, time, event, covariates=covariates[0] if is_recorded else None
    )
    median = found.to_dict()["median"]
    spells = [x.values["spell"] for x in found.findings if x.code == "spell_after_entry"]
    ends = leading_range(median)
    return (
        covers(median["independence_interval"], truth),
        covers(ends, truth),
        ends is not None and not covers(ends, truth),
        ends is None,
        spells == [SPELLS[name]] if name in SPELLS else bool(spells),
    ), np.ptp([float(x or np.inf) for x in ends]) if ends else np.nan


def corrections(runs, only, ns):
    columns = ("Plain interval covers", "Range covers", "Range misses", "Withheld", "Spell named")
    harness.table_header("Percent", "n", *columns, "Median width")
    for name, design in only(REPORTED):
        truth = simulate.cohort_truth(**design).median
        for n in ns:
            each = (one_report(seed, n, name, truth) for seed in range(runs or 200))
            flags, widths = zip(*each, strict=True)
            width = "" if np.isnan(widths).all() else f"{np.nanmedian(widths):.1f}"
            harness.table_row(name, f"{n:,}", *percents(flags), width)


def true_survival(design, t):
    """The registry's cumulative hazard is H, and entry is at 14 U^1.3."""

    def hazard(time):
        return np.log(2) * (time / 10) ** 1.6

    if design == "covariate":
        return (np.exp(-hazard(t)) + np.exp(-2.5 * hazard(t))) / 2
    entry = 14 * ((np.arange(100_000) + 0.5) / 100_000)[:, None] ** 1.3
    return np.exp(-hazard(t) - np.maximum(hazard(t) - hazard(entry), 0)).mean(axis=0)


def population(runs, only, ns):
    times = np.array([4.0, 8.0, 12.0])
    harness.table_header("Percent covered", "n", *(f"S({t:g})" for t in times), "Median", "c")
    for design, before_entry in only({"covariate": 1.0, "jump": 0.5}):
        truth, survival = simulate.cohort_truth(design), true_survival(design, times)
        for n in ns:
            each = []
            for seed in range(runs or 1000):
                entry, time, event, *covariates = draw(seed, n, design=design)
                given = dict(covariates=covariates[0] if covariates else None)
                found = jaxsurv.population_survival(
                    entry, time, event, before_entry=before_entry, **given
                )
                lower, upper = found.survival.confidence_interval(times)
                median = covers(found.survival.median_interval(), truth.median)
                c = covers(found.confidence_interval(), truth.c)
                each.append([*((lower <= survival) & (survival <= upper)), median, c])
            harness.table_row(design, f"{n:,}", *percents(each))


def main():
    parts = {"sizes": sizes, "report": corrections, "population": population}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--part", action="append", choices=parts, help="default: all")
    parser.add_argument("--only", action="append", help="the rows whose names contain this")
    parser.add_argument("--n", action="append", type=int, help="default: 2,000 and 20,000")
    parser.add_argument("--runs", type=int, help="default: 500, 200 and 1,000 for the three parts")
    arguments = parser.parse_args()

    def only(rows):
        return [x for x in rows.items() if any(word in x[0] for word in arguments.only or [""])]

    with (
        jax.enable_x64(True),
        jaxsurv.many_calls(),
        warnings.catch_warnings(action="ignore", category=jaxsurv.JaxsurvWarning),
    ):
        for name in arguments.part or parts:
            parts[name](arguments.runs, only, arguments.n or SIZES)


if __name__ == "__main__":
    main()
