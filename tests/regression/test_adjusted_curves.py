"""Standardised curves, absolute risks, and the differences between two curves of one fit."""

import json
import pickle

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from matplotlib import pyplot

import jaxsurv as js
from benchmarks import adjusted_calibration
from jaxsurv import functional, reports, simulate
from jaxsurv._cli.main import main
from tests.references import adjusted as reference
from tests.regression.samples import R, all_patients, mgus

pytestmark = pytest.mark.filterwarnings("ignore::jaxsurv.JaxsurvWarning")
OPTIONS = dict(ties="breslow", boundary="open")
N, TIMES = 26, np.array([0.6, 1.3])
SAMPLES = dict(seed=st.integers(0, 999), step=st.sampled_from([1e-6, 0.25]))


def sample(seed, step):
    rng = np.random.default_rng(seed)
    x, entry = rng.standard_normal((N, 2)), rng.random(N) * (rng.random(N) < 0.5)
    entry, time = (
        np.floor(entry / step) * step,
        np.ceil((entry + rng.exponential(size=N)) / step) * step,
    )
    return entry, time, rng.choice(3, N, p=[0.2, 0.4, 0.4]), x


@settings(max_examples=6)
@given(**SAMPLES, over=st.sampled_from(["sample", "population"]), n_strata=st.integers(1, 2))
def test_standardised_curves_and_their_difference_equal_their_definitions(
    x64, seed, step, over, n_strata
):
    (entry, time, cause, x), strata = sample(seed, step), np.arange(N) % n_strata
    cohort, each = (entry, time, cause > 0), [np.c_[np.full(N, k), x[:, 1]] for k in (0.0, 1.0)]

    def literal(weights):
        given = (*cohort, x, weights, strata)
        first, second = (reference.standardised(*given, y, TIMES, over != "sample") for y in each)
        return np.r_[second, second - first]

    expected = reference.with_error(literal, N)
    fit = js.fit_cox(*cohort, covariates=x, strata=strata if n_strata > 1 else None, **OPTIONS)
    first, second = (fit.standardised({"x0": k}, over=over, start=0) for k in (0, 1))
    curves = second, second - first
    found = np.ravel([y(TIMES) for y in curves]), np.ravel([y.stderr(TIMES) for y in curves])
    np.testing.assert_allclose(found, expected, atol=1e-7)
    if n_strata == 1:
        twin = functional.standardised_survival(
            *cohort, covariates=x, settings=each, t=TIMES, over=over, **OPTIONS
        )
        found = np.ravel([y[1] for y in twin[:4:2]]), np.ravel([y[1] for y in twin[1:4:2]])
        np.testing.assert_allclose(found, expected, atol=1e-7)


@settings(max_examples=5)
@given(**SAMPLES)
def test_an_absolute_risk_and_a_difference_of_two_equal_their_definitions(x64, seed, step):
    *cohort, x = sample(seed, step)
    assume(np.bincount(cohort[2]).min() > 3)
    profiles = np.array([[2.0, -1.0], [0.0, 0.5]])

    def literal(weights):
        first, second = (reference.absolute_risk(*cohort, x, weights, y, TIMES) for y in profiles)
        return np.r_[first, first - second]

    expected, fit = (
        reference.with_error(literal, N),
        js.fit_competing_cox(*cohort, covariates=x, **OPTIONS),
    )
    first, second = (fit.incidence(dict(x0=a, x1=b), start=0)[1] for a, b in profiles)
    curves = first, first - second
    found = np.ravel([y(TIMES) for y in curves]), np.ravel([y.stderr(TIMES) for y in curves])
    np.testing.assert_allclose(found, expected, atol=1e-7)
    twin = functional.competing_cox(*cohort, covariates=x, profile=profiles[0], t=TIMES, **OPTIONS)
    np.testing.assert_allclose(
        [twin.incidence[0], twin.incidence_stderr[0]], np.array(expected)[:, :2], atol=1e-7
    )
    np.testing.assert_allclose(twin.stderr[1], list(fit[2].stderr.values()))


def test_channing_house_has_its_known_standardised_curves(reference_data):
    homes = reference_data("channing_boot.csv").query("entry < time")
    formula = "sex + I((entry - 900) / 100)"
    fit = js.fit_cox("entry", "time", "event", formula=formula, data=homes, **OPTIONS)
    women, men = (fit.standardised({"sex": x}, start=816) for x in ("Female", "Male"))
    found = [(x(1000), x.stderr(1000)) for x in (women, men, women - men)]
    expected = [(0.62904831, 0.03643003), (0.52192724, 0.05869781), (0.10712107, 0.05719447)]
    np.testing.assert_allclose(found, expected, atol=1e-8)


def test_absolute_risks_equal_rs_with_and_without_delayed_entry():
    given = dict(covariates=["age", "sex"], data=all_patients(), **OPTIONS)
    fit = js.fit_competing_cox(None, "time", "cause", **given)
    risk = fit.incidence({"age": 80, "sex": "M"})[1]
    np.testing.assert_allclose(risk([120, 300]), [0.05256889, 0.06307797], atol=1e-8)
    fit = js.fit_competing_cox(
        "entry", "exit", "cause", formula="sex + hgb", data=mgus(), **OPTIONS
    )
    risks = fit.incidence({"sex": "M", "hgb": 11.5}, start=800)
    np.testing.assert_allclose(np.ravel([risks[k]([900, 1050]) for k in risks]), R["risks"], 1e-6)
    json.dumps([fit.to_dict(), risks.to_dict()], allow_nan=False)
    assert len(fit.to_frame()) == 4 and "2: sex = M against F" in repr(fit)
    for curve in fit[1].survival, fit[1].standardised:
        with pytest.raises(js.InputError, match="would overstate its risk"):
            curve({"sex": "M", "hgb": 11.5})


@pytest.mark.parametrize(
    "options", [{}, {"cluster": "dxyr"}, {"sampling_weights": "creat"}, {"strata": "band"}]
)
def test_a_mean_over_one_profile_is_that_profiles_robust_curve(options):
    given = dict(formula="sex * hgb", data=mgus(), boundary="rounded", variance="robust")
    fit, profile = js.fit_cox("entry", "exit", "event", **given, **options), {"sex": "M", "hgb": 11}
    profile |= {"band": "b"} if "strata" in options else {}
    expected, times = fit.survival(profile, 800), [850, 1000]
    table = {name: [x, x] for name, x in profile.items()}
    for curve in fit.standardised(profile, start=800), fit.standardised({}, over=table, start=800):
        np.testing.assert_allclose(curve(expected.times[:-20]), expected.values[:-20], atol=1e-9)
        np.testing.assert_allclose(curve.stderr(times), expected.stderr(times))
        assert curve.restricted_mean(1000).stderr == pytest.approx(
            expected.restricted_mean(1000).stderr
        )
        assert (curve - expected).stderr(1000) < 1e-7


def test_the_population_as_it_is_has_the_populations_curve():
    given = dict(covariates="stage", data=js.datasets.make_registry(), boundary="open")
    expected = js.population_survival("entry", "time", "event", **given).survival
    curve = js.fit_cox("entry", "time", "event", **given).standardised({}, over="population")
    for found in curve, pickle.loads(pickle.dumps(curve)):
        np.testing.assert_allclose(found([2, 5]), expected([2, 5]))
        np.testing.assert_allclose(found.stderr([2, 5]), expected.stderr([2, 5]))


def test_split_rows_and_counts_give_the_subjects_own_curves():
    entry, time, cause, x = sample(0, 1e-6)
    counts, middle = 1 + np.arange(N) % 3, (entry + time) / 2
    rows = np.r_[entry, middle], np.r_[middle, time], np.r_[0 * cause, cause] > 0
    given = dict(
        covariates=np.r_[x, x], case_weights=np.r_[counts, counts], id=np.tile(np.arange(N), 2)
    )
    repeated = [y.repeat(counts, axis=0) for y in (entry, time, cause > 0, x)]
    fits = (
        js.fit_cox(*rows, **given, **OPTIONS),
        js.fit_cox(*repeated[:3], covariates=repeated[3], accept="repeated_rows", **OPTIONS),
    )
    found, expected = (y.standardised({"x0": 1}, over="population", start=0) for y in fits)
    np.testing.assert_allclose([found(1), found.stderr(1)], [expected(1), expected.stderr(1)])


def test_curves_that_cannot_be_compared_are_refused():
    fit, other = (
        js.fit_cox("entry", "exit", "event", covariates="sex", data=mgus(), **OPTIONS) for _ in "ab"
    )
    man = fit.survival({"sex": "M"}, 800)
    calls = {
        "from one fit": lambda: man - other.survival({"sex": "F"}, 800),
        "alive at different times": lambda: man - fit.survival({"sex": "F"}, 900),
        "not an option": lambda: fit.standardised({}, over="everybody"),
        "does not have": lambda: fit.standardised({"gender": "M"}),
        "no fitted row has": lambda: fit.standardised({}, over={"sex": ["X"]}),
    }
    for message, call in calls.items():
        with pytest.raises(js.InputError, match=message):
            call()
    gap = (man - fit.survival({"sex": "F"}, 800)).restricted_mean(1000)
    assert gap.estimate < 0 and gap.z == pytest.approx(-fit.hazard_ratios["sex = M"].z, rel=0.15)


def test_the_report_gives_risks_under_competing_outcomes_and_never_one_less_a_curve(
    tmp_path, capsys
):
    data = mgus().assign(outcome=lambda x: x.cause.map({0: "alive", 1: "progression", 2: "death"}))
    data.to_csv(path := tmp_path / "mgus.csv", index=False)
    flags = (
        "--entry entry --time exit --event outcome --event-value progression --covariates sex hgb"
    )
    flags += " --profile sex=F hgb=11.5 --profile sex=M hgb=11.5 --start 800 --times 900 1050"
    flags += " --ties breslow --boundary open --no-cache --json"
    assert main(["cox", str(path), *flags.split()]) == 0
    found = json.loads(capsys.readouterr().out)
    assert found["curves"] is None and "would overstate the risk" in str(found["findings"])
    assert (
        main(
            [
                "cox",
                str(path),
                *flags.split(),
                "--competing",
                "death",
                "--plot",
                str(tmp_path / "a.png"),
            ]
        )
        == 0
    )
    found = json.loads(capsys.readouterr().out)
    women, men = ([x["estimate"] for x in curve] for curve in found["curves"].values())
    np.testing.assert_allclose(men, R["risks"][:2], 1e-6)
    (difference,) = found["differences"].values()
    np.testing.assert_allclose([x["estimate"] for x in difference], np.subtract(men, women))
    assert found["medians"] == {} and list(found["competing"]) == ["death"]


def test_the_report_gives_standardised_curves_with_their_difference():
    given = dict(formula="sex + hgb", data=mgus(), boundary="open")
    report = reports.cox(
        "entry",
        "exit",
        "event",
        standardise=[{"sex": "F"}, {"sex": "M"}],
        start=800,
        times=[960],
        **given,
    )
    fit = js.fit_cox("entry", "exit", "event", **given)
    gap = fit.standardised({"sex": "M"}, start=800) - fit.standardised({"sex": "F"}, start=800)
    assert (
        f"is {gap(960):.3f} (95% interval {gap.confidence_interval(960)[0]:.3f}"
        in report.conclusion
    )
    assert any(x.get_ylabel().startswith("difference") for x in report.plot().axes)
    pyplot.close("all")
    with pytest.raises(js.InputError, match="is for a standardised curve"):
        reports.cox("entry", "exit", "event", over="population", **given)


@pytest.mark.parametrize("entry", [None, "zero"])
@pytest.mark.parametrize("competing", [None, 2])
def test_without_delayed_entry_the_truncation_report_gives_plain_curves(entry, competing):
    data = mgus()[["time", "cause", "event", "sex"]].assign(zero=0)
    status = dict(event="cause", event_value=1, competing=2) if competing else dict(event="event")
    report = reports.truncation(
        entry, "time", data=data, by="sex", accept="unused_status", **status
    )
    text, found = str(report), report.to_dict()
    assert "undefined" not in text and "quasi-independence" not in text and "log-rank" in text
    assert found["tests"] == {} and report.plot().axes
    pyplot.close("all")
    if not competing:
        assert (
            found["median"]["independence"]
            == js.lynden_bell(data.zero, data.time, data.event).median
        )
        assert (
            found["comparison"]["logrank"]["pvalue"]
            == js.logrank_test(None, data.time, data.event, group=data.sex).pvalue
        )
        usual = reports.truncation(
            "entry", "time", "event", data=js.datasets.load_channing()
        ).to_dict()
        assert (found.keys(), found["median"].keys()) == (usual.keys(), usual["median"].keys())


@pytest.mark.simulation
def test_the_intervals_cover_the_truth():
    study = simulate.run(adjusted_calibration.one_sample, 400, args=(1000,), seed=1, traced=False)
    assert all(0.92 <= study.mean(name).value <= 0.98 for name in study.results)
