"""ties="average" on rounded times beside the untied call, and gradients in the case weights."""

import argparse
from functools import partial

import jax
import numpy as np

from benchmarks import harness
from benchmarks.cohorts import cohort
from benchmarks.truncation import CALLS
from jaxsurv import functional

NAMES = ("Clayton weight", "Frank weight", "Gumbel weight", "Clayton fit", "Frank fit")
PRECISIONS = {f"{k} decimals": partial(np.round, decimals=k) for k in (2, 3, 4, 5, 6)}
PRECISIONS["float32"] = np.float32


def rounded(columns, names):
    harness.table_header("Case", "Untied seconds", *PRECISIONS, "Target", "")
    for name in names:
        untied, ratios = harness.warm_seconds(partial(CALLS[name], *columns), repeats=2), []
        for record in PRECISIONS.values():
            sample = *map(record, columns[:2]), columns[2]
            call = partial(CALLS[name], *sample, ties="average", boundary="closed")
            ratios.append(harness.warm_seconds(call, repeats=2, patience=5) / untied)
        figures = [f"{untied:.2f}", *(f"{x:.2f}" for x in ratios)]
        harness.report(name, figures, "at most 2", max(ratios) <= 2)


def gradient(name, n):
    """Seconds for the everyday test and for the gradient, ranking included, and the peak memory."""
    jax.config.update("jax_enable_x64", True)
    entry, time, event = cohort("continuous", n)
    test = harness.warm_seconds(partial(CALLS["Clayton weight"], entry, time, event))
    twin = functional.quasi_independence if name == "statistic" else functional.truncation_copula
    options = dict(ties="average", censoring="independent", boundary="closed")

    @jax.jit
    @jax.grad
    def slopes(weights, *columns):
        return getattr(twin(*columns, case_weights=weights, **options), name)

    weights = np.random.default_rng(0).uniform(0.5, 2, n)
    columns = entry.round(5), time.round(5), event
    seconds = harness.warm_seconds(lambda: np.asarray(slopes(weights, *columns)))
    return test, seconds, harness.peak_gigabytes()


def gradients(n):
    harness.header("Seconds", "Peak GB", "The test's seconds", "Ratio")
    for name in "statistic", "log_alpha":
        test, seconds, memory = harness.in_fresh_process(gradient, name, n)
        figures = [f"{seconds:.2f}", f"{memory:.2f}", f"{test:.2f}", f"{seconds / test:.1f}"]
        harness.report(f"gradient of Clayton's {name}", figures, "at most 20", seconds <= 20 * test)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--n", type=int, default=10**6)
    parser.add_argument("--call", action="append", choices=NAMES, help="default: all")
    options = parser.parse_args()
    harness.describe_machine()
    gradients(options.n)
    rounded(cohort("continuous", options.n), options.call or NAMES)


if __name__ == "__main__":
    main()
