"""Grids of scenarios, and the summaries of a study."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib import pyplot
from scipy import stats

import jaxsurv as js
from jaxsurv import functional, simulate

SCENARIOS = {"n": [10, 40], "shift": [0, 0.5, 1.0]}


def means(key, n, shift):
    draws = shift + jax.random.normal(key, (n,))
    z = draws.mean() * n**0.5
    return {
        "mean": {
            "estimate": draws.mean(),
            "stderr": n**-0.5,
            "pvalue": 2 * jax.scipy.special.ndtr(-abs(z)),
        },
        "half": draws[: n // 2].mean(),
        "curve": draws.mean() * jnp.array([1.0, 2.0]),
        "truth": shift,
    }


@pytest.fixture(scope="module")
def grid():
    return simulate.grid(means, 2000, SCENARIOS, seed=1)


def test_each_scenario_is_the_study_of_run_and_static_values_compile_once(compilations):
    found = simulate.grid(means, 30, SCENARIOS, seed=1)
    assert compilations.count("jit(_batch)") == 2
    assert [tuple(x.values()) for x in found.scenarios][2:4] == [(10, 1.0), (40, 0.0)]
    for scenario, study in zip(found.scenarios, found, strict=True):
        n, shift = scenario.values()
        alone = simulate.run(lambda key, x, n=n: means(key, n, x), 30, args=(shift,), seed=1)
        assert study.to_dict() == alone.to_dict()
    json.dumps(found.to_dict(), allow_nan=False)


@pytest.mark.parametrize("form", [pd.DataFrame, pl.DataFrame, list])
def test_rows_of_scenarios_keep_their_whole_numbers_static(form):
    rows = [{"n": 10, "shift": 0.5}, {"n": 40, "shift": 0.0}]
    assert list(simulate.grid(means, 30, form(rows), seed=1).scenarios) == rows


def test_plain_python_gets_the_same_keys_and_any_replicate_can_be_run_again(grid, x64):
    def in_python(key, n, shift):
        return float(means(key, n, shift)["half"]) if shift >= 0 else 0

    found = simulate.grid(in_python, 5, SCENARIOS, seed=1, traced=False)
    np.testing.assert_allclose(found[4].results, grid[4]["half"][:5], rtol=1e-12)
    assert in_python(grid[4].key(1999), **grid.scenarios[4]) == pytest.approx(grid[4]["half"][-1])


def test_the_summaries_have_their_known_values(grid):
    found = grid.summary("mean.estimate", "shift")
    assert len(found) == 6 and list(found)[:3] == ["n", "shift", "field"]
    z = found["shift"] * found.n**0.5
    truths = dict(bias=0, empirical_stderr=found.n**-0.5, model_stderr=found.n**-0.5, coverage=0.95)
    truths |= dict(
        mse=1 / found.n, rejection_rate=stats.norm.cdf(z - 1.96) + stats.norm.cdf(-z - 1.96)
    )
    for name, truth in truths.items():
        assert (abs(found[name] - truth) < 3.5 * found[f"{name}_mc_error"] + 1e-4).all(), name
    for truth in "truth", lambda shift: shift, lambda **x: x["shift"]:
        assert grid.bias("mean.estimate", truth).value.tolist() == found.bias.tolist()
    assert grid.rejection_rate().value.tolist() == found.rejection_rate.tolist()


def test_a_vector_has_a_row_for_each_element(grid):
    found = grid.mse("curve", lambda shift: [shift, 2 * shift])
    assert found.element.tolist() == [0, 1] * 6
    np.testing.assert_allclose(found.value[1::2], 4 * found.value[::2])


@given(seed=st.integers(0, 1000), n=st.integers(5, 40))
def test_the_measures_equal_the_papers_formulas_on_the_replicates_that_did_not_fail(seed, n):
    a, b, error = np.random.default_rng(seed).exponential(size=(3, n))
    results = {"a": a, "b": np.r_[b[:-1], np.nan], "a_stderr": error, "ok": np.arange(n) > 0}
    study = simulate.Study(results=results, n_replicates=n, seed=0)
    a, b, error, m = a[1:], b[1:-1], error[1:], n - 1
    spread, model, mse = a.std(ddof=1), np.sqrt(np.mean(error**2)), np.mean((a - 1) ** 2)
    gaps = (a[:-1] - 1) ** 2 - (b - 1) ** 2
    expected = [
        (study.bias("a", 1), a.mean() - 1, spread / m**0.5),
        (study.empirical_stderr("a"), spread, spread / np.sqrt(2 * (m - 1))),
        (study.model_stderr("a"), model, np.sqrt(np.var(error**2, ddof=1) / (4 * m * model**2))),
        (study.mse("a", 1), mse, np.sqrt(np.sum(((a - 1) ** 2 - mse) ** 2) / (m * (m - 1)))),
        (study.difference("a", "b", "mse", truth=1), gaps.mean(), stats.sem(gaps)),
    ]
    for found, value, mc_error in expected:
        assert (found.value, found.mc_error) == pytest.approx((value, mc_error))
    assert found.failures == {"a False ok or converged": 1, "NaN": 1}


def test_a_paired_difference_of_spreads_has_the_error_of_repeated_studies():
    a, noise = np.random.default_rng(0).exponential(size=(2, 400, 1000))
    study = simulate.Study(results={"a": a, "b": a + noise / 2}, n_replicates=400, seed=0)
    found = study.difference("a", "b", "empirical_stderr")
    assert found.mc_error.mean() == pytest.approx(found.value.std(), rel=0.07)


def test_failures_are_counted_explained_and_drawn():
    def replicate(key, n, rate):
        return functional.conditional_kendall(*simulate.truncated(key, n, censoring_rate=rate))

    with pytest.warns(js.DegenerateWarning, match="in 1 of 2 scenarios.*rate=30.0"):
        found = simulate.grid(replicate, 50, {"n": 30, "rate": [0.0, 30.0]}, seed=0)
    failures, rates = found.failures(), found.rejection_rate()
    assert rates.n_failed.tolist() == [0, len(failures)] and set(failures.index) == {1}
    assert "with no events" in rates.failures[1] and "no events" in repr(found[1].mean("z"))
    with jax.enable_x64(True):
        again = replicate(found[1].key(failures.replicate.iloc[0]), **found.scenarios[1])
    assert again.reason == failures.reason.iloc[0]
    assert found.to_frame().failed.sum() == len(failures)
    assert [x.get_text() for x in found.plot().axes[0].texts] == [f"{len(failures)} failed"]
    pyplot.close("all")


def test_a_figure_has_a_panel_for_each_other_value_and_shows_text_as_typed(grid):
    axes = grid.plot("bias", ["mean.estimate", "half"], truth="shift").axes
    assert [x.get_xlabel() for x in axes] == ["shift, with n=10", "shift, with n=40"]
    assert axes[0].get_ylim() == axes[1].get_ylim()
    named = simulate.grid(lambda key, kind: len(kind) * 1.0, 2, {"kind": ["$a_$", "b"]})
    figure = named.plot("mean")
    figure.canvas.draw()
    assert figure.axes[0].get_xticklabels()[0].get_text() == "$a_$"
    pyplot.close("all")


def tau_of(key, tau):
    return simulate.truncated(key, 5, tau=tau).time


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda _: simulate.run(means, 2, args=("frank", 1)), "args holds 'frank'"),
        (lambda _: simulate.run(tau_of, 2, args=0.1), "must be a tuple"),
        (lambda _: simulate.run(tau_of, 2, args=(np.zeros(2),)), r"tau must be one number"),
        (lambda _: simulate.run(lambda key: tau_of(key, [0.1, 0.2]), 2), "tau must be one number"),
        (lambda _: simulate.run(lambda key: None, 2), "returns nothing"),
        (lambda _: simulate.run(lambda key: "a", 2, traced=False), "Return numbers"),
        (lambda _: simulate.grid(lambda key, x: 1 if x else 0, 2, {"x": [0.5]}), "static="),
        (lambda _: simulate.grid(tau_of, 2, {"tau": []}), "no value for 'tau'"),
        (lambda _: simulate.grid(tau_of, 2, {"tau": [0, 0.0]}), "tau=0.0 twice"),
        (lambda _: simulate.grid(tau_of, 2, {"tau": [0, np.nan]}), "missing in row 1"),
        (lambda _: simulate.grid(tau_of, 2, {"value": [0]}), "cannot be named"),
        (lambda _: simulate.grid(tau_of, 2, [0.1]), "must be a dict of lists"),
        (lambda _: simulate.grid(tau_of, 2, dict.fromkeys("abc", range(999))), "Run at most"),
        (lambda _: simulate.grid(tau_of, 2, {"tau": [0]}, static="n"), "static names 'n'"),
        (lambda x: x.bias("mean.estimat", 0), "nearest are mean.estimate"),
        (lambda x: x.bias("curve", [0, 1, 2]), "must be numbers that suit"),
        (lambda x: x.bias("half", np.zeros(2000)), "must be numbers that suit"),
        (lambda x: x.bias("half", lambda tau: tau), "truth takes 'tau'"),
        (lambda x: x.difference("half", "curve"), "differ in shape"),
        (lambda x: x.difference("half", "truth", "mse"), "needs truth="),
        (lambda x: x.plot("mean", "half", truth=0), "takes no truth"),
        (lambda x: x[0].key(2000), "past the last"),
    ],
)
def test_bad_input_is_named(call, message, grid):
    with pytest.raises(js.InputError, match=message):
        call(grid)
