import jax
import numpy as np
import pytest
from hypothesis import given

from jaxsurv import DoubtError, InputError, fit_transformation, functional
from tests.references import transformation as reference
from tests.samples import cohort, padded, small_truncated

quietly = pytest.mark.filterwarnings("ignore::jaxsurv.JaxsurvWarning")

PUBLISHED = dict(boundary="closed", accept="censoring_related")


def structural(seed, n, a=-0.4):
    """Weibull lifetimes with S(1) = 0.368, and independent censoring."""
    rng = np.random.default_rng(seed)
    life, latent, limit = (
        rng.weibull(2, 4 * n),
        rng.uniform(-0.3, 1.2, 4 * n),
        1.8 * rng.weibull(2, 4 * n),
    )
    entry, time = (1 + a) * latent - a * life, np.minimum(life, limit)
    rows = np.flatnonzero(entry <= time)[:n]
    return entry[rows], time[rows], (life <= limit)[rows]


@quietly
@pytest.mark.parametrize(
    ("name", "rows", "t", "expected", "misfit"),
    [
        ("channing_boot", "sex == 'Male'", 1000, (-0.822222, -np.inf, -0.514851, 0.704147), 0.0544),
        (
            "channing_boot",
            "sex == 'Female'",
            1000,
            (-0.694922, -0.818182, -0.551020, 0.768851),
            2.2480,
        ),
        ("channing_boot", "time > 0", 1000, (-0.722222, -0.831081, -0.610294, 0.758898), 2.5176),
        ("aids_adults", "time > 0", 4, (-0.333333, -0.666667, 0, 0.418540), 5.0217),
        ("simulated_censored", "time > 0", 1, (-0.052155, -0.131058, 0.000557, 0.574026), 1.0935),
    ],
)
def test_published_data(reference_data, name, rows, t, expected, misfit):
    data = reference_data(f"{name}.csv")
    if name == "aids_adults":
        data = data.assign(entry=data.infect, time=8 - data.induct, event=1)
    fit = fit_transformation("entry", "time", "event", data=data.query(rows), **PUBLISHED)
    assert (fit.estimate, *fit.confidence_interval(), fit.survival(t)) == pytest.approx(
        expected, abs=1e-6
    )
    assert fit.fit_chi_square == pytest.approx(misfit, abs=6e-5)


@quietly
@given(small_truncated())
def test_z_equals_the_reference(sample):
    fit, (x, z) = (
        fit_transformation(*sample, **PUBLISHED),
        (column[sample[2]] for column in sample[:2]),
    )
    for a in -0.3141, 0, 2.7183:
        latent = z - (z - x) / (1 + a)
        assert fit.z(a) == pytest.approx(reference.z(z, latent, latent), nan_ok=True)


@pytest.mark.slow
@quietly
def test_the_truth_on_any_scale_and_in_the_twin(x64):
    x, z, d = structural(0, 2000)
    fit = fit_transformation(x, z, d)
    lower, upper = fit.confidence_interval(0.999)
    assert (lower < -0.4 < upper, fit.survival(1)) == (True, pytest.approx(0.368, abs=0.04))
    logged = fit_transformation(np.exp(x), np.exp(z), d, scale="log")
    assert (logged.estimate, logged.survival(np.e)) == pytest.approx(
        (fit.estimate, fit.survival(1)), abs=1e-3
    )
    sample = [column[:80] for column in (x, z, d)]
    fit, (columns, mask) = fit_transformation(*sample), padded(*sample, size=83)
    twin = jax.device_get(functional.transformation(*columns, censoring="independent", mask=mask))
    assert twin[:3] == pytest.approx((fit.estimate, *fit.confidence_interval()), abs=1e-8)
    assert twin.survival[np.isfinite(twin.times)] == pytest.approx(fit.survival.values)


@quietly
@pytest.mark.simulation
@pytest.mark.heavy
def test_the_bootstrap_has_the_spread_of_repeated_samples():
    spread = np.std(
        [fit_transformation(*structural(seed, 200), **PUBLISHED).survival(1) for seed in range(150)]
    )
    fits = (fit_transformation(*structural(k, 200), n_resamples=30, seed=k) for k in range(24))
    assert np.mean([fit.survival.stderr(1) for fit in fits]) == pytest.approx(spread, rel=0.2)


@quietly
def test_the_curve_has_errors_only_from_a_bootstrap():
    sample = structural(0, 200)
    first, again = (fit_transformation(*sample, n_resamples=3, seed=1) for _ in range(2))
    assert 0 < first.survival.stderr(1) == again.survival.stderr(1) < 0.2
    with pytest.raises(InputError, match="n_resamples=200"):
        fit_transformation(*sample).survival.stderr(1)


@quietly
def test_a_studys_closing_date_invents_dependence_and_is_refused():
    sample = cohort(0, 500, "age")
    with pytest.raises(DoubtError, match=r"invalid.*fit_truncation_copula"):
        fit_transformation(*sample)
    assert fit_transformation(*sample, **PUBLISHED).pvalue < 0.001


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (dict(bounds=(-1, 2)), "above -1"),
        (dict(bounds=(2, 0)), "wrong order"),
        (dict(scale="log"), "not finite in row 0 "),
        (dict(scale=np.negative), "does not increase"),
        (dict(scale="sqrt"), "not an option"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(InputError, match=message):
        fit_transformation([-1, 0, 1], [2, 3, 4], **options)
