"""The branches for an accelerator, forced on the CPU."""

from functools import partial

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.extend.core import Literal

import jaxsurv
from jaxsurv import functional
from jaxsurv._core.drivers import Driver
from jaxsurv._data.prepared import ranked
from jaxsurv._truncation.tables.column_tiles import Tile
from jaxsurv._truncation.tables.plans import plan_for
from jaxsurv._truncation.tables.sums import TableSums
from jaxsurv._truncation.tables.terms import Power
from tests.references import truncation as reference
from tests.samples import small_truncated, truncated

pytestmark = pytest.mark.filterwarnings("ignore::jaxsurv.JaxsurvWarning")


@pytest.fixture
def small_blocks(monkeypatch):
    """Several tiles each way, even in a tiny sample."""
    monkeypatch.setattr(Tile, "for_accelerator", lambda *_: Tile(lanes=3, times=4, rows=2))


@pytest.mark.slow
@pytest.mark.usefixtures("no_dense_tables", "small_blocks")
@pytest.mark.parametrize("weight", ["clayton", "gumbel"])
@given(sample=small_truncated(25), boundary=st.sampled_from(["closed", "open"]))
def test_blocks_of_columns_equal_brute_force(as_accelerator, weight, sample, boundary):
    with as_accelerator():
        found = jaxsurv.quasi_independence_test(*sample, weight=weight, boundary=boundary)
    literal = partial(reference.statistic, weight=weight, boundary=boundary)
    assert found.replicates() == pytest.approx(
        reference.replicates(literal, *sample), rel=1e-9, abs=1e-11
    )


@pytest.mark.slow
def test_large_samples_give_the_cpus_results(as_accelerator):
    """Past the sizes at which a CPU loops, chunks, starts threads or calls SciPy."""
    x, z, d = truncated(7, 17_000, dependence=0.2)
    x = np.where(np.arange(17_000) < 15_000, x, np.floor(x * 40) / 40)
    status = np.column_stack([d, x > 0.5])

    def results():
        return [
            jaxsurv.quasi_independence_test(x, z, d).replicates(),
            jaxsurv.quasi_independence_test(x, z, d, weight="gumbel", ties="average").replicates(),
            jaxsurv.current_status_test(z[:500], status[:500], method="bootstrap", seed=1).z,
            jaxsurv.current_status_cdf(z, d).values,
        ]

    with as_accelerator():
        forced = results()
    for found, expected in zip(forced, results(), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-9)


def run_counting_trips(jaxpr, consts, arguments, trips):
    """Evaluate a jaxpr, and append to ``trips`` for every trip of every loop.

    Matrices of floats are not computed. They are None, so no loop's length can rest on them.
    """
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*consts, *arguments], strict=True))

    def inner(closed, *arguments):
        return run_counting_trips(closed.jaxpr, closed.consts, arguments, trips)

    def has_loop(step):
        text = str(step)
        return "while[" in text or "scan[" in text

    def read(atom):
        return atom.val if isinstance(atom, Literal) else known[atom]

    for step in jaxpr.eqns:
        values, params, name = list(map(read, step.invars)), step.params, step.primitive.name
        skipped = any(x is None for x in values) or any(
            x.aval.ndim > 1 and x.aval.dtype == float for x in step.outvars
        )
        if skipped and not has_loop(step):
            results = [None] * len(step.outvars)
        elif name == "while":
            first, second = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
            results = values[second:]
            while inner(params["cond_jaxpr"], *values[:first], *results)[0]:
                results = inner(params["body_jaxpr"], *values[first:second], *results)
                trips.append(name)
        elif name == "cond":
            results = inner(params["branches"][int(values[0])], *values[1:])
        elif name == "jit" and has_loop(step):
            results = inner(params["jaxpr"], *values)
        else:
            if name == "scan":
                assert not any(map(has_loop, params["jaxpr"].jaxpr.eqns))
                trips += [name] * (params["length"] // (params["unroll"] or params["length"]))
            else:
                assert not has_loop(step)
            inputs = [
                x for x in dict.fromkeys(x for x in step.invars if not isinstance(x, Literal))
            ]
            alone = jaxpr.replace(
                constvars=[],
                invars=inputs,
                outvars=step.outvars,
                eqns=[step],
                debug_info=jaxpr.debug_info.with_unknown_names(),
            )
            results = (
                [None] * len(step.outvars)
                if skipped
                else jax.core.eval_jaxpr(alone, [], *map(read, inputs))
            )
        known.update(zip(step.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
def test_a_pass_over_a_million_rows_in_days_takes_few_trips(as_accelerator):
    x, z, d = truncated(0, 1_000_000, grid=2500)
    sample, terms, trips = ranked(x, np.minimum(z, 4), d & (z < 4)), Power(0.0, 0), []
    with as_accelerator():
        plan = plan_for(sample.rows, sample.summary, terms, "table")
    assert sample.summary.sizes.exits > 9000
    assert plan.rest

    def one_pass(rows):
        return TableSums.of(rows, None, plan, Driver()).deleted(terms, terms, size_free=True)

    with as_accelerator():
        traced = jax.make_jaxpr(one_pass)(sample.rows)
        run_counting_trips(traced.jaxpr, traced.consts, sample.rows, trips)
    assert 10 < len(trips) <= 2000


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("ties", ["table", "average"])
def test_a_million_rows_export_for_cuda_with_its_own_branches(ties):
    def z(entry, time, event, weights):
        options = dict(
            weight="gumbel", ties=ties, case_weights=weights if ties == "average" else None
        )
        return functional.quasi_independence(entry, time, event, **options).z

    columns = [jax.ShapeDtypeStruct((1_000_000,), float)] * 4
    module = jax.export.export(jax.jit(z), platforms=["cuda"])(*columns).mlir_module()
    assert "callback" not in module
    assert "489x2048xf64" not in module  # a CPU's chunks
    lanes, times, _ = Tile.for_accelerator(1_000_000, 1_000_000)
    assert (f"tensor<{times}x{lanes}xf64>" in module) == (ties == "table")
