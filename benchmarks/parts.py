"""The parts for new methods: the concordance, Cox's loss, and a kernel over the pairs."""

import sys
import tempfile
import warnings
from functools import partial
from importlib.util import find_spec

import jax
import jax.numpy as jnp
import numpy as np

import jaxsurv
from benchmarks import harness, startup
from benchmarks.cohorts import cohort
from jaxsurv import functional

MILLION = 1_000_000
FIRST_LOSS = """
import jax, numpy as np
from jaxsurv.functional import risk_sets, RiskSets
rng = np.random.default_rng(0)
sets = risk_sets(None, rng.random(1_000_000), rng.random(1_000_000) < 0.7)
step = jax.jit(jax.value_and_grad(RiskSets.cox_loglik, 1))
jax.block_until_ready(step(sets, rng.random(1_000_000, np.float32)))
"""


def score(n):
    return np.random.default_rng(0).standard_normal(n)


def concordance():
    for kind in "continuous", "days":
        sample, risk = cohort(kind, MILLION), score(MILLION)
        call = partial(jaxsurv.concordance, *sample, risk=risk, boundary="open")
        seconds = harness.warm_seconds(call)
        peer, index = harness.in_r("scored_concordance.R", [*sample, risk], MILLION)
        np.testing.assert_allclose(call().estimate, index, 1e-9)
        figures = [f"{seconds:.2f}", f"{peer:.2f}", f"{peer / seconds:.1f}"]
        name = f"`concordance`, {kind}, against `concordancefit`"
        harness.report(name, figures, "3", peer >= 3 * seconds)


def our_loss(kind, n, ranks_anew):
    (_, time, event), risk = cohort(kind, n), jnp.asarray(score(n), np.float32)
    with_gradient = jax.jit(jax.value_and_grad(functional.RiskSets.cox_loglik, 1))
    rank = partial(functional.risk_sets, None, time, event, boundary="closed")
    sets = rank()

    def call():
        return jax.block_until_ready(with_gradient(rank() if ranks_anew else sets, risk))

    return harness.warm_seconds(call), float(call()[0])


def their_loss(kind, n):
    import torch
    from torchsurv.loss.cox import neg_partial_log_likelihood

    warnings.filterwarnings("ignore", "Ties in")
    _, time, event = map(torch.as_tensor, cohort(kind, n))
    risk = torch.tensor(score(n), dtype=torch.float32, requires_grad=True)

    def call():
        loss = neg_partial_log_likelihood(risk, event, time, reduction="sum")
        return -loss.item(), torch.autograd.grad(loss, risk)

    return harness.warm_seconds(call, repeats=3), call()[0]


def loss():
    for kind in "continuous", "days":
        peer, theirs = harness.in_fresh_process(their_loss, kind, MILLION)
        for ranks_anew in False, True:
            seconds, ours = harness.in_fresh_process(our_loss, kind, MILLION, ranks_anew)
            np.testing.assert_allclose(ours, theirs, 1e-4)
            name = f"`cox_loglik` and its gradient, {kind}, against torchsurv"
            figures = [f"{seconds:.3f}", f"{peer:.3f}", f"{peer / seconds:.1f}"]
            goal = () if ranks_anew else ("3", peer >= 3 * seconds)
            harness.report("the same with the ranking" if ranks_anew else name, figures, *goal)


def first_loss():
    with tempfile.TemporaryDirectory() as cache:
        scripts = (startup.FLOOR, FIRST_LOSS) * 4
        times = [startup.python("-c", x, cache=cache)[0] for x in scripts][2:]
    floor, seconds = np.median(np.reshape(times, (-1, 2)), axis=0)
    figures = [f"{seconds:.2f}", f"{floor:.2f}", f"{floor / seconds:.2f}"]
    name = "a first `cox_loglik` in a fresh process, against the floor"
    harness.report(name, figures, "1 / 3", seconds <= 3 * floor)


def kernel_test(n):
    """The seconds of a warm call, and the peak memory."""

    def kernel(a, b):
        return jnp.tanh((a.entry - b.entry) * (a.time - b.time))

    with jax.enable_x64(True):
        call = partial(functional.pairwise, kernel, *cohort("continuous", n))
        return harness.warm_seconds(lambda: float(call().z), repeats=1), harness.peak_gigabytes()


def main():
    if not find_spec("torchsurv"):
        sys.exit("The peer of Cox's loss is missing: pip install torchsurv")
    harness.describe_machine()
    harness.header("Seconds", "The peer's", "Times faster")
    concordance()
    loss()
    first_loss()
    seconds, peak = harness.in_fresh_process(kernel_test, 100_000)
    harness.header("Seconds", "Peak GB")
    harness.report("`pairwise`, 100,000 rows", [f"{seconds:.1f}", f"{peak:.2f}"], "1 GB", peak < 1)


if __name__ == "__main__":
    main()
