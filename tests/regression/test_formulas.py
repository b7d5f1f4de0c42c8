"""Formulas: interactions, splines, transformations and references."""

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

import jaxsurv as js
from jaxsurv import reports
from jaxsurv._cli.main import main
from tests.regression.samples import MAN, R, mgus

pytestmark = pytest.mark.filterwarnings("ignore::jaxsurv.JaxsurvWarning")
FORMULAS = [
    "sex * bs(hgb, df=4)",
    "ns(hgb, df=3) + log(creat) + I(mspike ** 2)",
    "band * sex + sex:hgb",
    "poly(hgb, 2) + band:mspike",
    "(sex + hgb + mspike) ** 2",
]
NAMES = ("entry", "exit", "event")


def fit(formula, data=None, **options):
    data = mgus() if data is None else data
    return js.fit_cox(*NAMES, formula=formula, data=data, boundary="open", **options)


@pytest.mark.parametrize("k", range(5))
def test_the_fit_and_a_profiles_curve_equal_rs(k):
    found = fit(FORMULAS[k])
    curve = found.survival({x: MAN[x] for x in MAN if x in FORMULAS[k]}, start=800)
    values = found.loglik, found.chi_square, curve(960), curve.stderr(960)
    np.testing.assert_allclose(values, R[f"formula{k + 1}"], 1e-6)


def test_terms_are_named_and_tested_together_as_in_r():
    found, both = fit(FORMULAS[0]), "sex : bs(hgb, df=4)"
    assert list(found.coef)[::4] == ["sex = M", "bs(hgb, df=4)[4]", "sex = M : bs(hgb, df=4)[4]"]
    np.testing.assert_allclose(
        [*found.coef.values(), *found.stderr.values()], R["coefficients"], 1e-6
    )
    assert found.term_tests[both].df == 4 and f"Joint test of {both}" in repr(found)
    np.testing.assert_allclose(found.term_tests[both].chi_square, R["joint"], 1e-6)
    test = found.proportional_hazards_test()
    each = [x.chi_square for x in (*test.by_covariate.values(), test)]
    np.testing.assert_allclose(each, R["proportional"], 1e-6)


@pytest.mark.parametrize("term", ["C(band, 'c')", "C(band, contr.treatment('c'))"])
def test_a_reference_is_chosen_in_the_formula_or_beside_it(term):
    assert fit(term).coef == fit("band", reference={"band": "c"}).coef
    assert list(fit(f"{term} + C(pstat)").coef) == ["band = a", "band = b", "pstat = 1"]


def test_weights_strata_and_missing_rows_leave_the_knots_where_the_fitted_subjects_put_them():
    data = mgus().assign(count=lambda x: 1 + 3 * (x.hgb > 14))
    repeated = data.loc[data.index.repeat(data["count"])].drop(columns="count")
    expected = fit("bs(hgb, df=5)", repeated, strata="sex", accept="repeated_rows")
    blank = data[:50].assign(hgb=99.0, exit=np.nan)
    options = dict(strata="sex", case_weights="count", missing="drop")
    found = fit("bs(hgb, df=5)", pd.concat([data, blank], ignore_index=True), **options)
    assert found.coef == pytest.approx(expected.coef)


def test_a_splines_effect_is_the_ratio_of_two_profiles_hazards_and_finds_a_u():
    found = fit(FORMULAS[0])
    effect = found.effect("hgb", [9, 13], against=13, profile={"sex": "M"})
    low, usual = (np.log(found.survival({"sex": "M", "hgb": x}, 800)(850)) for x in (9, 13))
    assert effect.ratio.tolist() == pytest.approx([low / usual, 1]) and effect.upper[1] == 1
    rng = np.random.default_rng(0)
    x, entry = rng.uniform(-2, 2, 20_000), rng.random(20_000)
    data = dict(x=x, entry=entry, exit=entry + rng.exponential(np.exp(-(x**2) / 2)), event=x < 9)
    found = fit("ns(x, df=5)", data)
    effect = found.effect("x", against=0)
    truth = np.exp(effect.value**2 / 2)
    assert ((effect.lower < truth) & (truth < effect.upper)).mean() > 0.9
    assert found.plot_effect("x", against=0).get_xlabel() == "x, against 0"
    pyplot.close("all")


def test_names_and_labels_are_never_code(tmp_path):
    trap = f"__import__('pathlib').Path({str(tmp_path / 'ran')!r}).touch()"
    data = mgus().assign(sex=lambda x: x.sex.map({"F": "F", "M": trap}))
    data = data.rename(columns={"hgb": trap, "creat": "log", "mspike": "bs"})
    found = fit(f"sex * `{trap}` + log(log) + bs(bs) + I(`{trap}` ** 2)", data)
    expected = fit("sex * hgb + log(creat) + bs(mspike) + I(hgb ** 2)")
    assert found.loglik == pytest.approx(expected.loglik)
    with pytest.raises(js.InputError, match="calls"):
        fit(f"I({trap})")
    assert not (tmp_path / "ran").exists()


def test_every_method_that_takes_covariates_takes_a_formula():
    data = mgus()[:400].assign(both=lambda x: x.hgb * x.mspike, low=lambda x: x.hgb < 13)
    data = data.assign(old=data.age > 70, upper=data.exit.max() + 1.0 * data.id)
    calls = [
        lambda **x: js.entry_score_test(*NAMES, boundary="open", **x).pvalue,
        lambda **x: js.time_since_entry_test(*NAMES, boundary="open", **x).pvalue,
        lambda **x: js.population_survival(*NAMES, boundary="open", **x).c,
        lambda **x: js.current_status_test("dxyr", ["low", "old"], bands="exact", **x).statistic,
        lambda **x: (
            js.fit_double_truncation_cox(
                None,
                "exit",
                "upper",
                accept=["not_identified", "entry_related", "unused_status"],
                **x,
            ).pvalue
        ),
    ]
    for call in calls:
        expected = call(covariates=["mspike", "both"], data=data, missing="raise")
        assert np.isfinite(expected)
        assert call(formula="mspike + hgb:mspike", data=data) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("sex * bs(hbg, df=4)", r"term 'bs\(hbg, df=4\)' needs 'hbg'.* Did you mean 'hgb'"),
        ("sex + rcs(hgb)", "term 'rcs.hgb.' calls 'rcs'"),
        ("sex + ", "cannot be read"),
        ("exit ~ sex", "only covariates"),
        ("sex + strata(band)", "Pass its column as strata"),
        ("hgb + hgb^2", r"no square. Write I\(hgb \*\* 2\)"),
        ("I(hgb^2)", "Write a power there as"),
        ("log(body.mass)", "between backticks"),
        ("sex - 1", "intercept"),
        ("log(pstat)", "is not finite in rows 0, 1"),
        ("log(sex)", "cannot be computed"),
        ("bs(hgb, df=100000)", "whole number up to 50"),
        ("C(band, 'z')", "Choose one of"),
        ("C(band, contr.sum)", "must name one column"),
        ("2:hgb", "has no column"),
        ("1", "no covariate"),
        (3, "must be text"),
    ],
)
def test_a_bad_formula_is_named(formula, message):
    with pytest.raises(js.InputError, match=message):
        fit(formula)


def test_what_a_fit_cannot_give_is_refused():
    found = fit(FORMULAS[0])
    calls = {
        "beyond the spline's range": lambda: found.survival({"sex": "M", "hgb": 50}),
        "lacks 'sex'": lambda: found.effect("hgb"),
        "not a numeric covariate": lambda: found.effect("sex"),
        "not both": lambda: fit("sex", covariates="hgb"),
        "Did you mean 'hgb'": lambda: reports.cox(*NAMES, formula="log(hbg)", data=mgus()),
    }
    for message, call in calls.items():
        with pytest.raises(js.InputError, match=message):
            call()


@pytest.mark.parametrize("kind", ["csv", "parquet", "stata", "excel"])
def test_a_files_missing_column_is_named_with_its_term(kind, tmp_path):
    path = tmp_path / f"mgus.{dict(stata='dta', excel='xlsx').get(kind, kind)}"
    getattr(mgus()[[*NAMES, "hgb"]][:50], f"to_{kind}")(path)
    with pytest.raises(js.InputError, match=r"term 'log\(hbg\)' needs 'hbg'.* Did you mean 'hgb'"):
        reports.cox(*NAMES, formula="log(hbg)", data=path)


def test_the_command_takes_a_formula_and_draws_its_splines(tmp_path, capsys):
    mgus().to_csv(path := tmp_path / "mgus.csv", index=False)
    flags = [
        "--entry",
        "entry",
        "--time",
        "exit",
        "--event",
        "event",
        "--boundary",
        "open",
        "--no-cache",
    ]
    assert main(["cox", str(path), *flags, "--formula", FORMULAS[0]]) == 0
    printed = " ".join(capsys.readouterr().out.split())
    assert "'sex : bs(hgb, df=4)' (p = " in printed and "[1]" not in printed
    report = reports.cox(*NAMES, formula=FORMULAS[0], data=path, boundary="open")
    np.testing.assert_allclose(report.results["concordance"].estimate, R["concordance"], 1e-6)
    labels = [x.get_xlabel() for x in report.plot().axes]
    assert [x[-7:] for x in labels if x.startswith("hgb")] == ["sex = F", "sex = M"]
    pyplot.close("all")
