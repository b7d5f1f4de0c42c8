"""Cohorts as people keep them give the report of the tidy cohort."""

import numpy as np
import pandas as pd
import pytest

from jaxsurv import InputError, JaxsurvWarning, reports, simulate
from tests.samples import cohort, drawn

QUICK = dict(weight="clayton", copula="clayton", boundary="open")
X, Z, D = cohort(0, 300, "age")


def essence(report):
    found = report.to_dict()
    return pytest.approx(
        [found["events"], found["tests"]["Clayton"]["z"], found["median"]["independence"]]
    )


def codes(report):
    return [found.code for found in report.findings if found.about == "the data"]


def test_dates_of_death_with_the_studys_end():
    born = pd.Timestamp("1935") + pd.to_timedelta(np.arange(300) * 7, "D")
    enrolled, died = (born + pd.to_timedelta(np.round(x * 365.25), "D") for x in (X, Z))
    end = pd.Timestamp("2018-12-31")
    rows = pd.DataFrame(dict(born=born, enrolled=enrolled, died_on=died))[enrolled < end]
    tidy = rows.assign(dead=rows.died_on <= end, died_on=rows.died_on.clip(upper=end))
    options = QUICK | dict(origin="born", unit="years")
    expected = essence(reports.truncation("enrolled", "died_on", "dead", data=tidy, **options))
    blank = tidy.assign(died_on=tidy.died_on.where(tidy.dead), closed=end)
    with pytest.raises(InputError, match="study_end="):
        reports.truncation("enrolled", "died_on", data=blank.drop(columns="dead"), **options)
    for event, given in (None, "2018-12-31"), ("dead", end), (None, "closed"), (None, 20181231):
        report = reports.truncation(
            "enrolled", "died_on", event, data=blank, study_end=given, **options
        )
        assert (essence(report).expected, codes(report)) == (expected, [])
    with pytest.warns(JaxsurvWarning, match="after the study's end"):
        report = reports.truncation("enrolled", "died_on", data=rows, study_end=end, **options)
    assert essence(report).expected == expected


def test_dropping_the_living_is_the_first_thing_that_the_report_says():
    with pytest.warns(JaxsurvWarning, match="0 of those"):
        report = reports.truncation(X, np.where(D, Z, np.nan), D, missing="drop", **QUICK)
    assert report.conclusion.startswith("What follows may be wrong")
    assert report.to_dict()["median"]["copula"] is None


@pytest.mark.slow
@pytest.mark.parametrize(
    ("entry", "duration"), [("age", "months"), ("x", "fu"), ("start_yrs", "fu_mos")]
)
def test_a_duration_in_another_unit(entry, duration):
    rows = {entry: X, duration: 12 * (Z - X), "died": D}
    options = QUICK | dict(event="died", data=rows, duration=duration)
    with pytest.raises(InputError, match=r"duration_unit='months'.*accept='mixed_units'"):
        reports.truncation(entry, **options)
    with pytest.raises(InputError, match="unit="):
        reports.truncation(entry, duration_unit="months", **options)
    report = reports.truncation(entry, unit="years", duration_unit="months", **options)
    assert (essence(report).expected, codes(report)) == (
        essence(reports.truncation(X, Z, D, **QUICK)),
        [],
    )


@pytest.mark.filterwarnings("ignore::jaxsurv.JaxsurvWarning")
def test_outcomes_that_compete_get_no_median_survival():
    def report(*others):
        outcome = np.where(D, "loss", np.resize(others, 300))
        return reports.truncation(X, Z, outcome, event_value="loss", **QUICK)

    competing, censored = report("birth", "termination"), report("alive", "lost to follow-up")
    assert (codes(competing), codes(censored)) == (["competing_outcomes"], ["several_censorings"])
    assert "No median survival is given" in competing.conclusion
    assert "the median survival" in censored.conclusion


@pytest.mark.slow
def test_no_claim_is_made_about_a_covariate_that_was_left_out():
    rows = dict(x=X, z=Z, d=D, sex=np.resize(["f", "m"], 300), bmi=np.cos(np.arange(300)))
    for covariates, start in (["sex"], "There is"), (["sex", "bmi"], "Given 'bmi', there"):
        report = reports.truncation(
            "x", "z", "d", data=rows, by="sex", covariates=covariates, **QUICK
        )
        found = report.to_dict()
        assert found["conclusion"].startswith("Given 'sex'")
        assert all(
            x["conclusion"].startswith(start)
            for x in (*found["groups"].values(), found["stratified"])
        )
        assert "given 'sex'" not in str(report).partition("== sex")[2]


def test_windows_that_only_the_closed_rule_connects(reference_data):
    rows = reference_data("parkinson_late.csv")
    given = dict(data=rows, covariate="a10398g")
    report = reports.double_truncation("lower", "time", "upper", **given)
    assert report.to_dict()["fit"] is None
    assert "seen only on a limit" in report.to_dict()["skipped"]["fit"]
    closed = reports.double_truncation("lower", "time", "upper", boundary="closed", **given)
    assert closed.to_dict()["fit"]["median"] == 64
    assert "'a10398g' = 'G'" in report.conclusion


def test_no_warning_leaks_from_a_report_that_fails():
    lower, time, upper = np.floor(
        np.array(drawn(simulate.doubly_truncated, 0, 900, width=(0.3, 0.7))) * 8
    )
    with pytest.raises(InputError, match="missing"):
        reports.double_truncation(
            lower, time, upper, covariate=np.resize([0, 1, np.nan], 900), boundary="closed"
        )
    report = reports.double_truncation(lower, time, upper, boundary="closed")
    assert "boundary_matters" in [found.code for found in report.findings]
