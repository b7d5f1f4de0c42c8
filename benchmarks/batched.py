"""10,000 data sets of n = 200, each tested with its jackknife, beside a loop in R."""

import jax
import numpy as np

from benchmarks import harness
from jaxsurv import functional, simulate

SETS, N, BATCH = 10_000, 200, 500


def sample(key):
    return simulate.truncated(key, N, censoring_rate=0.5)


def main():
    jax.config.update("jax_enable_x64", True)
    harness.describe_machine()
    columns = simulate.run(sample, SETS, seed=0, progress=False).results

    @jax.jit
    def test_all(columns):
        return jax.lax.map(
            lambda one: functional.quasi_independence(*one).z, columns, batch_size=BATCH
        )

    def simulate_and_test(key):
        return functional.quasi_independence(*sample(key))

    peer, bare = harness.concordance_seconds(*columns, sets=SETS, repeats=1)
    harness.header("Seconds", "concordancefit", "Times faster", "concordance")
    for name, call, target in (
        ("the tests", lambda: np.asarray(test_all(columns)), 10),
        (
            "simulate.run, drawing the data too",
            lambda: simulate.run(simulate_and_test, SETS, seed=0, progress=False),
            None,
        ),
    ):
        seconds = harness.warm_seconds(call)
        figures = [f"{seconds:.2f}", f"{bare:.1f}", f"{bare / seconds:.1f}", f"{peer:.1f}"]
        harness.report(
            name,
            figures,
            *((f"{target} times concordance", peer / seconds >= target) if target else ()),
        )


if __name__ == "__main__":
    main()
