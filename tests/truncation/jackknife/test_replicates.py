"""The replicates themselves, in both layers."""

import pickle
from functools import partial

import jax
import numpy as np
import pytest

import jaxsurv
from jaxsurv import functional
from jaxsurv._truncation.jackknife import rounds
from tests.references import truncation as reference
from tests.samples import cohort, jitted, truncated

pytestmark = pytest.mark.filterwarnings("ignore::jaxsurv.JaxsurvWarning")
PAPERS = dict(censoring="independent", boundary="closed")


@pytest.mark.parametrize(
    "options", [{"weight": "gumbel"}, {"weight": "frank", "censoring": "residual"}]
)
def test_each_row_gets_its_own_replicate_whatever_its_stratum(options):
    x, z, d = truncated(1, 70, grid=10)
    x[5], labels = np.nan, np.arange(70) % 2

    def literal(rows):
        groups = (rows[(labels[rows] == k) & (rows != 5)] for k in (0, 1))
        return sum(
            reference.statistic(x[k], z[k], d[k], boundary="open", **options) for k in groups
        )

    found = jaxsurv.quasi_independence_test(
        x, z, d, strata=labels, missing="drop", boundary="open", **options
    )
    expected = [literal(np.delete(np.arange(70), row)) for row in range(70)]
    assert found.n_excluded > 0
    assert pickle.loads(pickle.dumps(found)).replicates() == pytest.approx(expected, rel=1e-9)


@pytest.mark.usefixtures("x64")
@pytest.mark.slow
def test_the_twins_replicates_equal_the_everyday_ones_in_a_batch():
    """Large enough for runs in chunks; the second sample has ties, and c v at its cap."""
    x, z, d = truncated(2, 2500, dependence=0.3)
    samples = (x, z, d), ((x / 100).round(3), np.maximum(z, 0.1), d)
    twin = jax.vmap(partial(functional.quasi_independence_replicates, weight="gumbel", **PAPERS))
    found = twin(*map(np.stack, zip(*samples, strict=True)))
    assert found.accurate.all()
    for sample, values in zip(samples, found.values, strict=True):
        expected = jaxsurv.quasi_independence_test(*sample, weight="gumbel", **PAPERS)
        assert values == pytest.approx(expected.replicates(), abs=3e-7 * expected.stderr)
    row = np.abs(values - expected.statistic).argmax()
    again = jaxsurv.quasi_independence_test(
        *(np.delete(x, row) for x in sample), weight="gumbel", **PAPERS
    )
    assert values[row] == pytest.approx(again.statistic, abs=3e-7 * expected.stderr)


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
def test_the_fits_twin_equals_the_everyday_one_and_flags_a_sample_without_a_solution():
    sample, x = truncated(11, 60, grid=12, dependence=0.4), np.arange(60.0)
    batch = map(np.stack, zip(sample, (x, x + 5.5, x >= 0), strict=True))
    found, expected = (
        jax.vmap(partial(functional.truncation_copula_replicates, **PAPERS))(*batch),
        jaxsurv.fit_truncation_copula(*sample, accept="thin_start", **PAPERS),
    )
    assert found.converged.tolist() == [True, False]
    assert np.isnan(found.c[1]).all()
    for name in "log_alpha", "alpha", "c":
        assert getattr(found, name)[0] == pytest.approx(expected.replicates(name), abs=2e-8)


@pytest.mark.usefixtures("x64")
def test_a_twin_that_runs_out_of_its_budget_says_so(monkeypatch):
    monkeypatch.setattr(rounds, "_MAX_ROUNDS", 0)
    monkeypatch.setattr(rounds, "_MAX_RECOMPUTED", 20)
    test, sample = (
        partial(functional.quasi_independence_replicates, weight="gumbel", ties="average"),
        truncated(4, 23),
    )
    within, beyond = (test(*sample, mask=np.arange(23) < n) for n in (20, 21))
    assert (within.ok, within.accurate, beyond.ok, beyond.accurate) == (True, True, True, False)
    assert np.isfinite(within.values).all()
    assert np.isnan(beyond.values).all()


@pytest.mark.usefixtures("x64")
def test_rows_lighter_than_a_subject_are_deleted_whole_from_the_tables():
    sample, weights = truncated(11, 30, grid=12, dependence=0.4), np.tile([0.5, 1.0, 2.5], 10)
    twin = jitted(functional.truncation_copula, **PAPERS)
    found = functional.truncation_copula_replicates(
        *sample, case_weights=weights, **PAPERS
    ).log_alpha
    whole, amounts = float(twin(*sample, case_weights=weights).log_alpha), np.minimum(weights, 1)
    refits = np.array([twin(*sample, case_weights=weights - x).log_alpha for x in np.diag(amounts)])
    assert found == pytest.approx(whole + (refits - whole) / amounts, abs=1e-7)


@pytest.mark.usefixtures("x64")
@pytest.mark.slow
@pytest.mark.heavy
def test_real_weights_of_any_scale_meet_the_tolerance_and_agree_with_the_analytic_variance():
    sample, weights = (
        truncated(1, 6000, dependence=0.3),
        np.random.default_rng(0).exponential(size=6000),
    )
    test = partial(functional.quasi_independence, *sample, weight="gumbel", ties="average")
    for scale, gap in (1, 1e-2), (1e6, 1e-4):
        found, analytic = (
            test(case_weights=scale * weights, variance=x) for x in ("jackknife", "analytic")
        )
        assert found.ok
        assert float(found.stderr) == pytest.approx(float(analytic.stderr), rel=gap)


def fit_stderr(sample, **options):
    return functional.truncation_copula(*sample, variance="jackknife", **options).c_stderr


SMOOTH_IN_THE_WEIGHTS = {
    "Gumbel's z": lambda sample, **options: (
        functional.quasi_independence(*sample, weight="gumbel", **options).z
    ),
    "a fit's error": fit_stderr,
    "a fit's error, averaged": partial(fit_stderr, ties="average"),
    "a likelihood, averaged": lambda sample, **options: functional.select_copula(
        *sample, candidates="frank", ties="average", **options
    ).loglik[0],
}


@pytest.mark.usefixtures("x64")
@pytest.mark.slow
@pytest.mark.parametrize("name", SMOOTH_IN_THE_WEIGHTS)
def test_reverse_mode_goes_through_the_rounds(name):
    sample, rng = truncated(11, 40, grid=12, dependence=0.4), np.random.default_rng(0)
    both = jax.jit(
        jax.value_and_grad(lambda w: SMOOTH_IN_THE_WEIGHTS[name](sample, case_weights=w, **PAPERS))
    )
    direction = rng.standard_normal(40)
    for weights in rng.uniform(1.1, 2, 40), rng.uniform(0.6, 2, 40):
        above, below = (float(both(weights + h * direction)[0]) for h in (1e-5, -1e-5))
        assert float(both(weights)[1] @ direction) == pytest.approx(
            (above - below) / 2e-5, rel=1e-4
        )


@pytest.mark.slow
def test_the_full_likelihoods_one_step_replicates_follow_its_refits():
    sample = cohort(0, 400, "prevalent")
    fit = partial(jaxsurv.fit_truncation_copula, copula="frank", censoring="residual")
    found, rows = fit(*sample), np.arange(0, 400, 10)
    refits = [fit(*(np.delete(x, row) for x in sample)).log_alpha for row in rows]
    slope, correlation = (
        np.polyfit(found.replicates()[rows], refits, 1)[0],
        np.corrcoef(found.replicates()[rows], refits)[0, 1],
    )
    assert (slope, correlation) == pytest.approx((1, 1), abs=0.2)
    assert np.sqrt(400 * found.replicates("c").var()) == pytest.approx(found.c_stderr, rel=0.3)


def test_a_fit_without_errors_has_no_replicates():
    found = jaxsurv.fit_truncation_copula(*truncated(11, 60, grid=12), variance=None, **PAPERS)
    with pytest.raises(jaxsurv.InputError, match="variance='jackknife'"):
        found.replicates()
