"""``jaxsurv.read``, and missing values that a file marks in its own way."""

import numpy as np
import pandas as pd
import pytest
from astropy.io import fits

import jaxsurv
from jaxsurv import InputError, JaxsurvWarning
from tests.files.test_formats import FRAME, SAVED, WRITERS


@pytest.fixture
def file(tmp_path):
    def file(content):
        (tmp_path / "data").write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / "data"

    return file


@pytest.mark.parametrize("name", [*WRITERS, "cohort.rds", "cohort.sav", "cohort.ods"])
def test_a_whole_file_is_read_without_naming_a_column(file, name):
    found = jaxsurv.read(file(WRITERS[name]()) if name in WRITERS else SAVED / name, status="died")
    dates = dict.fromkeys(["born", "enrolled", "exit"], "M8[ms]")
    pd.testing.assert_frame_equal(
        found[list(FRAME)].astype(dates | {"site": str}), FRAME.astype(dates), check_dtype=False
    )


@pytest.mark.parametrize("rows", [3, 1500])
@pytest.mark.parametrize(
    ("head", "row"),
    [
        (",x,s\n", "7,1.5,a\n"),
        ("A cohort, by site\n\nx;s\n", "1,5;a\n"),
        ("Cohort,,\nid,x,s\n", "p1,1.5,a\n"),
        ("# from a survey\n# x s\n", "1.5 a\n"),
    ],
)
def test_the_header_is_found_without_names(file, head, row, rows):
    found = jaxsurv.read(file(head + row * rows))
    assert (found.x.tolist(), found.s.tolist()) == ([1.5] * rows, ["a"] * rows)


def test_dates_go_on_one_clock_and_statuses_become_flags(file):
    path = file("born,seen,outcome\n13/01/1950,13/01/1954,dead\n01/01/1960,,alive\n")
    found = jaxsurv.read(path, origin="born", unit="years", status="outcome", event_value="dead")
    np.testing.assert_equal(found[["seen", "outcome"]].to_numpy(), [[4, 1], [np.nan, 0]])
    for options in {"unit": "years"}, {"event_value": "dead"}, {"sheet": "a"}, {"status": "outcom"}:
        with pytest.raises(InputError, match=r"(unit|event_value|sheet)=|Did you mean 'outcome'"):
            jaxsurv.read(path, **options)


def test_a_column_that_cannot_be_typed_stays_text(file):
    with pytest.warns(JaxsurvWarning, match=r"date_order='dmy'.*kept as text"):
        found = jaxsurv.read(file("x,seen\n1,01/02/2003\n2,03/04/2005\n"))
    assert found.to_dict("list") == {"x": [1, 2], "seen": ["01/02/2003", "03/04/2005"]}


def test_dates_shifted_into_the_future_are_dates_but_a_far_end_is_a_code(file):
    text = "b,x,z\n2130-05-27,2205-08-23,2213-10-04\n"
    assert jaxsurv.read(file(text), origin="b").z[0] == (
        np.datetime64("2213-10-04") - np.datetime64("2130-05-27")
    ).astype(int)
    with pytest.raises(InputError, match=r"still open. on line 3"):
        jaxsurv.read(file(text + "1950-01-02,2001-01-03,2222-02-22\n"), origin="b")


def test_the_null_of_a_scaled_or_textual_fits_column(tmp_path):
    binary = fits.BinTableHDU.from_columns([fits.Column("z", "I", array=[1500, 32767], null=32767)])
    binary.header["TSCAL1"] = 0.001
    binary.writeto(tmp_path / "scaled")
    columns = [fits.Column("z", "F7.2", array=[1.5, -99]), fits.Column("k", "I3", array=[-1, 4])]
    text = fits.TableHDU.from_columns(columns)
    text.header["TNULL1"], text.header["TNULL2"] = "-99.00", "-1"
    text.writeto(tmp_path / "text")
    for name in "scaled", "text":
        np.testing.assert_equal(jaxsurv.read(tmp_path / name).z.to_numpy(), [1.5, np.nan])
    np.testing.assert_equal(jaxsurv.read(tmp_path / "text").k.to_numpy(), [np.nan, 4])


def test_havens_missing_values_and_labels():
    found = jaxsurv.read(SAVED / "haven.rds", status="died", event_value="dead")
    np.testing.assert_equal(found.to_numpy().T, [[5, np.nan, 7, np.nan], [1, 0, np.nan, 1]])
