"""The fit by full likelihood, with its errors, beside R's concordancefit."""

import argparse
import math
from functools import partial

import jax
import numpy as np

import jaxsurv
from benchmarks import harness
from jaxsurv import simulate

# Design, family, log alpha.
CASES = [
    ("prevalent", "clayton", -0.51),
    ("prevalent", "frank", 2.3),
    ("age", "clayton", -0.22),
    ("age", "frank", 2.3),
    ("biobank", "clayton", -0.22),
    ("biobank", "frank", 2.3),
]


def measure(family, columns):
    fit = partial(jaxsurv.fit_truncation_copula, *columns, copula=family, censoring="residual")
    return harness.warm_seconds(fit, repeats=2, patience=8), harness.peak_gigabytes()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--n", type=int, default=10**6)
    n = parser.parse_args().n
    harness.describe_machine()
    harness.header("Seconds", "Peak GB", "concordancefit", "Times faster")
    for design, family, log_alpha in CASES:
        with jax.enable_x64(True):
            model = dict(copula=family, alpha=math.exp(log_alpha))
            columns = list(map(np.array, simulate.cohort(jax.random.key(0), n, design, **model)))
        peer = harness.concordance_seconds(*columns)[1]
        seconds, memory = harness.in_fresh_process(measure, family, columns)
        harness.report(
            f"{design}, {family.capitalize()}, log alpha {log_alpha}",
            [
                f"{seconds:.2f}",
                f"{memory:.2f}",
                f"{peer:.2f}",
                f"{peer / seconds:.2f}",
            ],
            "as fast, 2 GB",
            seconds <= peer and memory < 2,
        )


if __name__ == "__main__":
    main()
