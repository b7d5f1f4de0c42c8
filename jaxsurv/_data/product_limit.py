"""Lynden-Bell's product-limit curves under quasi-independence, with Greenwood's variances."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsurv._core.compiled import kernel
from jaxsurv._core.sums import cumsum, ratio, sums_before, sums_from, take
from jaxsurv._data import timeline as tl
from jaxsurv._data.ranks import Rows, last_exit
from jaxsurv._options import Boundary


class ProductLimit(NamedTuple):
    """S_Y per exit slot, F_X per entry slot, their standard errors, and c."""

    survival: Array
    survival_stderr: Array
    entry_cdf: Array
    entry_cdf_stderr: Array
    c: Array
    line: tl.Timeline


def _greenwood(risk: Array, leaving: Array) -> Array:
    return ratio(ratio(leaving, risk), tl.remains(risk, leaving) * (risk - leaving))


def _root(variance: Array) -> Array:
    return jnp.where(variance > 0, jnp.sqrt(jnp.where(variance > 0, variance, 1.0)), 0.0)


def _entry_products(line: tl.Timeline) -> tuple[Array, Array, Array]:
    """F_X, its variance and c, if censoring is independent of entry."""
    entry_cdf = jnp.exp(sums_from(tl.log_factor(line.entry_risk, line.entering))[1:])
    entry_cdf = jnp.where(cumsum(line.entering) > 0, entry_cdf, 0.0)
    relative = sums_from(_greenwood(line.entry_risk, line.entering))[1:]
    return entry_cdf, entry_cdf**2 * relative, jnp.exp(tl.log_inclusion(line))


def _inverse_weights(rows: Rows, line: tl.Timeline, risk: Array) -> tuple[Array, Array, Array]:
    """F_X, its variance and c, if censoring is entry plus a follow-up (Wang, 1991).

    The variance is the weighted sample's own, plus what Greenwood's terms add through the weights.
    """
    weight = jnp.exp(-take(sums_before(tl.log_factor(risk, line.events)), rows.first_exit))
    running = sums_before(line.entering * weight)
    total = jnp.where(running[-1] > 0, running[-1], 1.0)
    entry_cdf, squares = running[1:] / total, line.entering * (weight / total) ** 2
    # A step of S moves the weights of those who enter after it.
    by_then, steps = take(running, line.entered) / total, _greenwood(risk, line.events)
    below = cumsum(squares) + take(sums_before(steps * by_then**2), rows.first_exit)
    above = sums_from(squares)[1:] + take(sums_from(steps * (1 - by_then) ** 2), rows.first_exit)
    return entry_cdf, (1 - entry_cdf) ** 2 * below + entry_cdf**2 * above, line.n / total


def censored_share(boundary: Boundary) -> float:
    """How much those censored at an event's time count in its risk set, but at the last time."""
    return 0.5 if boundary == "rounded" else 1.0


@kernel(2)
def product_limit(rows: Rows, share: Array | float, residual: bool) -> ProductLimit:
    """Both curves. S_Y falls to 0 if all at risk fail; F_X and c skip such a factor.

    ``share`` is the boundary rule's ``censored_share``, and ``residual`` is assumption B.
    """
    line = tl.timeline(rows)
    is_spread = jnp.arange(len(line.risk)) < last_exit(rows)
    risk = line.risk - (1 - share) * is_spread * (line.exiting - line.events)
    emptied = (line.events > 0) & ~tl.remains(risk, line.events)
    survival = jnp.exp(cumsum(tl.log_factor(risk, line.events)))
    survival = jnp.where(cumsum(emptied.astype(jnp.int32)) > 0, 0.0, survival)
    entry_cdf, variance, c = (
        _inverse_weights(rows, line, risk) if residual else _entry_products(line)
    )
    survival_stderr = survival * _root(cumsum(_greenwood(risk, line.events)))
    return ProductLimit(survival, survival_stderr, entry_cdf, _root(variance), c, line)
