"""Sums of a user's kernel over the comparable pairs, and the jackknife of any function."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxsurv as js
from jaxsurv import functional, simulate
from jaxsurv._core import batches
from jaxsurv.functional import jackknife, pairwise
from tests.parts.samples import RULES, SEEDS, STEPS, cohort
from tests.references import parts

pytestmark = pytest.mark.usefixtures("x64")
(X, Z, D), _, SCORE = cohort(0, 29)


def smooth(a, b, scale=1.0):
    return jnp.tanh(scale * (a.entry - b.entry) * (a.time - b.time))


@pytest.fixture
def small_tiles(monkeypatch):
    monkeypatch.setattr(batches, "BATCH_ELEMENTS", 200)


@pytest.mark.parametrize("n", [2, 31])
@given(seed=SEEDS, steps=STEPS, boundary=st.sampled_from(RULES))
def test_the_sum_and_its_replicates_equal_their_definitions(small_tiles, n, seed, steps, boundary):
    (x, z, d), strata, w = cohort(seed, n, steps)

    def kernel(a, b):
        return smooth(a, b) + a.values["w"] * b.values["w"] + (a.event ^ b.event)

    def literal(i, j):
        return np.tanh((x[i] - x[j]) * (z[i] - z[j])) + w[i] * w[j] + (d[i] ^ d[j])

    found = pairwise(kernel, x, z, d, values={"w": w}, boundary=boundary, strata=strata, n_strata=3)
    total, own = parts.pair_sum(literal, x, z, d, boundary, strata)
    np.testing.assert_allclose(found.replicates, total - own, atol=1e-10)
    assert float(found.statistic) == pytest.approx(total, abs=1e-10)
    used = [own[(strata == k) & ((x < z) | (boundary == "closed"))] for k in range(3)]
    variance = sum((len(each) - 1) * each.var() for each in used if len(each))
    expected = np.sqrt(variance) if variance > 1e-12 else np.nan
    assert float(found.stderr) == pytest.approx(expected, nan_ok=True)


def test_the_reference_sample_has_its_known_sum(reference_data):
    table = reference_data("simulated_censored.csv")
    found = pairwise(smooth, *(table[x].to_numpy() for x in table.columns[:3]))
    assert np.array(found[:2]) == pytest.approx([542.711522, 212.792519], abs=1e-6)


def test_signs_give_kendalls_score_and_weights_repeat_rows():
    def signs(a, b):
        return jnp.sign((a.entry - b.entry) * (a.time - b.time))

    assert (
        pairwise(signs, X, Z, D).statistic == js.conditional_kendall_test(X, Z, D).details["score"]
    )
    test = partial(pairwise, lambda a, b: a.time + b.time, boundary="closed")
    counts = np.arange(29) % 3
    found, expected = (
        test(X, Z, D, case_weights=counts),
        test(*(x.repeat(counts) for x in (X, Z, D))),
    )
    np.testing.assert_allclose(found[:4], expected[:4])


def test_a_kernel_that_is_undefined_on_other_pairs_has_its_gradient(small_tiles):
    def total(power):
        def kernel(a, b):
            overlap = jnp.minimum(a.time, b.time) - jnp.maximum(a.entry, b.entry)
            return (overlap / jnp.abs(a.time - b.time)) ** power

        return pairwise(kernel, X, Z, D).statistic

    def slope(i, j):
        ratio = (min(Z[i], Z[j]) - max(X[i], X[j])) / abs(Z[i] - Z[j])
        return ratio**0.5 * np.log(ratio)

    expected = parts.pair_sum(slope, X, Z, D, "closed")[0]
    assert float(jax.jit(jax.grad(total))(0.5)) == pytest.approx(expected)


def test_neither_the_sum_nor_its_gradient_holds_all_the_pairs():
    def z(scale, x, z, d):
        return pairwise(partial(smooth, scale=scale), x, z, d, boundary="closed").z

    program = jax.jit(jax.value_and_grad(z)).lower(1.0, *cohort(0, 20_000)[0]).compile()
    assert program.memory_analysis().temp_size_in_bytes < 60e6


def lopsided(a, b):
    return a.entry * b.time


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: pairwise(lopsided, X, Z, D), "not symmetric"),
        (lambda: jax.jit(partial(pairwise, lopsided))(X, Z, D), "not symmetric"),
        (lambda: pairwise(lambda a, b: jnp.stack([a.time, b.time]), X, Z, D), r"shape \(2,\)"),
        (lambda: pairwise(lambda a, b: (a.time, b.time), X, Z, D), "gives a tuple"),
        (lambda: pairwise(lambda a, b: np.tanh(a.time), X, Z, D), "jax.numpy only"),
        (lambda: pairwise(lambda a: a.time, X, Z, D), "must take 2"),
        (lambda: pairwise(smooth, X, Z, D, values=SCORE[1:]), "values has shape"),
        (lambda: pairwise(X, Z, D), "first argument"),
        (lambda: jackknife(jnp.sum, 1), "n=1"),
        (lambda: jackknife(lambda w: w @ X, 5), "function"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(js.InputError, match=message):
        call()


def test_a_kernel_that_is_lopsided_in_traced_numbers_is_flagged():
    found = jax.jit(lambda k: pairwise(lambda a, b: a.time + k * b.time, X, Z, D))
    assert found(1.0).ok and not found(2.0).symmetric and np.isnan(found(2.0).statistic)


def test_the_general_jackknife_gives_a_twins_own_replicates(small_tiles):
    def statistic(weights):
        return {
            "sum": pairwise(smooth, X, Z, D, case_weights=weights).statistic,
            "n": weights.sum(),
        }

    found, expected = jackknife(statistic, 29), pairwise(smooth, X, Z, D)
    np.testing.assert_allclose(found.replicates["sum"], expected.replicates)
    assert float(found.stderr["sum"]) == pytest.approx(float(expected.stderr))
    assert found.ok and found.stderr["n"] == 0 and found.estimate["n"] == 29


def test_the_infinitesimal_jackknife_gives_the_concordances_error():
    def index(weights):
        return functional.concordance(X, Z, D, risk=SCORE, case_weights=weights).estimate

    with pytest.warns(js.JaxsurvWarning, match="interval is rough"):
        expected = js.concordance(X, Z, D, risk=SCORE).stderr
    assert float(jackknife(index, 29, exact=False).stderr) == pytest.approx(expected)


def test_a_failed_replicate_is_flagged_and_a_batch_exports_for_cuda():
    each = jax.jit(jax.vmap(lambda x: jackknife(lambda w: jnp.sqrt(w @ x), 3)))
    samples = np.array([[1.0, 2, 3], [1, -2, 3]])
    assert each(samples).ok.tolist() == [True, False]
    assert jax.export.export(each, platforms=["cuda"])(samples).platforms == ("cuda",)


@pytest.mark.simulation
@pytest.mark.parametrize("design", ["prevalent", "age"])
def test_a_kernel_in_the_entries_keeps_its_level_when_censoring_follows_entry(design):
    def kernel(a, b):
        return jnp.tanh(a.entry - b.entry) * jnp.sign(a.time - b.time)

    study = simulate.run(
        lambda key: pairwise(kernel, *simulate.cohort(key, 400, design)), 2000, seed=0
    )
    assert study.rejection_rate("pvalue").value == pytest.approx(0.05, abs=0.015)
