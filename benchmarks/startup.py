"""What a user waits for: the first call's compilation, and the command from start to finish."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import jax
import pandas as pd

import jaxsurv
from benchmarks import harness
from benchmarks.cohorts import cohort


def first_call(columns):
    test = jaxsurv.quasi_independence_test
    jax.devices()
    start = time.perf_counter()
    test(*columns)
    return time.perf_counter() - start - harness.warm_seconds(lambda: test(*columns))


def command(*arguments, cache):
    start = time.perf_counter()
    subprocess.run(
        [sys.executable, "-m", "jaxsurv", *arguments],
        env=os.environ | {"XDG_CACHE_HOME": cache},
        check=True,
        capture_output=True,
    )
    return time.perf_counter() - start


def report(name, seconds, limit):
    harness.report(name, [f"{seconds:.2f}"], f"under {limit}", seconds < limit)


def main():
    harness.describe_machine()
    harness.header("Seconds")
    for n in (1500, 1_000_000):
        seconds = harness.in_fresh_process(first_call, cohort("continuous", n))
        report(f"first call's compilation, n = {n:,}", seconds, 3)
    with tempfile.TemporaryDirectory() as folder:
        report("`--help`", command("--help", cache=folder), 0.3)
        for name, limit in (("first", 10), ("second", 4)):
            seconds = command("truncation", "--example", "channing", cache=folder)
            report(f"Channing report, {name} run", seconds, limit)
        harness.header("First run", "Second run", "R's seconds", "Times R's")
        path, flags = Path(folder) / "cohort.csv", ("--entry", "x", "--time", "z", "--event", "d")
        for kind in ("continuous", "biobank"):
            frame = pd.DataFrame(dict(zip("xzd", cohort(kind, 1_000_000), strict=True)))
            frame.astype({"d": int}).to_csv(path, index=False)
            cold, warm = (command("truncation", path, *flags, cache=folder) for _ in range(2))
            (peer,) = harness.rscript("read_and_test.R", path)
            figures = [f"{x:.1f}" for x in (cold, warm, peer, warm / peer)]
            harness.report(
                f"1,000,000-row CSV, {kind}", figures, "twice R's time", warm <= 2 * peer
            )


if __name__ == "__main__":
    main()
