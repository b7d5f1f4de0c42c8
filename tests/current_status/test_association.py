"""The copula fit, and the test with bands or covariates."""

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxsurv
from benchmarks.association_calibration import onsets
from jaxsurv import current_status_test, fit_current_status_copula, functional, reports, simulate
from jaxsurv._core import host
from jaxsurv._current_status.refits import isotonic_fits
from tests.references import association as reference
from tests.references import current_status
from tests.samples import drawn, padded, small_panels

pytestmark = pytest.mark.filterwarnings("ignore::jaxsurv.JaxsurvWarning")
FAMILIES, DECADES = ["clayton", "frank", "gumbel"], np.arange(0, 61, 10)


def codes(result):
    return [x.code for x in result.findings]


def confounded(n, seed=0):
    rng = np.random.default_rng(seed)
    w = np.column_stack([rng.standard_normal(n), rng.random(n) < 0.5])
    return *onsets(rng, n, np.exp(w @ [0.5, 0.7])), w


@pytest.mark.parametrize(
    ("name", "taus"),
    [
        ("vzv_b19_belgium.csv", [0.066229, 0.161600, 0.169852]),
        ("rubella_mumps_uk.csv", [0.068751, 0.128521, 0.141914]),
    ],
)
def test_serosurveys(reference_data, name, taus):
    sera = dict(data=reference_data(name), copula=FAMILIES)
    fits = fit_current_status_copula("time", ["status1", "status2"], **sera).candidates.values()
    assert [x.plain_tau for x in fits] == pytest.approx(taus, abs=1e-6)
    assert all(0 < x.plain_tau - x.tau < x.tau_stderr for x in fits)


@given(small_panels(common=False), st.randoms())
def test_the_likelihood_is_the_literal_one_at_its_maximum_in_any_order(data, random):
    order = random.sample(range(len(data[0])), len(data[0]))
    options = dict(copula="frank", bias_adjust=False, bands="exact")
    fit = fit_current_status_copula(*(x[order] for x in data), **options)
    if not fit.converged:
        assert fit.reason
    elif 1e-3 < abs(fit.tau) < 0.8:
        sides = reference.status_sides(current_status.survival(*data), data[1])
        around = [reference.loglik("frank", sides, np.log(fit.alpha) + x) for x in (-1e-3, 0, 1e-3)]
        assert fit.loglik == pytest.approx(float(around[1]), abs=1e-7)
        assert np.argmax(around) == 1


def test_the_error_includes_the_margins():
    time, status = drawn(simulate.current_status, 1, 120, tau=0.5)
    steps = current_status.survival(np.column_stack([time] * 2), status)

    def estimate(count):
        same = steps[:, None] == steps[None]
        survival = np.einsum("ijk,j,jk->ik", same, count, ~status) / np.einsum("ijk,j", same, count)
        return reference.maximum("clayton", reference.status_sides(survival, status), count)

    fit = fit_current_status_copula(time, status, bias_adjust=False)
    expected = reference.jackknife_stderr(estimate, 120)
    assert fit.alpha_stderr / fit.alpha == pytest.approx(expected, rel=1e-3)


@pytest.mark.simulation
def test_the_correction_removes_the_bias():
    fits = [
        fit_current_status_copula(*drawn(simulate.current_status, seed, 120, tau=0.5))
        for seed in range(60)
    ]
    plain, corrected = (np.mean([getattr(x, k) for x in fits]) for k in ("plain_tau", "tau"))
    assert abs(corrected - 0.5) < 0.03 < plain - corrected


def test_bands_remove_the_association_that_age_makes():
    age, status = onsets(np.random.default_rng(0), 20_000)
    naive, valid = (
        current_status_test(age // 10 * 10, status, bands=x) for x in ("exact", DECADES)
    )
    assert abs(valid.z) < 2 < 3 < naive.z - valid.z
    assert codes(valid) == []
    expected = reference.band_correction(age, status, DECADES)
    assert valid.details["band_correction"] == pytest.approx(expected, rel=2e-3)
    assert codes(current_status_test(age, status, bands=[0, 20, 40, 60])) == ["too_coarse"]
    naive, valid = (
        fit_current_status_copula(age // 10, status, bands=x) for x in ("exact", range(7))
    )
    assert abs(valid.tau) < 2 * valid.tau_stderr < naive.tau - valid.tau
    for method in current_status_test, fit_current_status_copula:
        with pytest.raises(jaxsurv.DoubtError, match=r"edges with bands=.*bands='exact'"):
            method(age // 10, status)
    with jax.enable_x64(True):
        flags = [functional.current_status(age // 10, status, bands=x).ok for x in (None, "exact")]
    assert flags == [False, True]


def test_empty_and_uneven_bands():
    age, status = onsets(np.random.default_rng(1), 6000)
    kept, edges = (age > 2) & ((age < 15) | (age > 20)), np.array([0, 2, 5, 15, 20, 35, 60, 90.0])
    found = current_status_test(age[kept], status[kept], bands=edges).details["band_correction"]
    assert found == pytest.approx(reference.band_correction(age[kept], status[kept], edges), 5e-3)


@given(small_panels())
def test_tiny_samples_in_bands_or_with_a_covariate_have_a_result_or_a_reason(data):
    time, status = data[0][:, 0], data[1]
    adjusted = dict(covariates=np.arange(len(time)) % 3, bands="exact")
    for options in dict(bands=[0, 1, 3, 500, 1000]), adjusted:
        test = current_status_test(time, status, **options)
        assert np.isfinite(test.z) or test.reason
        assert np.isfinite(test.statistic)


@pytest.mark.parametrize(("digits", "n_strata"), [(9, 1), (-1, 2)])
def test_the_hazards_are_the_literal_maximum(digits, n_strata):
    age, status, w = confounded(150)
    age, strata = age.round(digits), np.arange(150) % n_strata
    test = current_status_test(age, status, covariates=w, strata=strata, bands="exact")
    coefficients, survival = zip(
        *(reference.hazards(age, x, w, strata) for x in status.T), strict=True
    )
    found = [[x.log_ratio for x in own.values()] for own in test.hazard_ratios.values()]
    np.testing.assert_allclose(found, coefficients, atol=1e-4)
    survival = np.transpose(survival)
    assert test.statistic == pytest.approx((~status - survival).prod(axis=1).sum(), abs=1e-3)
    variance = (survival * (1 - survival)).prod(axis=1).sum()
    assert test.details["variance"] == pytest.approx(variance, rel=1e-4)


def test_a_covariate_that_drives_both_outcomes():
    age, status, w = confounded(4000)
    table = pd.DataFrame(dict(age=age, a=status[:, 0], b=status[:, 1], x=w[:, 0]))
    table["home"] = np.where(w[:, 1], "town", "farm")
    options = dict(data=table, covariates=["x", "home"])
    test = current_status_test("age", ["a", "b"], **options)
    assert codes(test) == []
    assert abs(test.z) < 2 < 5 < current_status_test(age, status).z
    for term, truth in ("x", 0.5), ("home = town", 0.7):
        ratio = test.hazard_ratios["b"][term]
        assert abs(ratio.log_ratio - truth) < 2.5 * ratio.stderr < 0.2
    report = reports.current_status("age", ["a", "b"], **options, copula="frank")
    assert report.conclusion.startswith("Kendall's tau of 'a' and 'b', not allowing for the")
    assert report.to_dict()["test"] == test.to_dict()
    alone = reports.current_status("age", "b", **options)
    assert alone.to_dict()["hazard_ratios"]["b"] == test.to_dict()["hazard_ratios"]["b"]
    assert alone.conclusion.startswith("Half of the subjects have had 'b' by 1")


def test_covariates_that_cannot_be_estimated():
    age, status, w = confounded(400)
    idle = dict(x=w[:, 0], twice=2 * w[:, 0], born=2020 - age, one=np.ones(400))
    test = current_status_test(age, status, covariates=idle)
    assert test.findings[0].values["terms"] == ["twice", "born", "one"]
    assert test.z == pytest.approx(current_status_test(age, status, covariates=w[:, 0]).z)
    immune = current_status_test(age, status & (w[:, 1:] < [2, 1]), covariates=w)
    assert codes(immune) == ["infinite_ratio", "rough_interval"]
    assert (immune.hazard_ratios["status2"]["x1"].ratio, np.isfinite(immune.z)) == (0, True)


@pytest.mark.slow
@pytest.mark.heavy
def test_the_twins_and_counts_agree_with_the_everyday_calls():
    age, status, w = confounded(100)
    counts = 1 + np.arange(100) % 2
    shared = dict(bands=DECADES, strata=np.arange(100) % 3 // 2, case_weights=counts)
    test = current_status_test(age, status, covariates=w, **shared)
    fit = fit_current_status_copula(age, status, n_resamples=3, seed=4, **shared)
    (age, status, w), mask = padded(*(x.repeat(counts, 0) for x in (age, status, w)), size=160)
    shared = dict(bands=DECADES, strata=np.pad(shared["strata"].repeat(counts), (0, 10)), mask=mask)
    with jax.enable_x64(True):
        z = functional.current_status(age, status, covariates=w, **shared).z
        key = jax.random.key(4)
        twin = functional.current_status_copula(age, status, n_resamples=3, key=key, **shared)
    assert (z, twin.tau, twin.tau_stderr) == pytest.approx((test.z, fit.tau, fit.tau_stderr))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (dict(bands=[0, 30, 50]), "outside bands= in rows"),
        (dict(bands=[0, 30, np.inf]), "Close an open last band"),
        (dict(bands=5), "must list the edges"),
        (dict(bands=[-5, 60]), "count from the start"),
        (dict(covariates=np.arange(50), method="bootstrap"), "needs method='residual'"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(jaxsurv.InputError, match=message):
        current_status_test(*confounded(50)[:2], **options)


def test_the_report_on_one_outcome_or_three():
    age, status, w = confounded(600)
    table = dict(age=age // 10 * 10, a=status[:, 0], b=status[:, 1], c=w[:, 1])
    report = reports.current_status(
        "age", ["a", "b", "c"], data=table, copula="frank", bands=DECADES
    )
    assert list(report.to_dict()["pairwise"]) == ["'a' and 'b'", "'a' and 'c'", "'b' and 'c'"]
    with pytest.raises(jaxsurv.DoubtError, match="bands="):
        reports.current_status("age", ["a", "b"], data=table, copula="frank")
    alone = reports.current_status("age", "a", data=table, bands=DECADES)
    assert alone.results["curves"]["a"].times.tolist() == [5, 15, 25, 35, 45, 55]
    with pytest.raises(jaxsurv.InputError, match="leave out copula= and seed="):
        reports.current_status("age", "a", data=table, copula="frank", seed=1)
    with pytest.raises(jaxsurv.InputError, match="each pair"):
        fit_current_status_copula("age", ["a", "b", "c"], data=table)


@given(st.integers(0, 99), st.integers(1, 700), st.sampled_from([1, 5]), st.floats(0, 1))
def test_a_batch_of_refits_equals_one_at_a_time(seed, size, most, rise):
    rng = np.random.default_rng(seed)
    total = np.append(rng.integers(1, most + 1, size), [0, 0])
    events = rng.binomial(total, (1 + rise * np.linspace(-1, 1, size + 2)) / 2, (4, size + 2))
    expected = [host.isotonic_fit(row / np.maximum(total, 1), total) for row in events]
    found = isotonic_fits(events.astype(bool if most == 1 else np.uint32), total).in_full()
    np.testing.assert_allclose(found, expected, atol=1e-12)


def test_refits_of_long_runs_of_events_do_not_overflow_or_affect_each_other():
    events = np.repeat([[1, 1, 1], [0, 0, 0], [1, 0, 1], [0, 1, 1], [1, 1, 0]], 300, axis=1)
    expected = [[1, 1, 1], [0, 0, 0], [0.5, 0.5, 1], [0, 1, 1], [2 / 3] * 3]
    found = isotonic_fits(events.astype(bool), np.ones(900)).in_full()
    np.testing.assert_allclose(found, np.repeat(expected, 300, axis=1), atol=1e-12)
