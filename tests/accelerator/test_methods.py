"""Every method with an accelerator's branches forced on the CPU.

There each trip of a loop, and each call of a kernel, waits for the host, and each transfer crosses
a bus. So both are counted.
"""

import inspect
from collections import Counter
from contextlib import contextmanager

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax import lax

import jaxsurv
from benchmarks import devices
from benchmarks.methods import FEW, METHODS, Samples
from jaxsurv._core import backend, batches, host
from jaxsurv._core.compiled import Kernel
from jaxsurv._data import decks

pytestmark = pytest.mark.filterwarnings("ignore::jaxsurv.JaxsurvWarning")
SAMPLES = Samples(FEW)
# A loop over the rows would take 2,000 trips each time. These methods make dozens or hundreds of
# passes, each of a few trips.
MOST_TRIPS = {
    "quasi_independence_test, Gumbel": 3000,
    "fit_truncation_copula": 700,
    "fit_transformation": 2500,
    **dict.fromkeys(["efron_petrosian", "fit_flux_survey"], 2000),  # both make the same search
}
# In columns of the padded sample. Sending the rows at every pass of a search would take hundreds.
MOST_COLUMNS = 70
# Compiled code keeps its counters, so they find the current tally here.
TALLIES = []


@contextmanager
def counting():
    """Tallies the trips, and the bytes that go either way."""
    tally = Counter()
    TALLIES.append(tally)

    def ticking(loop, position):
        def counted(*arguments, **options):
            def body(*state):
                jax.debug.callback(lambda: TALLIES[-1].update(trips=1))
                return arguments[position](*state)

            if options.get("unroll") is True:
                return loop(*arguments, **options)
            return loop(*arguments[:position], body, *arguments[position + 1 :], **options)

        return counted

    def moving(function, kind, trips=0):
        def counted(*arguments, **options):
            leaves = jax.tree.leaves(arguments)
            if not any(isinstance(x, jax.core.Tracer) for x in leaves):
                tally.update(
                    trips=trips, bytes=sum(x.nbytes for x in leaves if isinstance(x, kind))
                )
            return function(*arguments, **options)

        return counted

    with pytest.MonkeyPatch.context() as patch:
        for name, position in dict(scan=0, map=0, while_loop=1, fori_loop=2).items():
            patch.setattr(lax, name, ticking(getattr(lax, name), position))
        patch.setattr(Kernel, "__call__", moving(Kernel.__call__, np.ndarray, trips=1))
        patch.setattr(jax, "device_put", moving(jax.device_put, np.ndarray))
        patch.setattr(jax, "device_get", moving(jax.device_get, jax.Array))
        # On a CPU NumPy reads JAX's arrays in place, which no hook of JAX's sees.
        patch.setattr(np, "asarray", moving(np.asarray, jax.Array))
        # This changes nothing in float64, but keeps the code with these counters apart.
        jax.config.update("jax_default_matmul_precision", "high")
        yield tally
        jax.effects_barrier()


def test_every_public_method_is_listed():
    public = {x for x in jaxsurv.__all__ if inspect.isfunction(getattr(jaxsurv, x))}
    # The tables repeat the paired tests, and the others compute nothing.
    others = {"paired_independence_table", "paired_logrank_table", "plot_truncation", "read"}
    assert public - {x.split(",")[0] for x in METHODS} == others | {"many_calls", "use_cache"}


@pytest.mark.slow
@pytest.mark.parametrize("name", METHODS)
def test_the_cpus_values_come_in_few_trips_and_transfers(name, as_accelerator):
    with as_accelerator(), counting() as tally:
        found = np.array(list(METHODS[name](SAMPLES)), float)
    assert devices.difference(found, np.array(list(METHODS[name](SAMPLES)), float)) < 1e-7
    assert np.isfinite(found).all()
    assert 0 < tally["trips"] <= MOST_TRIPS.get(name, 400)
    assert 0 < tally["bytes"] <= MOST_COLUMNS * 8 * host.ONE_SIZE


def test_the_comparison_fails_when_the_devices_differ(monkeypatch, capsys):
    assert devices.main(["--n", "300", "--only", "lynden_bell"]) == 0
    answers = iter([1.0, 1.0, 1.001, 1.001, np.nan, np.nan, np.nan, np.nan])
    monkeypatch.setitem(METHODS, "lynden_bell", lambda _: [next(answers)])
    assert [devices.main(["--only", "lynden_bell"]) for _ in range(2)] == [1, 1]
    assert capsys.readouterr().out.count("**differ**") == 2


_BOTH_WAYS = jax.jit(lambda *x: (decks._swapped_in_turn(*x), decks._swapped_at_once(*x)))


@given(st.lists(st.integers(0, 40), min_size=40, max_size=40), st.integers(1, 40))
def test_swaps_at_once_equal_swaps_in_turn(draws, reach):
    own = np.arange(40, dtype=np.int32)
    chosen = np.minimum(own + np.int32(draws) % (reach + 1), 39)
    np.testing.assert_array_equal(*_BOTH_WAYS(own, chosen))


def test_the_longest_chain_of_swaps_is_traced_to_its_start():
    own = np.arange(40, dtype=np.int32)
    np.testing.assert_array_equal(_BOTH_WAYS(own, np.minimum(own + 1, 39))[1], np.roll(own, -1))


def test_batches_grow_with_the_devices_memory(as_accelerator, monkeypatch):
    on_cpu = batches.batch_size_for(50_000, 10**6)
    with as_accelerator():
        usual = batches.batch_size_for(50_000, 10**6)
        monkeypatch.setattr(backend, "memory", lambda: 80 << 30)
        assert on_cpu * 50 < usual < batches.batch_size_for(50_000, 10**6) / 9


def test_a_batch_starts_before_the_last_is_waited_for():
    started = []

    def batched(indices):
        started.append(int(indices[0]))
        return indices

    seen = [(part.tolist(), len(started)) for part in batches.over_devices(batched, 5, 2)]
    assert seen == [([0, 1], 2), ([2, 3], 3), ([4], 3)]
