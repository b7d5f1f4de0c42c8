"""Files as people save them give the clean file's columns, or a message that names the cause."""

import csv
import gzip
import io
import itertools
import warnings
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxsurv import InputError, JaxsurvWarning
from jaxsurv._files import delimited
from jaxsurv._files.options import Request
from jaxsurv._files.times import TimeOptions, read_times
from tests.files.conftest import read_by_command, saved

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


@pytest.mark.slow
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


XZ = ["--entry", "x", "--time", "z"]
COMPACT = "b,x,z\n19310314,19950621,20031102\n19281201,19960115,19990430\n"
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
        "%d%m%Y",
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
        ("x,z\n1,inf\n", [], "is infinite on line 2"),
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
        ("id,x,z\n1,1,10\n2,3,14\nMean,2,12\nSD,1.41,2.83\n", [], "Lines 4, 5 are summary rows"),
        ("s,x,z\na,1,2\na,2,4\na Total,3,6\nb,1,2\n", [], "Line 4 is a summary row"),
        ("s,x,z\na,1,2\na,2,4\nb,3,9\nAverage,2,5\n", [], "Line 5 is a summary row"),
        ("x,z\n" + "1,2\n" * 9 + "9,18\n", [], "Line 11 is a summary row"),
        ("x,z\n1,10\n2,12+\n", [], "censoring mark on line 3"),
        ("x,z\n1,9007199254740993\n", [], r"beyond 2\*\*53 on line 2"),
        ("x,z,d\n1,2,1\n1,2,.a\n", ["--event", "d", "--event-value", "1"], "missing on line 3"),
        ("x,z,d\n1,2,1\n1,2,#NULL!\n", ["--event", "d", "--event-value", "1"], "missing on line 3"),
        ("b,x,z\n19310300,19950600,20031100\n", ["--origin", "b"], "not a date on line 2"),
        (
            COMPACT + "19401130,19990819,20101323\n",
            ["--origin", "b"],
            "'z' is not a date on line 4",
        ),
        (COMPACT + "19401130,19990819,99991231\n", ["--origin", "b"], "still open. on line 4"),
        ("b,x,z\n1950-01-01,2001-01-01,9999-12-31\n", ["--origin", "b"], "still open. on line 2"),
        ("b,x,z\n11396,34871,37927\n", ["--origin", "b", "--unit", "years"], "--serial-days"),
        ("<html><table></table></html>", [], "HTML or XML, which is not read"),
        ("x,z,status\n1,2,0\n", [], "has a column 'status'.*--event.*--accept unused_status"),
        ("x,z,os_status\n1,2,0\n", [], "has a column 'os_status'"),
        ("x,z,Freq\n1,2,30\n", [], "--count Freq"),
        (
            "x,z\n" + "".join(f"{k},{k + 1}\n" for k in range(12)) + "3,9999\n",
            [],
            "code.*line 14.*--missing-values z=9999",
        ),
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
    assert read_by_command(*words, "--decimal", "comma").counts.tolist() == [1100, 1200, 1300]


def test_a_label_is_one_group_however_its_accents_and_spaces_are_stored(read):
    data = read("x,z,s\n1,2,S\u00e3o Paulo\n1,2,Sa\u0303o\u00a0Paulo \n", *XZ, "--by", "s")
    assert data.groups.tolist() == ["São Paulo"] * 2


def test_guesses_are_announced(read):
    with pytest.warns(JaxsurvWarning, match="cp1251"):
        read("вход;z\n1;2\n".encode("cp1251"), "--entry", "вход", "--time", "z")
    with pytest.warns(JaxsurvWarning, match="'alive', 'daed'"):
        read("x,z,d\n1,2,dead\n1,2,daed\n1,2,alive\n", *XZ, "--event", "d", "--event-value", "Dead")


@pytest.mark.parametrize(
    "text",
    [
        "# x z\n1.5 10.5\n2 12\n3 13\n",
        "# x z\n1 1.5 10.5\n2 2 12\n3 3 13\n",
        "x z\n1.5000D+00 1.05d+01\n2.0D0 0.12D+02\n3 13\n",
        "#\n#Column\tx\t(F5.2)\n\nx\tz\tnote\nmag\tmag\t "
        "\n-----\t-----\t-\n1.5\t10.5\n2\t12\n3\t13\n",
        "# a remark on x and z\n" * 500 + "x,z\n1.5,10.5\n2,12\n3,13\n",
        "| x | z |\n|---|--:|\n| 1.5 | 10.5 |\n| 2 | 12 |\n| 3 | 13 |\n",
        '"x","z"\n"1",1.5,10.5\n"7",2,12\n"9",3,13\n',
        '"id"\t"x"\t"z"\t"note"\n"1"\t7\t1.5\t10.5\t\n"2"\t8\t2\t12\t\n"3"\t9\t3\t13\t\n',
        "x\tz\tnote\n1\t1.5\t10.5\t\n2\t2\t12\ta\n3\t3\t13\t\n",
        "x,z\n1.5,10.5,\n2,12,\n3,13,\n",
        "id,x,z\n#1,1.5,10.5\n#2,2,12\n#3,3,13\n",
        "id,x,z\n1,1.5,10.5\n#2,2,12\n3,3,13\n",
        'x,z,note\n1.5,10.5,"a\n# b"\n2,12,\n3,13,\n',
        "surgery,x,z\nTotal,1.5,10.5\nPartial,2,12\nTotal,3,13\n",
        "state,x,z\nNY,1.5,10.5\nOH,2,12\nSD,3,13\n",
    ],
)
def test_layouts_of_other_programs(read, text):
    assert [x.tolist() for x in read(text, *XZ).columns.values()] == [[1.5, 2, 3], [10.5, 12, 13]]


@pytest.mark.parametrize(
    ("text", "message", "n"),
    [
        ('id,x,z\n1,1,2\n#9,7\n# a "remark\n2,3,4\n', "comments.*lines 3, 4", 2),
        ("x,z\n1,2\n3,4\n\n* in years\nSource: a registry\n", "lines 5, 6, was left out", 2),
        ("x,z\n1,2\n3,4\n(2 rows)\n", "footnote", 2),
        ("id,x,z\n1,2,3,\n2,3,4,\n3,4,5,\n", "row names", 3),
    ],
)
def test_what_is_left_out_or_doubtful_is_named(read, text, message, n):
    with pytest.warns(JaxsurvWarning, match=message):
        assert len(read(text, *XZ).lines) == n


@pytest.mark.parametrize("name", ["CNSR", "os_cnsr", "isCensored", "alive"])
def test_a_status_named_for_censoring(read, name):
    text = f"x,z,{name}\n1,2,0\n1,3,1\n"
    with pytest.raises(InputError, match="--event-value 0"):
        read(text, *XZ, "--event", name)
    assert read(text, *XZ, "--event", name, "--event-value", "0").columns[name].tolist() == [1, 0]


def test_serial_days_and_months(read):
    serial = (DATES - pd.Timestamp("1899-12-30")).map(lambda x: x.days).to_csv()
    flags = [*XZ, "--origin", "b", "--unit"]
    expected = read(DATES.to_csv(), *flags, "years").columns["z"]
    assert read(serial, *flags, "years", "--serial-days").columns["z"].tolist() == expected.tolist()
    for style in "%Y%m", "%Y-%m-15":
        months = read(DATES.to_csv(date_format=style), *flags, "months")
        assert months.columns["z"].tolist() == [53 * 12 + 2, 43 * 12 - 5]


def test_a_placeholder_date_is_named(read):
    rows = "".join(f"195{k}-02-0{k + 1},2001-01-02,2003-01-01\n" for k in range(4))
    with pytest.raises(InputError, match=r"'b' looks like a code.*line 6"):
        read(f"b,x,z\n{rows}1900-01-01,2001-01-02,2003-01-01\n", *XZ, "--origin", "b")


@given(
    sep=st.sampled_from(",;\t| "),
    end=st.sampled_from(["\n", "\r\n"]),
    row_names=st.booleans(),
    place=st.sampled_from([1010, 1099]),
    odd=st.sampled_from(
        [
            *(
                [x, "7", "a"]
                for x in ("NA", "", "1,5", "x", "-inf", "1.040", "True", "1e400", "1_0", '"3"')
            ),
            *(["1", "7", x] for x in ('"a,b;c d"', '"a\nb"', '"open', '5" tall', "007", "")),
            *(["1", "7"], ["1", "7", "a", "b"], ["", "", ""], [], ["#1", "7", "a"], ["* a note"]),
            *(["Total", "7", "a"], ["9007199254740993", "1e17", "a"], ["* a note", "", ""]),
        ]
    ),
)
@settings(max_examples=150)
def test_long_files_read_as_they_do_row_by_row(sep, end, row_names, place, odd):
    rows = [[f"{k / 7}", f"{k}.5", f"0{k % 3}"] for k in range(1100)]
    rows[place] = odd
    rows = [[f'"{k}"'] * row_names + row for k, row in enumerate(rows, 1)]
    content = end.join(map(sep.join, [["x", "z", "s"], *rows, []])).encode()

    def outcome():
        request = Request(["x", "z", "s"], ["x", "z"])
        try:
            sheet = delimited.read_delimited(content, request)
            times = read_times(sheet, ["x", "z"], TimeOptions())[0]
        except InputError as error:
            return str(error).partition(": found")[0]
        found = [*times.values(), sheet.lines, sheet.columns["s"]]
        return [repr(x.tolist()) for x in found], list(request.findings)

    quickly = outcome()
    with mock.patch.object(delimited, "read_regular", return_value=None):
        assert outcome() == quickly


def test_a_regular_file_takes_the_fast_reader(read):
    with mock.patch.object(delimited.layout, "collect", side_effect=AssertionError):
        data = read("x,z,s\n" + '0.1,2,"a, b"\n' * 1500, *XZ, "--by", "s")
    assert (data.columns["x"].tolist(), data.lines[-1]) == ([0.1] * 1500, 1501)


@pytest.mark.parametrize(
    ("encoding", "labels"),
    [
        ("cp1252", ["Lomma", "Växjö by"]),
        ("cp1252", ["São Paulo", "Porto"]),
        ("cp1252", ["männlich", "weiblich"]),
        ("cp1250", ["mężczyzna", "kobieta"]),
        ("cp1251", ["муж", "жен"]),
        ("cp932", ["男性", "女性"]),
    ],
)
def test_labels_in_a_windows_code_page_are_read_as_written(read, encoding, labels):
    text = "x,z,s\n" + "1,2,plain\n" * 50 + "".join(f"1,2,{label}\n" for label in labels)
    with pytest.warns(JaxsurvWarning, match="not UTF-8"):
        data = read(text.encode(encoding), *XZ, "--by", "s")
    assert data.groups.tolist()[-2:] == labels


@given(
    delimiter=st.sampled_from(",;\t|¦"),
    rows=st.lists(
        st.lists(st.text('ab,;|¦"\n\t\x0e#é', max_size=4), min_size=2, max_size=4), min_size=1
    ),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
)
@settings(max_examples=200)
def test_cells_are_those_that_pythons_own_writer_wrote(delimiter, rows, quoting):
    rows = [["id", *row] for row in rows]
    csv.writer(text := io.StringIO(), delimiter=delimiter, quoting=quoting).writerows(rows)
    found = delimited._rows(io.StringIO(text.getvalue(), newline=""), delimiter, 0, [])
    starts = itertools.accumulate((1 + "".join(row).count("\n") for row in rows), initial=1)
    assert list(found) == list(zip(starts, rows, strict=False))


def test_a_long_cell_is_read_without_changing_the_limit_of_the_csv_module(read):
    before = csv.field_size_limit()
    data = read(f"x,z,note\n1,2,{'a' * (before + 1)}\n3,4,b\n", *XZ)
    assert (data.columns["x"].tolist(), csv.field_size_limit()) == ([1, 3], before)
