"""What calls with no options conclude, on each way of recording times."""

import argparse
import functools
import math
import warnings

import numpy as np

import jaxsurv
from benchmarks import harness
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


def covers(interval, truth):
    return interval[0] <= truth <= interval[1]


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


def one_cohort(name, seed):
    recording = RECORDINGS[name]
    *sample, x = draw(recording, seed, N)
    judges = [lambda test=test: test(*sample).pvalue < 0.05 for test in TESTS]
    judges += [lambda: finds(recording, seed, STRONG if seed % 2 else -STRONG)]
    judges += [
        lambda: covers(jaxsurv.fit_cox(*sample, covariates=x).confidence_interval()["x0"], 2),
        lambda: curve_covers(recording, jaxsurv.lynden_bell(*sample).survival),
        lambda: c_covers(name, jaxsurv.population_survival(*sample, covariates=x)),
    ]
    return [unless_refused(judge) for judge in judges]


def cell(judged, of_all=False):
    """The percentage that is true, of those answered or of all; and of refusals, in brackets."""
    refused = np.isnan(judged)
    if refused.all():
        return "refused"
    share = np.nansum(judged) / (len(judged) if of_all else (~refused).sum())
    return f"{100 * share:.1f}" + f" ({100 * refused.mean():.1f})" * bool(refused.any())


def cohorts(runs, only):
    harness.table_header(
        "Recording", "Null rejected: Clayton", "Kendall", "smooth", "Dependence found",
        "Covers: hazard ratio", "curve", "c",
    )  # fmt: skip
    for name in filter(only, RECORDINGS):
        found = np.transpose([one_cohort(name, seed) for seed in range(runs)])
        harness.table_row(name, *(cell(x, of_all=k < len(TESTS)) for k, x in enumerate(found)))


def one_split(recording, seed):
    rows = split_at_treatment(*draw(recording, seed, N), seed)
    given = dict(entry="start", time="stop", event="event", id="id", data=rows)
    fit = jaxsurv.fit_cox(covariates=["treated", "x"], **given)
    logrank = jaxsurv.logrank_test(group="treated", **given)
    curve = fit.survival({"treated": 0, "x": 0})
    design, start = recording.design, true_start(recording, curve)
    truth = np.exp(design.hazard(start) - design.hazard(design.read_at + recording.end))
    return (
        fit.hazard_ratios["treated"].pvalue < 0.05,
        logrank.pvalue < 0.05,
        covers(fit.confidence_interval()["x"], np.exp(LOG_RATIO)),
        covers(curve.confidence_interval(design.read_at), truth),
    )


def split_rows(runs, _):
    harness.table_header("Split rows", "Null rejected: Cox", "log-rank", "Covers: ratio", "curve")
    for name in "from 0, yearly, ending at 5", "discrete (start, stop]":
        found = np.array([one_split(RECORDINGS[name], seed) for seed in range(runs)], float)
        harness.table_row(name, *map(cell, found.T))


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


def windows(runs, _):
    harness.table_header("Double truncation", "Null rejected", "Covers: curve", "c")
    for name in "floored", "discrete":
        found = np.array([one_in_windows(seed, name == "discrete") for seed in range(runs)], float)
        harness.table_row(name, *map(cell, found.T))


def main():
    parts = {"cohorts": cohorts, "split": split_rows, "windows": windows}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--part", action="append", choices=parts, help="default: all")
    parser.add_argument("--only", action="append", help="the recordings whose names contain this")
    parser.add_argument("--runs", type=int, default=400)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", jaxsurv.JaxsurvWarning)
    with jaxsurv.many_calls():
        for name in arguments.part or parts:
            parts[name](arguments.runs, lambda x: any(y in x for y in arguments.only or [""]))


if __name__ == "__main__":
    main()
