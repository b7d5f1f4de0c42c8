"""Functions with a removable singularity at zero, accurate there to their third derivative."""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array, lax


def series(x: Array, coefficients: Sequence[float | Array]) -> Array:
    """A polynomial, from its lowest coefficient up."""
    total = jnp.full_like(x, coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        total = lax.add(lax.mul(total, x), jnp.full_like(x, coefficient))
    return total


@jax.jit
def exprel(x: Array) -> Array:
    """(exp(x) - 1) / x."""
    near = jnp.abs(x) < 0.02
    far = jnp.where(near, 1.0, x)
    close = series(jnp.where(near, x, 0.0), [1 / math.factorial(k + 1) for k in range(7)])
    return jnp.where(near, close, jnp.expm1(far) / far)


@jax.jit
def log1prel(x: Array) -> Array:
    """log(1 + x) / x."""
    near = jnp.abs(x) < 0.005
    far = jnp.where(near, 1.0, x)
    close = series(jnp.where(near, x, 0.0), [(-1) ** k / (k + 1) for k in range(7)])
    return jnp.where(near, close, jnp.log1p(far) / far)
