"""The level of each default test, and the coverage of the Clayton fit, under the null."""

import argparse
import warnings

import jax
import numpy as np

import jaxsurv
from jaxsurv import functional, simulate

N = 200


def truncated(key, censoring_rate):
    return simulate.truncated(key, N, entry_rate=2.0, censoring_rate=censoring_rate)


def default_tests(key, censoring_rate):
    keys = jax.random.split(key, 4)
    sample = truncated(keys[0], censoring_rate)
    pairs = simulate.censored_pairs(
        keys[1], N, censoring_rate=censoring_rate, shared_censoring=True
    )
    return {
        "quasi_independence": functional.quasi_independence(*sample),
        "conditional_kendall": functional.conditional_kendall(*sample),
        "paired_logrank": functional.paired_logrank(*pairs),
        "paired_independence": functional.paired_independence(*pairs),
        "joint_survival": functional.joint_survival(*pairs, n_resamples=199, key=keys[2]),
        "current_status": functional.current_status(*simulate.current_status(keys[3], N)),
    }


def report(name, rate, error, failed, low, high):
    verdict = "ok" if low <= rate <= high else "OUTSIDE"
    print(f"  {name:28} {rate:7.2%} +- {error:.2%}  {failed} failed  {verdict}", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=4000)
    runs = parser.parse_args().runs
    warnings.simplefilter("ignore", jaxsurv.JaxsurvWarning)  # failures are counted instead
    for seed, censoring_rate in enumerate((0.0, 0.5)):
        print(f"{runs} samples of {N}, censoring rate {censoring_rate} against an event rate of 1")
        study = simulate.run(default_tests, runs, args=(censoring_rate,), seed=seed)
        for name in study.results:
            size = study.rejection_rate(f"{name}.pvalue")
            report(name, size.value, size.mc_error, size.n_failed, 0.035, 0.065)
        samples = simulate.run(truncated, runs, args=(censoring_rate,), seed=seed + 2).results
        rows = zip(*samples, strict=True)
        fits = (jaxsurv.fit_truncation_copula(*row, censoring="independent") for row in rows)
        ends = np.array([fit.confidence_interval() for fit in fits])
        ends = ends[np.isfinite(ends).all(axis=1)]
        covers = (ends[:, 0] <= 0) & (ends[:, 1] >= 0)
        error = covers.std() / np.sqrt(len(covers))
        report("Clayton interval's coverage", covers.mean(), error, runs - len(covers), 0.93, 0.97)


if __name__ == "__main__":
    main()
