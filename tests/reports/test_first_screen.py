"""A printed report opens with its answer and the one doubt that matters most."""

import numpy as np
import pytest

from jaxsurv import Finding, reports
from jaxsurv._findings import by_seriousness
from jaxsurv.datasets import load_channing

pytestmark = pytest.mark.filterwarnings("ignore::jaxsurv.JaxsurvWarning")


def paragraphs(report):
    return [" ".join(x.split()) for x in repr(report).split("\n\n")]


def test_the_answer_and_one_doubt_come_first_and_the_rest_follows():
    report = reports.truncation("entry", "time", "event", data=load_channing())
    answer, doubt, data, rest, *_ = paragraphs(report)
    assert "median survival" in answer
    assert "No data can" not in answer
    assert doubt == f"The main doubt. {report.findings[0]}"
    assert data.startswith("Data")
    assert "No data can decide this" in rest
    assert "dropped out" in rest
    assert report.conclusion.startswith(answer)
    assert report.conclusion.endswith("at the same risk as the rest.")


def test_a_report_without_doubts_shows_none():
    first, second = np.random.default_rng(0).exponential(size=(2, 200))
    report = reports.current_status(time=first, status=second < first)
    assert not any("doubt" in x or "findings" in x for x in paragraphs(report))


def test_a_fault_in_the_data_outranks_a_bias_and_that_a_rough_interval():
    codes = ["few_events", "entry_related", "thin_start", "dropped_by_status"]
    ranked = by_seriousness(Finding(code, "", "") for code in codes)
    assert [x.code for x in ranked] == [
        "dropped_by_status",
        "entry_related",
        "few_events",
        "thin_start",
    ]
