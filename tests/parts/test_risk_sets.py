"""The risk sets and Cox's likelihood, as parts of a user's own loss."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxsurv as js
from jaxsurv import simulate
from jaxsurv.functional import RiskSets, cox_loglik, risk_sets
from tests.parts.samples import RULES, SEEDS, STEPS, channing, cohort
from tests.references import parts
from tests.samples import drawn

pytestmark = pytest.mark.filterwarnings("ignore::jaxsurv.JaxsurvWarning")
OPTIONS = dict(
    seed=SEEDS, steps=STEPS, boundary=st.sampled_from(RULES), is_stratified=st.booleans()
)


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize(("n", "has_entries"), [(2, True), (23, True), (23, False)])
@given(**OPTIONS)
def test_the_sums_and_the_likelihood_equal_their_definitions(
    n, has_entries, seed, steps, boundary, is_stratified
):
    (entry, time, event), strata, score = cohort(seed, n, steps)
    entry, strata = entry if has_entries else np.full(n, -np.inf), strata if is_stratified else None
    sets = risk_sets(entry if has_entries else None, time, event, boundary=boundary, strata=strata)
    shares, values = parts.at_risk(entry, time, event, boundary, strata)[0], np.c_[score, time]
    np.testing.assert_allclose(sets.sums(values), shares @ values, atol=1e-12)
    np.testing.assert_allclose(sets.while_at_risk(values), shares.T @ values, atol=1e-12)
    for ties in ("efron", "breslow"):
        expected = parts.cox_loglik(entry, time, event, score, ties, boundary, strata)
        assert float(sets.cox_loglik(score, ties=ties)) == pytest.approx(expected, abs=1e-6)


@pytest.mark.usefixtures("x64")
@given(seed=SEEDS, steps=STEPS)
def test_weights_repeat_rows_and_a_mask_leaves_them_out(seed, steps):
    columns, _, score = cohort(seed, 23, steps)
    counts, score = np.arange(23) % 4, np.where(np.arange(23) == 5, np.nan, score)
    rows = np.repeat(np.arange(23), counts * (np.arange(23) != 5))
    found = cox_loglik(*columns, score, boundary="open", case_weights=counts, mask=score == score)
    expected = parts.cox_loglik(*(x[rows] for x in (*columns, score)), "efron", "open")
    assert float(found) == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize(("ties", "expected"), [("breslow", -797.720001), ("efron", -796.783107)])
def test_channing_house_has_rs_likelihood_by_default(ties, expected, reference_data, x64):
    columns, score = channing(reference_data)
    assert float(cox_loglik(*columns, score, ties=ties)) == pytest.approx(expected, abs=1e-6)


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("resolution", [None, 0.02, 0.4])
def test_the_default_rule_is_that_of_the_fit_whether_traced_or_not(resolution):
    columns = drawn(simulate.cohort, 0, 2000, design="prevalent", resolution=resolution)
    covariate = np.random.default_rng(0).standard_normal(2000)
    fit = js.fit_cox(*columns, covariates=covariate)
    (coefficient,) = fit.coef.values()
    for function in cox_loglik, jax.jit(cox_loglik):
        assert float(function(*columns, coefficient * covariate)) == pytest.approx(
            fit.loglik, 1e-10
        )


@pytest.mark.parametrize("span", [1, 27, 250])
def test_float32_keeps_its_digits_where_entered_less_exited_would_cancel(span):
    """The follow-ups are short, and the log hazard falls steadily with entry."""
    rng = np.random.default_rng(0)
    entry = rng.random(300)
    columns = entry, entry + 0.02 * rng.random(300), rng.random(300) < 0.7
    score = (rng.standard_normal(300) - span * entry).astype(np.float32)
    value, slope = jax.jit(jax.value_and_grad(RiskSets.cox_loglik, 1))(risk_sets(*columns), score)
    assert value.dtype == slope.dtype == np.float32
    shares, fails = parts.at_risk(*columns, "closed")
    weights = shares * np.exp(score.astype(float))[None]
    expected = parts.cox_loglik(*columns, score.astype(float), "efron", "closed")
    assert float(value) == pytest.approx(expected, rel=2e-7)
    np.testing.assert_allclose(slope, fails - (fails / weights.sum(axis=1)) @ weights, atol=1e-6)


def test_a_batch_and_a_hessian_in_32_bits_give_the_fits_own_information():
    columns, strata, _ = cohort(0, 200, 4)
    covariates = np.random.default_rng(1).standard_normal((200, 2))
    fit = js.fit_cox(*columns, covariates=covariates, strata=strata, boundary="open")
    sets, best = (
        risk_sets(*columns, strata=strata, boundary="open"),
        jnp.array([*fit.coef.values()]),
    )

    def loglik(beta):
        return sets.cox_loglik(jnp.asarray(covariates) @ beta)

    hessians = jax.jit(jax.vmap(jax.hessian(loglik)))(jnp.stack([best, 0 * best]))
    np.testing.assert_allclose(np.linalg.inv(-hessians[0]), fit.covariance, rtol=1e-5)
    np.testing.assert_allclose(jax.grad(loglik)(best), 0, atol=1e-4)
    assert float(jax.jvp(loglik, (0 * best,), (best,))[1]) > 0


def test_samples_stack_for_vmap_and_export_for_cuda():
    samples = [cohort(seed, 23) for seed in range(2)]
    stacked = jax.tree.map(lambda *x: jnp.stack(x), *(risk_sets(*x[0]) for x in samples))
    scores = jnp.asarray(np.stack([x[2] for x in samples]))
    each = jax.jit(jax.vmap(jax.value_and_grad(RiskSets.cox_loglik, 1)))
    expected = [parts.cox_loglik(*x[0], x[2], "efron", "closed") for x in samples]
    np.testing.assert_allclose(each(stacked, scores)[0], expected, rtol=1e-6)
    assert (
        "callback" not in jax.export.export(each, platforms=["cuda"])(stacked, scores).mlir_module()
    )


@pytest.mark.parametrize("bad", [np.nan, np.inf, 1e4])
def test_a_hazard_beyond_a_floats_range_has_no_value_and_no_slope(bad):
    columns, _, score = cohort(0, 23)
    found = jax.value_and_grad(risk_sets(*columns).cox_loglik)(jnp.asarray(score).at[3].set(bad))
    assert np.isnan([found[0], *found[1]]).all()


(X, Z, D), _, SCORE = cohort(0, 23)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: risk_sets(Z, X, D), r"after time, in rows 0, 1"),
        (lambda: risk_sets(X, np.where(X[4] == X, np.nan, Z), D), "time is missing .* row 4"),
        (lambda: risk_sets(X, Z, 2 * D), "event is neither 0 nor 1"),
        (lambda: risk_sets(X, Z[1:], D), "one row per subject"),
        (lambda: risk_sets(X, Z, D, strata=X), "integer codes"),
        (lambda: risk_sets(X, Z.astype(np.float32), D), "time is float32"),
        (lambda: jax.jit(cox_loglik)(X, Z, D, SCORE), "outside jit"),
        (lambda: cox_loglik(X, Z, D, SCORE[:, None]), r"log_risk has shape \(23, 1\)"),
        (lambda: cox_loglik(X, Z, D, SCORE, ties="exact"), "not an option"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(js.InputError, match=message):
        call()


@pytest.mark.usefixtures("x64")
def test_traced_data_are_flagged_where_known_ones_are_refused():
    rng = np.random.default_rng(0)
    entry = 1.0 * rng.integers(0, 10, 2000)
    discrete = entry, entry + rng.geometric(0.3, 2000) - 1
    with pytest.raises(js.DoubtError, match="boundary='closed' if time is discrete"):
        risk_sets(*discrete)
    assert not jax.jit(risk_sets)(*discrete).ok
    assert jax.jit(partial(risk_sets, boundary="closed"))(*discrete).ok
    assert np.isnan(jax.jit(cox_loglik)(Z, X, D, SCORE))


@pytest.mark.parametrize("steps", [None, 50])
def test_a_large_sample_has_the_fits_likelihood_with_or_without_ties(steps):
    columns, _, score = cohort(0, 5000, steps)
    fit = js.fit_cox(*columns, covariates=score, boundary="open")
    found = cox_loglik(*columns, score * next(iter(fit.coef.values())), boundary="open")
    assert float(found) == pytest.approx(fit.loglik, rel=2e-7)
