"""Coverage and size of the methods for double truncation and of the transformation methods."""

import argparse
import warnings
from functools import partial

import jax
import numpy as np

import jaxsurv
from benchmarks.cohort_calibration import share
from benchmarks.harness import table_header, table_row
from jaxsurv import simulate

N = 400


def samples(sampler, runs, **options):
    study = simulate.run(partial(sampler, n=N, **options), runs, seed=0, progress=False)
    return zip(*jax.tree.leaves(study.results), strict=True)


def structural(seed, censored):
    """Weibull lifetimes with S(1) = 1 / e, and a = -0.4."""
    rng = np.random.default_rng(seed)
    life, latent = rng.weibull(2, 4 * N), rng.uniform(-0.3, 1.2, 4 * N)
    limit = 1.8 * rng.weibull(2, 4 * N) if censored else np.full(4 * N, np.inf)
    entry, time = 0.6 * latent + 0.4 * life, np.minimum(life, limit)
    rows = np.flatnonzero(entry <= time)[:N]
    return entry[rows], time[rows], (life <= limit)[rows]


def covers(interval, truth):
    return interval[0] <= truth <= interval[1]


def double_truncation(runs):
    print(f"\nFrom {runs:,} samples of {N}")
    table_header(
        "Windows",
        "Covers: P(0.25), P(0.5), c",
        "Size: unbiased, as published, covariate",
        "No estimate",
    )
    for width in 0.25, (0.25, 1.0), (0.1, 0.3):
        covered, rejected, c = [], [], np.mean(width) / (1 + np.mean(width))
        for run, sample in enumerate(samples(simulate.doubly_truncated, runs, width=width)):
            fit, test = (
                jaxsurv.double_truncation_npmle(*sample),
                partial(jaxsurv.double_truncation_test, *sample),
            )
            other = sample[0] + np.random.default_rng(run).normal(0, 0.2, N)
            rejected.append(
                [
                    x.pvalue < 0.05
                    for x in (test(), test(variance="martin-betensky"), test(covariate=other))
                ]
            )
            if fit.converged:
                curve = [covers(fit.cdf.confidence_interval(t), t) for t in (0.25, 0.5)]
                covered.append([*curve, covers(fit.confidence_interval(), c)])
        shares = (", ".join(map(share, np.transpose(x))) for x in (covered, rejected))
        table_row(" to ".join(map(str, np.atleast_1d(width))), *shares, str(runs - len(covered)))


def transformations(runs):
    print(f"\nFrom {runs:,} samples of {N}")
    table_header("Model", "Mean estimate", "Covers", "Size of the check of fit", "No single root")
    survey = partial(jaxsurv.efron_petrosian, transform="log10")
    cases = {
        "flux-limited survey, k = 3": (survey, samples(simulate.flux_limited, runs), 3),
        "structural, a = -0.4": (
            jaxsurv.fit_transformation,
            (structural(k, False) for k in range(runs)),
            -0.4,
        ),
        "the same, censored": (
            jaxsurv.fit_transformation,
            (structural(k, True) for k in range(runs)),
            -0.4,
        ),
    }
    for name, (method, drawn, truth) in cases.items():
        fits = [fit for fit in (method(*sample) for sample in drawn) if not fit.reason]
        checks = [fit.fit_pvalue < 0.05 for fit in fits if fit.fit_pvalue is not None]
        covered = share([covers(fit.confidence_interval(), truth) for fit in fits])
        table_row(
            name,
            f"{np.mean([x.estimate for x in fits]):.3f}",
            covered,
            share(checks),
            str(runs - len(fits)),
        )


def bootstrap(runs):
    runs //= 8
    fits = (
        jaxsurv.fit_transformation(*structural(k, True), n_resamples=20, seed=k)
        for k in range(runs)
    )
    covered = share(
        [covers(x.survival.confidence_interval(1), np.exp(-1)) for x in fits if not x.reason]
    )
    print(
        f"\nWith 20 resamples, the structural curve's interval covered in {covered} of {runs} "
        "censored samples."
    )


def main():
    parts = {part.__name__: part for part in (double_truncation, transformations, bootstrap)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=1000)
    parser.add_argument("--part", choices=parts, action="append")
    options = parser.parse_args()
    warnings.simplefilter("ignore", jaxsurv.JaxsurvWarning)
    for name in options.part or parts:
        parts[name](options.runs)


if __name__ == "__main__":
    main()
