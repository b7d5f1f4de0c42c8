"""Lynden-Bell's product-limit curves under quasi-independence, with Greenwood's variances."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsurv._arrays.compiled import kernel
from jaxsurv._arrays.sums import NOBODY, cumsum, ratio, sums_from
from jaxsurv._truncation import timeline as tl
from jaxsurv._truncation.ranks import Rows


class ProductLimit(NamedTuple):
    """S_Y per exit slot, F_X per entry slot, their standard errors, and c."""

    survival: Array
    survival_stderr: Array
    entry_cdf: Array
    entry_cdf_stderr: Array
    c: Array
    line: tl.Timeline


@kernel()
def product_limit(rows: Rows) -> ProductLimit:
    """S_Y falls to zero if everyone at risk fails; F_X and c skip such a factor."""
    line = tl.timeline(rows)
    emptied = (line.events > NOBODY) & (line.risk - line.events < NOBODY)
    survival = jnp.exp(cumsum(tl.log_factor(line.risk, line.events)))
    survival = jnp.where(cumsum(emptied.astype(jnp.int32)) > 0, 0.0, survival)
    entry_cdf = jnp.exp(sums_from(tl.log_factor(line.entry_risk, line.entering))[1:])
    entry_cdf = jnp.where(cumsum(line.entering) > NOBODY, entry_cdf, 0.0)

    def greenwood(risk: Array, leaving: Array) -> Array:
        return ratio(ratio(leaving, risk), risk - leaving)

    def stderr(curve: Array, relative_variance: Array) -> Array:
        spread = relative_variance > 0
        return jnp.where(spread, curve * jnp.sqrt(jnp.where(spread, relative_variance, 1.0)), 0.0)

    return ProductLimit(
        survival,
        stderr(survival, cumsum(greenwood(line.risk, line.events))),
        entry_cdf,
        stderr(entry_cdf, sums_from(greenwood(line.entry_risk, line.entering))[1:]),
        jnp.exp(tl.log_inclusion(line)),
        line,
    )
