"""The twins beside the everyday calls: singly, in a study, and with a fresh lambda each time."""

import time
import warnings
from functools import partial
from pathlib import Path

import jax
import numpy as np

import jaxsurv
from benchmarks import harness
from benchmarks.cohorts import cohort
from jaxsurv import functional, simulate

FITS, N = 1000, 500
fit_twin = partial(functional.truncation_copula, variance="jackknife")
PAIRS = {
    "Gumbel weight": (jaxsurv.quasi_independence_test, functional.quasi_independence, "weight"),
    "Clayton fit": (jaxsurv.fit_truncation_copula, fit_twin, "copula"),
    "Frank fit": (jaxsurv.fit_truncation_copula, fit_twin, "copula"),
}


def single_calls():
    harness.header("Twin's seconds", "Everyday seconds", "Ratio")
    for n in 1000, 100_000:
        columns = cohort("continuous", n)
        for name, (everyday, twin, option) in PAIRS.items():
            options = {option: name.split()[0].lower()}
            plain, traced = (
                harness.warm_seconds(lambda f=call: jax.block_until_ready(f()))
                for call in (partial(f, *columns, **options) for f in (everyday, twin))
            )
            figures = [f"{traced:.3g}", f"{plain:.3g}", f"{traced / plain:.2f}"]
            harness.report(f"n = {n:,}: {name}", figures, "at most 3", traced <= 3 * plain)


def sample(key):
    return simulate.truncated(key, N, tau=0.2, censoring_rate=0.5)


def study():
    def traced():
        return simulate.run(lambda key: fit_twin(*sample(key)), FITS, seed=0, progress=False)

    def loop():
        return [jaxsurv.fit_truncation_copula(*x) for x in zip(*samples, strict=True)]

    samples = simulate.run(sample, FITS, seed=0, progress=False).results
    each, peer = (1000 * harness.warm_seconds(call, repeats=2) / FITS for call in (traced, loop))
    harness.header("Milliseconds each", "In an everyday loop", "Ratio")
    harness.report(
        f"{FITS:,} Clayton fits of n = {N}",
        [f"{each:.1f}", f"{peer:.1f}", f"{each / peer:.2f}"],
        "20 ms, or half the loop",
        each <= max(20, peer / 2),
    )


def resident_megabytes():
    return int(Path("/proc/self/statm").read_text().split()[1]) * 4096 / 1e6


def growth(use):
    """Resident memory after 100 calls and after 1,000 more, and the seconds of each."""
    columns = cohort("continuous", 100)

    def call(x):
        if use == "weight":
            return jaxsurv.quasi_independence_test(*columns, weight=lambda v: v / (x + v))
        draw = partial(simulate.truncated, n=50, entry_rate=x)
        return simulate.run(
            lambda key: functional.conditional_kendall(*draw(key)), 20, seed=0, progress=False
        )

    warnings.simplefilter("ignore", jaxsurv.JaxsurvWarning)
    marks = []
    for calls in 100, 1000:
        start = time.perf_counter()
        for x in np.linspace(1, 2, calls).tolist():
            call(x)
        marks.append(resident_megabytes())
    return *marks, (time.perf_counter() - start) / 1000


def fresh_lambdas():
    harness.header("MB after 100 calls", "After 1,000 more", "Seconds each")
    for use in "weight", "simulate.run":
        before, after, seconds = harness.in_fresh_process(growth, use)
        figures = [f"{before:.0f}", f"{after:.0f}", f"{seconds:.3f}"]
        harness.report(f"a fresh lambda for {use}", figures, "within a tenth", after < 1.1 * before)


def main():
    jax.config.update("jax_enable_x64", True)
    harness.describe_machine()
    single_calls()
    study()
    fresh_lambdas()


if __name__ == "__main__":
    main()
