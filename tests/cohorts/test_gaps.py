"""A gap between a subject's rows is time not at risk."""

import numpy as np
import pandas as pd
import pytest
from statsmodels.duration.hazard_regression import PHReg

import jaxsurv
from jaxsurv import InputError
from tests.samples import truncated

pytestmark = pytest.mark.filterwarnings("ignore::jaxsurv.JaxsurvWarning")
COLUMNS = "entry", "time", "event"


def with_gaps(seed, n):
    """Each subject is away for a while. Whoever exits meanwhile was last seen on leaving."""
    x, z, d = truncated(seed, n)
    away = x + np.random.default_rng(seed).exponential(0.4, n)
    first = dict(entry=x, time=np.minimum(z, away), event=d & (z < away))
    second = dict(entry=away + 0.3, time=z, event=d)
    rows = pd.concat(
        pd.DataFrame(part).assign(id=np.arange(n), first=x) for part in (first, second)
    )
    return rows[rows.entry < rows.time].reset_index(drop=True)


def test_the_curve_counts_only_those_who_are_there():
    rows = with_gaps(0, 120)
    found = jaxsurv.lynden_bell(*COLUMNS, id="id", data=rows)
    times = np.sort(rows.time[rows.event])
    at_risk = [((rows.entry <= t) & (t <= rows.time)).sum() for t in times]
    assert found.survival(times) == pytest.approx(np.cumprod(1 - 1 / np.array(at_risk)))
    assert (found.n, found.n_excluded, found.entry_cdf, np.isnan(found.c)) == (120, 0, None, True)
    assert "gaps" in [x.code for x in found.findings]
    assert "undefined" in str(found)


def test_the_smooth_test_is_of_the_first_entry():
    rows = with_gaps(1, 150)
    model = PHReg(rows.time, rows[["first"]], rows.event, rows.entry)
    expected = model.score(np.zeros(1))[0] ** 2 / -model.hessian(np.zeros(1))[0, 0]
    found = jaxsurv.entry_score_test(*COLUMNS, id="id", data=rows, basis="linear")
    assert (found.n, found.chi_square) == (150, pytest.approx(expected))
    robust = jaxsurv.entry_score_test(*COLUMNS, id="id", data=rows, variance="robust")
    assert robust.details["clusters"] == 150


def test_the_smooth_test_keeps_its_level():
    tests = (
        jaxsurv.entry_score_test(*COLUMNS, id="id", data=with_gaps(k, 150)) for k in range(300)
    )
    assert 0.02 < np.mean([test.pvalue < 0.05 for test in tests]) < 0.09


@pytest.mark.parametrize(
    "method",
    [
        "quasi_independence_test",
        "conditional_kendall_test",
        "censoring_test",
        "fit_truncation_copula",
        "select_copula",
        "fit_transformation",
    ],
)
def test_the_other_methods_say_that_they_cannot(method):
    with pytest.raises(InputError, match="cannot take gaps"):
        getattr(jaxsurv, method)(*COLUMNS, id="id", data=with_gaps(0, 40))


def test_the_report_rests_on_what_can():
    rows = with_gaps(0, 120)
    report = jaxsurv.reports.truncation(*COLUMNS, id="id", data=rows)
    found, expected = report.to_dict(), jaxsurv.lynden_bell(*COLUMNS, id="id", data=rows)
    assert (found["median"]["independence"], found["rows"]["used"]) == (expected.median, 120)
    assert "(smooth test, p =" in report.conclusion
    assert [x.code for x in report.findings].count("not_computed") == 1
