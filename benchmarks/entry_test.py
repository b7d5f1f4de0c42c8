"""The smooth test of entry, and permutations, beside R's survival::coxph."""

from functools import partial

import numpy as np

import jaxsurv
from benchmarks import harness

ROWS, PERMUTATIONS = 1_000_000, 10_000


def cohort(days, n=ROWS):
    """Five covariates, of which the first also drives entry."""
    rng = np.random.default_rng(0)
    w = rng.standard_normal((n, 5))
    entry = rng.uniform(0, 10, n) + w[:, 0]
    life, lasted = rng.exponential(8 * np.exp(-w @ np.full(5, 0.3))), rng.uniform(5, 10, n)
    time = entry + np.minimum(life, lasted) + 0.003
    entry, time = np.floor(np.array([entry, time]) * 365) if days else (entry, time)
    return entry, time, life < lasted, w


def measure(days):
    *sample, w = cohort(days)
    test = partial(
        jaxsurv.entry_score_test, *sample, covariates=w, variance="robust", boundary="open"
    )
    return harness.warm_seconds(test), harness.peak_gigabytes()


def coxph_seconds(entry, time, event, covariates):
    """One fit of the covariates and entry, with the model's variance."""
    columns = [entry, time, event, *covariates.T, entry]
    return harness.in_r("coxph.R", columns, len(entry), len(columns), 2)[0]


def main():
    harness.describe_machine()
    harness.header("Seconds", "Peak GB", "coxph's seconds", "Times faster")
    for days in False, True:
        (seconds, memory), peer = (
            harness.in_fresh_process(measure, days),
            coxph_seconds(*cohort(days)),
        )
        figures = [f"{seconds:.2f}", f"{memory:.2f}", f"{peer:.1f}", f"{peer / seconds:.1f}"]
        name = f"1,000,000 rows{' in days' * days}, five covariates, robust variance"
        harness.report(name, figures, "5 times faster, in 2 GB", peer >= 5 * seconds and memory < 2)
    rows = jaxsurv.datasets.load_channing().query("entry < time")
    sample = rows.entry.to_numpy(), rows.time.to_numpy(), rows.event.to_numpy()
    peer = coxph_seconds(*sample, np.zeros((len(rows), 0)))
    for name, test in (
        ("smooth test", jaxsurv.entry_score_test),
        ("Kendall's tau", jaxsurv.conditional_kendall_test),
    ):
        permuted = partial(test, *sample, boundary="open", n_resamples=PERMUTATIONS, seed=0)
        seconds = harness.warm_seconds(permuted, repeats=3) / PERMUTATIONS
        figures = [f"{seconds:.2g}", "", f"{peer:.2g}", f"{peer / seconds:.0f}"]
        harness.report(
            f"one permutation of Channing House, {name}",
            figures,
            "20 times faster",
            peer >= 20 * seconds,
        )


if __name__ == "__main__":
    main()
