"""What calls with no options conclude, on each way of recording times."""

import functools
import math

import numpy as np

import jaxsurv
from benchmarks.calibrating import Calibration, covers, main, seed_of
from benchmarks.recordings import (
    LOG_RATIO,
    RECORDINGS,
    draw,
    population,
    split_at_treatment,
    survival,
)

N, STRONG = 2000, 0.6
TESTS = (
    jaxsurv.quasi_independence_test,
    jaxsurv.conditional_kendall_test,
    jaxsurv.entry_score_test,
)


def unless_refused(judge):
    """A judgement as a number, which is NaN if the call refuses."""
    try:
        return float(judge())
    except jaxsurv.DoubtError:
        return math.nan


@functools.cache
def true_c(name, start):
    entry, lifetime, *_ = population(RECORDINGS[name], np.random.default_rng(0), 2_000_000)
    return (entry < lifetime)[lifetime >= start].mean()


def true_start(recording, curve):
    return round(curve.conditional_on + recording.start, 1)


def curve_covers(recording, curve):
    design, at = recording.design, recording.design.read_at
    truth = survival(design, at + recording.end) / survival(design, true_start(recording, curve))
    return covers(curve.confidence_interval(at), truth)


def c_covers(name, found):
    return covers(
        found.confidence_interval(), true_c(name, true_start(RECORDINGS[name], found.survival))
    )


def finds(recording, seed, correlation):
    test = jaxsurv.quasi_independence_test(*draw(recording, seed, N, correlation)[:3])
    return test.pvalue < 0.05 and (test.direction == "positive") == (correlation > 0)


def one_cohort(key, name):
    recording, seed = RECORDINGS[name], seed_of(key)
    *sample, x = draw(recording, seed, N)
    judges = {
        f"Null rejected: {title}": lambda test=test: test(*sample).pvalue < 0.05
        for title, test in zip(("Clayton", "Kendall", "smooth"), TESTS, strict=True)
    }
    judges |= {
        "Dependence found": lambda: finds(recording, seed, STRONG if seed % 2 else -STRONG),
        "Covers: hazard ratio": lambda: covers(
            jaxsurv.fit_cox(*sample, covariates=x).confidence_interval()["x0"], 2
        ),
        "curve": lambda: curve_covers(recording, jaxsurv.lynden_bell(*sample).survival),
        "c": lambda: c_covers(name, jaxsurv.population_survival(*sample, covariates=x)),
    }
    return {title: unless_refused(judge) for title, judge in judges.items()}


def one_split(key, name):
    recording, seed = RECORDINGS[name], seed_of(key)
    rows = split_at_treatment(*draw(recording, seed, N), seed)
    given = dict(entry="start", time="stop", event="event", id="id", data=rows)
    fit = jaxsurv.fit_cox(covariates=["treated", "x"], **given)
    logrank = jaxsurv.logrank_test(group="treated", **given)
    curve = fit.survival({"treated": 0, "x": 0})
    design, start = recording.design, true_start(recording, curve)
    truth = np.exp(design.hazard(start) - design.hazard(design.read_at + recording.end))
    return {
        "Null rejected: Cox": fit.hazard_ratios["treated"].pvalue < 0.05,
        "log-rank": logrank.pvalue < 0.05,
        "Covers: ratio": covers(fit.confidence_interval()["x"], np.exp(LOG_RATIO)),
        "curve": covers(curve.confidence_interval(design.read_at), truth),
    }


def one_in_windows(seed, is_discrete):
    """Uniform times up to 20, in windows of 5 that start evenly from -5 on: c is a fifth."""
    lower, time = np.random.default_rng(seed).uniform([[-5], [0]], 20, (2, 8 * N))
    if is_discrete:  # whose windows have six whole steps
        lower, time = np.floor(lower), np.floor(time)
    sample = np.floor([lower, time, lower + 5])[:, (lower <= time) & (time <= lower + 5)][:, :N]
    fit = jaxsurv.double_truncation_npmle(*sample)
    return (
        jaxsurv.double_truncation_test(*sample).pvalue < 0.05,
        covers(fit.cdf.confidence_interval(9), 0.5),
        covers(fit.confidence_interval(), 0.24 if is_discrete else 0.2),
    )


def windows(key, name):
    found = one_in_windows(seed_of(key), name == "discrete")
    return dict(zip(("Null rejected", "Covers: curve", "c"), found, strict=True))


def share_of_all(flags):
    """A test that refuses has not rejected."""
    return np.nansum(flags) / len(flags)


if __name__ == "__main__":
    nulls = {f"Null rejected: {x}": share_of_all for x in ("Clayton", "Kendall", "smooth")}
    split = {"name": ["from 0, yearly, ending at 5", "discrete (start, stop]"]}
    main(
        __doc__,
        cohorts=Calibration(
            "Cohorts", one_cohort, 1000, {"name": list(RECORDINGS)}, summaries=nulls
        ),
        split=Calibration("Split rows", one_split, 1000, split),
        windows=Calibration("Double truncation", windows, 1000, {"name": ["floored", "discrete"]}),
    )
