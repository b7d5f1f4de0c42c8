"""A slope is the true one, or NaN."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxsurv import functional
from jaxsurv._core import derivatives, special
from tests.samples import truncated

pytestmark = pytest.mark.usefixtures("x64")
X, Z, D = truncated(5, 20, dependence=0.3)
ESTIMATES = {
    "entry_score": lambda w, x=X: functional.entry_score(x, Z, D, case_weights=w).chi_square,
    "quasi_independence": lambda w, x=X: (
        functional.quasi_independence(x, Z, D, ties="average", case_weights=w).z
    ),
    "lynden_bell": lambda w, x=X: (
        functional.lynden_bell(x, Z, D, censoring="independent", case_weights=w).c
    ),
    "double_truncation_npmle": lambda w, x=X: (
        functional.double_truncation_npmle(x - 1, Z, Z + 3, case_weights=w).c
    ),
}
WEIGHTS = np.random.default_rng(0).uniform(1.2, 2, 20)


def slope(function, weights, row, step=1e-4):
    """Towards a heavier row, to second order."""
    at = [float(function(weights + k * step * (np.arange(20) == row))) for k in range(3)]
    return (4 * at[1] - 3 * at[0] - at[2]) / (2 * step)


@pytest.mark.slow
@pytest.mark.parametrize("name", ESTIMATES)
def test_a_weight_of_zero_and_a_failed_sample_have_no_slope(name):
    function, weights = jax.jit(ESTIMATES[name]), np.where(np.arange(20) == 7, 0, WEIGHTS)
    gradient = jax.jit(jax.value_and_grad(ESTIMATES[name]))
    value, found = gradient(weights, X)
    assert value == pytest.approx(function(weights))
    assert np.flatnonzero(np.isnan(found)).tolist() == [7]
    assert found[3] == pytest.approx(slope(function, weights, 3), rel=1e-4)
    value, found = gradient(WEIGHTS, np.where(np.arange(20) == 2, np.nan, X))
    assert np.isnan([value, *found]).all()


def test_forward_mode_agrees_and_a_tiny_weight_has_the_slope_from_zero():
    function, weights = ESTIMATES["entry_score"], np.where(np.arange(20) == 7, 0, WEIGHTS)
    np.testing.assert_allclose(jax.jacfwd(function)(weights), jax.grad(function)(weights), 1e-8)
    tiny = jax.grad(function)(np.maximum(weights, 1e-8))[7]
    assert tiny == pytest.approx(slope(function, weights, 7), rel=1e-4)


def test_a_failed_sample_that_is_left_out_spoils_no_gradient_of_its_batch():
    entries = np.stack([X, np.where(np.arange(20) == 2, np.nan, X)])

    def total(weights, combine):
        return combine(jax.vmap(ESTIMATES["lynden_bell"], (None, 0))(weights, entries))

    expected = jax.grad(ESTIMATES["lynden_bell"])(WEIGHTS)
    np.testing.assert_allclose(jax.grad(total)(WEIGHTS, jnp.nansum), expected)
    assert np.isnan(jax.grad(total)(WEIGHTS, jnp.sum)).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "jumps"), [({}, []), ({"weight": "frank", "censoring": "residual"}, [1])]
)
def test_at_weights_of_one_the_slope_is_towards_heavier_rows(options, jumps):
    """z itself ``jumps`` in a row that is alone in a risk set of the censoring curve."""

    def z(weights):
        return functional.quasi_independence(X, Z, D, case_weights=weights, **options).z

    expected = np.array([slope(z, np.ones(20), row) for row in range(20)])
    assert np.flatnonzero(np.abs(jax.grad(z)(np.ones(20)) - expected) > 1e-6).tolist() == jumps


@pytest.mark.parametrize(
    "function",
    [
        lambda x, row: (derivatives.slope_of(x * row) + row) @ row,
        lambda x, row: derivatives.nan_slopes_where_nan(x * jnp.ones(3), [x * row]) @ row,
        lambda x, row: derivatives.without_slope_in(x * jnp.ones(3), row < 1) @ row,
        lambda x, row: derivatives.nan_slopes_in(jnp.ones(3), x * row) @ row,
    ],
)
def test_a_compiled_batch_has_each_members_own_slope(function):
    """The batch is square, so that mixed axes would raise no error."""
    rows = jnp.arange(9.0).reshape(3, 3)
    together = jax.jacfwd(jax.jit(jax.vmap(function, (None, 0))))(0.5, rows)
    np.testing.assert_array_equal(together, [jax.jacfwd(function)(0.5, row) for row in rows])


def test_a_second_derivative_through_a_loop_keeps_every_rule():
    def total(scale):
        def term(x):
            root = derivatives.implicit(lambda y: y**3 - scale * x, jnp.cbrt(scale * x)[None])
            return special.fast_log(root[0]) * special.over_expm1(scale * x)

        return jax.lax.map(term, jnp.arange(1.0, 4)).sum()

    def plain(scale):
        x = scale * jnp.arange(1.0, 4)
        return (jnp.log(x) / 3 * x / jnp.expm1(x)).sum()

    assert jax.hessian(total)(0.5) == pytest.approx(jax.hessian(plain)(0.5))
