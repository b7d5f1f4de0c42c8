"""The copula fit against a literal solver, and how it reports trouble."""

import pickle
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given

import jaxsurv
from jaxsurv import Copula, FitWarning, InputError, functional
from tests.references import truncation as reference
from tests.samples import AS_PUBLISHED, small_truncated, truncated

pytestmark = pytest.mark.filterwarnings("ignore::jaxsurv.BoundaryWarning")
AT = 0.62
fit = partial(jaxsurv.fit_truncation_copula, **AS_PUBLISHED)
fit_twin = partial(functional.truncation_copula, censoring="independent", boundary="closed")


def summary(found):
    curves = (found.survival, found.entry_cdf, found.censoring_survival)
    values = [found.log_alpha, found.c, *(curve(AT) for curve in curves)]
    return values, [found.log_alpha_stderr, found.c_stderr, *(curve.stderr(AT) for curve in curves)]


def assert_equals_refitting(sample, family, method="likelihood", **options):
    found = fit(*sample, copula=family, method=method, **options)
    near = (found.log_alpha, found.c)
    literal = partial(reference.fit, family=family, method=method, near=near, at=AT, **options)
    values, errors = summary(found)
    assert values == pytest.approx(literal(*sample), rel=1e-9)
    refits = reference.replicates(literal, *sample)
    used = (sample[0] < sample[1]) | (options.get("boundary") != "open")
    assert errors == pytest.approx(np.sqrt((used.sum() - 1) * refits[used].var(axis=0)), rel=1e-6)
    for name, column, stderr in zip(("log_alpha", "c"), refits.T, errors, strict=False):
        assert found.replicates(name) == pytest.approx(column, abs=3e-7 * stderr)


@pytest.mark.parametrize(
    ("family", "method", "dependence", "grid", "options"),
    [
        ("clayton", "likelihood", 0.4, 12, {}),
        ("clayton", "concordance", -0.3, 25, {"boundary": "open"}),
        ("clayton", "likelihood", 0.3, None, {"floor_scale": 3.0}),
        ("frank", "likelihood", 0.5, 12, {}),
        ("frank", "concordance", 0.5, None, {}),
        ("gumbel", "likelihood", -0.6, 12, {"boundary": "open"}),
        ("clayton", "likelihood", 0.4, 6, {"ties": "average"}),
        ("frank", "concordance", 0.5, 6, {"ties": "average", "boundary": "open"}),
    ],
)
def test_estimates_curves_and_jackknife_equal_refitting(family, method, dependence, grid, options):
    sample = truncated(11, 60, grid=grid, dependence=dependence)
    assert_equals_refitting(sample, family, method, **options)


@pytest.mark.usefixtures("no_dense_tables", "large_sample_paths")
@pytest.mark.parametrize(("family", "grid"), [("clayton", 12), ("frank", None)])
def test_the_fit_by_runs_and_columns_equals_refitting(family, grid):
    assert_equals_refitting(truncated(12, 70, grid=grid, censoring=1.0, dependence=0.5), family)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "grid"),
    [("likelihood", None), ("concordance", 300)],
)
@pytest.mark.heavy
@pytest.mark.filterwarnings("ignore::jaxsurv.CensoringWarning")
def test_the_shortcuts_of_large_clayton_fits_equal_plain_refits(method, grid):
    """Counts by size and three nodes, against fitting again without a row."""
    sample = truncated(15, 450_000, grid=grid, dependence=-0.1)
    options = dict(method=method)
    found = fit(*sample, **options)
    replicates = np.stack([found.replicates("log_alpha"), found.replicates("c")])
    effects = np.abs(replicates - [[found.log_alpha], [found.c]])
    for row in (0, 150_000, effects[0].argmax(), effects[1].argmax()):
        refit = fit(*(np.delete(x, row) for x in sample), variance=None, **options)
        error = np.abs(replicates[:, row] - [refit.log_alpha, refit.c])
        assert (error < 1e-6 * np.maximum(effects[:, row], effects.std(axis=1))).all()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxsurv.JaxsurvWarning")
@pytest.mark.parametrize("family", ["clayton", "frank"])
@given(small_truncated())
def test_no_nan_comes_without_a_reason(family, sample):
    found = fit(*sample, copula=family)
    numbers = [found.log_alpha, found.c, found.tau, found.log_alpha_stderr, found.pvalue]
    assert np.isfinite(numbers).all() or found.reason
    assert found.converged or found.reason
    assert str(found)


def test_no_solution_is_reported():
    x = np.arange(10.0)
    with pytest.warns(FitWarning, match="no solution"):
        found = fit(x, x + 5.5)
    assert not found.converged
    with pytest.raises(InputError, match="no solution"):
        _ = found.survival


def test_gumbel_under_positive_association_sits_at_independence():
    sample = truncated(13, 100, dependence=0.5)
    with pytest.warns(FitWarning, match="independence, the edge"):
        found = fit(*sample, copula="gumbel")
    assert (found.alpha, found.converged) == (1.0, False)
    assert found.c == pytest.approx(jaxsurv.lynden_bell(*sample, **AS_PUBLISHED).c)


def test_c_above_one_is_reported():
    x, z, d = truncated(3, 60, entry_grid=2)
    x[0], z[0] = -2.0, -1.0  # gone before anyone else enters
    with pytest.warns(FitWarning, match="above 1"):
        assert fit(x, z, d, copula="independence", variance=None).c > 1


def test_the_floor_does_not_inflate_c_in_large_samples():
    """Above n = 1024 the floor skips the step from one to two subjects, which would double c."""
    sample = truncated(14, 2000)
    with_floor = fit(*sample, copula="independence", variance=None)
    assert with_floor.c == pytest.approx(jaxsurv.lynden_bell(*sample, **AS_PUBLISHED).c, rel=1e-9)


@pytest.mark.slow
def test_a_bare_generator_reproduces_frank():
    own = Copula(lambda t, a: jnp.log((1 - a) / (1 - a**t)), independence=1, bounds=(0, np.inf))
    sample = truncated(11, 60, grid=12, dependence=0.5)
    found, builtin = fit(*sample, copula=own), fit(*sample, copula="frank")
    assert np.ravel(summary(found)) == pytest.approx(np.ravel(summary(builtin)), rel=1e-6)
    assert found.tau == pytest.approx(builtin.tau, rel=1e-7)


def test_a_users_weight_reproduces_concordance():
    sample = truncated(11, 60, grid=12, dependence=0.4)
    own = fit(
        *sample, method=lambda v, risk, theta: -(risk - 1 + theta) / (1 + theta), variance=None
    )
    assert own.log_alpha == pytest.approx(fit(*sample, method="concordance").log_alpha, rel=1e-9)


def test_a_fit_survives_pickling():
    found = fit(*truncated(11, 60, grid=12, dependence=0.4))
    assert summary(pickle.loads(pickle.dumps(found))) == summary(found)


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize(
    ("family", "variance"),
    [("clayton", "jackknife"), ("frank", "analytic")],
)
def test_the_twin_agrees(family, variance):
    sample = truncated(11, 60, grid=12, dependence=0.4)
    options = dict(copula=family, variance=variance)
    found, twin = (
        fit(*sample, **options),
        jax.jit(partial(fit_twin, **options))(*sample),
    )
    for name in ("log_alpha", "c", "tau", "log_alpha_stderr", "alpha_stderr", "c_stderr", "pvalue"):
        assert getattr(twin, name) == pytest.approx(getattr(found, name), rel=1e-7), name
    assert twin.survival[:9] == pytest.approx(found.survival(twin.exit_times[:9]))
    assert twin.entry_cdf[:9] == pytest.approx(found.entry_cdf(twin.entry_times[:9]))


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("family", ["clayton", "frank", "gumbel"])
def test_gradients_match_finite_differences(family):
    @jax.jit
    def estimates(weights, sample):
        found = fit_twin(*sample, copula=family, variance=None, case_weights=weights)
        return jnp.stack([found.log_alpha, found.c, found.survival[2], found.tau])

    slopes = jax.jit(jax.jacrev(estimates))
    sample = truncated(11, 40, grid=12, dependence=-0.6 if family == "gumbel" else 0.4)
    points = [np.full(40, 1.5), np.ones(40)]
    if family != "gumbel":
        # Reweight until the estimate is independence itself, where the formulas are 0/0.
        weights = points[0]
        for _ in range(12):
            slope = np.asarray(slopes(weights, sample))[0]
            weights = weights - slope * float(estimates(weights, sample)[0]) / (slope @ slope)
            weights = np.maximum(weights, 1.05)
        assert abs(estimates(weights, sample)[0]) < 1e-9
        points.append(weights)
    direction = np.random.default_rng(0).standard_normal(40)
    for weights in points:
        ends = [np.asarray(estimates(weights + h * direction, sample)) for h in (1e-5, -1e-5)]
        assert np.asarray(slopes(weights, sample)) @ direction == pytest.approx(
            (ends[0] - ends[1]) / 2e-5, rel=1e-5
        )


def test_analytic_curve_errors_are_the_influence_of_case_weights():
    sample = truncated(11, 40, grid=12, dependence=0.4)
    found = fit(*sample, variance="analytic")

    def survival(weights):
        twin = fit_twin(*sample, variance=None, case_weights=weights)
        return twin.survival[jnp.searchsorted(twin.exit_times, AT, side="right") - 1]

    with jax.enable_x64(True):
        influence = np.asarray(jax.jit(jax.grad(survival))(np.ones(40)))
    assert found.survival.stderr(AT) == pytest.approx(np.sqrt(40 * influence.var()), rel=1e-7)
