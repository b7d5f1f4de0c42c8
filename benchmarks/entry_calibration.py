"""Size and power of the smooth test of entry, and of the permutation tests."""

from functools import partial

import numpy as np
from scipy.special import ndtr

import jaxsurv
from benchmarks.calibrating import Calibration, generator, main, rejects, seed_of
from benchmarks.cohort_calibration import RESOLUTIONS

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


def adjusted(key, design, n):
    (x, z, d, w), step = confounded(generator(key), n, design), RESOLUTIONS[design]
    test = partial(jaxsurv.entry_score_test, event=d, covariates=w)
    found = {
        "Unadjusted": test(x, z, covariates=None),
        "Adjusted": test(x, z),
        "Robust": test(x, z, variance="robust"),
        "1 df": test(x, z, df=1),
        "Rounded times": test(x // step, z // step, boundary="rounded"),
    }
    return {"Events": d.sum()} | {name: rejects(x.pvalue) for name, x in found.items()}


def permuted(key, effect, censoring, n):
    sample = shaped(
        generator(key), n, censoring, lambda x: (effect == "U") * (1.8 * (x - 1) ** 2 - 0.6)
    )
    pvalues = np.full(3, np.nan)
    if sample[2].any():
        tests = (jaxsurv.conditional_kendall_test, jaxsurv.entry_score_test)
        tau, smooth = (test(*sample, n_resamples=199, seed=seed_of(key)) for test in tests)
        pvalues = np.array([tau.pvalue, smooth.pvalue, smooth.details["asymptotic_pvalue"]])
    names = ("Tau, permuted", "Smooth, permuted", "Smooth, chi-square")
    return dict(zip(names, rejects(pvalues), strict=True))


if __name__ == "__main__":
    small = [dict(effect="none", censoring=x, n=30) for x in CENSORING]
    small += [dict(effect="U", censoring=x, n=100) for x in "AB"]
    main(
        __doc__,
        adjusted=Calibration(
            "Size with a confounder", adjusted, 2000, {"design": list(RESOLUTIONS), "n": 500}
        ),
        permuted=Calibration("Rejections with 199 permutations", permuted, 2000, small),
    )
