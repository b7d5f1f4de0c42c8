"""From a family and a Kendall's tau, or an alpha, to pairs of dependent uniforms."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr, ndtri
from jax.typing import ArrayLike

from jaxsurv._core.compiled import kernel
from jaxsurv._errors import InputError
from jaxsurv.copulas._calculus import solve_monotone
from jaxsurv.copulas._family import Family

# The gap below 1 in float64, so that every quantile is finite.
_TINY = 1e-16
# Consecutive Fibonacci numbers, which make an even lattice on the unit square.
_POINTS, _STRIDE = 121_393, 75_025


def require(holds: ArrayLike, message: str) -> Array:
    """Raise if a known value fails a condition. Under tracing it becomes a flag instead."""
    if not isinstance(holds, jax.core.Tracer) and not np.all(holds):
        raise InputError(message)
    return jnp.all(holds)


def known(value: Any) -> Any:
    """A NumPy array where possible, so that it can be checked even inside ``jit``."""
    traced = any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(value))
    return jnp.asarray(value, float) if traced else np.asarray(value, float)


@kernel(0)
def _params_at(family: Family, tau: Array) -> tuple[Array, Array]:
    def tau_at(value: Array) -> Array:
        return family.tau(value[None])

    found = solve_monotone(tau_at, tau, family.lower[0], family.upper[0])
    return found[None], jnp.abs(tau_at(found) - tau) < 1e-6


def parameters(family: Family, tau: ArrayLike | None, alpha: Any, sign: int) -> tuple[Array, Array]:
    """The family's working parameters, and whether it can reach them.

    ``sign`` is -1 where the copula joins a distribution function to a survival function.
    """
    if tau is not None and alpha is not None:
        raise InputError("Pass tau or alpha, not both.")
    if alpha is not None:
        alpha = known(alpha).reshape(family.n_parameters)
        lower, upper = (np.where(family.logged, np.exp(end), end) for end in family.range)
        inside = (alpha >= lower) & (alpha <= upper) & ((alpha > 0) | ~family.logged)
        return family.params(alpha), require(inside, f"alpha is outside the range of {family!r}.")
    if tau is None:
        return jnp.asarray(family.null), jnp.asarray(True)
    if family.n_parameters > 1:
        raise InputError(f"tau does not determine the parameters of {family!r}. Pass alpha.")
    target = sign * known(tau)
    if isinstance(target, jax.core.Tracer):
        return _params_at(family, target)
    with jax.core.eval_context():
        params, reached = jax.device_get(_params_at(family, target))
    hint = (
        " Gumbel's allows only negative association under truncation, and only positive in pairs."
    )
    message = (
        f"{family!r} cannot reach tau={tau}.{hint * (family.name == 'gumbel')} Try another family."
    )
    return jnp.asarray(params), require(reached, message)


def dependent_uniforms(family: Family, params: Array, independent: Array) -> Array:
    """Transform (2, n) independent uniforms into draws from the copula, strictly inside (0, 1)."""
    first, second = jnp.clip(independent, _TINY, 1 - _TINY)
    return jnp.clip(jnp.stack(family.draw(first, second, params)), _TINY, 1 - _TINY)


def correlation_of(tau: Any, alpha: Any) -> tuple[Any, Array]:
    """A Gaussian copula's correlation, which is its alpha, and whether it is possible."""
    if tau is not None and alpha is not None:
        raise InputError("Pass tau or alpha, not both.")
    given = known(tau if tau is not None else alpha if alpha is not None else 0.0)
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
