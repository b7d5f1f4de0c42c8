"""The targets for one H100 or H200, on JAX's default device. It needs no R.

Each case runs in a process of its own, which has the card to itself.
"""

import argparse
import os
import sys
import tempfile
import time
import warnings
from functools import partial
from importlib.util import find_spec
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import jaxsurv
from benchmarks import harness, startup
from benchmarks.cohorts import cohort
from benchmarks.entry_test import cohort as with_covariates
from benchmarks.parts import kernel_test
from jaxsurv import functional, simulate
from jaxsurv._core.sorting import sort_with_order

MILLION = 1_000_000
BOOTSTRAPS_AT_ONCE = 50
test = jaxsurv.quasi_independence_test
fit = partial(jaxsurv.fit_truncation_copula, censoring="independent")


def from_numpy(call, kind, n):
    return harness.warm_seconds(partial(call, *cohort(kind, n)))


def from_the_device(n):
    with jax.enable_x64(True):
        columns = jax.device_put(cohort("continuous", n))
        both = jax.jit(lambda *times: [sort_with_order(x) for x in times])
        sorts = harness.warm_seconds(lambda: jax.block_until_ready(both(*columns[:2])))
    return harness.warm_seconds(partial(test, *columns)), sorts


def our_cox(n):
    *sample, covariates = with_covariates(True, n)
    call = partial(jaxsurv.fit_cox, *sample, covariates=covariates, boundary="open")
    return harness.warm_seconds(call), list(call().coef.values())


def our_bootstrap(n, resamples):
    def one(columns, key):
        weights = jax.numpy.bincount(jax.random.randint(key, (n,), 0, n), length=n)
        options = dict(covariates=columns[3], case_weights=weights, boundary="open")
        return functional.cox(*columns[:3], **options).coef

    @jax.jit
    def every(columns):
        keys = jax.random.split(jax.random.key(0), resamples)
        return jax.lax.map(partial(one, columns), keys, batch_size=BOOTSTRAPS_AT_ONCE)

    columns = with_covariates(True, n)
    with jax.enable_x64(True):
        seconds = harness.warm_seconds(lambda: np.asarray(every(columns)), repeats=2)
        return seconds, np.asarray(every(columns)).mean(axis=0)


def their_cox(n, resamples=None):
    from survivalgpu import CoxPHSurvivalAnalysis

    entry, exit_, event, covariates = with_covariates(True, n)
    start, stop = (np.int64(x - entry.min()) for x in (entry, exit_))
    batch = resamples and min(resamples, BOOTSTRAPS_AT_ONCE)
    model = CoxPHSurvivalAnalysis(ties="efron", nbootstraps=resamples, batchsize=batch)
    call = partial(model.fit, covariates, stop, start=start, event=np.int64(event))
    return harness.warm_seconds(call, repeats=2), np.ravel(model.coef_)


def replicate(key):
    return functional.quasi_independence(*simulate.truncated(key, 200, censoring_rate=0.5)).z


def study(replicates):
    run = partial(simulate.run, replicate, replicates, seed=0, progress=False)
    return harness.warm_seconds(run, repeats=2)


def kernel_seconds(n):
    return kernel_test(n)[0]


def first_call(name, n):
    *sample, covariates = with_covariates(False, n)
    call = test if name == "test" else partial(jaxsurv.fit_cox, covariates=covariates)
    start = time.perf_counter()
    with warnings.catch_warnings(action="ignore", category=jaxsurv.JaxsurvWarning):
        call(*sample)
    return time.perf_counter() - start


def second_report(n):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "cohort.csv"
        frame = pd.DataFrame(dict(zip("xzd", cohort("biobank", n), strict=True)))
        frame.astype({"d": int}).to_csv(path, index=False)
        flags = ("--entry", "x", "--time", "z", "--event", "d")
        command = partial(startup.python, "-m", "jaxsurv", "truncation", path, *flags, cache=folder)
        return [command()[0] for _ in range(2)][1]


def within(name, most, measure, *arguments):
    seconds = harness.in_fresh_process(measure, *arguments)
    harness.report(
        name, [f"{seconds:.3g}", f"{most:g}", f"{seconds / most:.2f}"], "1", seconds <= most
    )


def beside_survivalgpu(name, factor, ours, *sizes):
    seconds, coefficients = harness.in_fresh_process(ours, *sizes)
    if not find_spec("survivalgpu"):
        harness.report(f"{name}; survivalgpu is not installed", [f"{seconds:.3g}", "", ""])
        return
    peer, theirs = harness.in_fresh_process(their_cox, *sizes)
    # The mean of resampled fits is only near the fit itself.
    tolerance = 1e-5 if len(sizes) == 1 else 5 / np.sqrt(sizes[0])
    np.testing.assert_allclose(coefficients, theirs, rtol=0, atol=tolerance)
    figures = [f"{seconds:.3g}", f"{peer:.3g}", f"{seconds / peer:.2f}"]
    harness.report(
        f"{name}, beside survivalgpu", figures, f"1 / {factor}", peer >= factor * seconds
    )


def tests(scaled):
    for n, most in (scaled(10 * MILLION), 0.15), (scaled(100 * MILLION), 2):
        within(f"Clayton test, {n:,} rows", most, from_numpy, test, "continuous", n)
    n = scaled(10 * MILLION)
    seconds, sorts = harness.in_fresh_process(from_the_device, n)
    figures = [f"{seconds:.3g}", f"{sorts:.3g}", f"{seconds / sorts:.1f}"]
    name = f"Clayton test, {n:,} rows on the device, beside its two sorts"
    harness.report(name, figures, "20", seconds <= 20 * sorts)
    as_published = partial(test, boundary="closed")
    within(f"Clayton test, {n:,} rows in days", 1, from_numpy, as_published, "days", n)


def fits(scaled):
    for family in "clayton", "frank":
        n, call = scaled(10 * MILLION), partial(fit, copula=family)
        within(f"{family.capitalize()} fit, {n:,} rows", 1, from_numpy, call, "continuous", n)


def cox(scaled):
    n = scaled(10 * MILLION)
    beside_survivalgpu(f"`fit_cox`, five covariates, {n:,} rows in days", 5, our_cox, n)
    n, resamples = max(scaled(100_000), 1000), max(scaled(1000), 10)
    name = f"{resamples:,} bootstrap fits of {n:,} rows"
    beside_survivalgpu(name, 10, our_bootstrap, n, resamples)


def batches(scaled):
    within(f"{scaled(MILLION):,} tests of n = 200, with their draws", 5, study, scaled(MILLION))


def pairs(scaled):
    within(f"`pairwise`, {scaled(MILLION):,} rows", 5, kernel_seconds, scaled(MILLION))


def waiting(scaled):
    n = scaled(MILLION)
    within(f"the truncation report on {n:,} rows, second run", 3, second_report, n)
    for name in "test", "Cox fit":
        within(f"a first {name}, {n:,} rows", 10, first_call, name, n)


def main(arguments=None):
    parts = {part.__name__: part for part in (tests, fits, cox, batches, pairs, waiting)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--part", action="append", choices=parts, help="default: all")
    parser.add_argument("--scale", type=float, default=1, help="a factor on every size")
    options = parser.parse_args(arguments)
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    harness.describe_machine()
    if jax.default_backend() == "cpu" and options.scale == 1:
        sys.exit("JAX sees no accelerator. To try this on the CPU, pass --scale 0.001.")
    if options.scale != 1:
        print("The sizes are scaled but the targets are not, so the verdicts say nothing.")
    harness.header("Seconds", "The target's, or the peer's", "Ratio")
    for name in options.part or parts:
        parts[name](lambda size: max(round(size * options.scale), 1))


if __name__ == "__main__":
    main()
