"""The copulas' formulas by row, the fit's equations, and the twin of the efficiency."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jaxsurv as js
from jaxsurv import copulas, functional, simulate
from tests.samples import truncated

pytestmark = pytest.mark.filterwarnings("ignore::jaxsurv.JaxsurvWarning")
BB1 = js.Copula(
    lambda t, a: (jnp.expm1(-a[0] * jnp.log(t)) / a[0]) ** a[1],
    independence=[1e-6, 1.0],
    bounds=([1e-6, 1.0], [10.0, 10.0]),
    start=[0.5, 1.5],
)
# Each family's C as textbooks print it, in our alpha; and a range of alpha on which that is sound.
TEXTBOOK = {
    "clayton": lambda u, v, a: jnp.maximum(u ** (1 - a) + v ** (1 - a) - 1, 0) ** (1 / (1 - a)),
    "frank": lambda u, v, a: jnp.log1p((a**u - 1) * (a**v - 1) / (a - 1)) / jnp.log(a),
    "gumbel": lambda u, v, a: jnp.exp(-(((-jnp.log(u)) ** a + (-jnp.log(v)) ** a) ** (1 / a))),
}
ALPHAS = {"clayton": (0.2, 0.7, 1.3, 9), "frank": (1e-4, 0.5, 3, 1e5), "gumbel": (1.01, 2, 5, 12)}


def assert_textbook(family, cdf, u, v, alpha):
    slope, density = jax.grad(cdf), jax.grad(jax.grad(cdf), 1)
    expected = [np.array(jax.vmap(f)(u, v, alpha)) for f in (cdf, slope, density)]
    found = (
        family.cdf(u, v, alpha),
        family.conditional(u, v, alpha),
        family.log_density(u, v, alpha),
    )
    expected = [np.where(expected[0] > 0, x, 0) for x in expected]
    np.testing.assert_allclose([*found[:2], np.exp(found[2])], expected, rtol=1e-7, atol=1e-9)


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("name", TEXTBOOK)
@given(seed=st.integers(0, 10_000))
def test_each_row_has_the_textbooks_formulas_at_its_own_alpha(name, seed):
    u, v = np.random.default_rng(seed).uniform(0.01, 0.99, (2, 12))
    assert_textbook(getattr(copulas, name), TEXTBOOK[name], u, v, np.tile(ALPHAS[name], 3) * 1.0)


@pytest.mark.usefixtures("x64")
def test_a_users_family_takes_a_vector_of_parameters_for_each_row():
    def cdf(u, v, a):
        return (1 + ((u ** -a[0] - 1) ** a[1] + (v ** -a[0] - 1) ** a[1]) ** (1 / a[1])) ** (
            -1 / a[0]
        )

    u, v, *alpha = np.random.default_rng(0).uniform(0.05, 0.95, (4, 5))
    assert_textbook(BB1, cdf, u, v, np.c_[alpha[0], 1 + alpha[1]])


@pytest.mark.parametrize("name", TEXTBOOK)
def test_the_edges_of_the_square_and_independence(name):
    family, grid = getattr(copulas, name), np.array([0, 0.25, 1])
    np.testing.assert_allclose(
        family.cdf(grid[:, None], grid, 1.0), np.outer(grid, grid), atol=1e-7
    )
    np.testing.assert_allclose(family.log_density(grid[:, None], grid, 1.0), 0, atol=1e-7)
    assert family.conditional(0.3, [0, 1], 2.0).tolist() == [0, 1]
    assert float(jax.grad(family.cdf, 1)(0.0, 0.3, 2.0)) == pytest.approx(0, abs=1e-9)
    assert float(jax.grad(family.cdf)(0.3, 1.0, 2.0)) == pytest.approx(1)


def test_32_bit_mode_has_the_derivatives_of_64_bit_mode():
    def loglik(slope):
        return copulas.frank.log_density(0.2, 0.7, jnp.exp(slope * jnp.arange(-2.0, 3))).sum()

    single = jax.jit(jax.hessian(loglik))(0.5)
    with jax.enable_x64(True):
        assert float(single) == pytest.approx(float(jax.hessian(loglik)(0.5)), rel=1e-5)


def test_values_out_of_range_are_refused_or_if_traced_have_no_value_and_no_slope():
    with pytest.raises(js.InputError, match=r"v is not a probability, first at index \[1\]"):
        copulas.frank.cdf(0.5, [0.5, 1.5], 2.0)
    with pytest.raises(js.InputError, match="outside the range"):
        copulas.gumbel.log_density(0.5, 0.5, 0.9)
    with pytest.raises(js.InputError, match="do not broadcast"):
        copulas.frank.cdf([0.1, 0.2], 0.5, [1.0, 2.0, 3.0])
    with pytest.raises(js.InputError, match="last axis"):
        BB1.cdf(0.5, 0.5, 2.0)
    assert np.isnan(jax.jit(jax.value_and_grad(copulas.gumbel.cdf, 2))(0.5, 0.5, 0.9)).all()


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("copula", ["clayton", "frank", "gumbel"])
def test_the_equations_vanish_at_the_fit_and_nowhere_near(copula):
    sample = truncated(3, 60, dependence=-0.5)
    fit = js.fit_truncation_copula(*sample, copula=copula, censoring="independent", variance=None)
    alphas, cs = fit.alpha * np.array([1, 1.1, 1]), fit.c * np.array([1, 1, 0.9])
    found = jax.vmap(lambda a, c: functional.copula_scores(*sample, copula=copula, alpha=a, c=c))
    scores = found(alphas, cs)
    np.testing.assert_allclose([scores.alpha[0], scores.c[0]], 0, atol=1e-8)
    assert scores.alpha[1] < -0.01 and abs(scores.c[2]) > 0.01
    assert found(alphas * [1, -1, 1], cs * [1, 1, 0]).ok.tolist() == [True, False, False]


@pytest.mark.usefixtures("x64")
def test_the_twin_has_the_everyday_error_of_tau():
    sample, options = truncated(3, 60), dict(censoring="independent", variance="analytic")
    expected = js.fit_truncation_copula(*sample, **options).tau_stderr
    assert float(functional.truncation_copula(*sample, **options).tau_stderr) == pytest.approx(
        expected
    )


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("weight", ["gehan", "gumbel"])
def test_the_twin_of_the_efficiency_agrees_and_flags_what_cannot_be_reached(weight):
    design = dict(copula="frank", censoring="residual")
    margins = dict(
        entry=stats.uniform(0, 10),
        time=stats.weibull_min(1.5, scale=8),
        censoring_time=stats.uniform(3, 3),
    )
    quantiles = dict(
        entry=lambda p: 10 * p,
        time=lambda p: 8 * (-jnp.log1p(-p)) ** (1 / 1.5),
        censoring_time=lambda p: 3 + 3 * p,
    )
    expected = simulate.efficiency(weight, tau=0.2, **design, **margins)
    each = jax.jit(jax.vmap(lambda x: functional.efficiency(weight, tau=x, **design, **quantiles)))
    found = each(np.array([0.2, 2.0]))
    assert found.ok.tolist() == [True, False]
    assert np.array(found[:2])[:, 0] == pytest.approx(expected, rel=1e-3)
    assert float(found.power(500)[0]) == pytest.approx(
        expected.power(500, simulated=False), rel=1e-3
    )
    assert "callback" not in jax.export.export(each, platforms=["cuda"])(np.ones(2)).mlir_module()
    with pytest.raises(js.InputError, match="must be a quantile function"):
        functional.efficiency(entry=stats.expon())
