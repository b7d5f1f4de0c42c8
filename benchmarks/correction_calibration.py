"""The behaviour of the report's corrections, their two checks and the population's curve."""

from functools import cache, partial

import numpy as np

import jaxsurv
from benchmarks.calibrating import Calibration, covers, draw, main, rejects
from jaxsurv import reports, simulate

SIZES, STEP, TIMES = (2000, 20_000), 0.25, np.array([4.0, 8.0, 12.0])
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


cohort_truth = cache(simulate.cohort_truth)


def likelihood_check(design, key, n, step, boundary):
    options = dict(copula=design["copula"], censoring="residual", variance=None)
    sample = draw(key, n, **design, resolution=step)
    return jaxsurv.fit_truncation_copula(*sample, boundary=boundary, **options).goodness_of_fit()


def published_check(ties, key, n, step, boundary):
    rates = dict(entry_rate=0.2, event_rate=0.1, censoring_rate=0.05)
    entry, time, event = draw(key, n, simulate.truncated, copula="frank", tau=0.2, **rates)
    times = [np.floor(x / step) * step if step else x for x in (entry, time)]
    options = dict(
        copula="frank", censoring="independent", variance=None, ties=ties, boundary=boundary
    )
    return jaxsurv.fit_truncation_copula(*times, event, **options).goodness_of_fit()


def spell_test(design, key, n, step, boundary):
    entry, time, event, *covariates = draw(key, n, design=design, resolution=step)
    options = dict(covariates=covariates[0] if covariates else None, boundary=boundary)
    return jaxsurv.time_since_entry_test(entry, time, event, **options)


TESTS = {
    "time since entry, registry": partial(spell_test, "registry"),
    "time since entry, covariate": partial(spell_test, "covariate"),
    "time since entry, trend": partial(spell_test, "trend"),
    "goodness of fit, Clayton": partial(likelihood_check, CLAYTON),
    "goodness of fit, Frank": partial(likelihood_check, FRANK),
    "goodness of fit, Frank's published fit": partial(published_check, "table"),
    "the same with average ties": partial(published_check, "average"),
}


def sizes(key, test, n):
    steps = {"closed": None, "rounded": STEP}
    return {rule: rejects(TESTS[test](key, n, step, rule).pvalue) for rule, step in steps.items()}


def one_report(key, design, n):
    entry, time, event, *covariates = draw(key, n, **REPORTED[design])
    is_recorded = covariates and not design.endswith("unrecorded")
    found = reports.truncation(
        entry, time, event, covariates=covariates[0] if is_recorded else None
    )
    median, truth = found.to_dict()["median"], cohort_truth(**REPORTED[design]).median
    spells = [x.values["spell"] for x in found.findings if x.code == "spell_after_entry"]
    # The report leads with the copulas' range, or else with a curve that allows for covariates.
    leading = median["range"] or median["population_interval"]
    plain, ends = (
        [float(end or np.inf) for end in x] if x else [np.nan] * 2
        for x in (median["independence_interval"], leading)
    )
    return {
        "Plain interval covers": covers(plain, truth),
        "Range covers": covers(ends, truth),
        "Range misses": bool(leading) and not covers(ends, truth),
        "Withheld": not leading,
        "Spell named": spells == [SPELLS[design]] if design in SPELLS else bool(spells),
        "Median width": np.ptp(ends),
    }


@cache
def true_survival(design):
    """The registry's cumulative hazard is H, and entry is at 14 U^1.3."""

    def hazard(time):
        return np.log(2) * (time / 10) ** 1.6

    t = TIMES
    if design == "covariate":
        return (np.exp(-hazard(t)) + np.exp(-2.5 * hazard(t))) / 2
    entry = 14 * ((np.arange(100_000) + 0.5) / 100_000)[:, None] ** 1.3
    return np.exp(-hazard(t) - np.maximum(hazard(t) - hazard(entry), 0)).mean(axis=0)


def population(key, design, n):
    entry, time, event, *covariates = draw(key, n, design=design)
    given = dict(covariates=covariates[0]) if covariates else dict(before_entry=0.5)
    found, truth = jaxsurv.population_survival(entry, time, event, **given), cohort_truth(design)
    return {
        "S(4), S(8), S(12)": covers(
            found.survival.confidence_interval(TIMES), true_survival(design)
        ),
        "Median": covers(found.survival.median_interval(), truth.median),
        "c": covers(found.confidence_interval(), truth.c),
    }


if __name__ == "__main__":
    width = {"Median width": np.nanmedian}
    main(
        __doc__,
        sizes=Calibration("Size at 5%", sizes, 500, {"test": list(TESTS), "n": SIZES}),
        report=Calibration(
            "The median", one_report, 200, {"design": list(REPORTED), "n": SIZES}, summaries=width
        ),
        population=Calibration(
            "Coverage", population, 1000, {"design": ["covariate", "jump"], "n": SIZES}
        ),
    )
