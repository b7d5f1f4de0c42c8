"""Alpha and Kendall's tau with their errors, for the everyday calls and their twins alike."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsurv._core.compiled import kernel
from jaxsurv.copulas._family import Family


class Summary(NamedTuple):
    """Alpha and tau with their errors. Each interval has its lower end first."""

    alpha: Any
    alpha_stderr: Any
    alpha_interval: Any
    tau: Any
    tau_stderr: Any
    tau_interval: Any


@kernel(0)
def summarise(family: Family, params: Array, covariance: Array, critical: float) -> Summary:
    """Summarise a fit. Intervals are normal on the working scale, within the family's range."""

    def root(variance: Array) -> Array:
        return jnp.where(variance <= 0, 0.0, jnp.sqrt(jnp.where(variance <= 0, 1.0, variance)))

    stderr = root(jnp.diag(covariance))
    reach = jnp.array([[0.0], [-critical], [critical]])
    points = params[None] + reach * stderr[None]
    points = jnp.clip(points.at[0].set(params), family.lower[None], family.upper[None])
    alphas = jax.vmap(family.alpha)(points)
    taus, slopes = jax.vmap(lambda x: (family.tau(x), jax.jacfwd(family.tau)(x)))(points)
    tau_stderr = root(slopes[0] @ covariance @ slopes[0])
    # With several parameters, the ends of their intervals are not those of tau's.
    ends = taus[1:] if family.n_parameters == 1 else taus[0] + reach[1:, 0] * tau_stderr
    growth = jnp.where(family.logged, jnp.exp(jnp.where(family.logged, params, 0.0)), 1.0)
    tau_interval = jnp.clip(jnp.stack([ends.min(), ends.max()]), -1, 1)
    alpha_stderr = (stderr * growth).reshape(alphas[0].shape)
    return Summary(alphas[0], alpha_stderr, alphas[1:], taus[0], tau_stderr, tau_interval)
