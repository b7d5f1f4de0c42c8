"""The cox report, and the truncation report's groups and competing outcomes."""

import json

import numpy as np
import pandas as pd
import pytest

import jaxsurv
from jaxsurv import InputError, reports
from tests.cli.conftest import command  # noqa: F401
from tests.regression.test_cox import COLUMNS, ROWS, codes, study
from tests.samples import assert_same_json, without_findings

pytestmark = pytest.mark.filterwarnings("ignore::jaxsurv.JaxsurvWarning")
QUICK = dict(weight="clayton", boundary="open")
OUTCOMES = ROWS.assign(
    outcome=np.where(ROWS.event, np.where(ROWS.site, "relapse", "death"), "alive")
)


def test_the_command_gives_the_fit_with_every_option(command, tmp_path):  # noqa: F811
    ROWS.to_csv(path := tmp_path / "rows.csv", index=False)
    flags = (
        "--entry entry --time time --event event --covariates dose --categorical arm --strata site "
        "--cluster family --sampling-weights weight --boundary open --start 0.3 "
        "--profile dose=0 arm=b site=1"
    )
    printed = command("cox", path, *flags.split(), "--json", "--plot", tmp_path / "a.png").json
    options = dict(strata="site", cluster="family", sampling_weights="weight", boundary="open")
    fit = jaxsurv.fit_cox(*COLUMNS, covariates=["dose", "arm"], data=ROWS, **options)
    assert_same_json(without_findings(printed["fit"]), without_findings(fit.to_dict()))
    median = fit.survival(dict(dose=0, arm="b", site=1), 0.3).median
    assert printed["medians"]["dose = 0, arm = b, site = 1"]["median"] == median


def test_the_conclusion_names_what_is_wrong():
    rows = study(3, 2000)
    sound, omitted = (
        reports.cox(*COLUMNS, data=rows, covariates=x) for x in (["dose", "arm"], "arm")
    )
    assert sound.findings == ()
    assert "no clear evidence that entry is related" in sound.conclusion
    assert "entry_related" in codes(omitted)
    assert "But given the covariates, entry is related" in omitted.conclusion
    rng = np.random.default_rng(0)
    crossing = pd.DataFrame(dict(arm=np.arange(400) % 2)).assign(
        time=lambda x: rng.weibull(1 + x.arm)
    )
    report = reports.cox(time="time", data=crossing, covariates="arm")
    assert codes(report) == ["not_proportional"]
    assert "average over time" in report.conclusion
    rounded = reports.cox(*COLUMNS, data=study(2, 2000, grid=4), covariates=["dose", "arm"])
    assert (codes(rounded), rounded.results["boundary"]) == ([], "rounded")


def test_groups_of_the_cox_report_add_to_its_strata():
    report = reports.cox(
        *COLUMNS, data=ROWS, covariates="dose", strata="site", by="arm", boundary="open"
    )
    options = dict(covariates="dose", data=ROWS, boundary="open")
    both = jaxsurv.fit_cox(*COLUMNS, strata=["site", "arm"], **options)
    assert report.results["stratified"]["fit"].coef == pytest.approx(both.coef)
    assert list(report.results["groups"]) == ["a", "b", "c"]
    with pytest.raises(InputError, match="Name the columns with covariates"):
        reports.cox(*COLUMNS, data=ROWS)


def test_competing_outcomes_give_the_incidence_and_groups_are_compared():
    outcomes = dict(data=OUTCOMES, event_value="relapse", competing="death", **QUICK)
    report = reports.truncation("entry", "time", "outcome", by="arm", horizon=1, **outcomes)
    found = json.loads(json.dumps(report.to_dict(), allow_nan=False))
    options = dict(censored="alive", boundary="open")
    curve = jaxsurv.cumulative_incidence("entry", "time", "outcome", data=OUTCOMES, **options)[
        "relapse"
    ]
    quoted = found["incidence"]
    assert (quoted["estimate"], quoted["stderr"]) == pytest.approx(
        (curve(quoted["time"]), curve.stderr(quoted["time"]))
    )
    assert found["median"]["independence"] is None
    assert "median" not in str(report)
    assert "competing_outcomes" not in codes(report)
    relapsed = OUTCOMES.outcome == "relapse"
    test = jaxsurv.logrank_test(ROWS.entry, ROWS.time, relapsed, group=ROWS.arm, boundary="open")
    assert found["comparison"]["logrank"]["pvalue"] == pytest.approx(test.pvalue)
    lost = found["comparison"]["restricted_means"]["b"]
    own = jaxsurv.cumulative_incidence(
        "entry", "time", "outcome", data=OUTCOMES[ROWS.arm == "b"], start=lost["start"], **options
    )
    assert lost["estimate"] == pytest.approx(own["relapse"].restricted_mean(1).estimate)
    assert len(report.plot().axes) >= 3


def test_groups_are_compared_from_a_start_that_all_of_them_support():
    rows = jaxsurv.datasets.load_channing()
    report = reports.truncation(
        *COLUMNS, data=rows, by="sex", horizon=1080, copula="clayton", **QUICK
    )
    women, men = (
        jaxsurv.lynden_bell(*COLUMNS, data=x, start=782, boundary="open").survival.restricted_mean(
            1080
        )
        for _, x in rows.groupby("sex")
    )
    found = report.results["comparison"]["differences"]["male"]
    assert (found.start, found.estimate, found.stderr) == (
        782,
        (men - women).estimate,
        (men - women).stderr,
    )
    assert "Between groups of 'sex': There is no clear evidence" in str(report)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"competing": "stroke"}, "never has the competing value 'stroke'"),
        ({"competing": "relapse"}, "means the event itself"),
        ({"competing": "death", "copula": "frank"}, "no copula is fitted"),
        ({"horizon": 1}, "for comparing groups"),
    ],
)
def test_options_that_cannot_apply(options, message):
    with pytest.raises(InputError, match=message):
        reports.truncation(
            "entry", "time", "outcome", data=OUTCOMES, event_value="relapse", **options
        )


def test_an_outcome_that_was_not_named_is_noted_and_the_studys_end_censors_all():
    rows = OUTCOMES.assign(code=OUTCOMES.outcome.map({"alive": 0, "relapse": 1, "death": 2}))
    ended = reports.truncation(
        "entry",
        "time",
        "code",
        data=rows,
        competing=2,
        study_end=1.5,
        drop_early_exits=True,
        **QUICK,
    )
    risks = ended.results["incidence"]["result"]
    assert (
        risks["2"].n_events
        == ((rows.code == 2) & (rows.time <= 1.5) & (rows.entry < rows.time)).sum()
    )
    rows["outcome"] = rows.outcome.replace("alive", "transplant")
    forgotten = reports.truncation(
        "entry", "time", "outcome", data=rows, event_value="relapse", competing="death", **QUICK
    )
    assert forgotten.findings[0].values["outcomes"] == ["transplant"]
