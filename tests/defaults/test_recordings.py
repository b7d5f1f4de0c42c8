"""With no options, tied times get the rule that their recording calls for, or a refusal."""

import numpy as np
import pytest
from scipy.stats import norm, poisson

import jaxsurv
from benchmarks.default_calibration import one_in_windows
from benchmarks.recordings import RECORDINGS, draw, split_at_treatment, survival
from jaxsurv import DoubtError, functional, reports, simulate
from jaxsurv._data.rules import _poisson_z
from tests.references import regression as reference
from tests.samples import cohort, jitted

pytestmark = pytest.mark.filterwarnings("ignore::jaxsurv.JaxsurvWarning")
N = 4000
YEARLY = RECORDINGS["from 0, yearly, ending at 5"]


def sample_of(name):
    return draw(RECORDINGS[name], 0, N)


@pytest.mark.parametrize(
    ("name", "rule"),
    [
        ("exact", "closed"),
        ("ages in years", "rounded"),
        ("ages in years, ending at 80", "rounded"),
        ("durations in years", "rounded"),
        ("discrete (start, stop]", "open"),
        ("from 0, yearly, ending at 5", "closed"),
    ],
)
def test_an_estimate_takes_the_rule_of_the_recording_and_finds_the_truth(name, rule):
    *sample, x = sample_of(name)
    fit = jaxsurv.fit_cox(*sample, covariates=x)
    assert fit.boundary == jaxsurv.lynden_bell(*sample).boundary == rule
    assert abs(fit.coef["x0"] - np.log(2)) < 2.5 * fit.stderr["x0"]


@pytest.mark.parametrize("name", ["ages in years", "durations in years"])
def test_floored_times_show_no_false_dependence(name):
    sample = sample_of(name)[:3]
    for test in jaxsurv.quasi_independence_test, jaxsurv.conditional_kendall_test:
        assert test(*sample).pvalue > 0.05
    assert jaxsurv.entry_score_test(*sample).pvalue > 0.05
    assert jaxsurv.quasi_independence_test(*sample, boundary="open").pvalue < 0.05


@pytest.mark.parametrize("name", ["discrete, at risk on entry", "discrete (start, stop]"])
@pytest.mark.parametrize(
    "test",
    [
        jaxsurv.quasi_independence_test,
        jaxsurv.conditional_kendall_test,
        jaxsurv.entry_score_test,
    ],
)
def test_a_test_that_the_rule_decides_refuses_with_both_answers(name, test):
    sample = sample_of(name)[:3]
    with pytest.raises(DoubtError, match=r"with boundary='open', but .* boundary='rounded'"):
        test(*sample)
    assert test(*sample, boundary="closed" if "entry" in name else "open").pvalue > 0.01


def test_an_estimate_refuses_on_discrete_time_and_the_report_says_that_it_cannot_tell():
    with pytest.raises(DoubtError, match=r"curve at \d+ is 0\.\d+ with boundary='closed', but"):
        jaxsurv.lynden_bell(*sample_of("discrete, at risk on entry")[:3])
    report = reports.truncation(*sample_of("discrete (start, stop]")[:3], weight="clayton")
    assert report.conclusion.startswith("These data cannot tell")
    assert report.to_dict()["median"]["range"] is None


@pytest.mark.parametrize("mean", [8, 30, 1000])
def test_poissons_tail_is_near_enough(mean):
    count = poisson.ppf(0.05, mean)
    assert norm.sf(_poisson_z(count, mean)) == pytest.approx(poisson.cdf(count, mean), rel=0.02)


@pytest.mark.parametrize("boundary", [None, "closed", "open", "rounded"])
def test_the_end_of_follow_up_counts_in_full(boundary):
    *sample, x = draw(YEARLY, 0, N)
    alive = 1 - sample[2].mean()
    assert jaxsurv.lynden_bell(*sample, boundary=boundary).survival(5) == pytest.approx(alive)
    assert alive == pytest.approx(survival(YEARLY.design, 5), abs=0.02)
    curve = jaxsurv.fit_cox(*sample, covariates=x, boundary=boundary).survival({"x0": 0})
    assert curve(5) == pytest.approx(1 - sample[2][x == 0].mean(), abs=0.005)


@pytest.mark.parametrize("boundary", [None, "closed", "open", "rounded"])
def test_nobody_is_at_risk_twice_at_a_cut(boundary):
    rows = split_at_treatment(*draw(YEARLY, 1, 400), 1)
    columns, ones = [rows[x] for x in ("start", "stop", "event")], np.ones(len(rows["id"]))
    given = dict(id=rows["id"], boundary=boundary)
    model = reference.Cox(*columns, rows["treated"][:, None], "open", "efron", ones, 0)
    fit = jaxsurv.fit_cox(*columns, covariates=rows["treated"], **given)
    assert fit.coef["x0"] == pytest.approx(model.coefficients(ones)[0])
    expected = reference.logrank(*columns, rows["treated"], "open", ones)[0]
    test = jaxsurv.logrank_test(*columns, group=rows["treated"], **given)
    assert test.chi_square == pytest.approx(expected)


def test_events_on_the_day_on_which_all_enter_are_kept():
    time = np.random.default_rng(0).geometric(0.12, 300) - 1.0
    found = reports.truncation(0 * time, time).to_dict()
    assert (found["rows"]["dropped"], found["median"]["independence"]) == (0, np.median(time))


def test_matched_sets_keep_their_controls_and_name_their_ties():
    rng = np.random.default_rng(0)
    sets, case = np.arange(240) // 6, np.arange(240) % 6 < 2
    x, ones = rng.standard_normal(240) + 0.5 * case, np.ones(240)
    fit = reports.cox(time=ones, event=case, covariates=x, strata=sets).results["fit"]
    model = reference.Cox(0 * ones, ones, case, x[:, None], "open", "efron", sets, 0)
    assert [*fit.coef.values()] == pytest.approx(model.coefficients(ones))
    assert [found.code for found in fit.findings] == ["heavy_ties"]


def test_a_cohort_whose_study_ends_gets_its_true_c():
    sample, truth = cohort(0, N, "prevalent"), simulate.cohort_truth("prevalent").c
    for method in jaxsurv.lynden_bell, jaxsurv.fit_truncation_copula:
        found = method(*sample)
        assert (found.censoring, found.c) == ("residual", pytest.approx(truth, abs=0.04))
    assert jaxsurv.lynden_bell(*sample[:2]).censoring == "independent"
    with pytest.raises(DoubtError, match="Censoring is related to entry"):
        jaxsurv.fit_truncation_copula(*sample, method="concordance", variance=None)


@pytest.mark.parametrize("is_discrete", [False, True])
def test_whole_times_in_windows_give_the_true_curve_and_c(is_discrete):
    assert one_in_windows(0, is_discrete) == (False, True, True)


@pytest.mark.usefixtures("x64")
def test_a_twin_does_not_guess():
    twin = jitted(functional.conditional_kendall)
    flags = [twin(*sample_of(name)[:3]).ok for name in ("exact", "ages in days", "ages in years")]
    assert flags == [True, True, False]
    sample = sample_of("exact")[:3]
    for function in functional.lynden_bell, functional.truncation_copula:
        with pytest.raises(jaxsurv.InputError, match="state what censoring is"):
            function(*sample)
    with pytest.raises(jaxsurv.InputError, match="entry is float32"):
        functional.quasi_independence(np.float32(sample[0]), *sample[1:])
