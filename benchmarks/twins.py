"""The twins beside the everyday calls: singly, in a study, and with a fresh lambda each time."""

import time
import warnings
from functools import cache, partial
from pathlib import Path

import jax

import jaxsurv
from benchmarks import harness
from benchmarks.cohorts import cohort
from jaxsurv import functional, simulate

FITS, LOOPED, N = 1000, 100, 500
SMALL_COHORT = cache(partial(cohort, "continuous", 100))
fit = partial(jaxsurv.fit_truncation_copula, censoring="independent")
fit_twin = partial(functional.truncation_copula, censoring="independent", variance="jackknife")
PAIRS = {
    "Gumbel weight": (jaxsurv.quasi_independence_test, functional.quasi_independence, "weight"),
    "Clayton fit": (fit, fit_twin, "copula"),
    "Frank fit": (fit, fit_twin, "copula"),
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
        return [fit(*x) for x in zip(*samples, strict=True)]

    samples = simulate.run(sample, LOOPED, seed=0, progress=False).results
    each = 1000 * harness.warm_seconds(traced, repeats=2) / FITS
    peer = 1000 * harness.warm_seconds(loop, repeats=2) / LOOPED
    harness.header("Milliseconds each", "In an everyday loop", "Ratio")
    harness.report(
        f"{FITS:,} Clayton fits of n = {N}",
        [f"{each:.1f}", f"{peer:.1f}", f"{each / peer:.2f}"],
        "20 ms, or half the loop",
        each <= max(20, peer / 2),
    )


def resident_megabytes():
    return int(Path("/proc/self/statm").read_text().split()[1]) * 4096 / 1e6


def new_weight(number):
    columns = SMALL_COHORT()
    return jaxsurv.quasi_independence_test(*columns, weight=lambda v: v / (1 + number / 100 + v))


def new_study(number):
    draw = partial(simulate.truncated, n=50, tau=number / 2000)
    return simulate.run(lambda key: draw(key).time.mean(), 20, seed=0, progress=False)


def new_program(number):
    """A whole power is an operation of its own, so each of these compiles."""
    columns = SMALL_COHORT()
    return jaxsurv.quasi_independence_test(
        *columns, weight=lambda v: v**number, variance="analytic"
    )


def growth(call, first, more):
    """Resident memory after the first calls and after some more, and the seconds of each."""
    warnings.simplefilter("ignore", jaxsurv.JaxsurvWarning)
    marks = []
    for numbers in range(first), range(first, first + more):
        start = time.perf_counter()
        for number in numbers:
            call(number)
        marks.append(resident_megabytes())
    return *marks, (time.perf_counter() - start) / more


def fresh_lambdas():
    harness.header("Calls", "MB before", "MB after", "Seconds each")
    for name, call, first, more in (
        ("a weight with a new number", new_weight, 32, 1000),
        ("a study with a new tau", new_study, 32, 1000),
        ("a weight with a new operation", new_program, 16, 32),
    ):
        before, after, seconds = harness.in_fresh_process(growth, call, first, more)
        figures = [f"{more:,}", f"{before:.0f}", f"{after:.0f}", f"{seconds:.3f}"]
        harness.report(name, figures, "within a tenth", after < 1.1 * before)


def main():
    jax.config.update("jax_enable_x64", True)
    harness.describe_machine()
    single_calls()
    study()
    fresh_lambdas()


if __name__ == "__main__":
    main()
