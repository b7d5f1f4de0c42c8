"""Cox's model and the estimates that rest on it, the log-rank test and the cumulative incidence."""

import argparse
from functools import partial

import jax
import numpy as np

import jaxsurv
from benchmarks import harness
from benchmarks.entry_test import ROWS, cohort

FITS, FIT_ROWS = 1000, 500


def fit(sample, **options):
    return partial(jaxsurv.fit_cox, *sample[:3], covariates=sample[3], boundary="open", **options)


def compare(name, ours, theirs, target, least):
    figures = [f"{ours:.2f}", f"{theirs:.2f}", f"{theirs / ours:.2f}"]
    harness.report(name, figures, target, theirs >= least * ours)


def single_fits():
    from survival.regression import coxph_fit

    for days in False, True:
        entry, time, event, w = sample = cohort(days)
        kind = "in days" if days else "continuous"
        plain, robust = (harness.warm_seconds(fit(sample, variance=x)) for x in ("model", "robust"))
        columns = [entry, time, event, *w.T]
        in_r = harness.in_r("coxph.R", columns, ROWS, len(columns), 2)[0]
        in_rust = harness.warm_seconds(partial(coxph_fit, time, event * 1, w, entry), repeats=3)
        compare(f"`fit_cox`, {kind}, beside `coxph`", plain, in_r, "10", 10)
        compare("the same beside `survival` (Rust)", plain, in_rust, "2", 2)
        compare("robust, beside the plain fit", robust, plain, "1 / 1.3", 1 / 1.3)
        given = dict(entry=entry, time=time, boundary="open")
        curve = harness.warm_seconds(partial(jaxsurv.lynden_bell, event=event, **given))
        others = {
            "`logrank_test`": partial(jaxsurv.logrank_test, event=event, group=w[:, 0] > 0),
            "`cumulative_incidence`": partial(
                jaxsurv.cumulative_incidence, cause=event * (1 + (w[:, 1] > 0))
            ),
        }
        for name, call in others.items():
            seconds = harness.warm_seconds(partial(call, **given))
            compare(f"{name}, beside `lynden_bell`", seconds, curve, "1 / 2", 0.5)


def with_covariates(count, variance):
    entry, time, event, w = cohort(False)
    wide = np.random.default_rng(1).standard_normal((ROWS, count))
    wide[:, :5] = w
    seconds = harness.warm_seconds(fit((entry, time, event, wide), variance=variance), repeats=1)
    return seconds, harness.peak_gigabytes()


def many_covariates():
    harness.header("Seconds", "Times five's", "Peak GB")
    for variance in "model", "robust":
        (few, _), (many, memory) = (
            harness.in_fresh_process(with_covariates, p, variance) for p in (5, 50)
        )
        figures = [f"{many:.1f}", f"{many / few:.1f}", f"{memory:.2f}"]
        met = memory < 3 and many < 100 * few
        harness.report(f"fifty covariates, {variance} variance", figures, "100 times, 3 GB", met)


def population_seconds(days):
    entry, time, event, w = sample = cohort(days)
    times = np.quantile(time[event], np.linspace(0.02, 0.98, 50))

    def with_errors():
        found = jaxsurv.population_survival(entry, time, event, covariates=w, boundary="open")
        return found.survival.stderr(times)

    seconds, memory = harness.warm_seconds(with_errors), harness.peak_gigabytes()
    return seconds, harness.warm_seconds(fit(sample)), memory


def population():
    harness.header("Seconds", "Times `fit_cox`'s", "Peak GB")
    for days in False, True:
        seconds, cox, memory = harness.in_fresh_process(population_seconds, days)
        name = f"`population_survival` with 50 errors, {'in days' if days else 'continuous'}"
        figures = [f"{seconds:.1f}", f"{seconds / cox:.1f}", f"{memory:.2f}"]
        harness.report(name, figures, "3 times, 3 GB", seconds <= 3 * cox and memory < 3)


def standardised():
    harness.header("Seconds", "Times `fit_cox`'s")
    for days in False, True:
        entry, time, event, w = cohort(days)
        times = np.quantile(time[event], np.linspace(0.02, 0.98, 20))
        columns = dict(zip("abcde", w.T, strict=True))
        found = (call := fit((entry, time, event, columns)))()
        seconds = harness.warm_seconds(lambda x=found, t=times: x.standardised({"a": 0}).stderr(t))
        ratio = seconds / harness.warm_seconds(call)
        name = f"`standardised` with 20 errors, {'in days' if days else 'continuous'}"
        harness.report(name, [f"{seconds:.2f}", f"{ratio:.1f}"], "5 times", ratio <= 5)


def batch():
    entry, time, event, w = (x[: FITS * FIT_ROWS] for x in cohort(False))
    peer = harness.in_r("coxph_loop.R", [entry, time, event, *w.T], FIT_ROWS, FITS)[0]
    stacked = [x.reshape(FITS, FIT_ROWS, *x.shape[1:]) for x in (entry, time, event, w)]

    def one(entry, time, event, w):
        return jaxsurv.functional.cox(entry, time, event, covariates=w, boundary="open")[:2]

    with jax.enable_x64(True):
        each = jax.jit(jax.vmap(one))
        seconds = harness.warm_seconds(lambda: jax.block_until_ready(each(*stacked)))
        some = jax.jit(lambda *x: jax.lax.map(lambda sample: one(*sample), x, batch_size=20))
        chunked = harness.warm_seconds(lambda: jax.block_until_ready(some(*stacked)))
    compare(
        f"{FITS:,} fits of {FIT_ROWS} under `vmap`, beside `agreg.fit`", seconds, peer, "10", 10
    )
    compare("the same, twenty at a time", chunked, peer, "10", 10)


def main():
    parts = {
        "single": single_fits,
        "batch": batch,
        "wide": many_covariates,
        "population": population,
        "standardised": standardised,
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--part", action="append", choices=parts, help="default: all")
    harness.describe_machine()
    harness.header("Seconds", "The peer's", "Times its speed")
    for name in parser.parse_args().part or parts:
        parts[name]()


if __name__ == "__main__":
    main()
