"""A large sample goes to an accelerator once, is sorted by radix there, and stays there."""

from functools import partial

import jax
import numpy as np
import pytest

import jaxsurv
from jaxsurv import functional
from jaxsurv._core import backend
from jaxsurv._core.compiled import Kernel, is_tracing
from tests.accelerator.bus import watching
from tests.accelerator.samples import Foreign, N, cohort, on_device

pytestmark = pytest.mark.filterwarnings("ignore::jaxsurv.JaxsurvWarning")

# By name: the call, its further columns, the numbers of its result, and the most steps it may take.
CALLS = {
    "test": (jaxsurv.quasi_independence_test, (), lambda x: [x.statistic, x.z], 0),
    "Kendall": (jaxsurv.conditional_kendall_test, (), lambda x: [x.statistic, x.z], 0),
    "Cox": (
        jaxsurv.fit_cox,
        ("covariates",),
        lambda x: [*x.coef.values(), *x.stderr.values(), x.entry_test.chi_square],
        5,
    ),
    "copula": (
        partial(jaxsurv.fit_truncation_copula, censoring="independent"),
        (),
        lambda x: [x.alpha, x.alpha_stderr, x.c, x.c_stderr, x.tau_stderr],
        8,
    ),
}
LIBRARIES = {
    "NumPy": lambda columns: columns,
    "JAX": on_device,
    "DLPack": lambda columns: {name: Foreign(x) for name, x in columns.items()},
}
# XLA sorts pairs by radix only with these keys, and on an H100 only from this many.
RADIX_KEYS, LARGE_SORT = {"uint8", "uint16", "int32", "uint32", "uint64", "float32"}, 22_000


def test_the_watch_sees_every_way_across(capfd):
    with watching(capfd) as traffic:
        doubled = jax.jit(lambda x: 2 * x)(np.ones(1000, np.float32))
        flags = jax.device_put(np.ones(500, bool))
        assert np.where(flags)[0].size + np.sum(np.asarray(doubled)) == 2500
        assert float(jax.jit(lambda x: x.sum())(doubled)) == 2000
    assert (traffic.sent, traffic.fetched, traffic.waits) == (4500, 4504, 2)


@pytest.mark.slow
@pytest.mark.parametrize("clock", ["exact", "days"])
@pytest.mark.parametrize("name", CALLS)
def test_the_rows_go_up_once_and_stay(name, clock, as_accelerator, steps, capfd):
    call, further, numbers, most_steps = CALLS[name]
    columns = cohort(*further, steps=100 if clock == "days" else None)
    expected = call(**columns)
    for library, convert in LIBRARIES.items():
        given = convert(columns)
        steps.clear()
        with as_accelerator(), watching(capfd) as traffic:
            result = call(**given)
        assert numbers(result) == pytest.approx(numbers(expected), rel=1e-6)
        assert list(map(str, result.findings)) == list(map(str, expected.findings))
        once = sum(x.nbytes for x in columns.values()) if library == "NumPy" else 0
        assert once <= traffic.sent < once + N / 10
        assert 0 < traffic.fetched < N
        # In days the rule is the rounded one, under which a copula is fitted in two orders.
        assert len(steps) <= most_steps * (2 if (name, clock) == ("copula", "days") else 1)
        # A test of entry that rejects is followed by that of proportional hazards.
        results = 1 + (name == "Cox" and result.entry_test.pvalue < 0.05)
        assert traffic.waits <= 1 + len(steps) + results


@pytest.mark.slow
def test_values_for_each_row_come_only_when_they_are_asked_for(as_accelerator, capfd):
    with as_accelerator():
        result = jaxsurv.quasi_independence_test(**cohort())
        with watching(capfd) as traffic:
            replicates = result.replicates()
    assert 8 * N <= traffic.fetched <= 1.25 * 8 * N
    expected = jaxsurv.quasi_independence_test(**cohort()).replicates()
    np.testing.assert_allclose(replicates, expected, rtol=1e-9)


def large_sorts(program):
    """For each large sort in a traced program for a GPU, whether it can be a radix sort."""
    for step in program.eqns:
        if step.primitive.name == "sort" and (keys := step.invars[0].aval).size >= LARGE_SORT:
            is_pair = len(step.invars) == 2 and keys.dtype.name in RADIX_KEYS
            is_plain = len(step.invars) == 1 and keys.dtype.kind in "iu"
            yield step.params["num_keys"] == 1 and (is_pair or is_plain)
        for inner in backend.programs_on("cuda", step.params):
            yield from large_sorts(inner)


@pytest.mark.usefixtures("x64")
def test_a_sort_of_floats_with_their_positions_is_not_by_radix():
    assert list(large_sorts(jax.make_jaxpr(jax.numpy.argsort)(np.zeros(N)))) == [False]


@pytest.mark.slow
@pytest.mark.parametrize("name", CALLS)
def test_an_everyday_call_sorts_only_by_radix(name, as_accelerator, monkeypatch):
    found, usual = [], Kernel.__call__

    def inspected(kernel, *arguments):
        if not is_tracing():
            with backend.tracing_for_this_device():
                found.extend(large_sorts(kernel.jitted.trace(*arguments).jaxpr))
        return usual(kernel, *arguments)

    monkeypatch.setattr(Kernel, "__call__", inspected)
    call, further, *_ = CALLS[name]
    with as_accelerator():
        call(**cohort(*further))
        call(**cohort(*further, steps=100))
    assert found
    assert all(found)


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("twin", ["quasi_independence", "conditional_kendall", "cox"])
def test_a_twin_sorts_only_by_radix(twin):
    columns = cohort(*["covariates"] * (twin == "cox"))
    found = list(large_sorts(jax.make_jaxpr(lambda x: getattr(functional, twin)(**x))(columns)))
    assert found
    assert all(found)
