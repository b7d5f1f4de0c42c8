import numpy as np
import pandas as pd
import pytest

import jaxsurv
from jaxsurv import datasets
from jaxsurv._results.display import Table
from tests.samples import assert_same_json, split, truncated, without_findings

HOSTILE = "<b>$\\bad$\x1b[31m_"


def test_the_channing_report(command):
    run = command("truncation --example channing")
    for expected in (
        "462 read, 458 used, 4 dropped",
        "176 events, 282 censored",
        "(rounded rule)",
        "Frank (B)",
        "full likelihood",
        "those alive at 782 months",
    ):
        assert expected in run.out
    assert run.out.startswith("There is no clear evidence")


def test_groups_strata_json_and_plot(command, tmp_path):
    frame = datasets.load_channing().replace({"male": HOSTILE})
    frame.loc[0, "time"] = np.nan
    frame.to_csv(tmp_path / "data.csv", index=False)
    words = "truncation --entry entry --time time --event event --by sex "
    words += "--missing drop --weight frank --boundary open --copula clayton"
    run = command(words, "--json", tmp_path / "data.csv", "--plot", tmp_path / "plot.svg")
    assert run.json["rows"] == dict(
        read=462, used=457, dropped=5, missing=1, before_start=0, before_entry=0, never_at_risk=4
    )
    expected = jaxsurv.quasi_independence_test(
        "entry",
        "time",
        "event",
        data=frame,
        missing="drop",
        weight="frank",
        boundary="open",
        strata="sex",
    )
    assert run.json["stratified"]["tests"]["Frank"]["z"] == pytest.approx(expected.z)
    assert run.json["groups"][HOSTILE]["suggested_start"] == 782
    assert "those alive at 782" in run.err
    assert "\x1b" not in run.err + (tmp_path / "plot.svg").read_text()


def test_labels_stay_plain_text():
    table = Table(HOSTILE, [(HOSTILE, "1")], notes=[HOSTILE])
    assert "\x1b" not in table.text()
    assert "<b>" not in table.html()


def test_right_truncation_reports_on_the_entry(command):
    found = command("truncation --example aids --json --copula clayton --weight 0").json
    cases = dict(entry="incubation", time="lapse", data=datasets.load_aids())
    with pytest.warns(jaxsurv.BoundaryWarning):
        expected = jaxsurv.lynden_bell(**cases, boundary="closed").entry_cdf
    with pytest.raises(jaxsurv.DoubtError, match=f"at 2.25 is {expected(2.25):.3f} with boundary="):
        jaxsurv.reports.truncation(**cases, right_truncated=True, weight="clayton")
    assert found["median"]["independence"] == expected.median
    assert "positively associated" in found["conclusion"]


def test_work_over_the_limit_is_skipped_with_its_reason(command):
    found = command("truncation --example aids --json --max-work 1").json
    assert "--max-work inf" in found["skipped"]["Clayton"]
    assert "Tsai test" in found["conclusion"]


@pytest.mark.slow
def test_long_and_wide_pairs_agree(command, tmp_path):
    eyes = datasets.load_retinopathy()
    long = pd.concat(
        [
            pd.DataFrame({"id": eyes.id, "arm": arm, "t": eyes[f"time{k}"], "d": eyes[f"event{k}"]})
            for k, arm in ((2, "control"), (1, "laser"))
        ]
    ).sample(frac=1, random_state=0)
    long.to_csv(tmp_path / "long.csv", index=False)
    words = "--id id --member arm --first laser --time t --event d --seed 1 --n-resamples 99 --json"
    flags = words.split()
    found = command("paired", tmp_path / "long.csv", *flags).json
    wide = command(
        "paired --example --seed 1 --n-resamples 99 --json --all-variants --by laser --plot",
        tmp_path / "plot.png",
    ).json
    for name, test in wide["tests"].items():
        assert found["tests"][name]["pvalue"] == pytest.approx(test["pvalue"])
    assert "longer for 'arm = laser'" in found["conclusion"]
    assert [len(x) for x in wide["variants"].values()] == [30, 30]
    long.iloc[1:].to_csv(tmp_path / "long.csv", index=False)
    assert "two rows for each pair" in command("paired", tmp_path / "long.csv", *flags).err
    assert (
        command("paired", tmp_path / "long.csv", *flags, "--missing", "drop").json["rows"]["used"]
        == 392
    )


def test_pairs_without_shared_censoring_skip_only_the_joint_test(command, tmp_path):
    datasets.load_skin_grafts().assign(event2=[0] + [1] * 10).to_csv(tmp_path / "wide.csv")
    flags = [
        word for name in ("time1", "event1", "time2", "event2") for word in (f"--{name}", name)
    ]
    found = command("paired", tmp_path / "wide.csv", *flags, "--json").json
    assert list(found["tests"]) == ["equal survival", "independence"]
    assert "line 2" in found["skipped"]["joint survival"]


@pytest.mark.slow
@pytest.mark.parametrize(
    "words",
    [
        "truncation --entry x --time z --event d --weight clayton --copula clayton --ties average "
        "--start 0.2",
        "paired --time1 x --event1 e --time2 z --event2 d --accept members_ordered",
        "current-status --time z --status d e",
    ],
)
def test_a_count_column_gives_the_report_of_the_repeated_rows(command, tmp_path, words):
    x, z, d = truncated(11, 45, grid=12, dependence=0.4)
    frame = pd.DataFrame(dict(x=x, z=z, d=d, e=x > 0.3, n=np.arange(45) % 4))
    frame.loc[2, "z"] = np.nan
    frame.to_csv(tmp_path / "counted.csv")
    frame.loc[frame.index.repeat(frame.n)].drop(columns="n").to_csv(tmp_path / "repeated.csv")
    name, flags = words.split(" ", 1)
    counted, repeated = (
        command(name, tmp_path / file, *flags.split(), "--json", "--missing", "drop", *more).json
        for file, more in (("counted.csv", ("--count", "n")), ("repeated.csv", ()))
    )
    assert (counted["count"], counted["rows"]["read"], counted["rows"]["missing"]) == ("n", 66, 2)
    for report in counted, repeated:
        del report["count"]
        report.pop("skipped", None)  # names lines of the file, as findings do
    assert [x["code"] for x in counted["findings"]] == [x["code"] for x in repeated["findings"]]
    assert_same_json(without_findings(counted), without_findings(repeated))
    refused = command(
        name, tmp_path / "counted.csv", *flags.split(), "--count", "x" if "current" in name else "z"
    )
    assert (refused.status, "twice" in refused.err or "whole number" in refused.err) == (2, True)


def test_current_status(command, tmp_path):
    run = command("current-status --example --plot", tmp_path / "plot.pdf")
    assert "3311.405" in run.out
    assert (tmp_path / "plot.pdf").read_bytes().startswith(b"%PDF")


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("truncation", "either a FILE"),
        ("truncation absent.csv --entry a --time b", "No such file"),
        ("truncation absent.csv --entry a", "--time"),
        ("truncation --example --entry time --time entry", "rows 0, 1, 2"),
        ("truncation --example --weight claytn", "--weight claytn is not an option"),
        ("truncation --example --by time", "different values"),
        ("truncation --example --plot nowhere/plot.png", "folder that exists"),
        ("paired --example --horizon -1", "before the first event"),
        ("current-status --example --monitoring general", "--method analytic only"),
    ],
)
def test_bad_input_exits_with_a_message(command, words, message):
    run = command(words)
    assert (run.status, run.out) == (2, "")
    assert message in run.err


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxsurv.JaxsurvWarning")
def test_split_rows_durations_and_early_exits(command, tmp_path):
    x, z, d = truncated(4, 60)
    x, z = np.round([x, z + 0.1], 1)
    rows = split(x, z, d)
    rows = rows.assign(lasted=(rows.time - rows.entry).round(2))
    rows.loc[len(rows)] = (98, 0.5, 0.4, False, -0.1)
    rows.loc[len(rows)] = (99, 0.5, 0.6, False, 0.1)
    rows.loc[len(rows)] = (99, 0.6, None, True, None)
    rows.to_csv(tmp_path / "rows.csv")
    words = "truncation --entry entry --event event --weight clayton --copula clayton --json "
    words += "--boundary open --missing drop"
    assert "--drop-early-exits" in command(words, tmp_path / "rows.csv", "--time", "time").err
    words += " --drop-early-exits"
    assert "--id patient" in command(words, tmp_path / "rows.csv", "--time", "time").err
    expected = jaxsurv.quasi_independence_test(x, z, d, boundary="open").z
    for flags in ("--time", "time"), ("--duration", "lasted"):
        found = command(words, tmp_path / "rows.csv", "--id", "id", *flags).json
        assert found["tests"]["Clayton"]["z"] == pytest.approx(expected)
        assert [found["rows"][x] for x in ("read", "used", "missing", "before_entry")] == [
            62,
            60,
            1,
            1,
        ]
