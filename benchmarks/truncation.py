"""The truncation methods beside R's survival::concordance, on JAX's default device."""

import argparse
import tempfile
from functools import partial
from pathlib import Path

import numpy as np

import jaxsurv
from benchmarks import harness
from benchmarks.cohorts import cohort
from jaxsurv._arrays import host


def own_weight(v):
    return v / (1 + v)


test, fit = jaxsurv.quasi_independence_test, jaxsurv.fit_truncation_copula
CALLS = {
    "Clayton weight": test,
    "Frank weight": partial(test, weight="frank"),
    "Gehan weight": partial(test, weight="gehan"),
    "Gumbel weight": partial(test, weight="gumbel"),
    "rho = 0.5": partial(test, weight=0.5),
    "user's weight": partial(test, weight=own_weight),
    "Kendall's tau": partial(jaxsurv.conditional_kendall_test, variance="jackknife"),
    "Clayton fit": fit,
    "Frank fit": partial(fit, copula="frank"),
    "Clayton fit, concordance": partial(fit, method="concordance"),
    "Frank fit, concordance": partial(fit, copula="frank", method="concordance"),
    "select_copula": jaxsurv.select_copula,
}
FAST = ["Clayton weight", "Frank weight", "Gehan weight"]
# For each kind of cohort and call: the least speed-up over R, or the most time in untied tests.
TARGETS = {
    "continuous": dict.fromkeys([*FAST, "Kendall's tau"], ("R", 10))
    | {"Clayton fit": ("test", 3)}
    | dict.fromkeys(["Gumbel weight", "Frank fit", "select_copula"], ("R", 1 / 3)),
    "100 tied pairs": {"Clayton weight": ("test", 2)},
    "100 entry values": {"Clayton weight": ("test", 2)},
    "months": dict.fromkeys(
        [x for x in CALLS if x not in ("Kendall's tau", "select_copula")], ("R", 5)
    ),
    "days": dict.fromkeys([*FAST, "Clayton fit"], ("R", 1)),
}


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


def targets(n, kinds):
    harness.header("Seconds", "Peak GB", "R's seconds", "Times faster")
    untied = None
    for kind in dict.fromkeys(["continuous", *kinds]):
        columns, wanted = cohort(kind, n), TARGETS[kind] if kind in kinds else {FAST[0]: ("R", 10)}
        peer, bare = harness.concordance_seconds(*columns)
        for name, (seconds, memory) in measured(wanted, columns).items():
            untied = untied or seconds
            against, factor = wanted[name]
            if against == "R":
                target, met = f"{factor:.2g} times faster", peer / seconds >= factor
            else:
                target, met = (
                    f"{factor} untied tests; is {seconds / untied:.1f}",
                    seconds <= factor * untied,
                )
            figures = [
                f"{seconds:.2f}",
                f"{memory:.2f}",
                f"{peer:.2f} ({bare:.2f})",
                f"{peer / seconds:.1f}",
            ]
            harness.report(f"{kind}: {name}", figures, target, met and memory < 2)


def scaling(sizes, plot):
    harness.header("Seconds", "Peak GB", "Two sorts", "Times the sorts", "R's seconds")
    rows = {}
    for n in sizes:
        columns = cohort("continuous", n)
        sorts = harness.warm_seconds(lambda columns=columns: host.sort_columns(*columns[:2]))
        peer = harness.concordance_seconds(*columns)[0] if n <= 10**6 else np.nan
        names = [*FAST, "Kendall's tau"] if n >= 10**6 else FAST[:1]
        for name, (seconds, memory) in measured(names, columns).items():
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
            "R: survival::concordance",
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


if __name__ == "__main__":
    main()
