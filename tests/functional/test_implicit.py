"""Every solve is differentiated by one rule, which is right to any order."""

import jax
import jax.numpy as jnp
import pytest

from jaxsurv._core.derivatives import implicit

pytestmark = pytest.mark.usefixtures("x64")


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
