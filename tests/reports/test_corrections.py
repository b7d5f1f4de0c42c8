"""The truncation report quotes a corrected median only when it can be believed."""

import numpy as np
import pandas as pd
import pytest

import jaxsurv
from jaxsurv import InputError, reports, simulate
from tests.samples import cohort

pytestmark = pytest.mark.filterwarnings("ignore::jaxsurv.JaxsurvWarning")
# One family and one weight are enough wherever no range is wanted, and compile sooner.
QUICK = dict(copula="frank", weight="frank")


def codes(report):
    return [found.code for found in report.findings]


@pytest.mark.slow
@pytest.mark.parametrize(("design", "spell"), [("volunteers", "healthier"), ("sick", "sicker")])
def test_a_spell_is_named_and_the_correction_withheld(design, spell):
    report = reports.truncation(*cohort(0, 2000, design), **QUICK)
    found, lag = report.to_dict(), report.to_dict()["suggested_lag"]
    median = found["median"]
    assert (median["range"], median["copula"], median["families"]) == (None, None, {})
    assert f"no copula fits the data, since none describes a {spell} spell" in median["withheld"]
    assert found["goodness_of_fit"]["frank"]["fits"] is False
    assert {"spell_after_entry", "poor_fit"} <= set(codes(report))
    assert f"pass lag={lag:g}" in report.conclusion
    assert "Corrected" not in report.conclusion

    later = reports.truncation(*cohort(0, 2000, design), lag=lag, **QUICK).to_dict()
    assert (later["lag"], later["suggested_lag"]) == (lag, None)
    # Without the spell the median is 10, and the curve is now for those alive at the lag.
    lower, upper = later["median"]["independence_interval"]
    assert lower < (10**1.6 + lag**1.6) ** (1 / 1.6) < upper


@pytest.mark.slow
@pytest.mark.parametrize(("design", "is_named"), [("volunteers", True), ("covariate", False)])
def test_whole_years_neither_hide_a_spell_nor_invent_one(design, is_named):
    columns = np.column_stack(cohort(0, 500_000, design, resolution=1.0))
    rows, counts = np.unique(columns, axis=0, return_counts=True)
    covariates = rows[:, 3] if design == "covariate" else None
    report = reports.truncation(*rows.T[:3], covariates=covariates, case_weights=counts, **QUICK)
    if is_named:
        assert report.results["time_since_entry_test"].pvalue < 0.01
    else:  # the test rejects here too, but rounding could be why
        assert "too coarse" in report.results["skipped"]["the test of time since entry"]
    assert ("spell_after_entry" in codes(report)) == is_named


def test_the_range_covers_the_truth_when_the_likeliest_family_need_not():
    sample = cohort(0, 2000, "registry", copula="gaussian", alpha=-0.35)
    report = reports.truncation(*sample, copula=["clayton", "frank"], weight="frank")
    median = report.to_dict()["median"]
    ends = np.array([x["interval"] for x in median["families"].values()])
    assert len(ends) == 2
    assert median["range"] == [ends.min(), ends.max()]
    assert ends.min() < 10 < ends.max()
    assert report.conclusion.index("is between") < report.conclusion.index("Assuming independence")
    labels = [ax.get_ylabel() for ax in report.plot().axes]
    assert sum("observed over expected" in x or "before entry" in x for x in labels) == 2


def test_a_family_far_less_likely_than_one_that_fails_is_not_believed():
    sample = cohort(800_000, 2000, "linked")
    found = reports.truncation(*sample, copula=["clayton", "frank"], weight="clayton").to_dict()
    assert [x["fits"] for x in found["goodness_of_fit"].values()] == [False, True]
    assert found["median"]["range"] is None
    assert any("far less likely" in note for note in found["notes"])


@pytest.mark.slow
def test_a_slight_dependence_is_not_extended_to_an_unseen_majority():
    sample = cohort(800_001, 20_000, "progression")
    found = reports.truncation(*sample, copula="clayton", weight="clayton").to_dict()
    assert found["goodness_of_fit"]["clayton"]["fits"]
    assert found["fit_intervals"]["c"][0] < 0.5 < simulate.cohort_truth("progression").c
    assert "a majority who are never seen" in found["median"]["withheld"]


def test_covariates_bring_the_populations_curve_though_no_test_rejects():
    *sample, severe = cohort(0, 2000, "covariate")
    report = reports.truncation(*sample, covariates=severe, **QUICK)
    median = report.to_dict()["median"]
    expected = jaxsurv.population_survival(*sample, covariates=severe)
    assert "no clear evidence" in report.conclusion
    assert "the population's median survival is" in report.conclusion
    assert median["population"] == expected.survival.median
    lower, upper = median["population_interval"]
    assert lower < simulate.cohort_truth("covariate").median < upper
    assert median["sensitivity"]["twice"] == expected.with_before_entry(2).survival.median
    assert "in the population" in report.to_dict()["curves"]


def test_crossing_hazards_are_named_and_each_group_gets_its_own_curve():
    *sample, group = cohort(0, 3000, "crossing")
    report = reports.truncation(*sample, covariates=group, **QUICK)
    median, truth = report.to_dict()["median"], simulate.cohort_truth("crossing")
    assert "not proportional, and may cross" in report.conclusion
    assert "must hold from time 0" in report.conclusion
    assert median["population_interval"][0] < truth.median < median["population_interval"][1]
    assert median["range"] is None
    found = jaxsurv.population_survival(*sample, covariates=group)
    parts = [jaxsurv.population_survival(*(x[group == k] for x in sample)) for k in (0, 1)]
    sizes = [x.n / x.c for x in parts]
    assert found.c == pytest.approx(3000 / sum(sizes))
    expected = np.average([x.survival(3.0) for x in parts], weights=sizes)
    assert found.survival(3.0) == pytest.approx(expected)


def test_those_who_enter_at_the_origin_overrule_a_range():
    x, z, d = cohort(0, 3000, "incident")
    report = reports.truncation(x, z, d, **QUICK)
    median = report.to_dict()["median"]
    own = jaxsurv.lynden_bell(x[x == 0], z[x == 0], d[x == 0])
    assert (median["from_origin"]["n"], median["from_origin"]["median"]) == (own.n, own.median)
    assert median["range"] is None
    assert "who enter at 0 need no correction" in report.conclusion
    assert "dropped out" in report.conclusion
    assert "No data can decide" not in report.conclusion


def test_a_jump_that_no_test_sees_is_within_the_sensitivity():
    report = reports.truncation(*cohort(0, 2000, "jump"), **QUICK)
    median, truth = report.to_dict()["median"], simulate.cohort_truth("jump").median
    assert median["independence_interval"][1] < truth - 1
    assert median["sensitivity"]["half"] == pytest.approx(truth, abs=0.4)
    assert "No data can decide this" in report.conclusion
    assert codes(report) == []


def test_without_a_median_the_sensitivity_is_of_survival_and_without_truncation_there_is_none():
    x, z, d = cohort(0, 2000, "registry")
    early = x < 6
    short = (x[early], np.minimum(z, 7)[early], (d & (z <= 7))[early])
    report = reports.truncation(*short, **QUICK)
    found = report.to_dict()["median"]["sensitivity"]
    assert (found["same"], found["time"]) == (None, 7)
    assert found["survival"]["half"] > found["survival"]["same"] > found["survival"]["twice"]
    assert "the survival at 7 would be" in report.conclusion
    untruncated = reports.truncation(x / 1e4, z, d, **QUICK)
    assert untruncated.to_dict()["median"]["sensitivity"] is None


def test_a_u_shape_is_reported_and_not_corrected():
    rng = np.random.default_rng(0)
    entry = rng.uniform(0, 1, 2000)
    life = entry + rng.exponential(4 / np.exp(5 * (entry - 0.5) ** 2))
    report = reports.truncation(entry, np.minimum(life, 8), life < 8, **QUICK)
    assert "no clear evidence" in report.conclusion
    assert "which also sees a U shape, does reject" in report.conclusion
    assert "It may be biased" in report.conclusion
    assert "keeps one direction" in report.to_dict()["median"]["withheld"]


def test_a_lag_moves_each_subjects_entry_and_counts_those_who_leave():
    x, z, d = (np.round(a * 1.0, 1) for a in cohort(1, 300, "registry"))
    stays = np.round(z - x, 1) >= 0.7
    found = reports.truncation(x, z, d, lag=0.7, **QUICK).to_dict()
    moved = reports.truncation(np.round(x + 0.7, 1)[stays], z[stays], d[stays], **QUICK).to_dict()
    assert found["rows"]["within_lag"] == (~stays).sum() > 0
    assert (found["n"], found["median"]) == (moved["n"], moved["median"])

    # Subject 0 is away from 0.2 to 2, and subject 1 from 0.2 to 0.5.
    gaps = [(0, 0, 0.2, 0), (0, 2, 5, 1), (1, 0, 0.2, 0), (1, 0.5, 5, 1)]
    others = list(zip(range(2, 302), x, z, d, strict=True))
    columns = ["id", "entry", "time", "event"]
    rows = pd.DataFrame([*gaps, *others], columns=columns)
    report = reports.truncation(*columns[1:], id="id", data=rows, lag=0.7, **QUICK).to_dict()
    assert report["rows"]["within_lag"] == (~stays).sum()
    entries = np.append(np.round(x + 0.7, 1)[stays], [2, 0.7])
    expected = jaxsurv.lynden_bell(
        entries,
        np.append(z[stays], [5, 5]),
        np.append(d[stays], [1, 1]),
        boundary=report["boundary"],
    )
    for row in report["curves"]["assuming independence"]:
        assert row["estimate"] == pytest.approx(expected.survival(row["time"]))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (dict(lag=-1), "lag=-1 must be a length of time"),
        (dict(lag="1 year"), "must be a length of time"),
        (dict(lag=99), "leaves no events"),
        (dict(lag=1, right_truncated=True), "none of these applies"),
    ],
)
def test_a_lag_that_cannot_apply_is_refused(options, words):
    with pytest.raises(InputError, match=words):
        reports.truncation(*cohort(1, 300, "registry")[:2], **options)
