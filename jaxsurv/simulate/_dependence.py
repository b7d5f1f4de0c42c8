"""From a family and a Kendall's tau, or an alpha, to pairs of dependent uniforms."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr, ndtri

from jaxsurv._errors import InputError
from jaxsurv.copulas._family import Family
from jaxsurv.copulas._parameters import numbers, require

# The gap below 1 in float64, so that every quantile is finite.
_TINY = 1e-16
# Consecutive Fibonacci numbers, which make an even lattice on the unit square.
_POINTS, _STRIDE = 121_393, 75_025


def dependent_uniforms(family: Family, params: Array, independent: Array) -> Array:
    """Transform (2, n) independent uniforms into draws from the copula, strictly inside (0, 1)."""
    first, second = jnp.clip(independent, _TINY, 1 - _TINY)
    return jnp.clip(jnp.stack(family.draw(first, second, params)), _TINY, 1 - _TINY)


def correlation_of(tau: Any, alpha: Any) -> tuple[Any, Array]:
    """A Gaussian copula's correlation, which is its alpha, and whether it is possible."""
    if tau is not None and alpha is not None:
        raise InputError("Pass tau or alpha, not both.")
    given = numbers("tau or alpha", next(x for x in (tau, alpha, 0.0) if x is not None))[0]
    valid = require(abs(given) < 1, "A Gaussian copula's tau or alpha must be between -1 and 1.")
    return given if tau is None else jnp.sin(jnp.pi / 2 * given), valid


def gaussian_uniforms(correlation: Array, independent: Array) -> Array:
    """As ``dependent_uniforms``, for a Gaussian copula."""
    first, second = ndtri(jnp.clip(independent, _TINY, 1 - _TINY))
    scores = jnp.stack([first, correlation * first + jnp.sqrt(1 - correlation**2) * second])
    return jnp.clip(ndtr(scores), _TINY, 1 - _TINY)


def lattice() -> np.ndarray:
    """(3, m) points that fill the unit cube evenly, so that their means are integrals."""
    index = np.arange(_POINTS)
    square = (np.stack([index, index * _STRIDE % _POINTS]) + 0.5) / _POINTS
    return np.vstack([square, (index + 0.5) * np.sqrt(2) % 1])


def even_points(family: Family, params: Array) -> np.ndarray:
    """(2, m) evenly spread points that follow a copula."""
    return np.asarray(dependent_uniforms(family, params, lattice()[:2]))  # type: ignore[arg-type]
