"""The commands for double truncation and for the two transformation methods."""

import numpy as np
import pandas as pd
import pytest
from astropy.table import Table

import jaxsurv
from jaxsurv import simulate
from tests.samples import drawn

pytestmark = pytest.mark.filterwarnings("ignore::jaxsurv.JaxsurvWarning")


@pytest.mark.slow
def test_a_survey_from_a_fits_catalogue(command, tmp_path):
    value, limit, redshift = drawn(simulate.flux_limited, 0, 150)
    columns = dict(M=-2.5 * value, M_lim=-2.5 * limit, z=redshift, field=np.arange(150) % 2)
    Table(columns, units=dict(M="mag", M_lim="mag")).write(tmp_path / "a.fits")
    words = "efron-petrosian --value M --limit M_lim --redshift z"
    assert "--transform" in command(words, tmp_path / "a.fits").err
    words += " --transform magnitude --bounds -5 9 --by field --json"
    found = command(words, tmp_path / "a.fits", "--plot", tmp_path / "a.png").json
    expected = jaxsurv.efron_petrosian(value, limit, redshift, transform="log10", bounds=(-5, 9))
    assert found["fit"]["interval"] == pytest.approx(list(expected.confidence_interval()))
    assert (found["unit"], list(found["groups"])) == ("mag", ["0", "1"])
    assert found["conclusion"].startswith("There is evidence of evolution")


def test_rounded_windows_get_the_rounded_rule(command, tmp_path):
    sample = np.floor(np.array(drawn(simulate.doubly_truncated, 0, 2000, width=(0.3, 0.7))) * 12)
    sample[2, :5] = np.inf
    frame = pd.DataFrame(sample.T, columns=["a", "t", "b"]).assign(g=np.arange(2000) % 2)
    frame.to_csv(tmp_path / "a.csv")
    words = "double-truncation --lower a --time t --upper b --covariate g --by g --json"
    found = command(words, tmp_path / "a.csv").json
    assert (found["boundary"], found["stratified"]["boundary"]) == ("rounded", "rounded")
    assert found["fit"]["c"] == pytest.approx(
        jaxsurv.double_truncation_npmle(*sample, boundary="rounded").c
    )
    assert found["conclusion"].startswith("There is no clear evidence that 't' and its limits")
    assert found["rows"]["on_limit"] == ((sample[1] == sample[0]) | (sample[1] == sample[2])).sum()


def test_an_invalid_structural_model_is_not_quoted(command, tmp_path):
    jaxsurv.datasets.load_channing().to_csv(tmp_path / "a.csv")
    run = command("transformation --entry entry --time time --event event", tmp_path / "a.csv")
    assert (run.status, run.out, "invalid" in run.err) == (2, "", True)
    assert run.err.startswith("jaxsurv: error: Censoring is related to entry")


@pytest.mark.slow
@pytest.mark.parametrize("name", ["transformation", "double-truncation", "efron-petrosian"])
def test_the_examples(command, tmp_path, name):
    run = command(name, "--example", "--plot", tmp_path / "a.svg")
    assert (run.status, "400 read, 400 used" in run.out, "median" in run.out) == (0, True, True)
