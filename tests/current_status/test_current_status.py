import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import chi2_contingency

import jaxsurv
from jaxsurv import current_status_test, functional
from jaxsurv._core import backend
from jaxsurv._current_status import statistics
from jaxsurv._current_status.calls.sample import CheckedStatus
from jaxsurv._current_status.panel import fit_margins
from jaxsurv._inputs.missing import Handling
from tests.references import current_status as reference
from tests.samples import jitted, padded, small_panels

pytestmark = pytest.mark.filterwarnings("ignore::jaxsurv.DegenerateWarning")
WEIGHTS = st.sampled_from([None, "clayton", "frank"])


def sample(n, seed=0, common=True, digits=9):
    rng = np.random.default_rng(seed)
    time = (rng.random((n, 1 if common else 2)) + np.zeros((n, 2))).round(digits)
    return time, (rng.random((n, 2)) + rng.random((n, 1))) / 2 < time


@given(small_panels())
def test_npmle_equals_the_max_min_formula(data):
    time, status = data[0][:, 0], data[1][:, 0]
    grid, expected = reference.npmle(time, status)
    curve = jaxsurv.current_status_cdf(time, status)
    assert curve([grid[0] - 1, *grid]) == pytest.approx([0, *expected])
    columns, mask = padded(time, status)
    with jax.enable_x64(True):
        twin = jitted(functional.current_status_cdf)(*columns, mask=mask)
    assert np.asarray(twin.cdf)[: len(grid)] == pytest.approx(expected)


@pytest.mark.parametrize("outcomes", [2, 3])
@given(st.data(), WEIGHTS)
def test_residual_test_equals_the_literal_one(outcomes, data, weight):
    time, status = data.draw(small_panels(outcomes, common=False))
    found = current_status_test(time, status, weight=weight)
    expected = reference.residual(time, status, weight)
    assert (found.statistic, found.details["variance"]) == pytest.approx(expected, abs=1e-11)
    assert np.isnan(found.z) == (expected[1] < 1e-12)


@pytest.mark.parametrize(
    ("monitoring", "weight", "outcomes"),
    [
        ("common", "clayton", 2),
        ("general", "frank", 2),
        ("independent", None, 2),
        ("general", None, 3),
    ],
)
@given(st.data())
def test_analytic_variance_equals_refitting(monitoring, weight, outcomes, data):
    time, status = data.draw(small_panels(outcomes, common=monitoring == "common"))
    options = dict(method="analytic", weight=weight, monitoring=monitoring, bias_adjust=False)
    w = reference.weights(reference.survival(time, status), weight)
    variance = reference.plug_in(time, status, w, monitoring) + 2 * reference.covariance(
        time, status, w, monitoring == "common"
    )
    found = current_status_test(time, status, **options)
    assert found.statistic == pytest.approx(reference.difference(time, status, w), abs=1e-11)
    assert found.details["variance"] == pytest.approx(variance, abs=1e-10)
    columns, mask = padded(time, status)
    with jax.enable_x64(True):
        twin = jitted(functional.current_status, **options)(*columns, mask=mask)
    assert float(twin.z) == pytest.approx(found.z, nan_ok=True, abs=1e-8)


@pytest.mark.parametrize(("common", "digits"), [(True, 9), (False, 9), (False, 2)])
def test_distinct_refits_equal_one_refit_per_subject(common, digits):
    options, data = dict(method="analytic", bias_adjust=False), sample(500, 1, common, digits)
    data = (data[0][:, 0], data[1]) if common else data
    with jax.enable_x64(True):
        expected = float(jitted(functional.current_status, **options)(*data).stderr)
    assert current_status_test(*data, **options).stderr == pytest.approx(expected, rel=1e-9)


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize(("common", "digits"), [(False, 1), (True, 1), (True, 9)])
def test_bias_adjustments_equal_the_literal_ones_on_the_same_draws(common, digits):
    time, status = sample(30, common=common, digits=digits)
    ranked = (
        CheckedStatus.check(time, status, None, Handling("raise"), matrices=True).ranked().cut()
    )
    fits, key = fit_margins(ranked), jax.random.fold_in(jax.random.key(5), 0)
    ordered = np.array([t[g[:30]] for t, g in zip(ranked.times, ranked.group, strict=True)]).T
    original = np.array(ranked.status).T[:30]
    w = reference.weights(reference.survival(ordered, original), "frank")
    draws = [
        np.array(statistics.redraw(jax.random.fold_in(key, i), ranked, fits).status).T[:30]
        for i in range(20)
    ]
    d = np.array([reference.difference(ordered, draw, w) for draw in draws])
    a = np.mean([reference.plug_in(ordered, draw, w, "general") for draw in draws])
    variances = {
        "bootstrap": d.var(ddof=1),
        "analytic": 2 * reference.plug_in(ordered, original, w, "general")
        - a
        + 2 * reference.covariance(ordered, original, w, common=False),
    }
    for method, variance in variances.items():
        options = dict(method=method, monitoring="general" if method == "analytic" else None)
        found = current_status_test(time, status, weight="frank", n_resamples=20, seed=5, **options)
        assert found.statistic == pytest.approx(
            reference.difference(ordered, original, w) - d.mean()
        )
        assert found.details["variance"] == pytest.approx(variance)


@pytest.mark.parametrize(
    ("weight", "expected"),
    [
        (None, (174, 157.366853, 10.182971, 9.195024, 18.790160, 25.949944)),
        ("clayton", (144.894758, 114.492768, 157.184604, 156.445977, 33.568170, 225.957538)),
        ("frank", (38.616008, 32.139843, 4.389703, 4.357037, 7.030270, 6.806388)),
    ],
)
def test_belgian_serology(weight, expected, reference_data):
    """The figures come from an independent implementation of the same formulas."""
    given = dict(
        time="time",
        status=["status1", "status2"],
        weight=weight,
        data=reference_data("vzv_b19_belgium.csv"),
    )
    residual = current_status_test(**given)
    common, kernel = (
        current_status_test(**given, method="analytic", bias_adjust=False, monitoring=name).details
        for name in ("common", "general")
    )
    found = (
        common["observed"],
        common["expected"],
        common["variance"],
        kernel["variance"],
        residual.statistic,
        residual.stderr**2,
    )
    assert found == pytest.approx(expected, abs=6e-7)


def test_one_monitoring_time_gives_pearsons_chi_square():
    status = sample(200)[1]
    table = np.histogram2d(*status.T.astype(float), bins=2)[0]
    expected = chi2_contingency(table, correction=False)
    found = current_status_test(np.zeros(200), status)
    assert (found.chi_square, found.pvalue) == pytest.approx((expected.statistic, expected.pvalue))


def test_a_seed_fixes_the_pvalue_whatever_the_batches_the_row_order_or_the_route(monkeypatch):
    (time, status), options = sample(150, digits=2), dict(method="bootstrap", n_resamples=50)
    labels = np.arange(150) % 2
    first = current_status_test(time, status, strata=labels, **options)
    again = current_status_test(
        time[::-1], status[::-1], strata=labels[::-1], seed=first.seed, batch_size=7, **options
    )
    assert again.pvalue == pytest.approx(first.pvalue, rel=1e-12)
    with jax.enable_x64(True):
        twin = jitted(functional.current_status, n_strata=2, **options)
        assert float(
            twin(time, status, strata=labels, key=jax.random.key(first.seed)).z
        ) == pytest.approx(first.z)
    monkeypatch.setattr(backend, "on_cpu", lambda: False)
    assert current_status_test(
        time, status, strata=labels, seed=first.seed, **options
    ).z == pytest.approx(first.z)


def test_a_users_weight_as_a_function_or_per_subject():
    time, status = sample(80)
    expected = current_status_test(time, status, weight="clayton").z
    function = current_status_test(
        time, status, weight=lambda a, b: jnp.log(a) * jnp.log(b) / (1 - a * b)
    )
    numbers = current_status_test(
        time, status, weight=reference.weights(reference.survival(time, status), "clayton")
    )
    assert (function.z, numbers.z) == pytest.approx((expected, expected))


def test_a_negative_analytic_variance_names_the_other_methods():
    time = np.arange(60.0)
    status = np.repeat(
        np.random.default_rng(1).random((60, 1)) < 0.3 + time[:, None] / 80, 2, axis=1
    )
    with pytest.warns(jaxsurv.DegenerateWarning, match="'residual' or method='bootstrap'"):
        found = current_status_test(time, status, method="analytic", seed=0)
    assert found.details["variance"] < 0
    assert np.isnan(found.pvalue)


def test_likelihood_ratio_intervals_cover():
    rng, covered = np.random.default_rng(0), []
    for _ in range(300):
        time = rng.random(200)
        lower, upper = jaxsurv.current_status_cdf(time, rng.random(200) < time).confidence_interval(
            0.5
        )
        covered.append((lower <= 0.5 <= upper, upper - lower))
    coverage, width = np.mean(covered, axis=0)
    assert coverage >= 0.95
    assert width < 0.45


@pytest.mark.parametrize(("band", "warns"), [(1, False), (5, True), (10, True)])
def test_wide_bands_of_age_have_a_finding(band, warns):
    """Two independent common infections. The finding's shift is about the true mean of z."""
    found = []
    for seed in range(30):
        rng = np.random.default_rng(seed)
        age = rng.uniform(0, 40, 2000)
        status = rng.exponential(8, (2000, 2)) < age[:, None]
        found.append(current_status_test(np.floor(age / band), status, accept="too_coarse"))
    assert [bool(x.cautions) for x in found] == [warns] * 30
    if warns:
        shifts = [float(re.search(r"by about ([\d.]+)", x.cautions[0])[1]) for x in found]
        assert np.mean(shifts) == pytest.approx(np.mean([x.z for x in found]), abs=0.6)
