"""A family's public formulas, with an alpha that may differ from row to row."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsurv._core.derivatives import nan_slopes_where_nan, slope_of
from jaxsurv.copulas._family import Family

# The formulas need the inside of the unit square, so a point on its edge is moved in by this much.
_INSET = 1e-14


def _inside(x: Array) -> Array:
    return x + lax.stop_gradient(jnp.clip(x, jnp.where(x > 0, 0, _INSET), 1 - _INSET) - x)


def _is_edge(x: Array) -> Array:
    return (x == 0) | (x == 1)


def _cdf(family: Family, u: Array, v: Array, params: Array) -> Array:
    near = family.joint(_inside(u), _inside(v), params)
    return jnp.where(_is_edge(u) | _is_edge(v), lax.stop_gradient(u * v) + slope_of(near), near)


def _log_slope(
    family: Family, u: Array, v: Array, params: Array, in_v: bool
) -> tuple[Array, Array]:
    """The logarithm of C's derivative in u, or in both; and whether the copula has mass there."""
    u, v = _inside(u), _inside(v)
    has_mass = lax.stop_gradient(family.joint(u, v, params)) != 0
    u, v = (jnp.where(has_mass, x, 0.9) for x in (u, v))
    flags, depth = (jnp.full(u.shape, True), jnp.full(u.shape, in_v)), -jnp.log(v)
    return family.log_derivative(u, depth, *flags, params, jnp.zeros(())) + in_v * depth, has_mass


def _conditional(family: Family, u: Array, v: Array, params: Array) -> Array:
    logarithm, has_mass = _log_slope(family, u, v, params, False)
    near = jnp.where(has_mass, jnp.exp(logarithm), 0.0)
    return jnp.where(_is_edge(v), lax.stop_gradient(v) + slope_of(near), near)


def _log_density(family: Family, u: Array, v: Array, params: Array) -> Array:
    logarithm, has_mass = _log_slope(family, u, v, params, True)
    return jnp.where(has_mass, logarithm, -jnp.inf)


ON_THE_SQUARE = {"cdf": _cdf, "conditional": _conditional, "log_density": _log_density}


def by_row(family: Family, name: str, *arguments: Array) -> Array:
    """A formula at points and alphas that broadcast. Last is alpha, with an axis of parameters."""
    *points, alpha = arguments
    formula: Callable[..., Array] = (
        partial(ON_THE_SQUARE[name], family) if name in ON_THE_SQUARE else getattr(family, name)
    )

    def at(alpha: Array, *points: Array) -> Array:
        found = formula(*points, family.params(alpha))
        if name not in ON_THE_SQUARE:
            return found
        u, v = points
        is_valid = family.admits(alpha) & (jnp.minimum(u, v) >= 0) & (jnp.maximum(u, v) <= 1)
        return jnp.where(is_valid, found, jnp.nan)

    shape = jnp.broadcast_shapes(alpha.shape[:-1], *(x.shape for x in points))
    points = [jnp.broadcast_to(x, shape) for x in points]
    if alpha.ndim == 1:
        return nan_slopes_where_nan(at(alpha, *points), arguments)
    alphas = jnp.broadcast_to(alpha, (*shape, alpha.shape[-1])).reshape(-1, alpha.shape[-1])
    each = jax.vmap(lambda *own: nan_slopes_where_nan(at(*own), own))
    return each(alphas, *(x.ravel() for x in points)).reshape(shape)
