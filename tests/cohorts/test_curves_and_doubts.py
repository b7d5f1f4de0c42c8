"""Medians and their intervals, the ends of a curve, and warnings of fragile estimates."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from hypothesis import given, settings
from statsmodels.duration.survfunc import SurvfuncRight

import jaxsurv
from jaxsurv import DegenerateWarning, FitWarning, InputError, functional
from jaxsurv.datasets import load_aids, load_channing, load_coal_miners
from tests.samples import AS_PUBLISHED, cohort, small_truncated, truncated

quietly = pytest.mark.filterwarnings("ignore::jaxsurv.JaxsurvWarning")
CHANNING = dict(entry="entry", time="time", event="event", data=load_channing())


@quietly
@pytest.mark.parametrize("level", [0.8, 0.95])
def test_the_medians_interval_equals_statsmodels(level):
    rows = CHANNING["data"].query("entry < time and time >= 816")
    theirs = SurvfuncRight(rows.time, rows.event, entry=rows.entry + 0.5)
    ours = jaxsurv.lynden_bell(**CHANNING, boundary="open", start=816).survival
    assert ours.median_interval(level) == theirs.quantile_ci(0.5, 1 - level, "cloglog")
    assert (ours.conditional_on, ours.end) == (816, 1207)


@quietly
@pytest.mark.parametrize("seed", range(4))
def test_the_search_of_a_costly_band_finds_the_first_crossing(seed):
    found = jaxsurv.lynden_bell(*truncated(seed, 250))
    for curve in found.survival, found.entry_cdf:
        lower, upper = curve.median_interval()
        assert lower < curve.median < upper
        assert replace(curve, _most_intervals=50).median_interval() == (lower, upper)


@quietly
def test_a_large_samples_search_is_right_to_a_hundredth_of_its_distance():
    curve = jaxsurv.lynden_bell(*cohort(0, 100_000, "prevalent"), censoring="residual").survival
    exact, searched = (
        np.searchsorted(curve.times, x.median_interval()) - np.searchsorted(curve.times, x.median)
        for x in (curve, replace(curve, _most_intervals=50))
    )
    assert np.abs(exact).min() > 100
    assert searched == pytest.approx(exact, rel=0.01)


def test_every_kind_of_curve_has_an_interval_for_its_median():
    fitted = jaxsurv.fit_truncation_copula(*truncated(11, 60, dependence=0.4), **AS_PUBLISHED)
    lower, upper = fitted.survival.median_interval()
    bands = fitted.survival.confidence_interval(fitted.survival.times)
    assert [lower, upper] == [fitted.survival.times[np.argmax(x <= 0.5)] for x in bands]
    wheeze = jaxsurv.current_status_cdf("age", "wheeze", data=load_coal_miners())
    assert wheeze.median_interval() == (np.inf, np.inf)
    with pytest.raises(InputError, match="level"):
        fitted.survival.median_interval(95)


def test_a_curve_stops_where_follow_up_ends():
    sample = cohort(0, 2000, "biobank")
    found = jaxsurv.lynden_bell(*sample, censoring="residual")
    curve, end = found.survival, sample[1].max()
    assert (curve.conditional_on, curve.end, curve.median) == (sample[0].min(), end, np.inf)
    assert "not reached" in str(found)
    with pytest.warns(DegenerateWarning, match="Follow-up ends at"):
        assert curve(90) == curve(end)


@pytest.mark.filterwarnings("ignore::jaxsurv.CensoringWarning")
@pytest.mark.parametrize(
    "method",
    [
        jaxsurv.lynden_bell,
        partial(jaxsurv.fit_truncation_copula, copula="independence", censoring="independent"),
        jaxsurv.population_survival,
    ],
)
def test_a_curve_starts_after_a_tiny_early_risk_set_and_says_so(method):
    x, z, d = truncated(1, 200)
    first = np.argsort(x)[:3]
    x[first], z[first[0]], d[first[0]] = [-3, -2.5, -2], -1, True
    with pytest.warns(DegenerateWarning, match=r"alive at 0,.*1 early event with at most 3.*33%"):
        later = method(x, z, d)
    assert (later.survival.conditional_on, later.n_excluded) == (0, 1)
    assert later.survival(1) == method(x, z, d, start=0).survival(1)
    whole = method(x, z, d, accept="thin_start")
    # One of three at risk dies. The population's curve is built from the cumulative hazard.
    share = np.exp(-1 / 3) if method is jaxsurv.population_survival else 2 / 3
    assert whole.survival(1) == pytest.approx(later.survival(1) * share)
    assert "start=0 " in whole.findings[0].message


def test_early_events_that_the_copula_explains_are_no_doubt_about_its_curve():
    """Under Clayton's positive association the first entrants do die at once."""
    sample = cohort(0, 1000, "prevalent", alpha=0.7)
    with pytest.warns(DegenerateWarning) as caught:
        jaxsurv.lynden_bell(*sample)
    assert "early events" in str(caught[0].message)
    assert jaxsurv.fit_truncation_copula(*sample, censoring="residual").cautions == ()


def test_a_collapse_in_the_far_tail_is_no_reason_to_start_later():
    x, z, d = truncated(1, 200)
    x[:2], z[:2], d[:2] = (50, 60), (51, 61), True
    with pytest.warns(DegenerateWarning, match="collapses to 0"):
        assert jaxsurv.lynden_bell(x, z, d, **AS_PUBLISHED).suggested_start is None
    assert jaxsurv.fit_truncation_copula(x, z, d, variance=None, **AS_PUBLISHED).cautions == ()


@pytest.mark.slow
@quietly
@settings(max_examples=12)
@given(small_truncated())
def test_the_interval_of_c_stays_positive(sample):
    for censoring, most in ("independent", np.inf), ("residual", 1 + 1e-6):
        found = jaxsurv.fit_truncation_copula(*sample, censoring=censoring, boundary="closed")
        if np.isfinite(found.c_stderr):
            lower, upper = found.confidence_interval("c")
            assert 0 < lower <= found.c * (1 + 1e-12) <= upper * (1 + 2e-12)
            assert upper <= most


def test_a_tiny_c_is_warned_of():
    rng = np.random.default_rng(0)
    x, y = rng.exponential([[60.0], [1.0]], (2, 15_000))
    x, y = np.append(x, np.arange(6.0, 60, 3)), np.append(y, np.arange(6.0, 60, 3) + 3.5)
    for method in jaxsurv.lynden_bell, jaxsurv.fit_truncation_copula:
        with pytest.warns(jaxsurv.JaxsurvWarning) as caught:
            assert method(x[x < y], y[x < y]).c < 0.05
        assert any("is tiny" in str(warning.message) for warning in caught)


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("censoring", ["independent", "residual"])
def test_equal_entries_do_not_identify_alpha(censoring):
    _, z, d = truncated(0, 30)
    with pytest.warns(FitWarning, match="not identified"):
        assert np.isnan(jaxsurv.fit_truncation_copula(0 * z, z, d, censoring=censoring).alpha)
    if censoring == "residual":
        with pytest.warns(FitWarning, match="not identified"):
            assert jaxsurv.select_copula(0 * z, z, d, censoring=censoring).best == "independence"
    else:
        assert not functional.truncation_copula(0 * z, z, d, censoring=censoring).converged
        with pytest.raises(InputError, match="not identified"):
            jaxsurv.select_copula(0 * z, z, d, censoring=censoring)


@quietly
def test_the_entry_curve_says_what_it_is_conditional_on():
    aids = load_aids()
    assert (
        jaxsurv.lynden_bell(aids.incubation, aids.lapse, **AS_PUBLISHED).entry_cdf.conditional_on
        == 8
    )
