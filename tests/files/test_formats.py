"""Every format gives what the same table gives as CSV, and what an independent reader finds."""

import bz2
import datetime
import gzip
import io
import lzma
import re
import sys
import zipfile
from importlib import util
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyreadstat
import pytest
from astropy import units
from astropy.io import fits
from astropy.table import Table
from pyarrow import parquet

from jaxsurv import InputError, JaxsurvWarning
from tests.files.conftest import read_by_command, saved

SAVED = Path(__file__).parent / "saved"
CSV = (SAVED / "cohort.csv").read_bytes()
FRAME = pd.read_csv(SAVED / "cohort.csv", parse_dates=["born", "enrolled", "exit"])
XZ = ["--entry", "x", "--time", "z"]
REST = ["--event", "died", "--by", "site", "--missing", "drop"]
DATED = ["--entry", "enrolled", "--time", "exit", "--origin", "born"]


def contents(data):
    return [x.tolist() for x in data.columns.values()], data.groups.tolist(), data.n_dropped


def expected(frame, dated=False):
    """The same from a table that pandas has read."""
    times = [frame.x, frame.z]
    if dated:
        times = [
            (pd.to_datetime(frame[x]) - pd.to_datetime(frame.born)).dt.days
            for x in ("enrolled", "exit")
        ]
    used = times[1].notna() & frame.died.notna()
    return (
        [x[used].tolist() for x in (*times, frame.died)],
        frame.site[used].tolist(),
        (~used).sum(),
    )


def read_sas(path):
    frame = pd.read_sas(path, format="sas7bdat", encoding="utf-8")
    days = frame.iloc[:, :3].select_dtypes(float)  # those whose format pandas does not know
    return frame.assign(**{x: pd.to_datetime(days[x], unit="D", origin="1960") for x in days})


def zipped(members):
    def write(buffer):
        with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
            for name, content in members.items():
                archive.writestr(name, content)

    return saved(write)


@pytest.mark.filterwarnings("ignore:The file is not UTF-8", "ignore::UnicodeWarning")
@pytest.mark.parametrize(
    ("name", "other_reader"),
    [
        ("cohort.xlsx", lambda path: pd.read_excel(path, engine="openpyxl")),
        ("cohort.ods", lambda path: pd.read_excel(path, engine="odf")),
        ("cohort.sas7bdat.gz", read_sas),
        *((f"cohort{x}", lambda _: FRAME) for x in (".xls", ".rds", ".RData", ".sav", "-110.dta")),
    ],
)
def test_files_that_other_programs_saved(read, name, other_reader):
    theirs, flags = other_reader(SAVED / name), ["--encoding", "utf-8"] * name.endswith("dta")
    for dated in False, True:
        found = read((SAVED / name).read_bytes(), *(DATED if dated else XZ), *REST, *flags)
        assert contents(found) == expected(theirs, dated) == expected(FRAME, dated)


WRITERS = {
    "gzip": lambda: gzip.compress(CSV),
    "bzip2": lambda: bz2.compress(CSV),
    "xz": lambda: lzma.compress(CSV),
    "zip": lambda: zipped({"a/b.csv.gz": gzip.compress(CSV), "__MACOSX/b": "", "README.txt": "a"}),
    "xlsx": lambda: saved(
        lambda to: FRAME.to_excel(to, index=False, startrow=2, startcol=1, engine="openpyxl")
    ),
    "Parquet": lambda: saved(
        FRAME.astype({"x": "float32", "site": "category", "died": "Int8"}).to_parquet
    ),
    "Feather": lambda: saved(FRAME.astype({"z": "float32", "site": "category"}).to_feather),
    "Stata": lambda: saved(
        lambda to: FRAME.astype({"x": "float32"}).to_stata(
            to, version=118, convert_dates={"born": "td", "exit": "tc", "enrolled": "td"}
        )
    ),
}


@pytest.mark.parametrize("name", WRITERS)
def test_files_that_libraries_save(read, name):
    for dated in False, True:
        found = read(WRITERS[name](), *(DATED if dated else XZ), *REST)
        assert contents(found) == expected(FRAME, dated)


@pytest.mark.parametrize("version", [5, 8])
def test_transport_files_keep_their_dates_accents_and_last_row(read, tmp_path, version):
    frame = FRAME.assign(cause=["myocardial infarction"] * 5 + [""])
    frame[["born", "enrolled"]] = frame[["born", "enrolled"]].map(lambda x: x.date())
    pyreadstat.write_xport(frame, tmp_path / "sas", file_format_version=version)
    content = (tmp_path / "sas").read_bytes()
    for dated in False, True:
        assert contents(read(content, *(DATED if dated else XZ), *REST)) == expected(FRAME, dated)
    with pytest.warns(JaxsurvWarning, match="cp1252"):
        latin = content.replace("Malmö".encode(), b"Malm\xf6 ")
        assert read(latin, *XZ, *REST).groups[0] == "Malmö"
    for damaged, message in (content[:-30], "cut short"), (content * 2, "several data sets"):
        with pytest.raises(InputError, match=message):
            read(damaged, *XZ)


def test_statas_months_and_value_labels(read, tmp_path):
    frame = pd.DataFrame(dict(b=[1, 2, 3], x=[2, 3, 4], z=[9, 10, 11], d=[1, 2, 2], s=[1, 2, 3]))
    labels = {"d": {1: "dead", 2: "alive"}, "s": {1: "Other", 2: "Other"}}
    for period, unit, step in ("%tm", "months", 1), ("%tq", "years", 1 / 4):
        formats = dict.fromkeys("bxz", period)
        pyreadstat.write_dta(
            frame, tmp_path / "a", variable_value_labels=labels, variable_format=formats
        )
        for event in "dead", "1":
            flags = f"--origin b --unit {unit} --by s --event d --event-value {event}".split()
            assert contents(read((tmp_path / "a").read_bytes(), *XZ, *flags)) == (
                [[step] * 3, [8 * step] * 3, [1, 0, 0]],
                ["Other (1)", "Other (2)", "3"],
                0,
            )


@pytest.mark.parametrize("kind", ["fits", "votable", "ascii.ecsv", "ascii.ipac", "ascii.mrt"])
def test_catalogues_keep_masks_and_units(read, tmp_path, kind):
    frame = FRAME.iloc[:, 3:].astype({"died": "Int32"}).replace({"Malmö": "M", "Åre": "A"})
    table = Table.from_pandas(frame)
    table["x"].unit, table["z"] = units.km, table["z"] * 1000 * units.m
    table.write(tmp_path / "table", format=kind)
    content = (tmp_path / "table").read_bytes()
    found = read(content, *XZ, *REST)
    assert (contents(found), found.unit) == (expected(frame), "km")
    with pytest.raises(InputError, match="in km, which cannot be converted to years"):
        read(content, *XZ, "--unit", "years")


def test_one_table_among_several_is_named(read):
    parts = [fits.BinTableHDU(Table({"x": [k], "z": [9]}), name=f"T{k}") for k in (1, 2)]
    files = {"t2": saved(fits.HDUList([fits.PrimaryHDU(), *parts]).writeto)}
    files["b.csv"] = zipped({"a.csv": "x,z\n1,9", "b.csv": "x,z\n2,9"})
    for name, content in files.items():
        with pytest.raises(InputError, match="--sheet"):
            read(content, *XZ)
        assert read(content, *XZ, "--sheet", name).columns["x"] == 2


def workbook(rows, merged=(), **cells):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for span in merged:
        book.active.merge_cells(span)
    for place, value in cells.items():
        book.active[place] = value
    return saved(book.save)


def test_merged_cells_and_footnotes(read):
    rows = [["Age", None, "site"], ["x", "z"], [1, 2, "N"], [3, 4], [], ["* in years"]]
    with pytest.warns(JaxsurvWarning, match="line 6, was left out as a footnote"):
        found = read(workbook(rows, ["A1:B1", "C1:C2", "C3:C4"]), *XZ, "--by", "site")
    assert contents(found) == ([[1, 3], [2, 4]], ["N", "N"], 0)


def test_formulas_without_values_are_named(read):
    content = workbook([["x", "z"], [1, 5], [2, "=A3+9"]])
    archive = zipfile.ZipFile(io.BytesIO(content))
    parts = {
        x: re.sub(rb"<v ?/>|<v></v>", b"<v>0</v>", archive.read(x)) for x in archive.namelist()
    }
    for unsaved in content, zipped(parts):
        with pytest.raises(InputError, match="formula without a saved value on line 3"):
            read(unsaved, *XZ, "--missing", "drop")


def test_dates_that_a_spreadsheet_half_converted(read):
    def cell(date):
        swapped = date.day <= 12 and datetime.date(date.year, date.day, date.month)
        return swapped or f"{date:%d/%m/%Y}"

    frame = FRAME.dropna(subset="exit")
    rows = [[*map(cell, row[:3]), *row[3:]] for row in frame.fillna({"died": 1}).to_numpy()]
    with pytest.warns(JaxsurvWarning, match="swapped day and month.*swapped back"):
        found = read(workbook([list(frame), *rows]), *DATED, *REST)
    assert found.columns["exit"].tolist() == (frame.exit - frame.born).dt.days.tolist()


def test_an_open_end_among_typed_dates(read):
    days = {"born": [0, 0], "enrolled": [9, 9], "exit": [20, 2_932_896]}
    table = pa.table({name: pa.array(x, pa.date32()) for name, x in days.items()})
    with pytest.raises(InputError, match=r"still open. on line 2"):
        read(saved(lambda to: parquet.write_table(table, to)), *DATED)


def test_durations_take_the_unit(read):
    frame = pd.DataFrame({"x": pd.to_timedelta([365.25], "D"), "z": pd.to_timedelta([1461], "D")})
    for flags in XZ, ["--entry", "x", "--duration", "z"]:
        found = read(saved(frame.to_parquet), *flags, "--unit", "years")
        assert np.concatenate([*found.columns.values()]).tolist() == [1, 4]


LONG = b"x,z\n" + b"1,2\n" * 500_000


@pytest.mark.parametrize(
    "pack",
    [bytes, gzip.compress, lambda x: zipped({"a": x}), lambda x: zipped({"a": gzip.compress(x)})],
)
def test_limits_are_named_and_can_be_lifted(read, pack):
    with pytest.raises(InputError, match=r"limit of 1 MB.*--max-size"):
        read(pack(LONG), *XZ, "--max-size", "1")
    wide = pack(b"x,z,note\n1,2," + b"a" * 20_000 + b"\n")
    with pytest.raises(InputError, match="--max-line"):
        read(wide, *XZ, "--max-line", "0.01")
    assert len(read(wide, *XZ, "--max-line", "inf", "--max-size", "inf").lines) == 1


def test_large_content_is_measured_before_it_is_kept(read, monkeypatch):
    monkeypatch.setattr("jaxsurv._files.sources._KEPT_BYTES", 1 << 20)
    assert len(read(gzip.compress(LONG), *XZ).lines) == 500_000


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (lambda: workbook([["x", "z"], [1, 2]], XFD1048576=1), "far-apart values"),
        (lambda: b'<VOTABLE><STREAM href="rows.bin"/></VOTABLE>', "only links"),
        (lambda: zipped({"content.xml": "<a/>"}), "not a whole workbook"),
        *((lambda x=x: WRITERS[x]()[:150], "Cannot read") for x in WRITERS),
    ],
)
def test_files_that_cannot_be_read_say_why(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content(), *XZ)


def test_standard_input_and_missing_extras(read, monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(gzip.compress(CSV))))
    assert contents(read_by_command("truncation", "-", *XZ, *REST)) == expected(FRAME)
    files = {"xlsx": WRITERS["xlsx"](), "parquet": WRITERS["Feather"](), "astro": b"SIMPLE  = "}
    files["r"] = (SAVED / "cohort.rds").read_bytes()
    monkeypatch.setattr(util, "find_spec", lambda name: None)
    for extra, content in files.items():
        with pytest.raises(InputError, match=rf"jaxsurv\[{extra}\]"):
            read(content, *XZ)
