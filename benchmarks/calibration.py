"""The level of each default test, and the coverage of the Clayton fit, under the null."""

import jax

from benchmarks.calibrating import Calibration, main, rejects
from jaxsurv import functional, simulate


def default_tests(key, n, censoring_rate):
    keys = jax.random.split(key, 4)
    sample = simulate.truncated(keys[0], n, entry_rate=2.0, censoring_rate=censoring_rate)
    pairs = simulate.censored_pairs(
        keys[1], n, censoring_rate=censoring_rate, shared_censoring=True
    )
    tests = {
        "quasi_independence": functional.quasi_independence(*sample),
        "conditional_kendall": functional.conditional_kendall(*sample),
        "paired_logrank": functional.paired_logrank(*pairs),
        "paired_independence": functional.paired_independence(*pairs),
        "joint_survival": functional.joint_survival(*pairs, n_resamples=199, key=keys[2]),
        "current_status": functional.current_status(*simulate.current_status(keys[3], n)),
    }
    fit = functional.truncation_copula(*sample, censoring="independent", variance="jackknife")
    sizes = {name: rejects(test.pvalue) for name, test in tests.items()}
    return sizes | {"Clayton's interval covers": 1 - rejects(fit.pvalue)}


if __name__ == "__main__":
    designs = {"n": 200, "censoring_rate": [0.0, 0.5]}
    main(__doc__, levels=Calibration("Size at 5%", default_tests, 4000, designs, traced=True))
