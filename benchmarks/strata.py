"""What strata cost: each method with many small strata, against the same rows in ten."""

from functools import partial

import jax
import numpy as np

import jaxsurv as js
from benchmarks import harness
from benchmarks.methods import Samples
from jaxsurv import functional

ROWS, LIMIT = 30_000, 5


def twin(function, *columns, strata, **options):
    with jax.enable_x64(True):
        return jax.block_until_ready(function(*columns, strata=strata, **options))


def main():
    harness.describe_machine()
    samples = Samples(ROWS)
    cohort, pairs, panel = samples.cohort, samples.pairs, samples.panel
    # By name: the call, and how many strata are many. A current-status curve needs more rows.
    cases = {
        "conditional_kendall_test": (partial(js.conditional_kendall_test, *cohort), 10_000),
        "quasi_independence_test": (partial(js.quasi_independence_test, *cohort), 10_000),
        "paired_logrank_test": (partial(js.paired_logrank_test, *pairs), 10_000),
        "fit_paired_copula": (partial(js.fit_paired_copula, *pairs), 1000),
        "current_status_test": (partial(js.current_status_test, *panel), 1000),
        "twin of Kendall's test": (partial(twin, functional.conditional_kendall, *cohort), 10_000),
        "twin of the Clayton test": (partial(twin, functional.quasi_independence, *cohort), 1000),
        "twin of the paired log-rank": (partial(twin, functional.paired_logrank, *pairs), 1000),
        "twin of the paired copula fit": (partial(twin, functional.paired_copula, *pairs), 1000),
        "twin of the current-status test": (partial(twin, functional.current_status, *panel), 1000),
    }
    harness.header("Many strata", "Seconds with 10", "With many", "Ratio")
    for name, (call, count) in cases.items():
        few, many = (
            harness.warm_seconds(partial(call, strata=np.arange(ROWS) % k)) for k in (10, count)
        )
        figures = [f"{count:,}", f"{few:.3f}", f"{many:.3f}", f"{many / few:.1f}"]
        harness.report(name, figures, f"at most {LIMIT}", many / few <= LIMIT)


if __name__ == "__main__":
    main()
