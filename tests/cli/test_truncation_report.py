"""The truncation report reaches the true conclusion, and says what it rests on."""

import numpy as np
import pandas as pd
import pytest

import jaxsurv
from jaxsurv import simulate
from tests.regression.test_entry_score import confounded
from tests.samples import AS_PUBLISHED, cohort, truncated


@pytest.fixture
def report(command, tmp_path):
    def run(sample, flags="", **more):
        columns = dict(zip(("entry", "time", "died"), sample, strict=False)) | more
        pd.DataFrame(columns).to_csv(tmp_path / "rows.csv", index=False)
        words = f"truncation --entry entry --time time --weight clayton {flags}"
        return command(words + " --event died" * (len(sample) == 3), tmp_path / "rows.csv")

    return run


def test_independent_late_entrants_get_no_correction(report):
    found = report(cohort(1, 500, "prevalent"), "--json --unit years").json
    assert found["censoring"]["assumption"] == found["fit"]["censoring"] == "residual"
    lower, upper = found["median"]["independence_interval"]
    assert lower < simulate.cohort_truth().median < upper
    assert (found["median"]["copula"], found["median"]["families"]) == (None, {})
    assert "no clear evidence" in found["conclusion"]
    assert " years (95% interval" in found["conclusion"]
    assert "copula" not in found["conclusion"]
    assert found["warnings"] == []


@pytest.mark.slow
def test_a_dependent_cohort_gets_every_family_that_fits(report):
    sample = cohort(2, 500, "prevalent", copula="frank", tau=-0.2)
    found = report(sample, "--json").json
    checks, median = found["goodness_of_fit"], found["median"]
    assert set(median["families"]) == {name for name, x in checks.items() if x["fits"]}
    assert len(median["families"]) > 1
    lower, upper = median["families"]["frank"]["interval"]
    assert lower < simulate.cohort_truth().median < upper
    for words in ("event sooner", "confounding", "Corrected", "plus a follow-up", "is between"):
        assert words in found["conclusion"]
    assert any("does not remove other kinds of entry bias" in x for x in found["notes"])

    forced = report(sample, "--json --censoring independent --copula clayton").json
    assert forced["fit"]["censoring"] == "independent"
    assert forced["median"]["copula"] is None
    assert "no corrected median is given" in forced["conclusion"]
    assert any("--censoring residual" in warning for warning in forced["warnings"])
    tuned = report(sample, "--json --censoring residual --method concordance --copula clayton").json
    assert tuned["fit"]["method"] == "concordance"


@pytest.mark.slow
def test_whole_years_rest_on_the_rounded_rule(report):
    sample = cohort(0, 2000, "age", resolution=1.0)
    found = report(sample, "--json --copula clayton").json
    expected = jaxsurv.quasi_independence_test(*sample, boundary="rounded")
    assert (found["boundary"], found["tests"]["Clayton"]["z"]) == ("rounded", expected.z)
    assert found["tests"]["M & B"]["pvalue"] > 0.01
    assert found["rows"]["never_at_risk"] == found["rows"]["dropped"] == expected.n_excluded > 0
    assert "no clear evidence" in found["conclusion"]
    text = " ".join(report(sample, "--copula clayton --start 60").out.split())
    for words in ("(rounded rule)", "left before the start", "never at risk", "those alive at 60 "):
        assert words in text
    opened = report(sample, "--copula clayton --boundary open")
    assert "--boundary rounded" in opened.err
    assert "depends on the rule for tied times" in " ".join(opened.out.split("\n\n")[0].split())
    discrete = report(sample, "--copula clayton --tied-censoring after --json")
    assert discrete.json["boundary"] == "closed"
    assert discrete.json["tests"]["M & B"]["findings"] == []


@pytest.mark.slow
def test_a_rejection_that_rounding_explains_is_not_reported_as_dependence(report):
    found = report(cohort(0, 100_000, "age", resolution=5.0), "--json --copula clayton").json
    assert "too coarse" in found["skipped"]["the tests of entry"]
    assert found["conclusion"].startswith("These data cannot tell whether")
    assert found["median"]["copula"] is None


def test_right_truncation_is_never_advised_to_start_later(report):
    x, z, _ = truncated(0, 200, censoring=0)
    x[:2], z[:2] = (-2, x.max() + 5), (-1, z.max() + 9)
    run = report((x, z), "--right-truncated --copula clayton --json")
    assert "--start" not in run.out + run.err
    assert "Leave out the rows above" in run.err
    assert run.json["suggested_start"] is None


def test_groups_follow_the_choices_made_for_all_the_rows(report):
    sample, site = cohort(1, 500, "prevalent"), np.where(np.arange(500) < 12, "few", "many")
    few = report(sample, "--json --by site --copula clayton", site=site).json["groups"]["few"]
    assert few["censoring"]["test"]["pvalue"] > 0.01
    assert few["censoring"]["assumption"] == "residual"


def test_the_published_tables_stay_reproducible(command):
    run = command(
        "truncation --example channing --censoring independent --boundary closed --by sex "
        "--tied-censoring omit --accept thin_start"
    )
    expected = jaxsurv.datasets.load_channing()
    with pytest.warns(jaxsurv.JaxsurvWarning):
        loglik = jaxsurv.select_copula(
            "entry", "time", "event", data=expected, **AS_PUBLISHED
        ).loglik
    assert all(f"{value:.3f}" in run.out for value in (*loglik.values(), -1.286, 2.053))


def test_with_covariates_the_conclusion_rests_on_the_adjusted_test(command, tmp_path):
    x, z, d, w = confounded(0, 400, effect=1.0)
    frame = pd.DataFrame(
        dict(x=x, z=z, d=d, age=w[:, 0], stage=1 + w[:, 1], family=np.arange(400) // 2)
    ).astype({"stage": int})
    frame.to_csv(tmp_path / "a.csv", sep=";", decimal=",")
    words = "truncation --entry x --time z --event d --weight clayton --copula clayton --json"
    flags = ["--covariates", "age", "--categorical", "stage", "--cluster", "family"]
    found = command(words, tmp_path / "a.csv", *flags, "--plot", tmp_path / "a.png").json
    expected = jaxsurv.entry_score_test(x, z, d, covariates=w, cluster=frame.family)
    assert found["adjusted_test"]["pvalue"] == pytest.approx(expected.pvalue)
    assert list(found["adjusted_test"]["hazard_ratios"]) == ["age", "stage = 2"]
    assert max(found["tests"]["Clayton"]["pvalue"], found["smooth_test"]["pvalue"]) < 0.01
    assert found["conclusion"].startswith(
        "Given 'age', 'stage', with clusters of 'family', there is no"
    )
    assert "adjusted test" in found["median"]["withheld"]
    frame.astype({"age": object}).assign(age=["old", *frame.age[1:]]).to_csv(tmp_path / "a.csv")
    assert "words among its numbers on line 2" in command(words, tmp_path / "a.csv", *flags).err


@pytest.mark.slow
def test_permutations_in_the_report(command):
    words = (
        "truncation --example --weight clayton --copula clayton --n-resamples 99 --seed 1 --json"
    )
    found = command(words).json
    assert (
        found["smooth_test"]["n_resamples"] == found["tests"]["tau, permuted"]["n_resamples"] == 99
    )
    assert "From 99 permutations (seed 1)" in found["conclusion"]
