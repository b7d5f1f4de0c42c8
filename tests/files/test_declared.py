"""What a file declares of its columns: categories, time zones, lengths of time and encodings."""

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import jaxsurv
from jaxsurv import reports
from tests.files.test_formats import SAVED
from tests.regression.test_cox import study

pytestmark = pytest.mark.filterwarnings("ignore::jaxsurv.JaxsurvWarning")
ROWS = study()


def coefficients(data, covariates):
    return (
        reports.cox(time="time", event="event", covariates=covariates, data=data)
        .results["fit"]
        .coef
    )


@pytest.mark.parametrize("kind", ["parquet", "feather"])
def test_factors_keep_their_kind_and_their_order(kind, tmp_path):
    rows = ROWS.assign(
        grade=pd.Categorical(10 * (1 + ROWS.family % 3)), arm=pd.Categorical(ROWS.arm, list("cab"))
    )
    getattr(rows, f"to_{kind}")(tmp_path / "rows")
    found = coefficients(tmp_path / "rows", ["grade", "arm"])
    assert list(found) == ["grade = 20", "grade = 30", "arm = a", "arm = b"]
    assert found == pytest.approx(coefficients(rows, ["grade", "arm"]))


def test_rs_factors_and_time_zones():
    """From saveRDS, with the levels placebo, low, high, and midnights in New York."""
    found = jaxsurv.read(SAVED / "declared.rds", times="exit", origin="origin", unit="days")
    assert list(found.arm.cat.categories) == ["placebo", "low", "high"]
    assert found.exit.tolist() == [0, 182, 366]


@pytest.mark.parametrize("kind", ["parquet", "csv"])
def test_local_midnights_are_whole_days_apart(kind, tmp_path):
    origin = pd.to_datetime(["2020-01-01"] * 3)
    exits = origin + pd.to_timedelta([10, 182, 366], "D")
    zone = "Europe/Berlin"
    rows = pd.DataFrame(dict(origin=origin.tz_localize(zone), exit=exits.tz_localize(zone)))
    getattr(rows, f"to_{kind}")(tmp_path / "rows")
    found = jaxsurv.read(tmp_path / "rows", times="exit", origin="origin", unit="days")
    assert found.exit.tolist() == [10, 182, 366]


@pytest.mark.parametrize("space", ["\u00a0", "\u202f", " "])
def test_spaces_between_thousands(space, tmp_path):
    rows = ROWS.assign(income=20_000 + 1000 * ROWS.family)
    typed = rows.assign(income=[f"{x:,}".replace(",", space) for x in rows.income])
    typed.to_csv(tmp_path / "rows", sep=";", decimal=",")
    assert coefficients(tmp_path / "rows", "income") == pytest.approx(coefficients(rows, "income"))


def test_spss_lengths_of_time_take_the_unit(tmp_path):
    rows = pd.DataFrame({"t": 86_400.0 * np.arange(1, 4)})
    pyreadstat.write_sav(rows, tmp_path / "rows", variable_format={"t": "DTIME11"})
    assert jaxsurv.read(tmp_path / "rows", times="t", unit="days").t.tolist() == [1, 2, 3]


def test_sas_formats_count_in_any_case_and_a_users_own_is_no_date(tmp_path):
    rows = pd.DataFrame({"seen": [366.0, 367], "died": [0.0, 1]})
    formats = {"seen": "date9.", "died": "DTHFMT."}
    pyreadstat.write_xport(rows, tmp_path / "rows", variable_format=formats)
    found = jaxsurv.read(tmp_path / "rows")
    assert (found.seen[0], found.died.tolist()) == (pd.Timestamp("1961"), [0, 1])


@pytest.mark.parametrize("encoding", [None, "latin-1"])
@pytest.mark.parametrize("write", [pyreadstat.write_dta, pyreadstat.write_sav])
def test_text_in_an_older_encoding(write, encoding, tmp_path):
    write(pd.DataFrame({"site": ["Lomma", "Vaxjo by"]}), tmp_path / "rows")
    (tmp_path / "rows").write_bytes(
        (tmp_path / "rows").read_bytes().replace(b"Vaxjo", b"V\xe4xj\xf6")
    )
    assert jaxsurv.read(tmp_path / "rows", encoding=encoding).site.tolist() == ["Lomma", "Växjö by"]
