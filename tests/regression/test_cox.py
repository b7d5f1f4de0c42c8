"""``fit_cox`` and its twin beside the literal reference, and on data that cannot be fitted."""

import json
import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import jaxsurv
from jaxsurv import InputError, fit_cox, functional
from jaxsurv._core import host, loops
from tests.references import regression as reference
from tests.samples import small_truncated, split

pytestmark = pytest.mark.filterwarnings("ignore::jaxsurv.JaxsurvWarning")
COLUMNS = "entry", "time", "event"


def study(seed=0, n=200, grid=None):
    """Entry and the hazard both depend on the covariates, and not otherwise on each other."""
    rng = np.random.default_rng(seed)
    dose, arm = rng.standard_normal(n), rng.choice(["a", "b", "c"], n)
    entry = rng.uniform(0, 1, n) * np.exp(0.3 * dose)
    life, lasted = rng.exponential(np.exp(-0.5 * dose - 0.4 * (arm == "b"))), rng.uniform(1, 3, n)
    times = np.array([entry, entry + np.minimum(life, lasted)])
    entry, time = np.floor(times * grid) / grid if grid else times
    others = dict(
        site=rng.integers(0, 2, n), family=rng.integers(0, 40, n), weight=rng.uniform(1, 3, n)
    )
    return pd.DataFrame(
        dict(entry=entry, time=time, event=life < lasted, dose=dose, arm=arm, **others)
    )


ROWS = study(grid=20)


def fitted(rows=ROWS, covariates=("dose", "arm"), **options):
    return fit_cox(
        *COLUMNS, covariates=list(covariates), data=rows, **{"boundary": "open"} | options
    )


def codes(result):
    return [found.code for found in result.findings]


@settings(max_examples=40)
@given(
    small_truncated(max_size=24),
    st.sampled_from(["closed", "open"]),
    st.sampled_from(["efron", "breslow"]),
    st.sampled_from(["model", "robust", "weighted", "clustered"]),
    st.integers(0, 99),
)
def test_tiny_samples_equal_the_reference(sample, boundary, ties, kind, seed):
    (x, z, d), rng = sample, np.random.default_rng(seed)
    n, start = len(x), z[d & (x < z)].min() + seed % 2
    w, offset, strata = rng.standard_normal((n, 2)), rng.random(n), rng.random(n) < 0.15
    m = rng.uniform(1, 4, n) if kind in ("weighted", "clustered") else np.ones(n)
    cluster = rng.integers(0, 6, n) if kind == "clustered" else None
    options = dict(boundary=boundary, ties=ties, offset=offset, strata=strata, cluster=cluster)
    options |= {"variance": kind} if kind in ("model", "robust") else {"sampling_weights": m}
    fit = fit_cox(x, z, d, covariates=w, **options)
    assume(np.max([*fit.stderr.values()]) < 5 and (d & ~strata & (z >= start) & (x < z)).any())

    model = reference.Cox(x, z, d, w, boundary, ties, strata, offset)
    beta, profile, times = model.coefficients(m), np.array([0.3, -0.2]), np.arange(-2, z.max() + 1)
    curve = fit.survival(dict(x0=0.3, x1=-0.2, offset=0, strata=False), start)
    times, horizon = times[times <= curve.end], curve.end + (curve.end == curve.conditional_on)

    def estimates(m, beta):
        survival = np.exp(-model.hazard(beta, m, profile, False, start, times)[0])
        return np.concatenate([beta, survival, [times[0] + survival[:-1].sum()]])

    if kind == "model":
        covariance = np.linalg.inv(model.sums(beta, m)[1])
        slopes = np.array([estimates(m, beta + 1e-30j * x).imag / 1e-30 for x in np.eye(2)])
        hazard, variance = model.hazard(beta, m, profile, False, start, times)
        later = np.cumsum(np.exp(-hazard)[-2::-1])[::-1]
        noise = [
            0,
            0,
            *(np.exp(-2 * hazard) * variance),
            np.diff(variance, prepend=0)[:-1] @ later**2,
        ]
        errors = np.sqrt(np.einsum("ik,ij,jk->k", slopes, covariance, slopes) + noise)
        if (test := fit.proportional_hazards_test()).df == 2:
            assert test.chi_square == pytest.approx(model.proportional(beta, m), rel=1e-6)
    else:
        errors = reference.jackknife_errors(
            lambda m: estimates(m, model.coefficients(m, beta)), m, cluster
        )
    found = np.array(
        [[*fit.coef.values(), *curve(times)], [*fit.stderr.values(), *curve.stderr(times)]]
    )
    expected = np.array([estimates(m, beta), errors])
    np.testing.assert_allclose(found, expected[:, :-1], rtol=1e-6, atol=1e-7)
    if horizon == curve.end:
        mean = curve.restricted_mean(horizon)
        np.testing.assert_allclose(
            [mean.estimate, mean.stderr], expected[:, -1], rtol=1e-6, atol=1e-7
        )


def summary(fit, profile=None):
    curve = fit.survival(profile or {"dose": 0.5, "arm": "b"}, start=0.3)
    test, mean = fit.proportional_hazards_test(), curve.restricted_mean(1.5)
    of_curve = [curve(1), curve.stderr(1), mean.estimate, mean.stderr]
    return [*fit.coef.values(), *fit.stderr.values(), fit.entry_test.pvalue, test.pvalue, *of_curve]


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"variance": "robust"}, {"boundary": "rounded"}])
def test_counts_row_order_and_splits_change_nothing(options):
    rows = ROWS[ROWS.entry < ROWS.time].reset_index().assign(copies=lambda x: 1 + x.index % 3)
    expected = summary(
        fitted(rows.loc[rows.index.repeat(rows.copies)].sample(frac=1, random_state=0), **options)
    )
    counted = fitted(rows, case_weights="copies", **options)
    assert summary(counted) == pytest.approx(expected, rel=1e-7)
    if "boundary" not in options:
        # An offset that changes with time alone keeps the rows apart, and does not enter the fit.
        pieces = split(rows.entry, rows.time, rows.event, 0.5).join(
            rows[["dose", "arm", "copies"]], "id"
        )
        pieces["period"] = (pieces.entry >= 1) * 1e-12
        apart = fitted(pieces, id="id", case_weights="copies", offset="period", **options)
        assert summary(apart, {"dose": 0.5, "arm": "b", "period": 0}) == pytest.approx(
            expected, rel=1e-7
        )
        assert (apart.n, apart.n_events) == (counted.n, counted.n_events)


def test_the_scale_of_sampling_weights_changes_nothing():
    each = [summary(fitted(ROWS.assign(m=ROWS.weight * k), sampling_weights="m")) for k in (1, 1e6)]
    assert each[0] == pytest.approx(each[1], rel=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{"sampling_weights": "weight", "cluster": "family"}, {"variance": "robust"}]
)
def test_blocks_of_rows_equal_all_at_once(options, as_accelerator):
    rows = study(1, 10_000, grid=200)
    assert loops._is_divided(np.zeros(host.padded_size(len(rows))))
    options = options | {"offset": "late"}
    rows["late"] = -12 * rows.entry * ("cluster" not in options)  # too wide for plain running sums
    found = fitted(rows, **options).to_frame()
    with as_accelerator():
        np.testing.assert_allclose(found, fitted(rows, **options).to_frame(), rtol=1e-8)


@pytest.mark.parametrize(
    ("rows", "code", "name"),
    [
        (ROWS.assign(extra=ROWS.event * 1.0), "infinite_ratio", "'extra'"),
        (
            ROWS.assign(extra=np.where(~ROWS.event & (ROWS.site == 1), "rare", "usual")),
            "infinite_ratio",
            "'extra = rare'",
        ),
        (ROWS.assign(extra=2 * ROWS.dose + 1), "covariate_left_out", "'extra'"),
        (ROWS.assign(extra=3.0), "covariate_left_out", "'extra'"),
    ],
    ids=["separation", "a level without events", "collinear", "constant"],
)
def test_a_term_without_an_estimate_is_named(rows, code, name):
    with pytest.warns(jaxsurv.DegenerateWarning, match=name):
        fit = fitted(rows, ["dose", "extra"])
    frame = fit.to_frame()
    assert codes(fit)[0] == code
    assert np.isfinite(frame.coef).tolist() == np.isfinite(frame.pvalue).tolist() == [True, False]
    json.dumps(fit.to_dict(), allow_nan=False)
    assert fit.plot().get_xscale() == "log"
    assert list(fit.proportional_hazards_test().by_covariate) == ["dose"]


def test_a_level_without_events_leaves_the_other_profiles_alone():
    rare = ~ROWS.event & (ROWS.site == 1)
    fit = fitted(ROWS.assign(kind=np.where(rare, "rare", "usual")), ["dose", "kind"])
    usual, without = (
        fit.survival({"dose": 0, "kind": "usual"}),
        fitted(ROWS[~rare], ["dose"]).survival({"dose": 0}),
    )
    assert usual.confidence_interval(1) == pytest.approx(without.confidence_interval(1), rel=1e-4)
    limit = fit.survival({"dose": 0, "kind": "rare"})
    assert codes(limit) == ["infinite_ratio"]
    with pytest.raises(InputError, match="0 or infinite"):
        limit.stderr(1)


def test_a_perfect_order_of_the_events_gives_no_interval():
    fit = fitted(study().assign(extra=lambda x: -x.time), ["extra"])
    assert {"infinite_ratio", "no_solution"} & set(codes(fit))
    assert "'extra'" in fit.findings[0].message
    assert np.isnan(fit.to_frame().pvalue).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sampling_weights": "dose"}, r"column 'dose'\) is negative or 0 in rows 1, "),
        ({"case_weights": "weight"}, r"column 'weight'\) must count subjects"),
        ({"sampling_weights": "weight", "variance": "model"}, "wrong with sampling_weights"),
        ({"ties": "exact"}, "'efron', 'breslow'"),
        ({"covariates": []}, "needs a covariate"),
        ({"id": "family"}, "rows that overlap"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(InputError, match=message):
        fitted(**options)


@pytest.mark.parametrize(
    ("profile", "message"),
    [
        ({"dose": 0, "arm": "z", "site": 0}, "'z' for 'arm'.* 'a', 'b', 'c'"),
        ({"dose": 0, "arm": "a", "site": 7}, "7 for 'site'"),
        ({"dose": 0, "arm": "a"}, "lacks 'site'"),
        ({"dose": 0, "arm": "a", "site": 0, "age": 1}, "names 'age'"),
        ({"dose": "high", "arm": "a", "site": 0}, "'high' for 'dose'"),
        ([0, "a", 0], "must be a dict"),
    ],
)
def test_bad_profiles(profile, message):
    with pytest.raises(InputError, match=message):
        fitted(strata="site").survival(profile)


def test_other_doubts():
    assert codes(fitted()) == []
    assert codes(fitted().survival({"dose": 9, "arm": "a"}, 0.3)) == ["outside_range"]
    assert "few_events" in codes(fitted(ROWS[:14]))
    assert "uneven_weights" in codes(fitted(ROWS.assign(m=ROWS.weight**9), sampling_weights="m"))
    assert "few_clusters" in codes(fitted(ROWS.assign(c=ROWS.family % 9), cluster="c"))
    two = fitted(cluster="site")
    assert codes(two) == ["no_variance"]
    assert np.isnan(two.to_frame().stderr).all()
    with pytest.raises(InputError, match="too few clusters"):
        two.survival({"dose": 0, "arm": "a"})


def test_matched_pairs_no_entries_and_pickling():
    pairs = fit_cox(None, "time", "event", covariates="dose", strata=ROWS.index // 2, data=ROWS)
    assert (pairs.n_strata, pairs.entry_test) == (100, None)
    assert summary(pickle.loads(pickle.dumps(fitted()))) == summary(fitted())
    with pytest.raises(KeyError, match="'arm = b'"):
        fitted().coef["arm"]


def test_the_entry_test_is_the_fits_own_and_rounding_alone_does_not_trip_it():
    test = jaxsurv.entry_score_test(
        *COLUMNS, covariates=["dose", "arm"], data=ROWS, boundary="open"
    )
    assert fitted().entry_test.to_dict() == test.to_dict()
    rounded = fitted(study(2, 8000, grid=4), boundary="closed")
    assert rounded.entry_test.pvalue < 1e-6
    assert "entry_related" not in codes(rounded)
    rows = study(3, 2000)
    assert codes(fitted(rows, ["arm"])) == ["entry_related"]
    assert codes(fitted(rows)) == []


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
def test_the_twin_equals_the_everyday_call_and_has_its_derivatives():
    rows = ROWS[:60]
    sample, w = [rows[x].to_numpy() for x in COLUMNS], np.column_stack([rows.dose, rows.arm == "b"])
    more = {
        name: rows[x].to_numpy()
        for name, x in dict(strata="site", cluster="family", sampling_weights="weight").items()
    } | {"boundary": "closed"}

    def numbers(w, counts):
        options = dict(profile=np.array([0.5, 1]), stratum=1, start=0.3, test_proportional=True)
        found = functional.cox(
            *sample, covariates=w, case_weights=counts, n_strata=2, **more, **options
        )
        at = jax.numpy.searchsorted(found.curve.times, 1.0, "right") - 1
        tests = found.entry_test.pvalue, found.proportional_hazards.pvalue
        return jax.numpy.array(
            [*found.coef, *found.stderr, *tests, found.curve.survival[at], found.curve.stderr[at]]
        )

    counts, rng = 1.0 + np.arange(60) % 2, np.random.default_rng(0)
    fit = fit_cox(*sample, covariates=w, case_weights=counts, **more)
    change = rng.standard_normal(w.shape), rng.standard_normal(60)
    along = jax.jit(
        lambda k: jax.jvp(
            lambda k: numbers(w + k * change[0], counts + k * change[1]), (k,), (1.0,)
        )
    )
    values, slopes = along(0.0)
    assert values.tolist() == pytest.approx(
        summary(fit, dict(x0=0.5, x1=1, strata=1))[:-2], rel=1e-7
    )
    np.testing.assert_allclose(
        slopes, (along(1e-5)[0] - along(-1e-5)[0]) / 2e-5, rtol=1e-4, atol=1e-7
    )


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
def test_a_batch_of_twins_takes_the_cheap_pass_only_when_it_is_right():
    def coefficient(x, z, d, w, offset):
        return functional.cox(x, z, d, covariates=w, offset=offset, boundary="closed").coef[0]

    both = jax.jit(jax.vmap(jax.value_and_grad(coefficient, 3)))
    for grid, span in (None, 0), (10, 0), (None, 18), (None, 40):
        batch = [
            study(0, 80).assign(late=0.0),
            study(1, 80, grid).assign(late=lambda x, k=span: -k * x.entry / x.entry.max()),
        ]
        values, slopes = both(
            *(np.stack([x[name] for x in batch]) for name in (*COLUMNS, "dose", "late"))
        )
        expected = [
            fitted(x, ["dose"], offset="late", boundary="closed").coef["dose"] for x in batch
        ]
        assert values.tolist() == pytest.approx(expected, rel=1e-8)
        # Doubling a covariate halves its coefficient. At a wide span, rounding loses the slope.
        along = [-x.dose.to_numpy() @ slope for x, slope in zip(batch, slopes, strict=True)]
        expected[1] = np.nan if span == 40 else expected[1]
        assert along == pytest.approx(expected, rel=1e-5, nan_ok=True)
