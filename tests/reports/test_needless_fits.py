"""The truncation report fits only what it shows, and its JSON has the rest."""

import pytest

from jaxsurv import datasets, reports
from jaxsurv._truncation.calls import copula_fit
from jaxsurv.reports._truncation import corrections
from tests.samples import truncated


@pytest.fixture
def fits(monkeypatch):
    """The family and the variance of each fit that a report makes."""
    made, real = [], copula_fit.run

    def noted(cohort, options):
        made.append((options.copula, options.variance))
        return real(cohort, options)

    monkeypatch.setattr(copula_fit, "run", noted)
    return made


def test_with_nothing_to_correct_only_the_json_has_a_fit(fits):
    homes = dict(data=datasets.load_channing())
    report = reports.truncation("entry", "time", "event", **homes)
    assert "likeliest copula" not in str(report)
    assert fits == []
    content = report.to_dict()
    assert (report.results["fit"].alpha, len(fits)) == (content["fit"]["alpha"], 1)
    asked = reports.truncation(
        "entry", "time", "event", copula=["clayton", "frank", "gumbel"], **homes
    )
    assert "likeliest copula" in str(asked)
    assert (content, report.findings) == (asked.to_dict(), asked.findings)


def test_a_rival_gets_errors_only_if_its_median_is_quoted(fits, monkeypatch):
    sample = truncated(0, 400, dependence=0.5)
    options = dict(copula=["clayton", "frank"], censoring="residual", weight="clayton")
    quoted = reports.truncation(*sample, **options).to_dict()["median"]["families"]
    assert len(quoted) == 2
    assert all(x["interval"] for x in quoted.values())
    fits.clear()
    monkeypatch.setattr(corrections.Corrections, "_why_unsound", lambda *_: "it is withheld")
    reports.truncation(*sample, **options)
    assert [variance for _, variance in fits] == ["jackknife", None]
