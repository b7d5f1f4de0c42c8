from functools import partial

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib import pyplot
from statsmodels.duration.hazard_regression import PHReg

from jaxsurv import BoundaryWarning, DegenerateWarning, InputError, entry_score_test, functional
from jaxsurv.datasets import load_channing
from tests.references import cox
from tests.samples import assert_same_json, jitted, padded, small_truncated, truncated

pytestmark = pytest.mark.filterwarnings("ignore::jaxsurv.BoundaryWarning")
COLUMNS, CHANNING = ("entry", "time", "event"), load_channing()


def confounded(seed, n, grid=None, effect=0.7):
    """A covariate drives both entry and survival; a second, of 0 and 1, only survival."""
    rng = np.random.default_rng(seed)
    w = np.column_stack([rng.standard_normal(n), rng.random(n) < 0.4])
    x = 2 * rng.random(n) + 0.5 * w[:, 0]
    life, lasted = rng.exponential(np.exp(-w @ [effect, -0.5])), rng.uniform(0.5, 2, n)
    z = x + np.minimum(life, lasted)
    x, z = np.floor(np.array([x, z]) * grid) if grid else (x, z)
    return x, z, life < lasted, w


@pytest.mark.parametrize(
    ("options", "beta", "model", "robust"),
    [
        (dict(basis="linear", boundary="open"), 0.3162578, 2.742664, 2.946079),
        (dict(basis="linear", boundary="open", ties="breslow"), 0.3157888, 2.748275, 2.980505),
        (dict(basis="linear", boundary="closed"), 0.3150927, 3.213514, 3.482593),
        (dict(df=1, boundary="open"), 0.3162578, 2.384598, 2.489662),
        (dict(boundary="open"), 0.3162578, 3.171649, 3.295886),
        (dict(boundary="closed"), 0.3150927, 3.467694, 3.616708),
    ],
)
def test_channing_house_as_in_r(options, beta, model, robust):
    """From coxph in R's survival 3.5-3."""
    for variance, expected in ("model", model), ("robust", robust):
        found = entry_score_test(
            *COLUMNS, covariates="sex", variance=variance, data=CHANNING, **options
        )
        assert found.chi_square == pytest.approx(expected, abs=6e-7)
        assert found.hazard_ratios["sex = male"].log_ratio == pytest.approx(beta, abs=6e-8)


@pytest.mark.parametrize(
    ("rows", "boundary", "expected"),
    [
        ("sex == 'male'", "closed", 5.343417),
        ("sex == 'male'", "open", 5.107947),
        ("entry > 0", "open", 2.654788),
    ],
)
def test_without_covariates_it_is_the_exact_score_test(rows, boundary, expected):
    found = entry_score_test(*COLUMNS, data=CHANNING.query(rows), boundary=boundary)
    assert (found.chi_square, found.df) == (pytest.approx(expected, abs=6e-7), 3)


@pytest.mark.filterwarnings("ignore::jaxsurv.DegenerateWarning")
@given(
    small_truncated(),
    st.sampled_from(["closed", "open", "rounded"]),
    st.sampled_from(["exact", "efron"]),
)
def test_tiny_samples_equal_the_reference(sample, boundary, ties):
    found = entry_score_test(*sample, boundary=boundary, ties=ties)
    kept = sample[0][(sample[0] < sample[1]) | (boundary == "closed")]
    expected = (
        cox.entry_score(*sample, boundary=boundary, ties=ties)["model"] if np.ptp(kept) else 0
    )
    assert (0 if found.reason else found.chi_square) == pytest.approx(expected, rel=1e-8, abs=1e-8)


@pytest.mark.filterwarnings("ignore:There are only")
@given(
    seed=st.integers(0, 999),
    grid=st.sampled_from([None, 2, 20]),
    boundary=st.sampled_from(["closed", "open", "rounded"]),
    ties=st.sampled_from(["efron", "breslow"]),
    grouped=st.booleans(),
)
def test_covariates_strata_and_clusters_equal_the_reference(seed, grid, boundary, ties, grouped):
    *sample, w = confounded(seed, 90, grid)
    options = dict(boundary=boundary, ties=ties)
    groups = dict(strata=np.arange(90) % 2, cluster=np.arange(90) // 5) if grouped else {}
    expected = cox.entry_score(*sample, w, **options, **groups)
    for variance in ["robust"] if grouped else ["model", "robust"]:
        found = entry_score_test(*sample, covariates=w, variance=variance, **options, **groups)
        ratios = found.hazard_ratios.values()
        assert found.chi_square == pytest.approx(expected[variance], rel=1e-8)
        assert [x.log_ratio for x in ratios] == pytest.approx(expected["beta"], rel=1e-8)
        assert [x.stderr for x in ratios] == pytest.approx(expected[f"{variance} errors"], rel=1e-8)


def test_an_event_on_entry_does_not_end_a_stratums_follow_up():
    *sample, w = confounded(48, 90, 20)
    options = dict(strata=np.arange(90) % 2, boundary="rounded")
    found = entry_score_test(*sample, covariates=w, **options)
    assert found.chi_square == pytest.approx(cox.entry_score(*sample, w, **options)["model"])


@pytest.mark.parametrize("span", [20, 40, 60])
@pytest.mark.parametrize("sign", [1, -1])
def test_a_wide_linear_predictor_loses_no_digits(span, sign, x64):
    rng = np.random.default_rng(span)
    x = rng.uniform(0, 100, 600)
    w = sign * x / 100 * span + rng.standard_normal(600)
    # The baseline makes up for the trend, so that risk sets overlap at every scale.
    life = rng.exponential(np.exp(sign * x / 100 * span - w))
    sample = x, x + np.minimum(life, 2), life < 2
    expected = cox.entry_score(*sample, w)
    assert np.ptp(w * expected["beta"]) > 0.75 * span
    found = entry_score_test(*sample, covariates=w, variance="robust")
    twin = jitted(functional.entry_score, variance="robust")(*sample, covariates=w)
    assert [found.chi_square, twin.chi_square] == pytest.approx([expected["robust"]] * 2, rel=1e-8)


@pytest.mark.heavy
def test_a_large_sample_equals_statsmodels():
    x, z, d, w = confounded(0, 8300)
    found = entry_score_test(x, z, d, covariates=w, basis="linear", boundary="open")
    beta = [ratio.log_ratio for ratio in found.hazard_ratios.values()]
    theirs = PHReg(z + 9, np.column_stack([w, x]), d, entry=x + 9)
    score, information = theirs.score([*beta, 0.0]), -theirs.hessian(np.array([*beta, 0.0]))
    assert score[:2] == pytest.approx([0, 0], abs=1e-6)
    assert found.chi_square == pytest.approx(score @ np.linalg.solve(information, score), rel=1e-7)


def test_counts_and_the_order_of_rows_change_nothing():
    x, z, d, w = confounded(1, 60, 5)
    counts = np.arange(60) % 4
    rows = np.random.default_rng(0).permutation(np.arange(60).repeat(counts))
    options = dict(variance="robust", boundary="rounded")
    counted = entry_score_test(x, z, d, covariates=w, case_weights=counts, **options)
    repeated = entry_score_test(x[rows], z[rows], d[rows], covariates=w[rows], **options)
    assert_same_json(counted.to_dict(), repeated.to_dict())


@pytest.mark.slow
def test_the_twin_equals_the_everyday_call_and_has_its_derivatives(x64):
    x, z, d, w = confounded(2, 70, 10)
    groups = dict(strata=np.arange(70) % 2, cluster=np.arange(70) // 2)
    expected = entry_score_test(x, z, d, covariates=w, boundary="rounded", **groups)
    (x, z, d, w), mask = padded(x, z, d, w, size=72)
    groups = {name: np.append(codes, [0, 0]) for name, codes in groups.items()}

    @jax.jit
    @partial(jax.value_and_grad, has_aux=True)
    def chi_square(inputs):
        options = dict(boundary="rounded", n_strata=2, mask=mask, **groups)
        found = functional.entry_score(
            x, z, d, covariates=inputs[:, :2], case_weights=inputs[:, 2], **options
        )
        return found.chi_square, found

    inputs = np.column_stack([w, np.ones(72)])
    (_, twin), slope = jax.device_get(chi_square(inputs))
    assert (twin.chi_square, twin.pvalue) == pytest.approx((expected.chi_square, expected.pvalue))
    assert twin.stderr.tolist() == pytest.approx(
        [r.stderr for r in expected.hazard_ratios.values()]
    )
    step = 1e-6 * np.random.default_rng(0).standard_normal(inputs.shape)
    change = chi_square(inputs + step)[0][0] - chi_square(inputs - step)[0][0]
    assert (slope * step).sum() == pytest.approx(float(change) / 2, rel=1e-5)


def test_one_term_has_a_direction():
    sample = truncated(0, 200, dependence=0.6)
    both, positive = (
        entry_score_test(*sample, df=1, alternative=x) for x in ("two-sided", "positive")
    )
    assert (both.direction, both.z**2) == ("positive", pytest.approx(both.chi_square))
    assert (both.z < 0, positive.pvalue) == (True, pytest.approx(both.pvalue / 2))


def test_the_effect_of_entry_shows_a_u():
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 2, 2000)
    life = rng.exponential(np.exp(-1.8 * (x - 1) ** 2))
    found = entry_score_test(x, x + np.minimum(life, 2), life < 2)
    effect = found.effect(0.999)
    truth = np.exp(1.8 * (effect.entry - 1) ** 2 - 0.6)
    assert ((effect.lower < truth) & (truth < effect.upper) & (effect.upper < 2 * truth)).all()
    assert found.plot().lines[-1].get_ydata() == pytest.approx(effect.ratio)
    pyplot.close("all")


X, Z, D, W = confounded(3, 120)


def test_covariates_come_in_any_form():
    frame = pd.DataFrame(dict(a=W[:, 0], b=np.where(W[:, 1], "old", "young")))
    expected = entry_score_test(X, Z, D, covariates=W).chi_square
    ordered = frame.assign(b=pd.Categorical(frame.b, ["young", "old"]))
    for options, name in (
        (dict(covariates=frame), "b = young"),
        (dict(covariates=["a", "b"], data=ordered), "b = old"),
        (dict(covariates=dict(a=1e9 + 1e6 * frame.a, b=list(frame.b))), "b = young"),
    ):
        found = entry_score_test(X, Z, D, **options)
        assert (found.chi_square, list(found.hazard_ratios)) == (
            pytest.approx(expected),
            ["a", name],
        )
    assert "hazard ratio, b = young against old" in str(found)


@pytest.mark.parametrize(
    ("extra", "options", "message"),
    [
        (np.full(120, 0.1), {}, "as constant: 'extra'"),
        (["a"] * 120, {}, "as constant: 'extra'"),
        (W @ [2, 3], {}, "determined by.*'extra'"),
        (np.arange(120) % 2, {"strata": np.arange(120) % 2}, "constant within the strata: 'extra'"),
    ],
)
def test_a_redundant_covariate_is_named_and_left_out(extra, options, message):
    with pytest.warns(DegenerateWarning, match=message):
        found = entry_score_test(
            X, Z, D, covariates=dict(a=W[:, 0], b=W[:, 1], extra=extra), **options
        )
    assert found.chi_square == pytest.approx(
        entry_score_test(X, Z, D, covariates=W, **options).chi_square
    )
    assert list(found.hazard_ratios) == ["a", "b"]


def test_a_category_without_events_is_named_and_the_test_stands():
    rare = ~D & (np.arange(120) < 40)
    expected = entry_score_test(
        X[~rare], Z[~rare], D[~rare], covariates=W[~rare, 0], basis="linear"
    )
    for site, message in (
        (np.where(rare, "A", "B"), "no events in 'site = A'"),
        (rare, "'site' is 0"),
    ):
        with pytest.warns(DegenerateWarning, match=message):
            found = entry_score_test(X, Z, D, covariates=dict(a=W[:, 0], site=site), basis="linear")
        assert found.chi_square == pytest.approx(expected.chi_square, rel=1e-6)
        ratio = list(found.hazard_ratios.values())[1]
        assert (ratio.ratio, ratio.confidence_interval()) == (0, (0, np.inf))


@pytest.mark.parametrize(
    ("options", "message", "is_defined"),
    [
        (
            dict(covariates=np.column_stack([W[:, 0], W[:, 0] + X]), basis="linear"),
            "determine the age",
            False,
        ),
        (dict(covariates=cox.legendre_terms(X, 1)), "2 degrees of freedom and not 3", True),
        (dict(covariates=-Z), "does not converge", False),
        (dict(cluster=np.arange(120) % 3), r"too few clusters \(3\)", False),
        (dict(cluster=np.arange(120) % 12), "only 12 clusters", True),
    ],
)
def test_what_weakens_or_prevents_the_test_is_named(options, message, is_defined):
    with pytest.warns(DegenerateWarning, match=message):
        assert np.isfinite(entry_score_test(X, Z, D, **options).pvalue) == is_defined


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (
            dict(covariates={"age": np.where(np.arange(120) == 7, np.nan, 1)}),
            "'age' is missing.*row 7 ",
        ),
        (dict(covariates={"age": [*map(str, range(119)), "n/a"]}), "holds numbers, but for 'n/a'"),
        (dict(covariates=W[:9]), "lengths differ"),
        (dict(covariates=W, n_resamples=9), "not exchangeable"),
        (dict(covariates=W, ties="exact"), "without covariates"),
        (dict(cluster=X, variance="model"), "ignore cluster"),
        (dict(alternative="positive"), "df=1"),
        (dict(df=0), "df=0"),
        (dict(seed=1), "n_resamples"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(InputError, match=message):
        entry_score_test(X, Z, D, **options)


@pytest.mark.filterwarnings("error::jaxsurv.BoundaryWarning")
def test_rounded_times_mislead_the_other_rules_with_a_warning():
    x, z, d, w = confounded(0, 4000, 2)
    with pytest.warns(BoundaryWarning, match="rounded rule would move"):
        assert entry_score_test(x, z, d, covariates=w, boundary="closed").pvalue < 0.01
    assert entry_score_test(x, z, d, covariates=w, boundary="rounded").pvalue > 0.05


@pytest.mark.simulation
@pytest.mark.heavy
def test_a_confounder_fools_only_the_unadjusted_test():
    samples = [confounded(seed, 200) for seed in range(500)]
    adjusted = np.mean([entry_score_test(*x, covariates=w).pvalue < 0.05 for *x, w in samples])
    plain = np.mean([entry_score_test(*x[:3]).pvalue < 0.05 for x in samples[:100]])
    assert 0.03 < adjusted < 0.08
    assert plain > 0.3
