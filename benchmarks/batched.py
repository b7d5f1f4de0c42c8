"""Simulation studies: batches beside loops in R, a grid beside single runs, and the compiling."""

import sys
import tempfile
import time
from functools import partial

import jax
import numpy as np

from benchmarks import harness, startup
from jaxsurv import functional, simulate

SETS, N, BATCH = 10_000, 200, 500
SCENARIOS = {"n": [100, 200, 400], "tau": [0.0, 0.1, 0.2, 0.3]}
FIRST_STUDY = """
import sys, time, warnings, jaxsurv
from jaxsurv import functional as f, simulate
def replicate(key, tau):
    sample = simulate.truncated(key, 100, tau=tau, censoring_rate=0.3)
    fit = f.truncation_copula(*sample, censoring="independent", variance="jackknife")
    tests = f.quasi_independence, f.conditional_kendall, f.entry_score
    return fit, [test(*sample) for test in tests]
jaxsurv.use_cache(sys.argv[1] == "cached")
warnings.simplefilter("ignore")
for _ in range(2):
    start = time.perf_counter()
    simulate.run(replicate, 1000, args=(0.2,), seed=0)
    print(time.perf_counter() - start)
"""


def sample(key):
    return simulate.truncated(key, N, censoring_rate=0.5)


def cox_fit(key):
    *cohort, covariate = simulate.cohort(key, N, "covariate")
    fit = functional.cox(*cohort, covariates=covariate)
    return fit.coef, fit.stderr


def beside_r(name, call, peer, target=None):
    seconds = harness.warm_seconds(call)
    figures = [f"{seconds:.2f}", f"{peer:.1f}", f"{peer / seconds:.1f}"]
    harness.report(name, figures, *((str(target), peer >= target * seconds) if target else ()))


def batches():
    columns = simulate.run(sample, SETS, seed=0).results

    @jax.jit
    def test_all(columns):
        return jax.lax.map(lambda x: functional.quasi_independence(*x).z, columns, batch_size=BATCH)

    def drawn_and_tested(key):
        return functional.quasi_independence(*sample(key))

    run = partial(simulate.run, n_replicates=SETS, seed=0, progress=False)
    peer = harness.concordance_seconds(*columns, sets=SETS, repeats=1)[1]
    harness.header("Seconds", "R's loop", "Times faster")
    with jax.enable_x64(True):
        beside_r("the tests, under `vmap`", lambda: np.asarray(test_all(columns)), peer)
    beside_r("the tests with their draws", partial(run, drawn_and_tested), peer)
    cohorts = simulate.run(partial(simulate.cohort, n=N, design="covariate"), SETS, seed=0).results
    peer, mean = harness.in_r("coxph_loop.R", cohorts, N, SETS)
    np.testing.assert_allclose(run(cox_fit).results[0].mean(), mean, 1e-6)
    beside_r("Cox's fits with their draws", partial(run, cox_fit), peer, 20)


def tests(key, n, tau):
    drawn = simulate.truncated(key, n, tau=tau, censoring_rate=0.3)
    return functional.quasi_independence(*drawn).z, functional.conditional_kendall(*drawn).z


def twelve_scenarios(is_grid):
    start = time.perf_counter()
    if is_grid:
        studies = simulate.grid(tests, 2000, SCENARIOS, seed=0)
    else:
        studies = [
            simulate.run(lambda key, tau, n=n: tests(key, n, tau), 2000, args=(tau,), seed=0)
            for n in SCENARIOS["n"]
            for tau in SCENARIOS["tau"]
        ]
    return time.perf_counter() - start, np.array([x.results for x in studies])


def grid():
    (seconds, ours), (peer, theirs) = (
        harness.in_fresh_process(twelve_scenarios, x) for x in (1, 0)
    )
    np.testing.assert_allclose(ours, theirs, atol=1e-10)
    harness.header("Seconds", "`run` on each", "Times faster")
    figures = [f"{seconds:.1f}", f"{peer:.1f}", f"{peer / seconds:.1f}"]
    harness.report("a grid of 12 scenarios, with its compiling", figures, "1", seconds <= peer)


def compiling():
    harness.table_header("1,000 replicates of three tests and a fit", "First call", "Second call")
    with tempfile.TemporaryDirectory() as cache:
        for name, mode in ("no cache", ""), ("filling the cache", "cached"), ("cached", "cached"):
            seconds = startup.python("-c", FIRST_STUDY, mode, cache=cache)[1].split()
            harness.table_row(name, *(f"{float(x):.1f}" for x in seconds))


if __name__ == "__main__":
    harness.describe_machine()
    for part in batches, grid, compiling:
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part()
