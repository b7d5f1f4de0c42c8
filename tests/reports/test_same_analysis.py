"""A report in Python is the command's report."""

import inspect
import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest

import jaxsurv
from jaxsurv import InputError, datasets, reports
from jaxsurv._cli.call import _OWN_FLAGS
from jaxsurv._cli.examples import EXAMPLES
from jaxsurv._cli.parser import build_parser
from jaxsurv._data import cohort as cohorts
from jaxsurv._files.options import Reading
from jaxsurv._findings import Code
from tests.cli.conftest import command  # noqa: F401
from tests.samples import assert_same_json, cohort

pytestmark = pytest.mark.filterwarnings("ignore::jaxsurv.JaxsurvWarning")
COLUMNS = "entry", "time", "event"
QUICK = dict(weight="clayton", copula="clayton")
WORDS = {"conclusion", "message", "notes", "warnings", "cautions", "reason"}


def numbers(node):
    """JSON without its sentences, which name arguments in Python and flags in the command."""
    if isinstance(node, dict):
        return {key: numbers(x) for key, x in node.items() if key not in WORDS}
    return [numbers(x) for x in node] if isinstance(node, list) else node


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "example", "more"),
    [
        ("truncation", "channing", QUICK | {"by": "sex"}),
        ("cox", "channing", {"covariates": "sex"}),
        ("paired", "retinopathy", {"seed": 1, "n_resamples": 9}),
        ("current-status", "coal-miners", {}),
        ("double-truncation", "simulated-registry", {}),
        ("efron-petrosian", "simulated-survey", {}),
        ("transformation", "simulated-cohort", {}),
    ],
)
def test_each_command_is_a_function(command, name, example, more):  # noqa: F811
    load, unit, columns = EXAMPLES[example]
    function = getattr(reports, name.replace("-", "_"))
    report = function(**columns, **more, data=load(), unit=unit)
    flags = [word for flag, x in more.items() for word in (f"--{flag.replace('_', '-')}", x)]
    printed = command(name, "--example", example, "--json", *flags).json
    assert_same_json(numbers(report.to_dict()), numbers(printed))
    assert str(report).removeprefix("Over all rows: ").startswith(report.conclusion[:50])
    assert report._repr_html_().startswith("<p>")
    assert "--" not in json.dumps(report.to_dict(), allow_nan=False)

    options = vars(build_parser().parse_args([name]))
    parameters = inspect.signature(function).parameters
    assert options.keys() - set(_OWN_FLAGS) == (
        parameters.keys() | Reading.__annotations__.keys()
    ) - {"data", "reading"}
    for flag in options.keys() & parameters.keys():
        assert parameters[flag].default in (options[flag], inspect.Parameter.empty)


@pytest.mark.slow
def test_the_same_words_on_a_real_file(command, reference_data, tmp_path):  # noqa: F811
    reference_data("colorectal.csv").to_csv(path := tmp_path / "a.csv", index=False)
    columns = "tt_cpt_report_mos", "tt_os_dx_mos", "os_status_dx"
    flags = [
        word
        for pair in zip(("--entry", "--time", "--event"), columns, strict=True)
        for word in pair
    ]
    assert f"{reports.truncation(*columns, data=path)}\n" == command("truncation", path, *flags).out


@pytest.mark.slow
def test_frames_arrays_and_files_agree(tmp_path):
    frame = datasets.load_channing()
    frame.to_csv(tmp_path / "a.csv", index=False)
    options = QUICK | dict(covariates="sex")
    in_lines = reports.truncation(*COLUMNS, data=tmp_path / "a.csv", **options).to_dict()
    # Messages name a file's lines, and a frame's rows.
    in_rows = json.dumps(in_lines).replace("on line 51", "in row 49 (counting from 0)")
    expected = json.loads(in_rows)
    for data in (
        frame,
        pl.from_pandas(frame),
        frame.to_dict("list"),
        jaxsurv.read(tmp_path / "a.csv"),
    ):
        assert reports.truncation(*COLUMNS, data=data, **options).to_dict() == expected
    arrays = (frame[name].to_numpy() for name in COLUMNS)
    assert reports.truncation(*arrays, covariates=frame[["sex"]], **QUICK).to_dict() == expected
    ordered = frame.assign(sex=pd.Categorical(frame.sex, ["male", "female"]))
    adjusted = reports.truncation(*COLUMNS, data=ordered, **options).results["adjusted_test"]
    assert list(adjusted.hazard_ratios) == ["sex = female"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"data": None}, "pass a table as data="),
        ({"data": 3}, "must be a path"),
        ({"encoding": "utf-8"}, "encoding= applies only to a file"),
        ({"unit": "weeks"}, "unit='weeks' is not an option"),
        ({"boundary": "x"}, "boundary='x' is not an option"),
        ({"copula": "x"}, "not an option"),
        ({"duration_unit": "days"}, "duration="),
        ({"by": [1, 2]}, "one value per row"),
    ],
)
def test_bad_arguments_are_named_as_arguments(options, message):
    with pytest.raises(InputError, match=message):
        reports.truncation(*COLUMNS, **{"data": datasets.load_channing()} | options)
    with pytest.raises(TypeError, match="boundry"):
        reports.truncation(*COLUMNS, data=datasets.load_channing(), boundry="open")


def test_findings_are_given_once_and_say_what_they_are_about():
    report = reports.truncation(*COLUMNS, data=datasets.load_channing(), by="sex", **QUICK)
    thin = [x for x in report.findings if x.code == "thin_start"]
    assert [(x.about, x.values["start"], x.values.get("group")) for x in thin] == [
        ("the product-limit curve", 782, None),
        ("the product-limit curve, for sex = male", 782, "male"),
    ]
    assert "alive at 782" in thin[0].message
    text = " ".join(str(report).split())
    assert [text.count(x.message) for x in thin] == [1, 1]
    assert report.to_dict()["findings"] == [x.to_dict() for x in report.findings]


def test_every_code_is_in_the_manual():
    manual = (Path(__file__).parents[2] / "docs/findings.md").read_text()
    manual = manual[manual.index("\n## ") :]
    assert set(re.findall(r"^\| `(\w+)` \|", manual, re.M)) == {code.text for code in Code}


def test_a_sample_is_ranked_once(monkeypatch):
    calls, rank = [], cohorts.rank
    monkeypatch.setattr(cohorts, "rank", lambda *x: calls.append(1) or rank(*x))
    monkeypatch.setattr("jaxsurv.reports._section._SIDE_BY_SIDE_ROWS", 0)
    reports.truncation(*cohort(1, 500, "prevalent"), **QUICK)
    assert len(calls) == 1


def test_the_curve_is_given_to_the_digits_that_are_known():
    x, z, d = cohort(1, 500, "prevalent")
    x[0] = 8.3814e-05
    report = reports.truncation(x, z, d, **QUICK)
    assert "alive at" not in str(report)
    assert re.search(r"survival is 1\.\d\d \(95% interval 1\.\d\d to 1\.\d\d\)", report.conclusion)
    (values,), (curve,) = report.to_dict()["curves"].values(), report.results["curves"].values()
    assert len(values) >= 3
    for row in values:
        assert (row["estimate"], row["lower"]) == (
            curve(row["time"]),
            curve.confidence_interval(row["time"])[0],
        )
        assert f"{row['estimate']:.3f} ({row['lower']:.3f}" in str(report)


@pytest.mark.slow
def test_level_works_on_every_interval():
    x, z, d = cohort(1, 200, "prevalent")
    fit, windows = jaxsurv.fit_truncation_copula(x, z, d), (x - 1, z, z + 30)
    results = [
        fit,
        jaxsurv.lynden_bell(x, z, d).survival,
        jaxsurv.current_status_cdf(z, d),
        jaxsurv.conditional_kendall_test(x, z, d),
        jaxsurv.entry_score_test(x, z, d, covariates=x * z).hazard_ratios["x0"],
        jaxsurv.double_truncation_npmle(*windows),
        jaxsurv.double_truncation_test(*windows),
        jaxsurv.fit_transformation(x, z),
    ]
    for result in results:
        narrow, wide = (result.confidence_interval(level=level) for level in (0.5, 0.9))
        narrow, wide = (x["lower"] if isinstance(x, dict) else x for x in (narrow, wide))
        assert 0 < np.sum(narrow[1] - narrow[0]) < np.sum(wide[1] - wide[0])
    assert fit.confidence_interval(0.9) == fit.confidence_interval("log_alpha", 0.9)
