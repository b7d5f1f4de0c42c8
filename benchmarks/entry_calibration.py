"""Size and power of the smooth test of entry, and of the permutation tests."""

import argparse
import warnings
from functools import partial

import numpy as np
from scipy.special import ndtr

import jaxsurv
from benchmarks.cohort_calibration import RESOLUTIONS, share
from benchmarks.harness import table_header, table_row

# First and last entry, and the hazard at 80 and the follow-up, as in `simulate.cohort`.
AGES = {"age": (50, 90, 0.05, 8, 14), "biobank": (40, 70, 0.04, 8, 12)}
# The censoring time, given entry and a uniform number.
CENSORING = {"A": lambda x, u: 6 * u, "B": lambda x, u: x + 3 * u, "B, fixed": lambda x, u: x + 0.5}


def seen(n, entry, life, limit, *others):
    time = np.minimum(life, limit)
    rows = np.flatnonzero(entry <= time)[:n]
    assert len(rows) == n
    return [column[rows] for column in (entry, time, life <= limit, *others)]


def confounded(rng, n, design):
    """A normal covariate, correlated 0.5 with entry, doubles the hazard with each unit."""
    w, own = rng.standard_normal((2, 3 * n))
    u, hazard = ndtr(0.5 * w + np.sqrt(0.75) * own), rng.exponential(size=3 * n) / 2**w
    if design == "prevalent":
        entry, life, lasted = -np.log1p(-u), 2 * hazard, (1, 2)
    else:
        first, last, at_80, *lasted = AGES[design]
        entry = first + (last - first) * u
        life = first + 10 * np.log1p(0.1 * hazard / (at_80 * np.exp(0.1 * (first - 80))))
    return seen(n, entry, life, entry + rng.uniform(*lasted, 3 * n), w)


def shaped(rng, n, censoring, log_hazard):
    entry = rng.uniform(0, 2, 8 * n + 100)
    life = rng.exponential(2 * np.exp(-log_hazard(entry)))
    return seen(n, entry, life, CENSORING[censoring](entry, rng.random(len(entry))))


def adjusted(runs, n=500):
    print(f"\nRejections at 5%, from {runs:,} null samples of {n} with a confounder")
    table_header(
        "Design", "Events", "Unadjusted", "Adjusted", "Robust", "1 df", "Rounded times", "Failed"
    )
    for seed, (design, step) in enumerate(RESOLUTIONS.items()):
        rng, pvalues, events = np.random.default_rng(seed), [], 0
        for _ in range(runs):
            x, z, d, w = confounded(rng, n, design)
            test, events = (
                partial(jaxsurv.entry_score_test, event=d, covariates=w),
                events + d.sum(),
            )
            found = [
                test(x, z, covariates=None),
                test(x, z),
                test(x, z, variance="robust"),
                test(x, z, df=1),
            ]
            found.append(test(x // step, z // step, boundary="rounded"))
            pvalues.append([result.pvalue for result in found])
        pvalues = np.array(pvalues)
        table_row(
            design,
            f"{events / runs:.0f}",
            *map(share, pvalues.T < 0.05),
            str(np.isnan(pvalues).sum()),
        )


def permuted(runs):
    print(f"\nRejections at 5%, from {runs:,} samples with 199 permutations each")
    table_header(
        "Effect of entry",
        "Censoring",
        "n",
        "Tau, permuted",
        "Smooth, permuted",
        "Smooth, chi-square",
    )
    cases = [("none", x, 30) for x in CENSORING] + [("U", x, 100) for x in "AB"]
    for seed, (shape, censoring, n) in enumerate(cases):
        rng, pvalues = np.random.default_rng(seed), []
        for run in range(runs):
            sample = shaped(
                rng, n, censoring, lambda x, u=shape == "U": u * (1.8 * (x - 1) ** 2 - 0.6)
            )
            if sample[2].any():
                tests = (jaxsurv.conditional_kendall_test, jaxsurv.entry_score_test)
                tau, smooth = (test(*sample, n_resamples=199, seed=run) for test in tests)
                pvalues.append([tau.pvalue, smooth.pvalue, smooth.details["asymptotic_pvalue"]])
        table_row(shape, censoring, str(n), *map(share, np.transpose(pvalues) <= 0.05))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=2000)
    parser.add_argument("--part", choices=("adjusted", "permuted"))
    options = parser.parse_args()
    warnings.simplefilter("ignore", jaxsurv.JaxsurvWarning)
    for part in adjusted, permuted:
        if options.part in (None, part.__name__):
            part(options.runs)


if __name__ == "__main__":
    main()
