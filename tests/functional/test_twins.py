"""Every traceable function under jit and vmap, and exported for CUDA."""

import inspect
from functools import partial

import jax
import numpy as np
import pytest

import jaxsurv
from jaxsurv import functional, simulate
from tests.samples import drawn, truncated

N = 24


def arguments(name, seed):
    x, z, d = truncated(seed, N, grid=20, dependence=0.3)
    if name == "current_status_copula":
        return drawn(simulate.current_status, seed, 5 * N, tau=0.3)
    if name.startswith("current_status"):
        return (z, d) if name.endswith("cdf") else (z, np.column_stack([d, x > 0.3]))
    if name.startswith("double_truncation"):
        return x - 1, z, z + 3 + x
    if name == "efron_petrosian":
        return tuple(drawn(simulate.flux_limited, seed, 3 * N))
    if name == "source_weights":
        return z, x
    if name == "transformation":
        return truncated(seed, 3 * N, censoring=0)
    if name in ("cumulative_incidence", "competing_cox"):
        return x, z, d * (1 + np.arange(N) % 2)
    if name == "permute_entries":
        return x, z
    if name == "censoring":
        return x, z, ~d
    return (x, x >= 0, z, z >= 0) if name.startswith(("paired", "joint")) else (x, z, d)


def keyed(function):
    return lambda *columns, **options: function(
        *columns, key=jax.random.key(0), n_resamples=5, **options
    )


# These take no sample, or are at home in 32-bit mode. Their own tests batch and export them.
PARTS = {"cox_loglik", "efficiency", "jackknife", "risk_sets"}
TWINS = {x: getattr(functional, x) for x in functional.__all__ if x.islower() and x not in PARTS}
for name, twin in TWINS.items():
    if getattr(inspect.signature(twin).parameters.get("censoring"), "default", "") is None:
        TWINS[name] = partial(twin, censoring="independent")
TWINS["permute_entries"] = lambda *columns, mask=None: functional.permute_entries(
    *columns, key=jax.random.key(0), mask=mask
)
TWINS["efron_petrosian"] = partial(functional.efron_petrosian, transform="log10")
TWINS["cox"] = partial(functional.cox, covariates=np.sin(np.arange(N)))
TWINS["double_truncation_cox"] = partial(
    functional.double_truncation_cox, covariates=np.sin(np.arange(N))
)
TWINS["concordance"] = partial(functional.concordance, risk=np.sin(np.arange(N)))
TWINS["competing_cox"] = partial(
    functional.competing_cox, covariates=np.sin(np.arange(N)), profile=0.0, t=[1.0]
)
TWINS["standardised_survival"] = partial(
    functional.standardised_survival,
    covariates=np.sin(np.arange(N)),
    settings=np.ones((1, N)),
    t=[1.0],
)
TWINS["copula_scores"] = partial(functional.copula_scores, alpha=1.5, c=0.5)
TWINS["pairwise"] = partial(
    functional.pairwise, lambda a, b: (a.entry - b.entry) * (a.time - b.time)
)
TWINS["source_weights"] = partial(functional.source_weights, above=0.5)
TWINS["logrank"] = partial(functional.logrank, group=np.arange(N) % 2)
TWINS["current_status_copula"] = partial(
    functional.current_status_copula, key=jax.random.key(0), n_resamples=2
)
TWINS["joint_survival_pointwise"] = partial(functional.joint_survival_pointwise, s=0.1, t=0.5)
TWINS["restricted_mean"] = partial(functional.restricted_mean, horizon=1.0)
TWINS["population_survival"] = partial(
    functional.population_survival, t=np.array([0.5, 1.0]), covariates=np.sin(np.arange(N))
)
OTHER_ROUTES = {
    "cox, with all": partial(
        TWINS["cox"], cluster=np.arange(N) // 2, profile=0.0, test_proportional=True
    ),
    "double_truncation, covariate": lambda *x: functional.double_truncation(*x, covariate=x[0]),
    "double_truncation, categories": partial(
        functional.double_truncation, covariate=np.arange(N) % 3, n_categories=3
    ),
    "entry_score, adjusted": lambda x, z, d: functional.entry_score(
        x, z, d, covariates=x * z, cluster=d * 1
    ),
    "entry_score, permuted": keyed(functional.entry_score),
    "conditional_kendall, permuted": keyed(functional.conditional_kendall),
    "quasi_independence, B": partial(
        functional.quasi_independence, weight="gumbel", censoring="residual", variance="analytic"
    ),
    "truncation_copula, Gumbel": partial(
        TWINS["truncation_copula"], copula="gumbel", variance="analytic"
    ),
    "current_status, Qp": partial(
        keyed(functional.current_status), method="analytic", monitoring="general"
    ),
    "current_status, adjusted": lambda time, status: functional.current_status(
        time, status, covariates=np.sin(np.arange(N)), bands=[0, 1, 2, 99]
    ),
    "joint_survival, KS": partial(keyed(functional.joint_survival), statistic="ks", s=0.1, t=0.5),
}


def test_every_result_has_ok():
    results = [getattr(functional, name) for name in functional.__all__ if not name.islower()]
    results.remove(functional.Failure)
    assert [result for result in results if not hasattr(result, "ok")] == []


def batch(name):
    return [np.stack(column) for column in zip(arguments(name, 1), arguments(name, 2), strict=True)]


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("name", [name for name in TWINS if not name.endswith("replicates")])
def test_a_batch_gives_each_sample_its_own_result_and_flags_bad_data(name):
    options = {"candidates": "clayton"} if name == "select_copula" else {}
    if "boundary" in inspect.signature(TWINS[name]).parameters:
        options["boundary"] = "closed"
    function = jax.jit(jax.vmap(partial(TWINS[name], **options)))
    columns = batch(name)
    together = jax.device_get(function(*columns))
    columns = [column[::-1].copy() for column in columns]
    columns[0][0, 3] = np.nan
    spoiled = jax.device_get(function(*columns))
    assert together.ok.all()
    assert spoiled.ok.tolist() == [False, True]
    assert spoiled.failure.tolist() == [functional.Failure.INVALID_DATA, 0]
    for first, second in zip(jax.tree.leaves(together), jax.tree.leaves(spoiled), strict=True):
        np.testing.assert_allclose(first[0], second[1], rtol=1e-9, atol=1e-12)


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("name", [*TWINS, *OTHER_ROUTES])
def test_export_for_cuda(name):
    function = (TWINS | OTHER_ROUTES)[name]
    exported = jax.export.export(jax.jit(jax.vmap(function)), platforms=["cuda"])(*batch(name))
    assert exported.platforms == ("cuda",)
    assert "callback" not in exported.mlir_module()


@pytest.mark.usefixtures("x64")
def test_gradients_and_samplers_export_for_cuda():
    def estimate(weights, key):
        sample = simulate.truncated(key, N, copula="frank", tau=0.3)
        return TWINS["truncation_copula"](*sample, case_weights=weights).log_alpha

    exported = jax.export.export(jax.jit(jax.grad(estimate)), platforms=["cuda"])(
        np.ones(N), jax.random.key(0)
    )
    assert exported.out_avals[0].shape == (N,)


@pytest.mark.usefixtures("x64")
@pytest.mark.slow
def test_the_choice_of_copula_equals_the_everyday_one():
    sample = truncated(3, 60, grid=20, dependence=-0.5)
    options = dict(candidates=("frank", "gumbel"), censoring="independent", boundary="closed")
    twin = jax.jit(partial(functional.select_copula, **options))(*sample)
    expected = jaxsurv.select_copula(*sample, **options).loglik
    assert twin.loglik.tolist() == pytest.approx(list(expected.values()))


@pytest.mark.usefixtures("x64")
def test_plain_calls_take_lists_and_strata():
    sample, labels = truncated(3, 30), [0, 1] * 15
    expected = jaxsurv.conditional_kendall_test(*sample, strata=labels).z
    found = functional.conditional_kendall(*(x.tolist() for x in sample), strata=labels)
    assert float(found.z) == pytest.approx(expected)


@pytest.mark.parametrize("name", TWINS)
def test_32_bit_mode_is_refused(name):
    assert "mask" in inspect.signature(TWINS[name]).parameters
    with pytest.raises(jaxsurv.InputError, match="64-bit"):
        TWINS[name](*arguments(name, 1))
