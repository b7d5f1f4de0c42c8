"""Every solve is differentiated by one rule, which is right to any order."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxsurv import functional, simulate
from jaxsurv._core.derivatives import implicit

pytestmark = pytest.mark.usefixtures("x64")
N = 40
STEP = np.random.default_rng(0).standard_normal(N)
COVARIATES = np.random.default_rng(1).standard_normal((N, 2))


def cube_root(a):
    return implicit(lambda x: x**3 - a, jnp.cbrt(jax.lax.stop_gradient(a))[None])[0]


@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_a_cube_root_has_its_first_four_derivatives(mode):
    found, factor = cube_root, 1.0
    for order in range(4):
        found, factor = mode(found), factor * (1 / 3 - order)
        assert float(jax.jit(found)(5.0)) == pytest.approx(factor * 5 ** (-2 / 3 - order), 1e-12)


def test_an_unknown_that_is_held_stays_where_it_is():
    def root(a):
        return implicit(lambda x: x.cumsum() - a, jnp.array([2.0, 0.0]), jnp.array([True, False]))

    assert jax.jacrev(root)(2.0).tolist() == [0, 1]


def cox(x):
    sample = simulate.truncated(jax.random.key(0), N, censoring_rate=0.3)
    return functional.cox(*sample, covariates=COVARIATES + x * STEP[:, None] * COVARIATES).coef[0]


def windows(x):
    sample = simulate.doubly_truncated(jax.random.key(0), N, width=(0.6, 1.0))
    return functional.double_truncation_npmle(*sample, case_weights=jnp.exp(x * STEP)).c


def pairs(x):
    sample = simulate.censored_pairs(jax.random.key(0), N, tau=0.3)
    return functional.paired_copula(*sample, case_weights=jnp.exp(x * STEP)).tau


@pytest.mark.slow
@pytest.mark.parametrize("estimate", [cox, windows, pairs])
def test_second_derivatives_equal_differences_of_first_ones(estimate):
    with_curvature, step = jax.jit(jax.value_and_grad(jax.jacfwd(estimate))), 1e-4
    (below, _), (_, curvature), (above, _) = map(with_curvature, (-step, 0.0, step))
    assert abs(curvature) > 1e-3
    assert float(curvature) == pytest.approx(float(above - below) / (2 * step), rel=1e-5)
