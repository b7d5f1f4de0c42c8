"""What a user waits for: first calls in a fresh Python, and the command from start to finish."""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pandas as pd

from benchmarks import harness
from benchmarks.cohorts import cohort

FLOOR = "import jax, pandas; jax.jit(lambda x: x + 1)(1.0).block_until_ready()"
CHANNING = """
import warnings, jaxsurv as js
warnings.simplefilter("ignore")
names, homes = ("entry", "time", "event"), js.datasets.load_channing()
def five_calls(rows, **options):
    for call in (js.quasi_independence_test, js.conditional_kendall_test, js.lynden_bell,
                 js.entry_score_test, js.fit_truncation_copula):
        call(*names, data=rows, **options)
"""
SECOND_SIZE = """
import jax, numpy as np
five_calls(homes)
compiled = []
jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: compiled.append(event))
for n in (150, 1000, 3999):
    rows = homes.iloc[np.random.default_rng(n).integers(len(homes), size=n)]
    five_calls(rows, boundary="rounded", accept="repeated_rows")
print(sum(event.endswith("backend_compile_duration") for event in compiled))
"""
EXAMPLE = ("-m", "jaxsurv", "truncation", "--example", "channing")
# The arguments of Python, and the most times the floor that they should take.
FIRST_CALLS = {
    "five first calls": (("-c", f"{CHANNING}five_calls(homes)"), 6),
    "the same with `use_cache`, in a later session": (
        ("-c", f"{CHANNING}js.use_cache(); five_calls(homes)"),
        None,
    ),
    "the first report, in Python": (
        ("-c", f"{CHANNING}str(js.reports.truncation(*names, data=homes))"),
        6,
    ),
    "the first report, by the command": ((*EXAMPLE, "--no-cache"), 6),
    "the same with `--json`": ((*EXAMPLE, "--no-cache", "--json"), None),
    "a later report, by the command": (EXAMPLE, None),
}


def python(*arguments, cache):
    """The seconds that a fresh process takes, and what it prints."""
    # An installed package has its bytecode.
    settings = {k: v for k, v in os.environ.items() if k != "PYTHONDONTWRITEBYTECODE"}
    start = time.perf_counter()
    done = subprocess.run(
        [sys.executable, *arguments],
        env=settings | {"XDG_CACHE_HOME": cache},
        check=True,
        capture_output=True,
    )
    return time.perf_counter() - start, done.stdout


def first_calls(cache, repeats=3):
    """Each run follows one of the floor, since the machine's speed drifts."""
    harness.header("Seconds", "The floor", "Times the floor")
    for name, (arguments, most) in FIRST_CALLS.items():
        if "later" in name:
            python(*arguments, cache=cache)
        runs = [
            [python(*x, cache=cache)[0] for x in (("-c", FLOOR), arguments)] for _ in range(repeats)
        ]
        floor, seconds = map(statistics.median, zip(*runs, strict=True))
        figures = [f"{seconds:.1f}", f"{floor:.2f}", f"{seconds / floor:.1f}"]
        harness.report(name, figures, *((f"{most}", seconds <= most * floor) if most else ()))
    programs = int(python("-c", CHANNING + SECOND_SIZE, cache=cache)[1])
    harness.report(
        "programs compiled for three more sizes", ["", "", f"{programs}"], "0", not programs
    )


def large_reports(cache, kinds):
    harness.header("First run", "Second run", "R's seconds", "Times R's speed")
    path, flags = Path(cache) / "cohort.csv", ("--entry", "x", "--time", "z", "--event", "d")
    for kind in kinds:
        frame = pd.DataFrame(dict(zip("xzd", cohort(kind, 1_000_000), strict=True)))
        frame.astype({"d": int}).to_csv(path, index=False)
        command = ("-m", "jaxsurv", "truncation", path, *flags)
        cold, warm = (python(*command, cache=cache)[0] for _ in range(2))
        (peer,) = harness.rscript("report.R", path)
        figures = [
            *(f"{x:.1f}" for x in (cold, warm, peer)),
            f"{peer / cold:.2f}, {peer / warm:.2f}",
        ]
        is_met = cold <= 2 * peer and 2 * warm <= peer
        verdict = ("1 / 2, 2", is_met) if kind == "biobank" else ()
        harness.report(f"1,000,000-row CSV, {kind}", figures, *verdict)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true", help="only Channing House; needs no R")
    harness.describe_machine()
    with tempfile.TemporaryDirectory() as cache:
        first_calls(cache)
        if not parser.parse_args().small:
            large_reports(cache, ("biobank", "continuous"))


if __name__ == "__main__":
    main()
