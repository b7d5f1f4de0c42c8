import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib import pyplot

from jaxsurv import FitWarning, InputError, efron_petrosian, functional, simulate
from jaxsurv._surveys.calls import search
from tests.references import transformation as reference
from tests.samples import assert_same_json, drawn, padded, small_windows, without_findings

quietly = pytest.mark.filterwarnings("ignore::jaxsurv.JaxsurvWarning")
VALUE, LIMIT, REDSHIFT = SURVEY = drawn(simulate.flux_limited, 0, 150)


def linear(value, covariate, k):
    return value - k * covariate


@quietly
def test_the_gamma_ray_bursts(reference_data):
    bursts = reference_data("swift_bursts.csv")
    options = dict(covariate="redshift", transform="log10", bounds=(0, 5))
    fit = efron_petrosian("log10_luminosity", "log10_limit", data=bursts, **options)
    found = (
        fit.z(0),
        fit.estimate,
        *fit.confidence_interval(0.682689492),
        *fit.confidence_interval(),
    )
    assert found == pytest.approx(
        (4.690099, 2.424648, 2.044313, 2.823695, 1.619191, 3.234239), abs=1e-6
    )
    assert fit.survival([50, 51, 52]) == pytest.approx([0.755110, 0.507533, 0.154736], abs=6e-7)
    for raised, expected in (0.5, 2.299466), (1, 1.620173):
        kept = bursts.assign(limit=bursts.log10_limit + raised).query("log10_luminosity >= limit")
        fit = efron_petrosian("log10_luminosity", "limit", data=kept, **options)
        assert fit.estimate == pytest.approx(expected, abs=1e-6)


@quietly
@settings(max_examples=40)
@given(small_windows(), st.sampled_from([2, 100]), st.sampled_from(["closed", "open"]))
def test_z_equals_the_reference_with_ties_and_infinite_limits(sample, levels, boundary):
    limit, value, _ = sample
    covariate = np.random.default_rng(0).integers(0, levels, len(value))
    fit = efron_petrosian(
        value, limit, covariate, transform=linear, bounds=(-3, 3), boundary=boundary
    )
    used = (limit < value) | (boundary == "closed")
    for k in -1, 0, 0.3:
        moved = (linear(x, covariate, k)[used] for x in (value, limit))
        assert fit.z(k) == pytest.approx(
            reference.z(*moved, covariate[used], boundary), nan_ok=True
        )


@quietly
def test_luminosities_logarithms_and_magnitudes_agree():
    fit = efron_petrosian(*SURVEY, transform="log10")
    plain = efron_petrosian(10**VALUE, 10**LIMIT, REDSHIFT, transform="luminosity")
    magnitudes = (-2.5 * VALUE, -2.5 * LIMIT, REDSHIFT)
    named = efron_petrosian(*magnitudes, transform="magnitude")
    own = efron_petrosian(*magnitudes, transform=lambda m, z, k: m + 2.5 * k * np.log10(1 + z))
    for other in plain, named, own:
        assert other.confidence_interval() == pytest.approx(fit.confidence_interval(), abs=1e-8)
    assert (named.z(0), own.options["side"]) == (pytest.approx(-fit.z(0)), "upper")
    assert named.cdf(-2.5 * 0.3) == pytest.approx(fit.survival(0.3)) == plain.survival(10**0.3)


@quietly
def test_counts_and_the_order_of_rows_change_nothing():
    counts = np.arange(150) % 3
    rows = np.random.default_rng(0).permutation(np.arange(150).repeat(counts))
    counted = efron_petrosian(*SURVEY, transform="log10", case_weights=counts)
    repeated = efron_petrosian(
        *np.array(SURVEY)[:, rows], transform="log10", accept="repeated_rows"
    )
    assert [x.code for x in repeated.findings] == ["repeated_rows"]
    assert_same_json(*(without_findings(x.to_dict()) for x in (counted, repeated)))


@quietly
@pytest.mark.parametrize("sign", [1, -1])
def test_the_twin_equals_the_everyday_call(sign, x64):
    sample = sign * VALUE, sign * LIMIT, REDSHIFT
    options = dict(
        transform=lambda v, z, k: v - sign * k * jnp.log10(1 + z),
        side="lower" if sign > 0 else "upper",
    )
    fit, (columns, mask) = efron_petrosian(*sample, **options), padded(*sample, size=153)
    twin = jax.device_get(functional.efron_petrosian(*columns, mask=mask, **options))
    assert twin[:3] == pytest.approx((fit.estimate, *fit.confidence_interval()), abs=1e-8)
    assert twin.times[:150] == pytest.approx(fit.survival.times)
    assert twin.survival[:150] == pytest.approx(fit.survival.values)


@pytest.mark.parametrize(
    ("options", "message", "roots"),
    [
        (dict(transform="log10", bounds=(-2, 0)), "no root for k from -2 to 0", 0),
        (
            dict(transform=lambda v, z, k: v - k**2 * np.log10(1 + z), bounds=(-3, 3)),
            "has 2 roots",
            2,
        ),
    ],
)
def test_no_root_or_several_is_never_replaced_by_a_guess(options, message, roots):
    with pytest.warns(FitWarning, match=message):
        fit = efron_petrosian(*SURVEY, **options)
    assert (len(fit.roots), np.isnan([fit.estimate, *fit.confidence_interval()]).all()) == (
        roots,
        True,
    )
    assert fit.plot().lines[1].get_ydata() == pytest.approx(fit.z(fit.grid))
    pyplot.close("all")
    with pytest.raises(InputError, match="no curve"):
        fit.survival(0)


@pytest.mark.slow
@pytest.mark.heavy
@quietly
def test_a_large_survey_is_screened_and_gives_the_truth(monkeypatch):
    survey = drawn(simulate.flux_limited, 0, 9000)
    whole = efron_petrosian(*survey, transform="log10")
    monkeypatch.setattr(search, "_SCREEN_ROWS", 2048)
    fit = efron_petrosian(*survey, transform="log10")
    assert (len(fit.grid) < 40, fit.estimate) == (True, whole.estimate)
    lower, upper = fit.confidence_interval(0.999)
    assert lower < 3 < upper < lower + 0.6
    assert fit.z([fit.estimate, *fit.confidence_interval()]) == pytest.approx(
        [0, 1.96, -1.96], abs=1.1e-3
    )
    assert fit.survival(0.6) == pytest.approx(0.1587, abs=0.02)


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        (
            (np.where(np.arange(150) == 4, -9, VALUE), LIMIT, REDSHIFT),
            {},
            "below its lower limit in row 4 ",
        ),
        ((LIMIT, VALUE, REDSHIFT), {}, "side='upper'"),
        ((VALUE, LIMIT, REDSHIFT - 2), {}, "must be a redshift"),
        (SURVEY, dict(bounds=(5, 0)), "wrong order"),
        (SURVEY, dict(bounds=(0, np.inf)), "two finite numbers"),
        (SURVEY, dict(transform=lambda v, z, k: k * z - v), "does not increase"),
        (
            SURVEY,
            dict(transform=lambda v, z, k: np.log(v) - k * z),
            "not finite at k = -10 in rows",
        ),
        (SURVEY, dict(transform=lambda v, z, k: v + z / (k - 5)), "not finite at k = 5"),
        (SURVEY, dict(transform=lambda v, k: v), "must take"),
        (SURVEY, dict(transform="flux"), "not an option"),
        (SURVEY, dict(seed=1), "n_resamples"),
    ],
)
def test_bad_input_is_named(columns, options, message):
    with pytest.raises(InputError, match=message):
        efron_petrosian(*columns, **{"transform": "log10"} | options)
