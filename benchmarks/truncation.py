"""The truncation methods beside concordancefit of R's survival, on JAX's default device."""

import argparse
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np

import jaxsurv
from benchmarks import harness
from benchmarks.cohorts import cohort
from jaxsurv._core import host


def own_weight(v):
    return v / (1 + v)


# Unless its name says otherwise, each call is the published one.
test = partial(jaxsurv.quasi_independence_test, boundary="closed")
fit = partial(jaxsurv.fit_truncation_copula, censoring="independent", boundary="closed")
CALLS = {
    "Clayton weight": test,
    "Clayton weight, no options": jaxsurv.quasi_independence_test,
    "Frank weight": partial(test, weight="frank"),
    "Gehan weight": partial(test, weight="gehan"),
    "Gumbel weight": partial(test, weight="gumbel"),
    "user's weight": partial(test, weight=own_weight),
    "Kendall's tau": partial(jaxsurv.conditional_kendall_test, variance="jackknife"),
    "Clayton fit": fit,
    "Frank fit": partial(fit, copula="frank"),
    "select_copula": partial(jaxsurv.select_copula, censoring="independent"),
    "Clayton weight, rounded": partial(test, boundary="rounded"),
    "Clayton weight, rounded, average ties": partial(test, boundary="rounded", ties="average"),
    "Kendall's tau, rounded": partial(jaxsurv.conditional_kendall_test, boundary="rounded"),
    "smooth test, rounded": partial(jaxsurv.entry_score_test, boundary="rounded"),
    "Lynden-Bell, rounded": partial(jaxsurv.lynden_bell, boundary="rounded", censoring="residual"),
}
FAST = ["Clayton weight", "Frank weight", "Gehan weight"]
# For each kind of cohort and call: the least speed-up over concordancefit, if there is a target.
TARGETS = {
    "continuous": dict.fromkeys([*FAST, "Clayton weight, no options", "Kendall's tau"], 10)
    | {"Clayton fit": 3, "Gumbel weight": 1, "Frank fit": 1, "select_copula": None},
    "biobank": dict.fromkeys(name for name in CALLS if "rounded" in name)
    | {"Clayton weight, rounded": 2, "Clayton weight, rounded, average ties": 4},
    "days": dict.fromkeys([*FAST[:2], "Clayton fit"]),
    "months": dict.fromkeys(["Clayton weight", "Gumbel weight", "user's weight", "Frank fit"]),
    "100 tied pairs": {"Clayton weight": None},
}
MOST_GIGABYTES = 1.5


def measure(name, path):
    with np.load(path) as stored:
        columns = list(stored.values())
    return harness.warm_seconds(lambda: CALLS[name](*columns)), harness.peak_gigabytes()


def measured(names, columns):
    """Seconds and peak memory, each call in a process of its own."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "cohort.npz"
        np.savez(path, *columns)
        return {name: harness.in_fresh_process(measure, name, path) for name in names}


def two_sorts(columns):
    """The floor: ranking both times, side by side."""
    return harness.warm_seconds(lambda: host.sort_columns(*columns[:2]))


def targets(n, kinds):
    harness.header("Seconds", "Peak GB", "concordancefit", "Times faster", "Times the sorts")
    for kind in kinds:
        columns = cohort(kind, n)
        peer, sorts = harness.concordance_seconds(*columns)[1], two_sorts(columns)
        for name, (seconds, memory) in measured(TARGETS[kind], columns).items():
            figures = [f"{x:.2f}" for x in (seconds, memory, peer)]
            figures += [f"{peer / seconds:.1f}", f"{seconds / sorts:.1f}"]
            factor, verdict = TARGETS[kind][name], ()
            if factor:
                fast = peer >= factor * seconds
                verdict = f"{factor} times faster", fast and memory < MOST_GIGABYTES
            harness.report(f"{kind}: {name}", figures, *verdict)


def residual_frank(sizes=(10_000, 50_000)):
    """One call each, compiling included."""
    harness.header("Seconds")
    for n in sizes:
        columns, start = cohort("continuous", n), time.perf_counter()
        test(*columns, weight="frank", censoring="residual")
        harness.report(f"Frank's weight under B, n = {n:,}", [f"{time.perf_counter() - start:.0f}"])


def scaling(sizes, plot):
    harness.header("Seconds", "Peak GB", "Two sorts", "Times the sorts", "concordancefit")
    rows = {}
    for n in sizes:
        columns = cohort("continuous", n)
        sorts = two_sorts(columns)
        peer = harness.concordance_seconds(*columns)[1] if n <= 10**6 else np.nan
        for name, (seconds, memory) in measured(FAST[:1], columns).items():
            rows[name, n] = (seconds, sorts, peer)
            figures = [
                f"{seconds:.3g}",
                f"{memory:.2f}",
                f"{sorts:.2g}",
                f"{seconds / sorts:.1f}",
                f"{peer:.3g}".replace("nan", "not run"),
            ]
            growth = seconds / rows[name, 10**6][0] if n == 10**7 else None
            verdict = (
                (f"20 times a million; is {growth:.1f}", growth <= 20 and memory < 10)
                if growth
                else ()
            )
            harness.report(f"n = {n:,}: {name}", figures, *verdict)
    if plot:
        from matplotlib.figure import Figure

        figure = Figure(figsize=(6.4, 4), layout="constrained")
        ax = figure.subplots()
        labels = (
            "jaxsurv: Clayton test with its jackknife",
            "its two sorts alone",
            "R: survival::concordancefit",
        )
        ax.loglog(sizes, [rows[FAST[0], n] for n in sizes], "o-", label=labels)
        ax.set(xlabel="rows", ylabel="seconds")
        ax.legend()
        ax.grid(alpha=0.3)
        figure.savefig(plot, dpi=110)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--n", type=int, default=10**6, help="rows for the table of targets")
    parser.add_argument("--cohort", action="append", choices=TARGETS, help="default: all")
    parser.add_argument("--scaling", action="store_true", help="time against n instead")
    parser.add_argument("--plot", help="save the plot of time against n")
    options = parser.parse_args()
    harness.describe_machine()
    if options.scaling or options.plot:
        scaling([10**power for power in range(3, 8)], options.plot)
    else:
        targets(options.n, options.cohort or list(TARGETS))
        residual_frank()


if __name__ == "__main__":
    main()
