"""Run every method on JAX's default device and on the CPU, and compare the values and speeds."""

import argparse
import sys
import time
import warnings

import jax
import numpy as np

import jaxsurv
from benchmarks import harness
from benchmarks.methods import METHODS, Samples

# Sums in another order differ by rounding, which searches and tiny p-values magnify.
TOLERANCE = 1e-6


def run(method, samples, device):
    """The values, and the seconds of the first call and of a second."""
    seconds = []
    with jax.default_device(device):
        for _ in range(2):
            start = time.perf_counter()
            values = np.array(list(method(samples)), float)
            seconds.append(time.perf_counter() - start)
    return values, *seconds


def difference(found, expected):
    """The largest, relative to the value; infinite if either has a NaN."""
    if found.shape != expected.shape or np.isnan([found, expected]).any():
        return np.inf
    gaps = np.abs(found - expected, where=found != expected, out=np.zeros_like(found))
    return (gaps / (np.abs(expected) + 1e-9)).max()


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--n", type=int, default=100_000, help="rows, except when resampling")
    parser.add_argument("--only", default="", help="the methods whose names contain this")
    options = parser.parse_args(arguments)
    names = [name for name in METHODS if options.only in name]
    if not names:
        parser.error(f"no method's name contains {options.only!r}")
    device, cpu, samples = jax.devices()[0], jax.devices("cpu")[0], Samples(options.n)
    harness.describe_machine()
    if device == cpu:
        print("JAX sees no accelerator, so this compares the CPU with itself. Install '.[cuda]'.")
    harness.table_header(
        "Method", "First call", "Second", "On the CPU", "Times faster", "Difference", ""
    )
    failures = 0
    for name in names:
        with warnings.catch_warnings(action="ignore", category=jaxsurv.JaxsurvWarning):
            found, first, second = run(METHODS[name], samples, device)
            expected, _, on_cpu = run(METHODS[name], samples, cpu)
        gap = difference(found, expected)
        failures += not gap <= TOLERANCE
        figures = [*(f"{x:.3g}" for x in (first, second, on_cpu, on_cpu / second)), f"{gap:.0e}"]
        harness.table_row(name, *figures, "agree" if gap <= TOLERANCE else "**differ**")
    print(f"\n{len(names) - failures} of {len(names)} agree to {TOLERANCE:g}.")
    return int(failures > 0)


if __name__ == "__main__":
    sys.exit(main())
