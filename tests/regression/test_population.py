"""``population_survival`` beside the literal reference, and beside populations that are known."""

import json
import pickle

import jax
import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

import jaxsurv
from jaxsurv import InputError, functional, population_survival, simulate
from jaxsurv._data.cohort import Cohort
from jaxsurv._inputs.covariates import NO_COVARIATES
from jaxsurv._inputs.missing import Handling
from jaxsurv._regression.calls.model import HostModel
from jaxsurv._regression.calls.population_groups import Group
from jaxsurv._regression.cox.score import ModelOptions
from jaxsurv.datasets import load_channing
from tests.references import entry_bias
from tests.references.regression import Cox, jackknife_errors
from tests.regression.test_cox import COLUMNS, codes, study
from tests.samples import cohort, small_truncated, split

pytestmark = pytest.mark.filterwarnings("ignore::jaxsurv.JaxsurvWarning")
ROWS, TIMES = study(grid=20), np.array([0.5, 1.0, 2.0])


def estimates(found, times=TIMES):
    curve = found.survival
    return np.array([[found.c, *curve(times)], [found.c_stderr, *curve.stderr(times)]])


def fitted(rows=ROWS, **options):
    return population_survival(
        *COLUMNS, data=rows, **{"covariates": "dose", "boundary": "closed"} | options
    )


@given(
    small_truncated(max_size=24),
    st.sampled_from(["closed", "open"]),
    st.sampled_from(["efron", "breslow"]),
    st.sampled_from([0, 0.5, 1, 2]),
    st.booleans(),
    st.integers(0, 99),
)
def test_tiny_samples_equal_the_reference(sample, boundary, ties, before_entry, is_sampled, seed):
    (x, z, d), rng = sample, np.random.default_rng(seed)
    n = len(x)
    w, m = rng.standard_normal((n, 1)), rng.uniform(1, 4, n) if is_sampled else np.ones(n)
    cluster = rng.integers(0, 8, n) if is_sampled else None
    options = dict(sampling_weights=m, cluster=cluster) if is_sampled else {}
    options["accept"] = "thin_start"
    found = population_survival(
        x, z, d, covariates=w, before_entry=before_entry, boundary=boundary, ties=ties, **options
    )
    assume(not found.reason and "infinite_ratio" not in codes(found))
    assume(all(abs(x.log_ratio) < 2 for x in found.hazard_ratios.values()) and found.c > 1e-6)
    assume("covariate_left_out" not in codes(found))

    model = Cox(x, z, d, w, boundary, ties, np.zeros(n), 0)
    beta, times = model.coefficients(m), np.unique([-3, *z[z <= found.survival.end]])

    def expected(m):
        return entry_bias.population(model, model.coefficients(m, beta), m, before_entry, times)

    np.testing.assert_allclose(
        estimates(found, times),
        [expected(m), jackknife_errors(expected, m, cluster)],
        rtol=1e-6,
        atol=1e-7,
    )


def test_channing_house():
    """From the formulas, with errors by finite differences."""
    found = fitted(load_channing(), covariates="sex", start=816)
    expected = [[0.758225, 0.851702, 0.582644, 0.205555], [0.034459, 0.037968, 0.036879, 0.030515]]
    np.testing.assert_allclose(estimates(found, [900, 1000, 1100]), expected, atol=6e-7)
    half = estimates(found.with_before_entry(0.5), [900, 1000, 1100])[0]
    np.testing.assert_allclose(half, [0.880460, 0.905459, 0.656883, 0.238171], atol=6e-7)


@pytest.mark.parametrize("is_truncated", [True, False])
def test_without_covariates_it_is_nelson_and_aalens_curve(is_truncated):
    x, z, d = (ROWS[name].to_numpy() for name in COLUMNS)
    x = x * is_truncated
    hazard = sum((z[i] <= TIMES) / ((x <= z[i]) & (z >= z[i])).sum() for i in np.flatnonzero(d))
    found = population_survival(x, z, d, boundary="closed")
    np.testing.assert_allclose(found.survival(TIMES), np.exp(-hazard), rtol=1e-9)
    assert (found.c == 1, found.entry_test is None) == (not is_truncated, not is_truncated)


def test_another_ratio_needs_no_fit_and_survives_a_pickle(monkeypatch):
    expected, found = estimates(fitted(before_entry=2)), pickle.loads(pickle.dumps(fitted()))
    monkeypatch.setattr("jaxsurv._regression.cox.fit.maximise", None)
    np.testing.assert_allclose(estimates(found.with_before_entry(2)), expected, rtol=1e-12)
    assert json.loads(json.dumps(found.to_dict()))["median"] == found.survival.median
    assert "No data can decide" in " ".join(repr(found).split())


def test_counts_order_and_split_rows_change_nothing(as_accelerator):
    counts = 1 + np.arange(len(ROWS)) % 3
    repeated = ROWS.loc[ROWS.index.repeat(counts)].sample(frac=1, random_state=0)
    np.testing.assert_allclose(estimates(fitted(case_weights=counts)), estimates(fitted(repeated)))
    rows = ROWS[ROWS.entry < ROWS.time].reset_index()
    pieces = split(*(rows[name] for name in COLUMNS))
    pieces["dose"] = rows.dose[pieces.id].to_numpy()
    expected = estimates(fitted(rows))
    np.testing.assert_allclose(estimates(fitted(pieces, id="id")), expected)
    with as_accelerator():
        np.testing.assert_allclose(estimates(fitted(rows)), expected)
    with pytest.raises(InputError, match="hold for life, but 'dose' changes"):
        fitted(pieces.assign(dose=pieces.entry), id="id")


@pytest.mark.parametrize("before_entry", [-1, np.inf, np.nan, "half", [0.5, 2], True])
def test_the_ratio_must_be_one_number(before_entry):
    with pytest.raises(InputError, match=r"before_entry=.* must be one number"):
        fitted(before_entry=before_entry)


@pytest.mark.usefixtures("x64")
def test_the_twin_agrees_and_has_the_slope_in_the_ratio():
    columns, found = [ROWS[name].to_numpy() for name in COLUMNS], fitted(before_entry=0.5)

    def twin(ratio):
        given = dict(t=TIMES, covariates=ROWS.dose.to_numpy(), before_entry=ratio)
        return functional.population_survival(*columns, boundary="closed", **given)[:4]

    (survival, stderr, c, c_stderr), slopes = jax.jit(lambda x: jax.jvp(twin, (x,), (1.0,)))(0.5)
    np.testing.assert_allclose([[c, *survival], [c_stderr, *stderr]], estimates(found), rtol=1e-7)
    above, below = (found.with_before_entry(0.5 + x).survival(TIMES) for x in (1e-3, -1e-3))
    np.testing.assert_allclose(slopes[0], (above - below) / 2e-3, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.heavy
def test_known_populations_are_recovered_where_the_product_limit_curve_fails():
    def covers(curve, design):
        lower, upper = curve.median_interval(0.99)
        return lower < simulate.cohort_truth(design).median < upper

    *sample, severe = cohort(0, 20_000, "covariate")
    found = population_survival(*sample, covariates=severe)
    assert covers(found.survival, "covariate")
    assert found.c == pytest.approx(simulate.cohort_truth("covariate").c, abs=3 * found.c_stderr)
    assert codes(found) == []
    assert not covers(jaxsurv.lynden_bell(*sample).survival, "covariate")

    found = population_survival(*cohort(0, 20_000, "jump"))
    assert codes(found) == []
    assert not covers(found.survival, "jump")
    assert covers(found.with_before_entry(0.5).survival, "jump")
    assert codes(population_survival(*cohort(0, 20_000, "trend"))) == ["entry_related"]


@pytest.mark.simulation
@pytest.mark.heavy
def test_the_interval_allows_for_early_deaths_that_nobody_was_there_to_see():
    truth, covered = simulate.cohort_truth("crossing").median, []
    for seed in range(100):
        *sample, group = cohort(seed, 8000, "crossing")
        lower, upper = population_survival(*sample, covariates=group).survival.median_interval()
        covered.append(lower <= truth <= upper)
    assert np.mean(covered) >= 0.9


def test_the_first_event_is_spread_over_the_time_at_risk_before_it():
    # One is at risk for 2, two for 1, and three for 1; the first event is among those three.
    rows = Cohort.check([0, 2, 3, 5], [4, 6, 7, 8], None, None, Handling("raise"))
    sample = HostModel(
        rows, NO_COVARIATES, ModelOptions(0, "rank", "efron", True), "closed", "", None
    )
    assert Group(sample).early_variance == pytest.approx((2 + 1 / 2 + 1 / 3) / 7 - 1 / 9)


def test_a_late_entrant_who_carries_the_estimate_is_named():
    rows = ROWS.copy()
    rows.loc[7, ["entry", "time", "dose"]] = [2.5, 2.55, 2.0]
    assert "uneven_weights" in codes(fitted(rows))
    early = ROWS.assign(event=ROWS.event & (ROWS.time > 1))
    assert "censored_before_start" in codes(fitted(early, start=1))
