"""Fluxes, the formation rate, and the scan of the limit."""

import jax
import numpy as np
import pandas as pd
import pytest
from astropy import units
from astropy.cosmology import FlatLambdaCDM, Planck18
from hypothesis import given

import jaxsurv
from benchmarks.survey_calibration import Bursts
from jaxsurv import fit_flux_survey, functional
from jaxsurv._cli.main import main
from tests.samples import jitted, padded, small_truncated

pytestmark = pytest.mark.filterwarnings("ignore::jaxsurv.JaxsurvWarning")


@pytest.fixture(scope="module")
def bursts():
    return Bursts(0.25)


@pytest.fixture(scope="module")
def sources(bursts):
    return bursts.draw(np.random.default_rng(0))


@pytest.fixture(scope="module")
def fit(sources):
    return fit_flux_survey(*sources, flux_limit=1e-8)


def codes(result):
    return [x.code for x in result.findings]


def test_the_luminosities_are_astropys(sources, fit):
    flux, z = sources
    area = 4 * np.pi * Planck18.luminosity_distance(z).to_value("cm") ** 2
    found = fit.to_frame()
    np.testing.assert_allclose(10 ** found[["value", "limit"]].T, [flux * area, 1e-8 * area], 1e-8)
    assert abs(fit.estimate - 2) < np.ptp(fit.confidence_interval()) / 2


def test_corrections_units_and_cuts(sources):
    (flux, z), unit = sources, units.erg / units.s / units.cm**2
    shared = dict(cut_below_limit=True, cosmology=FlatLambdaCDM(70, 0.3))
    first = fit_flux_survey(flux, z, flux_limit=3e-8, spectral_index=-0.5, **shared)
    shared |= dict(cosmology=(70, 0.3), k_correction=(1 + z) ** -0.5)
    second = fit_flux_survey(flux * unit, z, flux_limit=3e-11 * units.W / units.m**2, **shared)
    pd.testing.assert_frame_equal(first.to_frame(), second.to_frame(), atol=1e-3)
    assert first.n_below_limit == (flux < 3e-8).sum()
    assert first.to_frame().index.tolist() == np.flatnonzero(flux >= 3e-8).tolist()


def test_logarithms_and_magnitudes_of_fluxes_are_taken_as_such(sources, fit):
    flux, limit = sources[0] * units.Jy, 1e-8 * units.Jy
    for unit in units.dex(units.mJy), units.ABmag:
        found = fit_flux_survey(flux.to(unit), sources[1], flux_limit=limit)
        assert found.estimate == pytest.approx(fit.estimate, abs=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (dict(flux_limit=3e-8), "below flux_limit= in rows .* cut_below_limit=True"),
        (dict(flux_limit=1.0), "one unit"),
        (dict(flux_limit=-8), "positive number"),
        (dict(cosmology="Planck"), "Planck18"),
        (dict(flux_limit=1e-8 * units.Jy), "no unit"),
    ],
)
def test_bad_fluxes(sources, options, message):
    with pytest.raises(jaxsurv.InputError, match=message):
        fit_flux_survey(*sources, **{"flux_limit": 1e-8} | options)


@given(small_truncated())
def test_the_weights_are_the_literal_ones(data):
    (limit, value, _), above = data, np.median(data[1])

    def survival_before(x):
        steps = (
            (value == v).sum() / ((limit <= v) & (v <= value)).sum()
            for v in np.unique(value[value < x])
        )
        return np.prod([1 - step for step in steps if step < 1])

    columns, mask = padded(value, limit)
    with jax.enable_x64(True):
        found = jitted(functional.source_weights)(*columns, above=above, mask=mask).weights
    expected = [survival_before(above) / survival_before(x) for x in limit]
    assert np.asarray(found)[mask] == pytest.approx(expected)


def test_the_rate_holds_the_truth(bursts, fit):
    found = fit.formation_rate(transient=True, above=50.5, n_resamples=50)
    (lower, upper), truth = found.confidence_interval(), bursts.truth(found)
    assert ((lower < truth) & (truth < upper)).mean() > 0.9
    assert np.median(found.stderr / found.rate) < 0.4
    assert found.cumulative_at(found.edges[1:]) == pytest.approx(found.cumulative)
    rows, steady = fit.to_frame(), fit.formation_rate(above=50.5, exposure=0.5, n_resamples=2)
    dilation = 2 * found.rate / steady.rate
    assert ((1 + found.edges[:-1] < dilation) & (dilation < 1 + found.edges[1:])).all()
    magnitudes = jaxsurv.efron_petrosian(
        -2.5 * rows.value, -2.5 * rows.limit, rows.redshift, transform="magnitude"
    ).formation_rate(transient=True, above=-2.5 * 50.5, n_resamples=50)
    np.testing.assert_allclose(magnitudes.to_frame(), found.to_frame(), rtol=0.02)
    for options, message in (dict(above=60), "must lie among"), (dict(bins=[7, 8]), "No source"):
        with pytest.raises(jaxsurv.InputError, match=message):
            fit.formation_rate(**options)


def test_each_step_of_a_scan_is_a_fit_at_that_limit(sources, fit):
    scan = fit.limit_scan([1, 1.5, 2, 3])
    raised = fit_flux_survey(*sources, flux_limit=3e-8, cut_below_limit=True)
    assert (scan.n[-1], scan.flux_limits[-1]) == (raised.n, pytest.approx(3e-8))
    assert (scan.lower[-1], scan.upper[-1]) == pytest.approx(raised.confidence_interval(), abs=0.02)
    assert (scan.plateau, codes(scan)) == (0, [])


@pytest.mark.slow
def test_an_incomplete_survey_is_found_out():
    blurred = fit_flux_survey(*Bursts(2.5).draw(np.random.default_rng(0), 1), flux_limit=1e-8)
    assert blurred.confidence_interval()[0] > 2
    scan = blurred.limit_scan([1, 10, 11, 12, 13])
    assert (scan.plateau, codes(scan), scan.lower[1] < 2 < scan.upper[1]) == (
        1,
        ["limit_too_faint"],
        True,
    )
    assert codes(blurred.limit_scan([1, 2, 4, 10])) == ["no_plateau"]


def test_swift_bursts(reference_data):
    rows = reference_data("swift_bursts.csv")
    flux = 2e-8 * 10 ** (rows.log10_luminosity - rows.log10_limit)
    fit = fit_flux_survey(flux, rows.redshift, flux_limit=2e-8, cosmology=(70, 0.27))
    np.testing.assert_allclose(fit.to_frame().limit, rows.log10_limit, atol=1e-4)
    scan = fit.limit_scan()
    assert (codes(scan), np.isnan(scan.k).any()) == (["limit_too_faint"], True)
    assert "does not cross 0 exactly once" in " ".join(str(scan).split())


def test_the_command_takes_a_column_of_limits(sources, tmp_path, capsys):
    flux, z = (x[:30] for x in sources)
    pd.DataFrame(dict(f=flux, z=z, least=1.2e-8)).to_csv(tmp_path / "a.csv", index=False)
    flags = ["--flux", "f", "--flux-limit", "least", "--redshift", "z", "--no-cache"]
    assert main(["efron-petrosian", str(tmp_path / "a.csv"), *flags, "--cut-below-limit"]) == 0
    printed = " ".join(capsys.readouterr().out.split())
    assert f"Dropped: {(flux < 1.2e-8).sum()} below the flux limit" in printed
    assert "A scan needs over 40 sources" in printed
    assert main(["efron-petrosian", str(tmp_path / "a.csv"), *flags, "--transform", "log10"]) == 2


def test_a_redshift_in_words_is_refused_as_no_number(sources):
    table = pd.DataFrame(dict(f=sources[0][:30], z=["about 1", *map(str, sources[1][1:30])]))
    with pytest.raises(jaxsurv.InputError, match=r"'z' is not a number .* Use plain numbers"):
        jaxsurv.reports.efron_petrosian(flux="f", flux_limit=1e-8, redshift="z", data=table)
