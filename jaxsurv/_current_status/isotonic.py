"""The current-status NPMLE: isotonic regression, in fixed shapes."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsurv._core.sums import ratio, sums_before, take


@jax.jit
def isotonic(events: Array, total: Array) -> Array:
    """The rising fit to ``events / total``, weighted by ``total``; empty groups are allowed.

    It is the slope of the lower convex hull of the cumulative counts. Every round splits each
    segment at the point furthest below its chord. Whole counts keep the comparisons exact.
    """
    x, y, size = sums_before(total), sums_before(events), len(total)
    point = jnp.arange(1, size + 1, dtype=jnp.int32)  # group i ends at point i + 1

    def chord(left: Array, right: Array) -> tuple[Array, Array]:
        return take(x, right) - take(x, left), take(y, right) - take(y, left)

    def split(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        left, right, _ = state
        run, rise = chord(left, right)
        depth = rise * (x[1:] - take(x, left)) - run * (y[1:] - take(y, left))
        # With weights that are not whole, rounding can put a chord's own end below it.
        depth = jnp.where(point < right, depth, 0.0)
        deepest = (depth > 0) & (depth == take(jnp.zeros(size).at[left].max(depth), left))
        vertex = take(jnp.zeros_like(point).at[left].max(deepest * point), left)
        found = vertex > 0
        return (
            jnp.where(found & (point > vertex), vertex, left),
            jnp.where(found & (point <= vertex), vertex, right),
            found.any(),
        )

    whole = (jnp.zeros_like(point), jnp.full_like(point, size), jnp.asarray(True))
    left, right, _ = lax.while_loop(lambda state: state[2], split, whole)
    run, rise = chord(left, right)
    return ratio(rise, run)
