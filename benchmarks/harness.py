"""Timing, fresh processes for memory, and the R peer."""

import multiprocessing
import os
import platform
import resource
import shutil
import subprocess
import sys
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import jax
import numpy as np

import jaxsurv


def describe_machine():
    device = jax.devices()[0]
    print(
        f"Python {platform.python_version()}, JAX {jax.__version__} on {device.device_kind}, "
        f"{os.cpu_count()} cores\n"
    )


def warm_seconds(call, repeats=5, patience=15.0):
    """The fastest of a few calls after a first one; fewer if they are slow."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jaxsurv.JaxsurvWarning)
        call()
        times = []
        while len(times) < repeats and sum(times) < patience:
            start = time.perf_counter()
            call()
            times.append(time.perf_counter() - start)
    return min(times)


def peak_gigabytes():
    """This process's peak resident memory, the interpreter and the data included."""
    status = Path("/proc/self/status")
    if status.exists():  # getrusage would report the parent's peak, which survives exec
        return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e9
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9


def in_fresh_process(function, *arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def rscript(script, *arguments):
    """The numbers that an R script prints."""
    if shutil.which("Rscript") is None:
        sys.exit("The peers need R: apt-get install r-cran-survival r-cran-mets")
    command = ["Rscript", Path(__file__).with_name(script), *map(str, arguments)]
    output = subprocess.run(command, check=True, capture_output=True, text=True).stdout
    return tuple(map(float, output.split()))


def in_r(script, columns, *arguments):
    """The same, given a file of the columns before the arguments."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "rows"
        np.stack(columns).astype(float).tofile(path)
        return rscript(script, path, *arguments)


def concordance_seconds(entry, time_, event, sets=1, repeats=2):
    """R's fastest time for ``concordance``, and for the bare ``concordancefit`` inside it."""
    return in_r("concordance.R", [entry, time_, event], np.size(entry) // sets, sets, repeats)


def table_row(*cells):
    """One row of a Markdown table."""
    print(f"| {' | '.join(cells)} |", flush=True)


def table_header(*names):
    print(f"\n| {' | '.join(names)} |\n|{'---|' * len(names)}")


def report(name, figures, target="", met=None):
    table_row(name, *figures, target, "" if met is None else "met" if met else "**missed**")


def header(*columns):
    table_header("Case", *columns, "Target", "")
