"""The fit by full likelihood: against a literal version, and against the truth."""

import pickle
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxsurv
from jaxsurv import Copula, FitWarning, InputError, functional, simulate
from jaxsurv._core.drivers import HostDriver
from jaxsurv._core.minimise import minimise
from jaxsurv._data.cohort import Cohort
from jaxsurv._inputs.missing import Handling
from jaxsurv._truncation.copula_fit.likelihood import estimate, margins
from jaxsurv._truncation.copula_fit.likelihood.sieve import WITHIN_STEP, ranked_as, sieved
from jaxsurv.copulas._builtin import FRANK
from jaxsurv.copulas._copula import family_from
from jaxsurv.copulas._family import Family
from tests.references import likelihood as reference
from tests.samples import cohort, padded, small_truncated

fit = partial(jaxsurv.fit_truncation_copula, censoring="residual")
select = partial(jaxsurv.select_copula, censoring="residual")
NAMES = ("log_alpha", "c", "tau", "log_alpha_stderr", "c_stderr", "pvalue")
quietly = pytest.mark.filterwarnings("ignore::jaxsurv.JaxsurvWarning")


def objective_of(sample, family, boundary, log_alpha, seed=0):
    """An objective without blur, the rows' cells, a point near the start, and the free unknowns."""
    order = (
        Cohort.check(*sample, None, Handling("raise")).ranked(ranked_as(boundary)).strata[0].order
    )
    placed = sieved(*order[:3], -np.inf, WITHIN_STEP[boundary])
    placed = placed._replace(sieve=placed.sieve._replace(blur=0 * placed.sieve.blur))
    family = family_from(family)
    start, lower, upper = estimate._start(
        *placed[:2], np.array([log_alpha]), family.lower, family.upper
    )
    free = np.asarray(lower < upper)
    point = start + 0.05 * free * np.random.default_rng(seed).standard_normal(len(free))
    objective = estimate.Likelihood(placed, HostDriver()).objective(family)
    cell = np.asarray(placed.entry_slots.cell)[np.searchsorted(order.entry_times, sample[0])]
    return objective, cell, np.asarray(point), free


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize(
    ("family", "log_alpha"), [("clayton", 0.4), ("frank", -2.0), ("gumbel", 0.3)]
)
@given(small_truncated(30), st.sampled_from(["closed", "open", "rounded"]), st.integers(0, 99))
def test_the_likelihood_equals_the_literal_one(family, log_alpha, sample, boundary, seed):
    objective, cell, point, _ = objective_of(sample, family, boundary, log_alpha, seed)
    placed = jax.device_get(objective.sieve)
    mass = np.asarray(margins.masses(placed, point))
    x, z, d, cell = (a[(sample[0] < sample[1]) | (boundary != "open")] for a in (*sample, cell))
    knots, first = np.unique(placed.knots, return_index=True)
    hazards = np.exp(point[-len(placed.knots) :])[first]
    shifts = np.multiply([*WITHIN_STEP[boundary], 1], placed.half_step)
    literal, c = reference.log_likelihood(
        x, z, d, family, point[0], cell, mass / mass.sum(), knots, hazards, shifts
    )
    penalty = margins.roughness(placed, point) + len(x) * np.log(mass.sum()) ** 2 / 2
    assert penalty - objective.with_gradient(point)[0] == pytest.approx(literal, rel=1e-7)
    assert np.exp(objective.errors(point, np.eye(len(point))).log_c) == pytest.approx(c, rel=1e-7)


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize(
    ("family", "log_alpha"), [("clayton", 0.4), ("frank", 2.0), ("gumbel", 0.3)]
)
def test_the_closed_forms_and_autodiff_of_the_generator_equal_the_textbook(family, log_alpha):
    u, v = np.random.default_rng(0).uniform(0.02, 0.98, (2, 50))
    joint, du, dv, density = reference.FAMILIES[family](u, v, log_alpha)
    builtin, params = family_from(family), np.array([log_alpha])
    for method in (type(builtin).log_derivative, Family.log_derivative):
        in_u, in_v = np.array([[0, 1, 0, 1], [0, 0, 1, 1]], bool).repeat(50, axis=1)
        found = jax.jit(partial(method, builtin))(
            np.tile(u, 4), np.tile(-np.log(v), 4), in_u, in_v, params, 0.0
        )
        assert np.exp(found) == pytest.approx(np.concatenate([joint, du, v * dv, v * density]))


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize(("n", "resolution"), [(200, 1 / 6), (1500, None)])
def test_the_gradient_and_hessian_equal_finite_differences(n, resolution):
    """The larger sample has both wide and narrow entries."""
    sample = cohort(0, n, "prevalent", resolution=resolution)
    objective, _, point, free = objective_of(sample, "clayton", "rounded", 0.2)
    step = 1e-5 * free * np.random.default_rng(1).standard_normal(len(point))
    _, gradient, hessian = objective.with_hessian(point)
    above, below = objective.with_gradient(point + step), objective.with_gradient(point - step)
    assert (above[0] - below[0]) / 2 == pytest.approx(np.dot(gradient, step), rel=1e-5)
    assert np.asarray(above[1] - below[1]) / 2 == pytest.approx(
        np.dot(hessian, step), rel=1e-5, abs=1e-8
    )


@pytest.mark.usefixtures("x64")
def test_the_search_finds_a_minimum_on_a_bound_past_impossible_points():
    def value(x):
        return (x[0] + 1) ** 2 + 50 * (x[1] - x[0]) - jnp.log(x[1]) + x[2] ** 2

    gradient = jax.jit(jax.value_and_grad(value))
    both = jax.jit(lambda x: (*gradient(x), jax.hessian(value)(x)))
    bounds = np.array([-5, -9, 3.0]), np.array([2, 9, 3.0])
    found = minimise(gradient, both, np.array([0, 1, 3.0]), bounds, HostDriver())
    assert found.converged
    assert found.point.tolist() == pytest.approx([2, 0.02, 3], rel=1e-5)
    assert found.held.tolist() == [True, False, True]


@pytest.mark.heavy
@pytest.mark.parametrize(
    ("design", "family", "log_alpha", "resolution"),
    [
        ("prevalent", "clayton", -0.51, None),
        ("prevalent", "frank", 2.3, None),
        ("age", "clayton", -0.22, None),
        ("age", "frank", 2.3, 1.0),
        ("prevalent", "clayton", -0.22, 1 / 12),
        ("biobank", "clayton", -0.22, None),
    ],
)
@pytest.mark.filterwarnings("ignore::jaxsurv.BoundaryWarning")
@pytest.mark.slow
def test_large_cohorts_give_the_truth(design, family, log_alpha, resolution):
    model = dict(copula=family, alpha=np.exp(log_alpha))
    truth = simulate.cohort_truth(design, **model)
    sample = cohort(1, 100_000, design, resolution=resolution, **model)
    found = fit(*sample, copula=family, boundary="rounded")
    assert abs(found.log_alpha - log_alpha) < 3 * found.log_alpha_stderr
    assert found.c == pytest.approx(truth.c, abs=0.02)
    assert found.survival.times[-1] == found.survival.end == sample[1].max()
    if design == "biobank":  # follow-up ends at 82, before the median
        assert (found.survival.median, *found.survival.median_interval()) == (np.inf,) * 3
    else:
        # A recorded time stands for the end of its step.
        curve, step = found.survival, resolution or 0
        at_median = np.interp(truth.median, curve.times + step, curve.values)
        assert at_median == pytest.approx(0.5, abs=0.015)


@pytest.mark.slow
@pytest.mark.heavy
def test_a_search_from_a_thinned_sample_ends_at_the_same_maximum(monkeypatch):
    sample = cohort(1, 100_000, "age", alpha=0.8)
    thinned = fit(*sample)
    monkeypatch.setattr(estimate, "_THIN_FROM", np.inf)
    assert fit(*sample).log_alpha == pytest.approx(
        thinned.log_alpha, abs=1e-5 * thinned.log_alpha_stderr
    )


@quietly
@pytest.mark.heavy
@pytest.mark.parametrize(("family", "log_alpha"), [("clayton", -1.1), ("frank", -2.0)])
@pytest.mark.simulation
def test_intervals_cover_where_a_plain_likelihood_fails(family, log_alpha):
    """Clayton's density is infinite along an edge; Frank's mass drifts to the last entrants."""
    model = dict(copula=family, alpha=np.exp(log_alpha))
    truth = simulate.cohort_truth(**model)
    fits = [fit(*cohort(seed, 1000, "prevalent", **model), copula=family) for seed in range(40)]
    for true, interval in (
        (log_alpha, lambda x: x.confidence_interval()),
        (truth.c, lambda x: x.confidence_interval("c")),
        (0.5, lambda x: x.survival.confidence_interval(truth.median)),
        (0.5, lambda x: x.entry_cdf.confidence_interval(np.log(2))),
    ):
        lower, upper = np.transpose(list(map(interval, fits)))
        assert ((lower <= true) & (true <= upper)).sum() >= 34  # fails 0.3% of the time at 95%


@pytest.mark.heavy
def test_incident_cases_and_a_falling_hazard():
    """Half enter at time 0, and the hazard is Weibull's of shape 0.6: neither suits the sieve."""
    rng = np.random.default_rng(0)
    with jax.enable_x64(True):
        u, v = np.asarray(FRANK.draw(*rng.random((2, 130_000)), np.array([3.0])))
    x, y = np.maximum(-np.log(2 * (1 - u)), 0), 2 * (-np.log(v)) ** (1 / 0.6)
    seen = x <= y
    x, y = x[seen][:100_000], y[seen][:100_000]
    limit = x + rng.uniform(1, 3, len(x))
    found = fit(x, np.minimum(y, limit), y <= limit, copula="frank")
    assert abs(found.log_alpha - 3) < 3 * found.log_alpha_stderr
    assert found.c == pytest.approx(seen.mean(), abs=0.01)
    assert found.survival([0.1, 1, 3]) == pytest.approx(
        np.exp(-((np.array([0.1, 1, 3]) / 2) ** 0.6)), abs=0.01
    )
    assert found.entry_cdf(0) == pytest.approx(0.5, abs=0.01)


@quietly
@pytest.mark.parametrize("resolution", [0.2, 0.4])
def test_coarse_times_leave_no_hazard_to_run_wild_within_a_step(resolution):
    x, z, d = cohort(0, 2000, "prevalent", resolution=resolution)
    with_round_off = x + (z - x) * 3 / 3 * (1 + 2e-16)
    for exits in z, with_round_off:
        found = fit(x, exits, d, copula="independence", boundary="rounded")
        assert found.c == pytest.approx(2 / 3, abs=0.05)


def test_selection_chooses_independence_or_the_true_family():
    null = select(*cohort(3, 1000, "prevalent"))
    assert (null.best, list(null.loglik)[-1]) == ("independence", "independence")
    assert min(null.loglik.values()) == pytest.approx(null.loglik["independence"])
    assert select(*cohort(3, 1000, "prevalent", alpha=0.6)).best == "clayton"


def test_independence_agrees_with_the_inverse_weights():
    sample = cohort(4, 1500, "age")
    smooth = fit(*sample, copula="independence")
    plain = jaxsurv.lynden_bell(*sample, censoring="residual")
    assert smooth.c == pytest.approx(plain.c, abs=0.01)
    for name, at in ("survival", [70, 80, 90]), ("entry_cdf", [60, 70, 80]):
        ours, theirs = getattr(smooth, name), getattr(plain, name)
        assert ours(at) == pytest.approx(theirs(at), abs=0.015)
        assert ours.stderr(at) == pytest.approx(theirs.stderr(at), rel=0.25)
    assert smooth.censoring_survival([7.9, 11]) == pytest.approx([1, 0.5], abs=0.04)


def test_row_order_and_the_unit_of_time_change_nothing():
    x, z, d = cohort(5, 1000, "age", alpha=0.8)
    order, plain = np.random.default_rng(0).permutation(1000), fit(x, z, d)
    moved = fit(12 * x[order] - 2000, 12 * z[order] - 2000, d[order])
    assert [getattr(moved, name) for name in NAMES] == pytest.approx(
        [getattr(plain, name) for name in NAMES], rel=1e-6
    )
    copy = pickle.loads(pickle.dumps(plain))
    assert copy.survival.median_interval() == plain.survival.median_interval()


@quietly
@pytest.mark.slow
def test_a_users_generator_reproduces_frank():
    own = Copula(lambda t, a: jnp.log((1 - a) / (1 - a**t)), independence=1, bounds=(0, np.inf))
    sample = cohort(6, 250, "prevalent", copula="frank", tau=0.3)
    found, builtin = fit(*sample, copula=own), fit(*sample, copula="frank")
    assert [getattr(found, name) for name in NAMES[:5]] == pytest.approx(
        [getattr(builtin, name) for name in NAMES[:5]], rel=1e-4
    )


@quietly
@pytest.mark.usefixtures("x64")
@pytest.mark.slow
def test_the_twin_agrees_takes_frequencies_and_is_differentiable_in_them():
    sample, counts = cohort(7, 120, "prevalent", tau=0.15, resolution=0.05), 1 + np.arange(120) % 3
    options = dict(copula="frank", censoring="residual", variance="jackknife", boundary="rounded")
    repeated = jaxsurv.fit_truncation_copula(
        *(np.repeat(x, counts) for x in sample), **options, start=0.1, accept="repeated_rows"
    )
    columns, mask = padded(*sample, size=128)

    def estimates(weights):
        found = functional.truncation_copula(
            *columns, **options, start=0.1, mask=mask, case_weights=weights
        )
        return found.log_alpha + found.c + found.survival[9], found

    with_slope, weights = (
        jax.jit(jax.value_and_grad(estimates, has_aux=True)),
        np.resize(counts, 128) * 1.0,
    )
    (_, twin), slope = jax.device_get(with_slope(weights))
    for name in NAMES:
        assert getattr(twin, name) == pytest.approx(getattr(repeated, name), rel=1e-3), name
    assert twin.survival[:9] == pytest.approx(repeated.survival(twin.exit_times[:9]), rel=1e-6)
    assert twin.entry_cdf[:9] == pytest.approx(repeated.entry_cdf(twin.entry_times[:9]), rel=1e-6)
    step = 1e-6 * np.random.default_rng(0).standard_normal(128)
    above, below = (with_slope(weights + sign * step)[0][0] for sign in (1, -1))
    assert float(above - below) / 2 == pytest.approx(np.dot(slope, step), rel=1e-3)


@pytest.mark.slow
@quietly
@pytest.mark.parametrize("family", ["clayton", "frank", "gumbel", "independence"])
@settings(max_examples=10)
@given(small_truncated(), st.sampled_from(["closed", "open", "rounded"]))
def test_no_nan_comes_without_a_reason(family, sample, boundary):
    found = fit(*sample, copula=family, boundary=boundary)
    assert found.reason  # at least that events are few
    assert np.isfinite([found.log_alpha, found.c, found.c_stderr]).all() or not found.converged
    assert not found.converged or 0 < found.c <= 1 + 1e-9
    assert str(found)


def test_a_fit_says_when_a_few_rows_carry_it():
    with pytest.warns(FitWarning, match="only 68 events"):
        assert "A few rows carry" in fit(*cohort(0, 1000, "biobank"), copula="frank").reason
    rng = np.random.default_rng(0)
    x, y = rng.exponential([[8], [1]], (2, 10_000))
    x, y = x[x < y], y[x < y]
    sample = x, np.minimum(y, x + 1), y < x + 1
    with pytest.warns(FitWarning, match="late entrants stand for"):
        assert "A few rows carry" in fit(*sample, copula="independence").reason
    with pytest.warns(jaxsurv.DegenerateWarning, match="late entrants stand for"):
        jaxsurv.lynden_bell(*sample, censoring="residual")


def test_gumbel_under_positive_association_sits_at_independence():
    sample = cohort(3, 1000, "prevalent", alpha=0.6)
    with pytest.warns(FitWarning, match="independence, the edge"):
        found = fit(*sample, copula="gumbel")
    assert (found.alpha, found.converged) == (1.0, False)
    assert found.c == pytest.approx(fit(*sample, copula="independence").c)


@pytest.mark.parametrize("option", [{"method": "concordance"}, {"floor_scale": 0}])
def test_options_of_the_published_fit_are_refused(option):
    with pytest.raises(InputError, match="leave them out"):
        fit([0, 1, 2], [3, 4, 5], **option)
