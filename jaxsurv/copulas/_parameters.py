"""A family's working parameters, from a Kendall's tau or an alpha that may be traced."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxsurv._core.compiled import kernel
from jaxsurv._errors import InputError
from jaxsurv.copulas._calculus import solve_monotone
from jaxsurv.copulas._family import Family


def require(holds: ArrayLike, message: str) -> Array:
    """Raise if a known value fails a condition. Under tracing it becomes a flag instead."""
    if not isinstance(holds, jax.core.Tracer) and not np.all(holds):
        raise InputError(message)
    return jnp.all(holds)


def known(value: Any) -> Any:
    """A NumPy array where possible, so that it can be checked even inside ``jit``."""
    traced = any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(value))
    return jnp.asarray(value, float) if traced else np.asarray(value, float)


def numbers(name: str, value: Any, count: int = 1) -> Any:
    """So many numbers, ``known`` if possible, as a vector."""
    try:
        return known(value).reshape(count)
    except (TypeError, ValueError) as error:
        wanted = "one number" if count == 1 else f"{count} numbers"
        given = f"has the shape {value.shape}" if hasattr(value, "shape") else f"is {value!r:.40}"
        raise InputError(
            f"{name} must be {wanted}, but {given}. To try several, use simulate.grid or jax.vmap."
        ) from error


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
        alpha = numbers("alpha", alpha, family.n_parameters)
        message = f"alpha is outside the range of {family!r}."
        return family.params(alpha), require(family.admits(alpha), message)
    if tau is None:
        return jnp.asarray(family.null), jnp.asarray(True)
    if family.n_parameters > 1:
        raise InputError(f"tau does not determine the parameters of {family!r}. Pass alpha.")
    target = sign * numbers("tau", tau)[0]
    if isinstance(target, jax.core.Tracer):
        return _params_at(family, target)
    with jax.core.eval_context():
        params, reached = jax.device_get(_params_at(family, np.asarray(target)))
    hint = (
        " Gumbel's allows only negative association under truncation, and only positive in pairs."
    )
    message = (
        f"{family!r} cannot reach tau={tau}.{hint * (family.name == 'gumbel')} Try another family."
    )
    return jnp.asarray(params), require(reached, message)
