"""Files as people save them give the clean file's columns, or a message that names the cause."""

import gzip
import io
import itertools
import sys
import warnings
from importlib import import_module, util

import numpy as np
import pandas as pd
import pyreadstat
import pytest

from jaxsurv import InputError, JaxsurvWarning
from jaxsurv._cli.parser import build_parser

FRAME = pd.DataFrame(
    {
        "Âge": [0, 1.5, 1200.25, -3],
        "exit time": [2.5, 1300, 1250.75, 4],
        "died": [1, 0, 1, 1],
        "ill": [0, 0, 1, 1],
        "site": ["Zürich", "a, b", "Zürich", 'say "hi"'],
    }
)
FLAGS = {
    "truncation": ["--entry", "Âge", "--time", "exit time", "--event", "died"],
    "paired": ["--time1", "Âge", "--event1", "died", "--time2", "exit time", "--event2", "ill"],
    "current-status": ["--time", "Âge", "--status", "died", "ill"],
}


@pytest.fixture
def read(tmp_path):
    def read(content, *flags, name="truncation"):
        path = tmp_path / "data"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        options = build_parser().parse_args([name, str(path), *flags])
        return import_module(f"jaxsurv._cli.{name.replace('-', '_')}").read(options)

    return read


def contents(data):
    return [column.tolist() for column in data.columns.values()], data.groups.tolist()


LAYOUTS = {
    "plain": lambda text, sep: text,
    "title rows": lambda text, sep: f"Cohort: Âge, exit time, died\n{sep * 4}\n\n{text}",
    "blank rows": lambda text, sep: text.replace("\n", f"\n\n{sep * 4}\n", 2) + "\n\n",
    "Windows line ends": lambda text, sep: text.replace("\n", "\r\n"),
    "old Mac line ends": lambda text, sep: text.replace("\n", "\r"),
    "shouted header": lambda text, sep: text.replace("Âge", " ÂGE ").replace(
        "exit time", "Exit  Time "
    ),
    "trailing separators": lambda text, sep: text.replace("\n", f"{sep}\n"),
}


@pytest.mark.parametrize("name", FLAGS)
def test_sweep_of_encodings_separators_headers_and_numbers(read, name):
    flags = [*FLAGS[name], "--by", "site"]
    expected = contents(read(FRAME.to_csv(index=False), *flags, name=name))
    assert expected[0][0] == FRAME["Âge"].tolist()
    numbers = [
        "{}".format,
        "{:+.6e}".format,
        "{:,.2f}".format,
        lambda x: f"{x:,.2f}".translate({44: ".", 46: ","}),
        lambda x: str(x).replace(".", ","),
    ]
    statuses = itertools.cycle([("0", "1"), ("FALSE", "TRUE"), ("no", "Yes"), ("0.0", " 1.0")])
    encodings = ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"]
    for encoding, sep, spell, layout in itertools.product(encodings, ",;\t|", numbers, LAYOUTS):
        words = dict(enumerate(next(statuses)))
        frame = FRAME.assign(
            **{x: FRAME[x].map(spell) for x in FRAME.columns[:2]}, died=FRAME.died.map(words)
        )
        text = LAYOUTS[layout](frame.to_csv(index=False, sep=sep), sep)
        with warnings.catch_warnings(record=True, action="always") as caught:
            assert contents(read(text.encode(encoding), *flags, name=name)) == expected, text
        assert len(caught) == (encoding == "cp1252")


def saved(write):
    buffer = io.BytesIO()
    write(buffer)
    return buffer.getvalue()


def test_other_formats(read, tmp_path, monkeypatch):
    frame = FRAME.set_axis(["x", "z", "d", "ill", "site"], axis=1).assign(site=list("abab"))
    flags = ["--entry", "x", "--time", "z", "--event", "d", "--by", "site"]
    text = frame.to_csv(index=False).encode()
    pyreadstat.write_xport(frame, tmp_path / "sas", file_format_version=5)
    labels = {"d": {0: "alive", 1: "dead"}}
    files = [
        gzip.compress(text),
        frame.to_csv(sep=" ", index_label=False).encode(),
        saved(
            lambda to: frame.to_excel(to, index=False, startrow=2, startcol=1, engine="openpyxl")
        ),
        saved(frame.to_parquet),
        saved(lambda to: frame.to_stata(to, version=118)),
        saved(lambda to: frame.to_stata(to, value_labels=labels)),
        (tmp_path / "sas").read_bytes(),
    ]
    expected = contents(read(text, *flags))
    for content in files:
        assert contents(read(content, *flags)) == expected
    assert contents(read(files[5], *flags, "--event-value", "dead")) == expected
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(files[0])))
    options = build_parser().parse_args(["truncation", "-", *flags])
    assert contents(import_module("jaxsurv._cli.truncation").read(options)) == expected
    monkeypatch.setattr(util, "find_spec", lambda name: None)
    for content, extra in ((files[2], "xlsx"), (files[3], "parquet")):
        with pytest.raises(InputError, match=rf"jaxsurv\[{extra}\]"):
            read(content, *flags)


XZ = ["--entry", "x", "--time", "z"]
DATES = pd.DataFrame(
    {
        "b": ["1950-03-04", "1961-12-25"],
        "x": ["2001-01-02", "2002-02-01"],
        "z": ["2003-05-06", "2004-07-08"],
    }
).apply(pd.to_datetime)


@pytest.mark.parametrize(
    "style",
    [
        "%Y-%m-%d",
        "%d/%m/%Y",
        "%m/%d/%Y",
        "%d.%m.%Y",
        "%d%b%Y",
        "%B %d, %Y",
        "%Y%m%d",
        "%Y-%m-%d %H:%M:%S",
        "xlsx",
        "parquet",
        "stata",
    ],
)
def test_dates_go_on_one_clock(read, style):
    if style == "xlsx":
        content = saved(lambda to: DATES.to_excel(to, engine="openpyxl"))
    else:
        content = (
            DATES.to_csv(date_format=style)
            if "%" in style
            else saved(getattr(DATES, f"to_{style}"))
        )
    data = read(content, *XZ, "--origin", "b")
    assert data.columns["z"].tolist() == (DATES.z - DATES.b).dt.days.tolist()


@pytest.mark.parametrize(
    ("text", "flags", "message"),
    [
        ("title\nx,z\n1,2\n\n3,4 y\n", [], "Column 'z' is not a number on line 5: found '4 y'"),
        ('x,z,note\n1,2,"two\nlines"\n3,NA,\n', [], "'z' is missing on line 4.*--missing drop"),
        ("x,z\n1,5,2,5\n", [], "Line 2 has 4 cells"),
        ('x,z,note\n1,2,"open\n3,4,a\n', [], "line 2 has a stray or unclosed quote"),
        ("x;z\n921;1.040\n", [], "'z' is ambiguous on line 2.*--decimal"),
        ('x,z\n921,"1,040"\n', [], "ambiguous"),
        ("x;z\n1,5;2\n1.5;3,5\n", [], "'x' is not a number on line 3"),
        ("x,z\n1,inf\n", [], "not a number on line 2"),
        ("x,z,z\n1,2,3\n", [], "2 columns named 'z'"),
        ("x,z,status\n1,2,1\n", ["--event", "statsu"], "Did you mean 'status'"),
        ("x,z,d\n1,2,1\n1,2,2\n", ["--event", "d"], "line 3.*'1', '2'.*--event-value"),
        ("x,z,d\n1,2,dead\n", ["--event", "d", "--event-value", "died"], "never has.*'dead'"),
        ("x,z\n2001-01-01,2002-01-01\n", [], "--origin"),
        ("b,x,z\n01/02/1950,01/02/2001,03/04/2002\n", ["--origin", "b"], "line 2.*--date-order"),
        ("b,x,z\n13/02/1950,01/14/2001,03/04/2002\n", ["--origin", "b"], "one order throughout"),
        ("b,x,z\n13/02/50,13/02/01,13/04/02\n", ["--origin", "b"], "four-digit year"),
        ("b,x,z\n1950-01-01,2001-02-30,2002-01-01\n", ["--origin", "b"], "'x' is not a date"),
        ("b,x,z\n1950-01-01,2001-01-01,55\n", ["--origin", "b"], "holds numbers"),
        ("x,z\n1,2\n", ["--date-order", "dmy"], "does not apply"),
        ("id,x,z\na,1,2\nTotal,1,2\n", [], "Line 3 is a summary row"),
        ("x,z,s\n1,2,éé\n".encode() + b"1,2,\xe9\n", [], "Line 3 is not valid UTF-8"),
        ("x,z\n", [], "no rows"),
        ("", [], "empty"),
        (b"PK\x03\x04 broken", [], "Cannot read"),
        (gzip.compress(b"x,z\n1,2\n", mtime=0)[:-6], [], "damaged"),
    ],
)
def test_what_cannot_be_read_safely_is_refused(read, text, flags, message):
    with pytest.raises(InputError, match=message):
        read(text, *XZ, *flags)


def test_flags_settle_what_is_ambiguous(read):
    assert read("x;z\n921;1.040\n", *XZ, "--decimal", "comma").columns["z"] == 1040
    dated = read(
        "b,x,z\n01/01/2000,01/02/2000,01/03/2000\n", *XZ, "--origin", "b", "--date-order", "dmy"
    )
    assert dated.columns["x"] == 31
    coded = read(
        "x,z,d\n1,2,2.0\n1,2,1\n1,2,.\n",
        *XZ,
        "--event",
        "d",
        "--event-value",
        "2",
        "--missing",
        "drop",
    )
    assert (coded.columns["d"].tolist(), coded.n_dropped) == ([1, 0], 1)
    assert (
        len(np.unique(read("b,x,z\n0.1,0.3,1\n0.2,0.4,1\n", *XZ, "--origin", "b").columns["x"]))
        == 1
    )


def test_the_decimal_flag_settles_counts_beside_dates(tmp_path):
    rows = (f"2000-01-01;2001-01-0{k};2002-01-01;1.{k}00" for k in (1, 2, 3))
    (tmp_path / "a.csv").write_text("\n".join(["born;x;z;n", *rows]))
    words = ["truncation", str(tmp_path / "a.csv"), *XZ, "--origin", "born", "--count", "n"]
    options = build_parser().parse_args([*words, "--decimal", "comma"])
    assert import_module("jaxsurv._cli.truncation").read(options).counts.tolist() == [
        1100,
        1200,
        1300,
    ]


def test_a_label_is_one_group_however_its_accents_and_spaces_are_stored(read):
    data = read("x,z,s\n1,2,S\u00e3o Paulo\n1,2,Sa\u0303o\u00a0Paulo \n", *XZ, "--by", "s")
    assert data.groups.tolist() == ["São Paulo"] * 2


def test_guesses_are_announced(read):
    with pytest.warns(JaxsurvWarning, match="cp1251"):
        read("вход;z\n1;2\n".encode("cp1251"), "--entry", "вход", "--time", "z")
    with pytest.warns(JaxsurvWarning, match="'alive', 'daed'"):
        read("x,z,d\n1,2,dead\n1,2,daed\n1,2,alive\n", *XZ, "--event", "d", "--event-value", "Dead")
    with pytest.warns(JaxsurvWarning, match="has a column 'status'"):
        read("x,z,status\n1,2,0\n", *XZ)
