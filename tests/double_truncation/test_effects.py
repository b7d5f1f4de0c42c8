"""Cox's model in windows, and the test against categories."""

import jax
import numpy as np
import pytest
from hypothesis import given
from scipy.optimize import brentq

import jaxsurv
from benchmarks.survey_calibration import in_windows
from jaxsurv import double_truncation_test, fit_double_truncation_cox, functional, reports
from jaxsurv.datasets import load_aids
from tests.references.association import jackknife_stderr
from tests.samples import padded, small_windows

pytestmark = pytest.mark.filterwarnings("ignore::jaxsurv.JaxsurvWarning")

DOUBTS = ["not_identified", "entry_related"]


def codes(result):
    return [x.code for x in result.findings]


def literal(lower, time, upper, w, count):
    """Breslow's coefficient, and the cumulative hazard at the median time for w = 0."""
    covers, mass = (lower[:, None] <= time) & (time <= upper[:, None]), count / count.sum()
    for _ in range(400):
        seen = (count / (covers @ mass)) @ covers
        mass = count / seen / (count / seen).sum()
    at_risk = time[:, None] <= time

    def score(beta):
        risk = mass * np.exp(beta * w)
        return count @ (w - at_risk @ (risk * w) / (at_risk @ risk))

    beta = brentq(score, -15, 15, xtol=1e-13)
    return beta, (mass / (at_risk @ (mass * np.exp(beta * w))))[time <= np.median(time)].sum()


def test_the_aids_cases():
    cases = dict(data=load_aids(), covariates="group", boundary="closed", accept=DOUBTS)
    fit = fit_double_truncation_cox(None, "incubation", "lapse", ties="breslow", **cases)
    found = fit.coef["group = child"], fit.stderr["group = child"]
    assert found == pytest.approx((1.532658, 0.597993), abs=1e-6)
    assert codes(fit) == ["uneven_weights", "not_identified"]
    report = reports.double_truncation(None, "incubation", "lapse", **cases)
    efron = fit_double_truncation_cox(None, "incubation", "lapse", **cases)
    assert report.to_dict()["cox"]["coef"] == pytest.approx(efron.coef)
    assert "The hazard ratio of 'group = child against adult' is 4.75" in report.conclusion


@pytest.mark.heavy
def test_the_report_on_right_truncation_has_the_same_fit():
    cases = dict(data=load_aids(), covariates="group", boundary="open", accept=DOUBTS)
    report = reports.truncation(
        "incubation", "lapse", right_truncated=True, weight="gehan", copula="clayton", **cases
    )
    fit = fit_double_truncation_cox(None, "incubation", "lapse", **cases)
    assert report.to_dict()["cox"]["stderr"] == pytest.approx(fit.stderr)


@given(small_windows())
def test_the_coefficient_is_the_literal_one_or_has_a_finding(data):
    w = np.sin(np.arange(len(data[0])))
    options = dict(ties="breslow", boundary="closed", accept=DOUBTS)
    fit = fit_double_truncation_cox(*(x[::-1] for x in data), covariates=w[::-1], **options)
    if not np.isfinite(fit.stderr["x0"]):
        assert fit.reason or "infinite_ratio" in codes(fit)
    else:
        assert fit.coef["x0"] == pytest.approx(literal(*data, w, np.ones(len(w)))[0], abs=1e-6)


@pytest.mark.parametrize("design", ["skewed", "rounded"])
def test_the_errors_are_the_infinitesimal_jackknife(design):
    limits, w = in_windows(np.random.default_rng(2), 40, design)
    fit = fit_double_truncation_cox(*limits, covariates=w[:, 1], ties="breslow", boundary="closed")
    curve, median = fit.survival({"x0": 0}), np.median(limits[1])
    assert -np.log(curve(median)) == pytest.approx(literal(*limits, w[:, 1], np.ones(40))[1])
    expected = [
        jackknife_stderr(lambda m, k=k: literal(*limits, w[:, 1], m)[k], 40, 1e-4) for k in (0, 1)
    ]
    assert [fit.stderr["x0"], curve.stderr(median) / curve(median)] == pytest.approx(expected, 1e-4)


def test_the_truth_is_found_where_a_plain_fit_misses_it():
    limits, w = in_windows(np.random.default_rng(0), 3000, "right")
    fit, plain = (
        fit_double_truncation_cox(*limits, covariates=w),
        jaxsurv.fit_cox(None, limits[1], covariates=w),
    )
    assert abs(fit.coef["x0"] - 0.7) < 2 * fit.stderr["x0"]
    curves = [x.survival({"x0": 0, "x1": 0}) for x in (fit, plain)]
    errors = [abs(x(1.0) - np.exp(-1)) / x.stderr(1.0) for x in curves]
    assert errors[0] < 2 < 3 < errors[1]
    assert (codes(fit), fit.proportional_hazards_test().pvalue > 0.05) == ([], True)


@pytest.mark.parametrize(
    ("design", "code"), [("cut short", "not_identified"), ("related", "entry_related")]
)
def test_a_broken_assumption_is_refused(design, code):
    limits, w = in_windows(np.random.default_rng(0), 3000, design)
    with pytest.raises(jaxsurv.DoubtError, match=f"accept='{code}'"):
        fit_double_truncation_cox(*limits, covariates=w)
    assert code in codes(fit_double_truncation_cox(*limits, covariates=w, accept=code))


def test_windows_that_do_not_connect():
    fit = fit_double_truncation_cox(
        [0, 0, 5, 5], [1, 2, 6, 7], [3, 3, 8, 8], covariates=list("abab")
    )
    assert np.isnan(fit.coef["x0 = b"])
    assert "no estimate" in str(fit)
    with pytest.raises(jaxsurv.InputError, match="2 groups"):
        fit.survival({"x0": "a"})


@pytest.mark.parametrize("window", [(0.5, 50.0), (39.0, 41.0)])
def test_an_outlying_time_is_left_out_and_named(window):
    limits, w = in_windows(np.random.default_rng(0), 100, "right")
    rows = [np.append(x, y) for x, y in zip(limits, (window[0], 40, window[1]), strict=True)]
    fit = fit_double_truncation_cox(*rows, covariates=np.vstack([w, w[0]]))
    expected = fit_double_truncation_cox(*limits, covariates=w)
    assert (fit.coef, fit.stderr) == (pytest.approx(expected.coef), pytest.approx(expected.stderr))
    assert (fit.n, fit.n_excluded, codes(fit)) == (100, 1, ["outlying_times", *codes(expected)])
    assert "row 100" in fit.cautions[0]
    assert "100; 1 with outlying times" in str(fit)


@pytest.mark.slow
@pytest.mark.heavy
def test_the_twin_with_strata_clusters_and_counts():
    limits, w = in_windows(np.random.default_rng(2), 40, "rounded")
    index = np.arange(48)
    shared = dict(strata=index % 2, cluster=index // 3, case_weights=1 + index % 3)
    own = {k: x[:40] for k, x in shared.items()}
    fit = fit_double_truncation_cox(*limits, covariates=w, boundary="closed", accept=DOUBTS, **own)
    (*columns, w), mask = padded(*limits, w, size=48)
    with jax.enable_x64(True):
        twin = functional.double_truncation_cox(
            *columns, covariates=w, boundary="closed", mask=mask, **shared
        )
    assert twin.coef.tolist() == pytest.approx(list(fit.coef.values()))
    np.testing.assert_allclose(twin.covariance, fit.covariance, rtol=1e-4)


@given(small_windows())
def test_the_test_of_categories_is_the_literal_one(data):
    (lower, time, upper), group = data, np.arange(len(data[0])) % 3
    found = double_truncation_test(*data, covariate=np.array(list("cba"))[group], boundary="closed")
    within = (lower[:, None] <= time) & (time <= upper[:, None])
    member = 1.0 * (group == np.array([[2], [1], [0]]))
    pairs = (
        within * within.T * np.sign(time[:, None] - time) * (member[:, :, None] - member[:, None])
    )
    sums, score = pairs.sum(axis=2), pairs.sum(axis=(1, 2)) / 2
    variance = sums @ sums.T - np.einsum("kij,lij", pairs, pairs) / 2
    assert found.details["score"] == pytest.approx(dict(zip("abc", score, strict=True)))
    if not found.reason:
        assert found.statistic == pytest.approx(score @ np.linalg.pinv(variance, 1e-10) @ score)


@pytest.mark.heavy
def test_two_categories_are_a_number_and_the_twin_takes_codes():
    limits, w = in_windows(np.random.default_rng(0), 60, "rounded")
    named, plain = (
        double_truncation_test(*limits, covariate=x) for x in (np.where(w[:, 0], "b", "a"), w[:, 0])
    )
    assert named.z == pytest.approx(plain.z)
    group = np.arange(60) % 4
    with jax.enable_x64(True):
        twin = functional.double_truncation(
            *limits, covariate=group, n_categories=4, boundary="rounded"
        )
    found = double_truncation_test(*limits, covariate=np.array(list("abcd"))[group])
    assert (int(twin.df), float(twin.pvalue)) == (3, pytest.approx(found.pvalue))
